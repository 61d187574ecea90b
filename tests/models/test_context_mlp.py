import numpy as np
import pandas as pd
import torch

from pipeline.models import Shape
from tests.making import SPLIT, candidate_of, spec_of
from tests.models.variants import build, shaken, windows


def test_it_learns_a_cycle_that_is_too_long_for_the_window_to_show():
    hours = pd.date_range("2024-01-01", periods=2400, freq="h")
    noise = np.random.default_rng(0).normal(0, 0.1, (len(hours), 2))
    shifts = np.stack([hours.hour < 12, (hours.hour >= 6) & (hours.hour < 18)], 1)
    frame = pd.DataFrame(shifts + noise, hours, ["a", "b"])
    told, blind = (
        candidate_of(frame, spec_of("context_mlp", lookback=2, epochs=4, **settings), split=SPLIT)
        for settings in ({}, {"calendar_features": "none"})
    )
    assert told.split_scores["overall"]["mse"] < blind.split_scores["overall"]["mse"] / 2


def test_past_the_training_range_a_higher_level_only_shifts_the_forecast():
    shape = Shape(lookback=24, horizon=6, variables=3, calendar=1)
    network = shaken(build("context_mlp", shape)).double().eval()
    past, calendar = windows(shape, dtype=torch.float64)
    near, far, farther = (network(past + shift, calendar) - shift for shift in (0, 10, 1000))
    torch.testing.assert_close(far, farther)
    assert not torch.allclose(near, far, atol=1e-3)
