import pytest
import torch

from pipeline.models import Shape
from tests.models.variants import TABLE_5, build, shaken, windows

SHAPE = Shape(lookback=48, horizon=10, variables=3, calendar=2)


@pytest.mark.parametrize(
    ("settings", "scales"),
    [({}, 4), ({"predictors": "mean"}, 4), ({"predictors": "finest"}, 1), ({"variables": "together"}, 4)],
)
def test_the_scales_add_up_to_the_forecast(settings, scales):
    network, inputs = shaken(build("timemixer", SHAPE, **settings)).eval(), windows(SHAPE)
    parts = network.explain(*inputs)["scales"]
    assert parts.shape == (scales, 3, 10, 3)
    torch.testing.assert_close(parts.sum(0), network(*inputs))


def test_the_ten_cases_of_table_5_are_ten_different_networks():
    inputs = windows(SHAPE)
    forecasts = [build("timemixer", SHAPE, **case).eval()(*inputs) for case in [{}, *TABLE_5.values()]]
    assert torch.pdist(torch.stack(forecasts).flatten(1)).min() > 1e-3


@pytest.mark.parametrize(
    ("settings", "source", "reached"),
    [({"trend_mixing": "none"}, 1, [1, 2, 3]), ({"season_mixing": "none"}, 2, [0, 1, 2])],
)
def test_season_passes_to_coarser_scales_and_trend_to_finer(settings, source, reached):
    block = build("timemixer", SHAPE, **settings).blocks[0]
    scales = [torch.randn(16, 2, length) for length in (48, 24, 12, 6)]
    changed = [scale.flip(-1) if index == source else scale for index, scale in enumerate(scales)]
    pairs = zip(block(scales), block(changed), strict=True)
    assert [index for index, pair in enumerate(pairs) if not torch.equal(*pair)] == reached
