import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import functional_call
from torch.nn.functional import silu

from benchmarks.plain.timesmr import stock_weights
from pipeline.models import GroupedRNN, Shape
from pipeline.models.timesmr.multiscale import MLPBlock
from pipeline.models.timesmr.recurrent import BiRNN
from tests.models.variants import assert_same_values_and_gradients, build, windows


def stock_birnn(module, sequence):
    kind = {"gru": nn.GRU, "lstm": nn.LSTM, "rnn": nn.RNN}[module.cell]
    rnn = kind(sequence.shape[1], sequence.shape[1], bidirectional=True).double()
    weights = dict(zip(dict(rnn.named_parameters()), stock_weights(module), strict=True))
    outputs, last = functional_call(rnn, weights, sequence)
    return sum(outputs.chunk(2, -1)), (last[0] if module.cell == "lstm" else last).sum(0)


def loop_over_groups(layer, window, groups):
    """Equations 10 to 15 for one window, (C, D)."""
    runs = [stock_birnn(layer.intra, layer.norm(window)[group]) for group in groups]
    between, _ = stock_birnn(layer.inter, torch.stack([last for _, last in runs]))
    mixed = torch.zeros_like(window)
    for group, (within, _), context in zip(groups, runs, between, strict=True):
        mixed[group] = silu(within) * silu(context)
    return window + layer.output(mixed * silu(layer.gate(window)))


@st.composite
def groupings(draw):
    order = draw(st.permutations(range(draw(st.integers(1, 8)))))
    cuts = [0, *(cut for cut in range(1, len(order)) if draw(st.booleans())), len(order)]
    return [list(order[cuts[i] : cuts[i + 1]]) for i in range(len(cuts) - 1)]


@pytest.mark.parametrize("cell", ["gru", "lstm", "rnn"])
@given(groups=groupings())
def test_grouped_rnn_equals_a_loop_over_windows_and_groups(cell, groups):
    torch.manual_seed(0)
    variables = sum(map(len, groups))
    layer = GroupedRNN(variables, 4, groups, cell).double()
    tokens = torch.randn(2, variables, 4, dtype=torch.float64, requires_grad=True)
    slow = torch.stack([loop_over_groups(layer, window, groups) for window in tokens])
    assert_same_values_and_gradients(layer(tokens), slow, [tokens, *layer.parameters()])


def test_grouped_rnn_reaches_every_variable_and_no_other_window():
    torch.manual_seed(0)
    tokens = torch.randn(3, 10, 8, requires_grad=True)
    GroupedRNN(10, 8)(tokens)[1, 0].square().sum().backward()
    assert tokens.grad[1].any(-1).all()
    assert not tokens.grad[[0, 2]].any()


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (None, [0, 0, 0, 1, 1]),
        (1, [0, 0, 0, 0, 0]),
        (3, [0, 0, 1, 1, 2]),
        (20, [0, 1, 2, 3, 4]),
        (((4,), (0, 2, 3), (1,)), [1, 2, 1, 1, 0]),
    ],
)
def test_explain_gives_the_group_of_each_variable(groups, expected):
    shape = Shape(24, 6, variables=5, calendar=2, groups=groups)
    assert build("timesmr_down", shape).explain(*windows(shape))["groups"].tolist() == expected


@pytest.mark.parametrize("groups", [0, [[0, 1]], [[0, 1], [1, 2]], [[0, 1, 2], []]])
def test_groups_that_do_not_partition_the_variables_are_refused(groups):
    with pytest.raises(ValueError, match="groups"):
        GroupedRNN(3, 4, groups)


def test_dropout_folded_into_the_relu_equals_dropout_after_it():
    block = MLPBlock(6, 16, 5, dropout=0.5).double()
    x = torch.randn(2, 3, 6, dtype=torch.float64, requires_grad=True)
    torch.manual_seed(0)
    fast = block(x)
    torch.manual_seed(0)
    normal = x / (x.square().mean((1, 2), keepdim=True) + 1e-5).sqrt() * block.scale
    slow = block.dropout(block.second(block.dropout(block.first(normal).relu())))
    assert_same_values_and_gradients(fast, slow, [x, *block.parameters()])


@pytest.mark.parametrize("cell", ["gru", "lstm", "rnn"])
@pytest.mark.parametrize("groups", [[[4, 0, 2], [1], [5, 3]], [[0, 1], [2, 3]], [[0], [1]]])
def test_the_one_call_that_a_gpu_makes_equals_the_loop(cell, groups):
    rnn = BiRNN(4, groups, cell).double()
    tokens = torch.randn(sum(map(len, groups)), 3, 4, dtype=torch.float64, requires_grad=True)
    for at_once, in_turn in zip(rnn.in_one_call(tokens), rnn(tokens), strict=True):
        assert_same_values_and_gradients(at_once, in_turn, [tokens, *rnn.parameters()])
