"""Series that mislead a model. The truth is what each was generated from, and no pretrained model helps here."""

import holidays
import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning
from tests.making import days, shop, week


def noisy(values, share=0.03, seed=11):
    return values * np.random.default_rng(seed).normal(1, share, len(values))


def forecast_of(times, truth, horizon, inputs=None, **settings):
    """From all but the last `horizon` values, with noise."""
    rows = pd.DataFrame({"ds": times, "y": noisy(truth), **(inputs or {})})
    rows.loc[len(rows) - horizon :, "y"] = np.nan
    rows = rows if inputs else rows[:-horizon]
    return Forecaster(horizon, preset="fast", known=list(inputs or ()), **settings).fit(rows).predict()


@pytest.mark.parametrize("rows", [45, 500])
def test_an_unfinished_last_day_is_named_and_left_out(rows):
    sales = shop(rows, 340, 5, "2023-10-12")
    sales.loc[rows - 1, "y"] *= 0.2
    with pytest.warns(NightcastWarning, match="may be unfinished.*2023-10-12"):
        forecast = Forecaster(10, preset="fast").fit(sales).predict()
    np.testing.assert_allclose(forecast["forecast"], 340 * week(forecast["ds"]), 0.05)
    assert (forecast["hi_80"] - forecast["lo_80"] < 0.2 * forecast["forecast"]).all()


@pytest.mark.parametrize(("rows", "step"), [(9, "MS"), (30, "W")])
def test_a_spike_in_the_last_row_of_a_short_history_is_not_carried_on(rows, step):
    values = np.r_[noisy(np.full(rows - 1, 60.0), 0.1), 410]
    sales = pd.DataFrame({"ds": pd.date_range("2022-05-01", periods=rows, freq=step), "y": values})
    with pytest.warns(NightcastWarning, match="may be a spike or a new level"):
        forecast = Forecaster(4, preset="fast").fit(sales).predict()
    assert forecast["forecast"].between(50, 75).all() and (forecast["hi_95"] > 400).all()


def test_a_peak_that_came_last_year_too_is_no_spike():
    times = days(500, "2023-11-28")
    truth = 80 * week(times) * np.where(times.isin(pd.to_datetime(["2022-11-25", "2023-11-24"])), 5, 1)
    assert not forecast_of(times, truth, 2).attrs["notes"]


def test_thirteen_periods_of_four_weeks_make_a_year():
    times = pd.date_range("2017-02-06", periods=85, freq="4W-MON")
    truth = 700 + 200 * np.cos(2 * np.pi * np.arange(85) / 13)
    np.testing.assert_allclose(forecast_of(times, truth, 13)["forecast"], truth[-13:], 0.06)


def test_a_flag_that_always_meant_zero_gives_zero():
    times, is_open = days(330), np.ones(330)
    is_open[[20, 95, 96, 210, 290, 323, 324]] = 0
    forecast = forecast_of(times, 75 * week(times) * is_open, 10, {"open": is_open})
    assert (forecast.loc[[3, 4], ["forecast", "hi_95"]] == 0).all(axis=None)
    assert (forecast["forecast"].drop([3, 4]) > 30).all()


def test_a_counter_that_never_fell_does_not_fall():
    random = np.random.default_rng(2)
    readings = 9000 + (random.exponential(4, 260) * (random.random(260) < 0.6)).cumsum()
    forecast = Forecaster(10, preset="fast").fit(pd.DataFrame({"ds": days(260), "y": readings})).predict()
    assert (np.diff(forecast["forecast"]) >= 0).all() and forecast["lo_95"].min() >= readings[-1]


def test_a_house_that_is_often_full_is_never_more_than_full():
    times = days(300)
    guests = np.minimum(noisy(95 * week(times), 0.1).round(), 120)
    forecast = Forecaster(7, preset="fast").fit(pd.DataFrame({"ds": times, "y": guests})).predict()
    assert forecast["hi_95"].max() == 120


