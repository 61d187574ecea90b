from copy import deepcopy

import pytest
import torch

from pipeline.training.adam import AdamW
from pipeline.training.checkpoints import load_checkpoint, save_checkpoint


@pytest.fixture
def pair():
    """Ours and torch's, on equal weights."""
    torch.manual_seed(0)
    weights = [torch.randn(shape, requires_grad=True) for shape in ((3, 40), (5,), ())]
    return AdamW(weights, weight_decay=0.1), torch.optim.AdamW(
        deepcopy(weights), weight_decay=0.1, fused=True
    )


def train(optimiser, steps, unused=(), scaler=None, overflowing=()):
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    weights = optimiser.param_groups[0]["params"]
    for step in steps:
        optimiser.zero_grad()
        loss = sum((weight * (step + 1)).sin().sum() for weight in weights[step in unused :])
        scaler.scale(loss * (torch.inf if step in overflowing else 1)).backward()
        optimiser.param_groups[0]["lr"] = 0.1 / (step + 1)
        scaler.step(optimiser)
        scaler.update()


def assert_same(*optimisers):
    states = ([each.param_groups[0]["params"], each.state_dict()["state"]] for each in optimisers)
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("unused", [(), (0, 1), (3,)])
def test_updates_equal_torchs_even_when_a_weight_misses_a_gradient(pair, unused):
    for optimiser in pair:
        train(optimiser, range(6), unused)
    assert_same(*pair)


def test_a_gradient_scaler_still_unscales_and_skips_a_step_that_overflows(pair):
    for optimiser in pair:
        train(optimiser, range(6), scaler=torch.amp.GradScaler("cpu"), overflowing=[3])
    assert_same(*pair)


def test_going_back_to_a_checkpoint_equals_never_having_gone_on(pair, tmp_path):
    ours, stock = pair
    train(ours, range(3))
    weights = deepcopy(ours.weights)
    save_checkpoint(tmp_path / "state", {str(i): s for i, s in ours.state_dict()["state"].items()}, {})
    train(ours, range(10, 13))

    groups, _ = load_checkpoint(tmp_path / "state")
    ours.load_state_dict(ours.state_dict() | {"state": {int(i): state for i, state in groups.items()}})
    for weight, saved in zip(ours.weights, weights, strict=True):
        weight.detach().copy_(saved.detach())
    train(ours, range(3, 6))
    train(stock, range(6))
    assert_same(ours, stock)
