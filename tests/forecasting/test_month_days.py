"""A peak or a dip on one day of every month."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries import offsets

from nightcast import Forecaster
from tests.making import week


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
        ("D", 420, offsets.WeekOfMonth(week=0, weekday=0), 4.0),
        ("B", 300, offsets.LastWeekOfMonth(weekday=4), 2.0),
    ],
)
def test_the_day_and_its_height_are_right_when_the_month_ends_on_a_weekend(step, length, edge, factor):
    times = pd.date_range(end="2023-10-06", periods=length, freq=step)
    truth = 200 * week(times) * np.where([edge.is_on_offset(day) for day in times], factor, 1)
    forecast = Forecaster(10, preset="fast").fit(rows_of(times, truth)[:-10]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[-10:], 0.1)


def test_the_fifth_working_day_is_found():
    times = pd.bdate_range("2023-01-02", "2024-06-28")
    truth = np.where(pd.Series(1, times).groupby(times.to_period("M")).cumsum() == 5, 500, 100)
    forecast = Forecaster(20, preset="fast").fit(rows_of(times, truth)[:-20]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[-20:], 0.1)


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


def test_a_stored_model_keeps_its_days(offices, tmp_path):
    model, rows = offices
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").predict(rows), model.predict())


def test_skewed_sales_with_no_such_day_show_none():
    random, times = np.random.default_rng(0), pd.date_range("2022-01-01", periods=500)
    sales = pd.DataFrame(random.negative_binomial(1, 0.3, (500, 200)), times).add_prefix("item")
    forecast = Forecaster(31, "regression").fit(sales).predict().groupby("unique_id")["forecast"]
    assert (forecast.max() < 2 * forecast.median()).all()


def paid_on(times, date, roll):
    """Whether each day is this date of its month, or the working day that it moves to."""
    dates = pd.period_range(times[0], times[-1], freq="M").to_timestamp() + pd.Timedelta(days=date - 1)
    return times.isin(np.busday_offset(dates.to_numpy("datetime64[D]"), 0, roll) if roll else dates)


@pytest.mark.parametrize(
    ("length", "base", "payments", "roll"),
    [
        (270, 0, {1: 300}, None),
        (430, 100, {25: 900}, None),
        (930, 100, {25: 900}, "preceding"),
        (500, 200, {1: 150, 15: 400}, None),
        (400, 500, {10: -1200}, "following"),
    ],
)
def test_a_payment_on_a_fixed_date_is_forecast_in_full_whatever_its_weekday(length, base, payments, roll):
    times = pd.date_range(end="2024-09-02", periods=length)
    truth = base * week(times) + sum(size * paid_on(times, date, roll) for date, size in payments.items())
    forecast = Forecaster(30, preset="fast").fit(rows_of(times, truth)[:-30]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[-30:], 0.1, atol=1)


def test_two_days_are_told_apart_from_their_weekdays_in_other_weeks():
    times = pd.date_range(end="2024-09-02", periods=500)
    truth = 200 + 150 * paid_on(times, 1, None) + 400 * paid_on(times, 15, "preceding")
    forecast = Forecaster(90, "regression").fit(rows_of(times, truth)[:-90]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[-90:], 0.04)


@pytest.fixture(scope="module")
def accounts():
    """Forty accounts, each billed on its own date for about 1,000, and a rent that rose three months ago."""
    times, random = pd.date_range(end="2025-04-30", periods=450), np.random.default_rng(1)
    bills = {f"a{i}": paid_on(times, 1 + i % 28, None) * random.normal(1000, 100, 450) for i in range(40)}
    rent = paid_on(times, 3, "following") * np.where(times < "2025-01-01", 500, 650)
    forecast = Forecaster(30, preset="fast").fit(pd.DataFrame({**bills, "rent": rent}, times)[:-30]).predict()
    forecast["due"] = np.concatenate(
        [{**bills, "rent": rent}[name][-30:] for name in forecast["unique_id"].unique()]
    )
    return forecast


def test_each_series_has_its_own_date_and_a_band_as_wide_as_its_amounts_vary(accounts):
    bills = accounts.query("due > 0 and unique_id != 'rent'")
    assert len(bills) == 40
    assert bills["forecast"].between(750, 1250).all()
    assert (bills["hi_80"] - bills["lo_80"]).mean() == pytest.approx(2 * 1.28 * 100, rel=0.25)
    assert accounts.query("due == 0")["forecast"].max() < 10


def test_a_payment_that_was_raised_is_forecast_at_its_new_amount(accounts):
    assert accounts.query("due > 0 and unique_id == 'rent'")["forecast"].item() == pytest.approx(
        650, rel=0.03
    )


def test_a_day_too_weak_to_see_in_one_shop_is_found_in_their_mean():
    times = pd.date_range(end="2025-04-30", periods=400)
    sales = np.random.default_rng(2).poisson(20 * (1 + 0.1 * paid_on(times, 28, None))[:, None], (400, 150))
    forecast = Forecaster(30, "regression").fit(pd.DataFrame(sales, times).add_prefix("shop")).predict()
    mean = forecast.groupby("ds")["forecast"].mean()
    assert mean["2025-05-28"] == pytest.approx(22, abs=0.5)
    np.testing.assert_allclose(mean.drop(pd.Timestamp("2025-05-28")), 20, atol=0.5)
