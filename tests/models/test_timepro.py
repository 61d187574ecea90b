import itertools
import math

import pytest
import torch

from benchmarks.plain.timepro import scan as plain_scan
from pipeline.models.timepro.sampling import has_grid_sample_gradient, sample
from pipeline.models.timepro.scan import scan
from tests.models.variants import assert_same_values_and_gradients


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [1, 2, 7, 33])
def test_scan_equals_the_recurrence(length, reverse):
    torch.manual_seed(0)
    decay, drive = random(length, 2, 3), random(length, 2, 3)
    state, states = 0, [None] * length
    for step in reversed(range(length)) if reverse else range(length):
        state = states[step] = decay[step] * state + drive[step]
    assert_same_values_and_gradients(scan(decay, drive, reverse), torch.stack(states), [decay, drive])


def bilinear(grid, row, column):
    total = torch.zeros_like(grid[0, 0])
    for r, c in itertools.product(*((math.floor(x.item()), math.floor(x.item()) + 1) for x in (row, column))):
        if 0 <= r < grid.shape[0] and 0 <= c < grid.shape[1]:
            total = total + (1 - abs(row - r)) * (1 - abs(column - c)) * grid[r, c]
    return total


@pytest.mark.parametrize("widest_band", [0, 1000], ids=["grid", "band"])
@pytest.mark.parametrize("reach", [0.3, 3.0])
@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (3, 4), (9, 2)])
def test_sampling_equals_bilinear_interpolation_with_zeros_outside(
    rows, columns, reach, widest_band, monkeypatch
):
    monkeypatch.setattr("pipeline.models.timepro.sampling.WIDEST_BAND", widest_band)
    torch.manual_seed(0)
    values = random(rows, 2, columns, 3)
    shifts, weights = random(2, 2, rows, 2, columns), random(2, rows, 2, columns)
    slow = torch.zeros_like(values)
    for point, r, n, c in itertools.product(*map(range, weights.shape)):
        down, across = reach * shifts[:, point, r, n, c]
        slow[r, n, c] += weights[point, r, n, c] * bilinear(values[:, n], r + down, c + across)
    fast = sample(values, torch.cat([reach * shifts, weights[None]]))
    assert_same_values_and_gradients(fast, slow, [values, shifts, weights])


@pytest.mark.parametrize(
    ("device", "version", "expected"),
    [("mps", "2.12.1", False), ("mps", "2.6.0", False), ("mps", "2.13.0", True), ("cuda", "2.6.0", True)],
)
def test_sampling_leaves_mps_only_where_it_has_no_gradient(device, version, expected, monkeypatch):
    monkeypatch.setattr(torch, "__version__", version)
    assert has_grid_sample_gradient(torch.device(device)) == expected


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_of_862_variables_is_right_and_takes_no_operation_for_each(reverse):
    decay, drive = torch.rand(2, 862, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with torch.profiler.profile() as profiler:
        states = scan(decay, drive, reverse)
    products = [event for event in profiler.events() if event.name in ("aten::mul", "aten::addcmul_")]
    assert 0 < len(products) <= 30
    torch.testing.assert_close(states, plain_scan(decay[None], drive[None], reverse)[0])
