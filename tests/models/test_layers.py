import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pipeline.models.layers.decomposition import LowFrequencies, MovingAverage, StrongestFrequencies
from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.execution import full_precision
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.transformer import attend
from pipeline.models.unimixer import CorrelationTokenMapper
from tests.models.variants import assert_same_values_and_gradients, shaken


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def wave(cycles, length=48):
    return torch.sin(2 * math.pi * cycles * torch.arange(length) / length)


@given(length=st.integers(1, 20), window=st.integers(1, 25))
def test_moving_average_equals_a_loop_with_repeated_edges(length, window):
    series = torch.randn(2, length, requires_grad=True)
    means = []
    for step in range(length):
        around = [min(max(step - window // 2 + i, 0), length - 1) for i in range(window)]
        means.append(series[:, around].mean(1))
    trend = torch.stack(means, 1)
    fast = torch.stack(MovingAverage(length, window)(series))
    assert_same_values_and_gradients(fast, torch.stack([series - trend, trend]), [series], tolerance=1e-5)


def test_dft_season_is_the_strongest_waves_without_the_level():
    strong, rest = 3 * wave(9) + 2 * wave(2), 10 + 0.5 * wave(5)
    torch.testing.assert_close(StrongestFrequencies(2)(strong + rest), (strong, rest), rtol=0, atol=1e-4)


def test_dft_trend_is_the_level_and_the_slowest_waves():
    slow, fast = 10 + wave(2), 5 * wave(3)
    torch.testing.assert_close(LowFrequencies(3)(slow + fast), (fast, slow), rtol=0, atol=1e-4)


@pytest.mark.parametrize("module", [StrongestFrequencies(2), LowFrequencies(2)])
def test_dft_gradients_equal_finite_differences(module):
    assert torch.autograd.gradcheck(module, torch.randn(2, 9, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("width", [4, 5])
def test_correlation_token_equals_the_fft_formula(width):
    mapper = CorrelationTokenMapper(variables=5, width=width).double()
    series = torch.randn(2, 5, 45, dtype=torch.float64, requires_grad=True)
    spectra = torch.fft.fft(series)
    correlations = torch.fft.ifft(spectra[:, :, None] * spectra[:, None].conj())[..., 0].real / 45
    assert_same_values_and_gradients(
        mapper(series), mapper.linear(correlations).flatten(0, 1), [series, *mapper.parameters()]
    )


@pytest.mark.parametrize("variables", [None, 3])
def test_restoring_undoes_window_normalisation(variables):
    series = 5 * torch.randn(2, 3, 20) + 7
    normal, restore = shaken(WindowNorm(True, variables))(series)
    assert normal.mean(-1).abs().max() < 0.2
    torch.testing.assert_close(restore(normal), series)


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("width", [501, 504])
def test_dropout_drops_its_share_and_keeps_the_mean(rate, dtype, width):
    ones = torch.ones(999, width, dtype=dtype, requires_grad=True)
    dropped = Dropout(rate)(ones)
    dropped.sum().backward()
    assert (dropped == 0).float().mean().item() == pytest.approx(rate, abs=0.005)
    assert dropped.float().mean().item() == pytest.approx(1, abs=0.01)
    assert torch.equal(ones.grad, dropped)
    assert torch.equal(Dropout(rate).eval()(ones), ones)


@pytest.mark.parametrize("keys", [3, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.bfloat16, 0.05)])
def test_attention_equals_the_stock_kernel(keys, dtype, tolerance):
    inputs = [torch.randn(2, 3, n, 8, dtype=torch.float64, requires_grad=True) for n in (5, keys, keys)]
    bias = torch.randn(2, 1, 5, keys, dtype=torch.float64)
    slow = torch.nn.functional.scaled_dot_product_attention(*inputs, bias).transpose(1, 2).reshape(10, 24)
    query, key, value = (x.flatten(0, 1).to(dtype) for x in inputs)
    fast = attend(query, key, value, heads=3, bias=bias.to(dtype))
    assert_same_values_and_gradients(fast.double(), slow, inputs, tolerance)


def test_attention_in_parts_equals_attention_at_once(monkeypatch):
    inputs = [torch.randn(10, 3, 8, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    at_once = attend(*inputs, heads=2)
    monkeypatch.setattr("pipeline.models.layers.transformer.CACHE_BYTES", 3 * 3 * 3 * 8)
    assert_same_values_and_gradients(attend(*inputs, heads=2), at_once, inputs)


def test_window_normalisation_is_the_same_whether_or_not_the_series_needs_a_gradient():
    series, forecast = 5 * torch.randn(2, 3, 20) + 1000, torch.randn(2, 3, 4)
    series[0, 0] = 1234.567
    normal, restore = WindowNorm(True)(series)
    exact, restore_exactly = WindowNorm(True)(series.double().requires_grad_())
    torch.testing.assert_close(normal.double(), exact, rtol=0, atol=1e-4)
    torch.testing.assert_close(restore(forecast), restore_exactly(forecast).float())


@pytest.mark.parametrize(("wanted", "inside"), [(True, torch.float32), (False, torch.bfloat16)])
def test_full_precision_lasts_only_for_its_block(wanted, inside):
    x = torch.ones(2, 2)
    with torch.autocast("cpu", torch.bfloat16):
        with full_precision(wanted):
            assert (x @ x).dtype == inside
        assert (x @ x).dtype == torch.bfloat16
