"""When the clocks change, a season follows the clock that it has followed before, and otherwise the local one."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
MODELS = ["seasonal_naive", "ets", "theta", "regression"]


def visits(times):
    return np.where((times.hour >= 9) & (times.hour < 18), 200.0, 20.0)


def sunshine(times):
    utc = times.tz_convert("UTC")
    return 200 * np.cos(2 * np.pi * (utc.hour + utc.minute / 60 - 11).to_numpy() / 24).clip(min=0)


def errors_of(model, times, horizon, **shapes):
    """The largest error of each series, as a share of its peak."""
    truth = pd.DataFrame({name: shape(times) for name, shape in shapes.items()}, times)
    rows = truth * np.random.default_rng(0).normal(1, 0.02, truth.shape)
    forecast = Forecaster(horizon, model, preset="fast").fit(rows[:-horizon]).predict()
    forecast = forecast.pivot(index="ds", columns="unique_id", values="forecast")
    return (forecast - truth[-horizon:]).abs().max(skipna=False) / 200


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("zone", "end", "step", "horizon"),
    [
        ("Europe/Berlin", "2026-10-25 22:00", "h", 24),
        ("America/New_York", "2025-03-09 12:00", "h", 30),
        ("Australia/Sydney", "2025-04-09 23:30", "30min", 48),
    ],
)
def test_with_no_earlier_change_a_season_keeps_its_local_hours(model, zone, end, step, horizon):
    times = pd.date_range(end=end, periods=900, freq=step, tz=zone)
    assert errors_of(model, times, horizon, visits=visits).max() < 0.07


@pytest.mark.parametrize("model", [*MODELS, None])
@pytest.mark.parametrize("end", ["2025-04-01 23:00", "2025-10-29 12:00"])
def test_in_one_table_the_sun_ignores_the_clocks_as_it_did_before_and_a_shop_follows_them(model, end):
    times = pd.date_range(end=end, periods=5500, freq="h", tz="Europe/Madrid")
    assert errors_of(model, times, 72, sunshine=sunshine, visits=visits).max() < 0.07
