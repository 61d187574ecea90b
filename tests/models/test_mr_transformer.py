from itertools import combinations

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pipeline.models import Shape
from pipeline.models.mr_transformer.alignment import AdaptiveSegments, align, soft_dtw
from pipeline.models.mr_transformer.attention import LongShortAttention
from pipeline.models.mr_transformer.convolution import peaks
from tests.models.variants import assert_same_values_and_gradients, build, windows

SHAPE = Shape(lookback=45, horizon=12, variables=3, calendar=2)
sizes = given(segments=st.integers(1, 4), spare=st.integers(0, 4), seed=st.integers(0, 99))


def all_alignments(segments, steps, seed):
    """A random cost (B, N, T), every alignment (A, T), and their totals (B, A)."""
    torch.manual_seed(seed)
    cost = torch.rand(3, segments, steps, dtype=torch.float64, requires_grad=True)
    cuts = combinations(range(1, steps), segments - 1)
    paths = torch.tensor([[sum(step >= cut for cut in chosen) for step in range(steps)] for chosen in cuts])
    return cost, paths, cost[:, paths, torch.arange(steps)].sum(-1)


@sizes
def test_align_finds_the_cheapest_of_all_alignments(segments, spare, seed):
    cost, paths, totals = all_alignments(segments, segments + spare, seed)
    assert torch.equal(align(cost.detach()), paths[totals.argmin(1)])


@pytest.mark.parametrize("gamma", [0.01, 1.0])
@sizes
def test_soft_dtw_equals_the_soft_minimum_over_all_alignments(gamma, segments, spare, seed):
    cost, _, totals = all_alignments(segments, segments + spare, seed)
    assert_same_values_and_gradients(soft_dtw(cost, gamma), -gamma * (-totals / gamma).logsumexp(1), [cost])


def test_segments_follow_the_prototypes():
    splitter = AdaptiveSegments(count=3, width=8, gamma=1.0)
    labels = torch.tensor([[0, 1, 1, 1, 1, 2, 2], [0, 0, 0, 0, 0, 1, 2]])
    assert torch.equal(splitter(5 * splitter.prototypes[labels]), labels)


@pytest.mark.parametrize("few_keys", [0, 64], ids=["apart", "shared_scores"])
def test_attention_equals_a_loop_over_windows_heads_and_segments(few_keys, monkeypatch):
    monkeypatch.setattr("pipeline.models.mr_transformer.attention.FEW_KEYS", few_keys)
    torch.manual_seed(0)
    layer = LongShortAttention(width=8, heads=2, long_term=True, short_term=True).double()
    tokens, source = (torch.randn(2, n, 8, dtype=torch.float64, requires_grad=True) for n in (5, 6))
    segments = torch.tensor([[0, 0, 1, 2, 2], [0, 1, 1, 1, 2]])
    source_segments = torch.tensor([[0, 1, 1, 1, 1, 2], [0, 0, 0, 1, 2, 2]])

    def attention(readers, read):
        key, value = layer.key_value(read).chunk(2, -1)
        heads = zip(*(x.chunk(2, -1) for x in (layer.query(readers), key, value)), strict=True)
        return torch.cat([(q @ k.T / 4**0.5).softmax(-1) @ v for q, k, v in heads], -1)

    slow = []
    for readers, read, ours, theirs in zip(tokens, source, segments, source_segments, strict=True):
        short = torch.cat([attention(readers[ours == i], read[theirs == i]) for i in range(3)])
        slow.append(layer.output(torch.cat([attention(readers, read), short], -1)))
    fast = layer(tokens.flatten(0, 1), source.flatten(0, 1), segments, source_segments)
    assert_same_values_and_gradients(fast, torch.cat(slow), [tokens, source, *layer.parameters()])


def test_peaks_equal_the_largest_of_all_responses():
    torch.manual_seed(0)
    cuts = torch.randn(3, 2, 9, 4, dtype=torch.float64, requires_grad=True)
    filters = torch.randn(3, 5, 4, dtype=torch.float64, requires_grad=True)
    slow = torch.einsum("cblk,cfk->cblf", cuts, filters).amax(2)
    assert_same_values_and_gradients(peaks(cuts, filters), slow, [cuts, filters])


def test_prototypes_learn_from_soft_dtw_alone_and_the_rest_from_the_forecast_alone():
    network = build("mr_transformer", SHAPE)
    names, weights = zip(*network.named_parameters(), strict=True)

    def trained_by(loss):
        gradients = torch.autograd.grad(loss.sum(), weights, allow_unused=True)
        return {name for name, gradient in zip(names, gradients, strict=True) if gradient is not None}

    forecast, extra = network.forward_with_loss(*windows(SHAPE))
    prototypes = {"split_past.prototypes", "split_future.prototypes"}
    assert trained_by(extra) == prototypes
    assert trained_by(forecast) == set(names) - prototypes


@pytest.mark.parametrize("settings", [{}, {"token_steps": 1}, {"adaptive": False}])
def test_explain_gives_every_step_one_of_the_ordered_segments(settings):
    segments = build("mr_transformer", SHAPE, segments=5, **settings).explain(*windows(SHAPE))["segments"]
    assert segments.shape == (3, 45)
    assert all(window.unique_consecutive().tolist() == [0, 1, 2, 3, 4] for window in segments)
