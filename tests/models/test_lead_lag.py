"""A network that mixes variables must exploit one that leads another; ridge cannot see it."""

import pytest
import torch

from pipeline.models import NETWORKS, Shape
from tests.models.variants import build

SHAPE = Shape(lookback=16, horizon=4, variables=2)
MIXERS = {
    **{name: (name, {}) for name, network in NETWORKS.items() if network.mixes_variables},
    "timemixer_together": ("timemixer", {"variables": "together"}),
    "patchtst_grouped_rnn": ("patchtst", {"grouped_rnn": True}),
}


def lead_and_follower(seed, rows):
    """Windows of white noise, and of the same noise one horizon later."""
    noise = torch.randn(rows + SHAPE.horizon, generator=torch.Generator().manual_seed(seed))
    series = torch.stack([noise[SHAPE.horizon :], noise[: -SHAPE.horizon]], 1)
    past, future = series.unfold(0, 20, 1).mT.split([SHAPE.lookback, SHAPE.horizon], 1)
    return past, future, torch.zeros(len(past), 20, 0)


def follower_error(network):
    past, future, calendar = lead_and_follower(seed=1, rows=500)
    with torch.no_grad():
        return (network.eval()(past, calendar) - future)[..., 1].square().mean()


@pytest.mark.parametrize(("name", "settings"), MIXERS.values(), ids=MIXERS)
def test_the_follower_is_forecast_with_half_the_error_of_ridge(name, settings):
    past, future, calendar = lead_and_follower(seed=0, rows=8000)
    ridge, batches = build("ridge", SHAPE), [(past, future, torch.ones_like(future, dtype=torch.bool))]
    ridge.solve(lambda: batches, lambda: batches)

    # TimePro's scan is the slowest to pick up a lag.
    network, steps = build(name, SHAPE, **settings), 500 if name == "timepro" else 200
    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, total_steps=steps)
    for rows in torch.randint(len(past), (steps, 32)):
        forecast, extra = network.forward_with_loss(past[rows], calendar[rows])
        optimizer.zero_grad()
        ((forecast - future[rows]).square().mean() + (0 if extra is None else extra)).backward()
        optimizer.step()
        schedule.step()

    assert follower_error(network) < 0.5 * follower_error(ridge)