def test_rare_demand_gets_no_absurd_tail():
    random = np.random.default_rng(4)
    chance = random.choice([0.01, 0.05, 0.3], (30, 1))
    sales = pd.DataFrame(
        (random.integers(1, 20, (30, 300)) * (random.random((30, 300)) < chance)).T, days(300)
    )
    forecast = Forecaster(14, preset="fast", quantiles=[0.95]).fit(sales.add_prefix("item")).predict()
    assert forecast["q_0.95"].max() < 60


def test_a_price_outside_the_range_seen_gets_a_warning_and_a_band_that_holds_the_truth():
    times, price = days(380), np.random.default_rng(1).choice([18, 20, 22], 380).astype(float)
    price[-7:] = 13
    truth = 150 * week(times) * (price / 20) ** -1.2
    with pytest.warns(NightcastWarning, match="'price' lies outside the range"):
        forecast = forecast_of(times, truth, 7, {"price": price})
    assert ((forecast["lo_95"] < truth[-7:]) & (truth[-7:] < forecast["hi_95"])).all()


def test_a_label_never_seen_gets_a_warning_and_a_wider_band():
    times, event = days(300), np.random.default_rng(1).choice(["none", "fair"], 300, p=[0.9, 0.1])
    event[-7:] = ["none", "Fair", *["none"] * 5]
    with pytest.warns(NightcastWarning, match="'event' has a label that is not among.*'Fair'"):
        forecast = forecast_of(times, np.where(event == "fair", 180.0, 100.0), 7, {"event": event})
    widths = forecast["hi_95"] - forecast["lo_95"]
    assert widths[1] > 3 * widths.drop(1).max()


def test_a_past_input_that_leads_the_target_by_a_week_gives_its_next_steps():
    orders = 200 + np.random.default_rng(0).normal(0, 20, 412)
    rows = pd.DataFrame({"ds": days(405), "orders": orders[7:], "shipped": 0.9 * orders[:-7]})
    forecast = Forecaster(5, preset="fast", targets="shipped").fit(rows[:400]).predict()
    np.testing.assert_allclose(forecast["forecast"], rows["shipped"][400:], 0.03)


def dates_of(country, words, years):
    listed = holidays.country_holidays(country, years=years, language="en_US")
    return pd.DatetimeIndex(sorted(day for day, name in listed.items() if words in name))


def test_a_holiday_whose_date_is_still_an_estimate_is_the_same_holiday():
    feast = dates_of("AE", "Eid al-Adha", range(2022, 2029))
    times = days(5 * 365, feast[feast.year == 2028][0] + pd.Timedelta(days=6))
    truth = np.where(times.isin(feast), 260.0, 100.0)
    np.testing.assert_allclose(forecast_of(times, truth, 12, holidays="AE")["forecast"], truth[-12:], 0.2)


def test_a_holiday_that_moves_between_months_takes_its_effect_along():
    times, easter = (
        pd.date_range("2011-01-01", "2024-06-01", freq="MS"),
        dates_of("DE", "Good", range(2011, 2025)),
    )
    truth = np.where(times.isin(easter.to_period("M").to_timestamp()), 640.0, 500.0)
    np.testing.assert_allclose(forecast_of(times, truth, 5, holidays="DE")["forecast"], truth[-5:], 0.07)


def test_the_weeks_before_a_moving_holiday_are_seen_coming():
    times, feast = days(6 * 365, "2023-04-10"), dates_of("TR", "Eid al-Fitr", range(2017, 2024))
    first_days = feast.to_series().groupby(feast.year).min()
    fasting = np.any([(day - pd.Timedelta(days=30) <= times) & (times < day) for day in first_days], 0)
    truth = np.where(fasting, 130.0, 200.0)
    error = forecast_of(times, truth, 30, holidays="TR")["forecast"] - truth[-30:]
    assert error.abs().mean() < 0.4 * np.abs(200 - truth[-30:]).mean()
