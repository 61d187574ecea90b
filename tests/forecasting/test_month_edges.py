"""A peak or a dip on a day at the month's edge, whose date differs from month to month."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries import offsets

from pipeline import Forecaster
from pipeline.predictors.month_edges import edges_that_stand_out
from tests.making import task_of, week


def rows_of(times, truth, seed=3, **more):
    noise = np.random.default_rng(seed).normal(1, 0.03, len(times))
    return pd.DataFrame({"ds": times, "y": truth * noise, **more})


# September 2023 ended on a Saturday, and October began on a Sunday.
@pytest.mark.parametrize(
    ("step", "length", "edge", "factor"),
    [
        ("B", 760, offsets.BMonthEnd(0), 2.6),
        ("B", 260, offsets.BMonthBegin(0), 1.5),
        ("D", 900, offsets.BMonthEnd(0), 0.4),
        ("D", 400, offsets.MonthEnd(0), 4.0),
    ],
)
def test_the_day_and_its_height_are_right_when_the_month_ends_on_a_weekend(step, length, edge, factor):
    times = pd.date_range(end="2023-10-06", periods=length, freq=step)
    truth = 200 * week(times) * np.where(times == times + edge, factor, 1)
    forecast = Forecaster(10, preset="fast").fit(rows_of(times, truth)[:-10]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[-10:], 0.1)


@pytest.fixture(scope="module")
def offices():
    """One closes its books on the last working day, one does not, and one opened on the latest such day."""
    times = pd.bdate_range(end="2024-05-31", periods=400)
    closing = 100 * np.where(times == times + offsets.BMonthEnd(0), 3, 1)
    parts = [
        rows_of(times, closing, 1, unique_id="closing"),
        rows_of(times, 100, 2, unique_id="even"),
        rows_of(times, 100, 3, unique_id="new")[-1:],
    ]
    rows = pd.concat(parts)
    return Forecaster(21, "ets").fit(rows), rows


def test_each_series_keeps_its_own_effect_and_one_with_no_other_day_is_forecast(offices):
    forecast = offices[0].predict().pivot(index="ds", columns="unique_id", values="forecast")
    np.testing.assert_allclose(forecast.loc["2024-06-28", ["closing", "even"]], [300, 100], 0.05)
    np.testing.assert_allclose(forecast.drop(pd.Timestamp("2024-06-28")), 100, 0.1)


def test_a_stored_model_keeps_its_edges(offices, tmp_path):
    model, rows = offices
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").predict(rows), model.predict())


def test_skewed_sales_with_no_such_day_show_none():
    random, times = np.random.default_rng(0), pd.date_range("2022-01-01", periods=500)
    sales = pd.DataFrame(random.negative_binomial(1, 0.3, (500, 200)), times).add_prefix("item")
    assert edges_that_stand_out(task_of(sales).panel) == []
