"""Times at which a series has always been zero are forecast as zero, and no others are."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from tests.making import days

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
MODELS = ["naive", "seasonal_naive", "ets", "theta", "croston", "ensemble"]


def sales(times, is_open, mean=20):
    return pd.DataFrame({"ds": times, "y": np.random.default_rng(3).poisson(mean, len(times)) * is_open})


def open_days(times):
    return times.day_of_week > 0


def open_hours(times):
    return (times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 6)


@pytest.mark.parametrize(
    ("times", "horizon", "is_open"),
    [
        (days(100), 14, open_days),
        (days(100).delete(range(30, 42)), 14, lambda times: times.day_of_week < 5),
        (pd.date_range("2019-03-01", periods=60, freq="MS"), 12, lambda times: times.month > 2),
        (pd.date_range("2024-05-06 08:00", periods=700, freq="h"), 168, open_hours),
        # The clocks go forward within the horizon.
        (pd.date_range(end="2024-03-29 12:00", periods=700, freq="h", tz="Europe/Paris"), 96, open_hours),
    ],
    ids=["Mondays", "weekends and a gap", "winters", "nights and Sundays", "summer time"],
)
def test_closed_times_are_zero_with_no_band_and_open_ones_are_not(times, horizon, is_open):
    forecast = Forecaster(horizon, MODELS).fit(sales(times, is_open(times))).predict()
    opened = is_open(pd.DatetimeIndex(forecast["ds"]))
    assert not opened.all() and (forecast.loc[~opened, ["forecast", "lo_95", "hi_95"]] == 0).all(axis=None)
    assert (forecast.loc[opened, "hi_95"] > 0).all()
    assert forecast.loc[opened, "forecast"].median() == pytest.approx(20, rel=0.15)


def test_a_weekday_without_a_sale_by_chance_stays_open():
    counts = np.random.default_rng(0).poisson(0.25, (40, 56))
    assert (counts.reshape(40, 8, 7).sum(1) == 0).sum() > 20
    forecast = Forecaster(7, "croston").fit(pd.DataFrame(counts.T, days(56)).add_prefix("item")).predict()
    assert (forecast["forecast"] > 0).all()


def test_each_series_has_its_own_closed_day():
    times = days(84)
    rows = pd.concat(sales(times, times.day_of_week != day).assign(unique_id=day) for day in (0, 3))
    forecast = Forecaster(7, MODELS).fit(rows).predict()
    is_closed = forecast["ds"].dt.day_of_week == forecast["unique_id"].astype(int)
    assert ((forecast["hi_95"] == 0) == is_closed).all()


def test_a_plan_opens_a_weekday_that_an_input_had_always_closed():
    times = days(140)
    rows = sales(times, open_days(times)).assign(open=open_days(times).astype(int))
    coming = pd.date_range(times[-1], periods=8)[1:]
    plan = pd.DataFrame({"ds": coming, "open": (coming.day_of_week != 2).astype(int)})
    forecast = Forecaster(7, "naive", known="open").fit(rows).predict(future=plan)
    assert ((forecast["forecast"] > 0) == (plan["open"] == 1)).all()
