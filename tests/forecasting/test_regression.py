"""Inputs that settle the target, holidays and the year's edges. The truth is what each series was generated from."""

import holidays
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from nightcast import Forecaster
from pipeline.config.params import listed_models, parse_params
from pipeline.migrations.bundles import _shared_month_days
from pipeline.predictors.statistical.spectra import forecast_errors
from pipeline.predictors.statistical.terms import MonthDay
from tests.making import days, shops, week

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
ALONE_AND_WEIGHED = pytest.mark.parametrize(
    "models", [{"model": "regression"}, {"preset": "fast"}], ids=["alone", "fast"]
)


def forecast_of(times, values, horizon, inputs=None, **settings):
    rows = pd.DataFrame({"ds": times, "y": values, **(inputs or {})})
    rows.loc[len(rows) - horizon :, "y"] = np.nan
    return Forecaster(horizon, known=list(inputs or ()), **settings).fit(rows).predict()


def noisy(values, share=0.03, seed=5):
    return values * np.random.default_rng(seed).normal(1, share, len(values))


def weather(rows, decay, seed):
    """With a deviation of 1."""
    return lfilter([np.sqrt(1 - decay**2)], [1, -decay], np.random.default_rng(seed).normal(size=rows))


@ALONE_AND_WEIGHED
@pytest.mark.parametrize(("rows", "seed"), [(700, 1), (1900, 2)])
def test_the_wind_settles_a_turbines_output(rows, seed, models):
    wind = np.abs(7 + 4 * weather(rows, 0.9, seed))
    wind[-36:] = np.r_[np.linspace(0, 15, 18), np.linspace(15, 0, 18)]

    def curve(speed):
        return 2000 * ((speed**3 - 27) / (11**3 - 27)).clip(0, 1)

    times = pd.date_range("2025-02-03", periods=rows, freq="h")
    forecast = forecast_of(times, curve(noisy(wind)), 36, {"wind": wind}, **models)["forecast"]
    assert np.abs(forecast - curve(wind[-36:])).mean() < 35
    assert forecast[wind[-36:] < 2].max() < 35
    assert forecast.max() < 2060


@ALONE_AND_WEIGHED
@pytest.mark.parametrize(("rows", "end"), [(330, "2022-07-20"), (900, "2025-08-02")])
def test_a_load_follows_its_degree_days_to_a_record_heat(rows, end, models):
    times = days(rows, end)
    degrees = (
        13 - 10 * np.cos(2 * np.pi * (times.day_of_year.to_numpy() - 20) / 365) + 3 * weather(rows, 0.7, 3)
    )
    degrees[-5] = degrees.max() + 2
    truth = (
        900 + 14 * (14 - degrees).clip(min=0) + 30 * (degrees - 21).clip(min=0) - 80 * (times.day_of_week > 4)
    )
    forecast = forecast_of(times, noisy(truth, 0.01), 10, {"degrees": degrees}, **models)
    np.testing.assert_allclose(forecast["forecast"], truth[-10:], 0.025)


@ALONE_AND_WEIGHED
@pytest.mark.parametrize(("country", "rows", "end"), [("US", 600, "2025-06-01"), ("DE", 800, "2024-10-08")])
def test_an_office_is_closed_on_a_holiday_and_busy_on_the_day_after(country, rows, end, models):
    times = days(rows, end)
    is_holiday = times.isin(pd.to_datetime(list(holidays.country_holidays(country, years=range(2020, 2026)))))
    truth = np.array([500, 430, 410, 400, 380, 0, 0])[times.day_of_week] * ~is_holiday
    truth = truth * np.where(np.roll(is_holiday, 1), 1.4, 1)
    assert is_holiday[-12:].any()
    forecast = forecast_of(times, noisy(truth), 12, holidays=country, **models)
    np.testing.assert_allclose(forecast["forecast"], truth[-12:], 0.06)


def test_a_temperature_follows_its_weather_model_below_zero_and_demand_does_not():
    times = pd.date_range("2023-10-01", periods=600, freq="h")
    model = 9 + 3 * np.sin(2 * np.pi * np.arange(600) / 24) + 1.5 * weather(600, 0.97, 4)
    model[-24:] -= np.linspace(0, 13, 24)
    noise = np.random.default_rng(0).normal(0, 0.2, 600)
    temperature = forecast_of(times, model - 0.5 + noise, 24, {"model": model}, preset="fast")
    assert model[-1] < -3
    np.testing.assert_allclose(temperature["forecast"], model[-24:] - 0.5, atol=0.7)
    demand = forecast_of(times, 20 * (model + noise), 24, {"model": model}, preset="fast")
    assert demand["lo_95"].min() == 0


@ALONE_AND_WEIGHED
@pytest.mark.parametrize(("rows", "lag"), [(80, 2), (200, 3)])
def test_a_weekly_input_that_acts_later_gives_its_lift(rows, lag, models):
    spend = 100.0 * (np.random.default_rng(rows).random(rows) < 0.2)
    spend[-7] = 100
    truth = 300 + 1.5 * np.r_[np.zeros(lag), spend[:-lag]]
    times = pd.date_range("2020-01-06", periods=rows, freq="W-MON")
    forecast = forecast_of(times, noisy(truth), 8, {"spend": spend}, **models)
    np.testing.assert_allclose(forecast["forecast"], truth[-8:], 0.06)


def test_a_meter_that_has_seldom_risen_and_never_fallen_does_not_fall():
    random = np.random.default_rng(6)
    rises = np.zeros(200)
    rises[random.choice(200, 18, replace=False)] = random.uniform(1, 30, 18)
    readings = 700 + rises.cumsum()
    forecast = Forecaster(14, preset="fast").fit(pd.DataFrame({"ds": days(200), "y": readings})).predict()
    assert (np.diff(forecast["forecast"]) >= 0).all()
    assert forecast["lo_95"].min() >= readings[-1]


def test_a_stretch_of_the_year_has_sharp_edges():
    times = days(1300, "2025-08-31")
    is_peak = (times.month == 8) & (times.day >= 5) & (times.day < 22)
    truth = 60 * week(times) * np.where(is_peak, 2, 1)
    forecast = forecast_of(times, noisy(truth), 35, model="regression")
    np.testing.assert_allclose(forecast["forecast"], truth[-35:], 0.05)


def test_a_shift_of_level_does_not_come_again_a_year_later():
    times = days(1000, "2025-03-20")
    truth = 60 * week(times) * np.where(times < "2024-03-10", 1, 3)
    forecast = forecast_of(times, noisy(truth), 20, model="regression")
    np.testing.assert_allclose(forecast["forecast"], truth[-20:], 0.05)


def test_autoregressive_errors_fade_at_their_own_rate_and_their_deviation_grows_as_it_should():
    errors = np.stack([weather(1000, 0.85, seed) for seed in range(30)])
    mean, deviation = forecast_errors(errors, 12)
    left = 0.85 ** np.arange(1, 13)
    assert np.abs(mean - errors[:, -1:] * left).mean() < 0.12
    np.testing.assert_allclose(deviation.mean(0), np.sqrt(1 - left**2), 0.08)


def test_a_young_series_has_the_same_forecast_alone_and_beside_older_ones():
    rows = shops(300, old=100, young=40).query("unique_id == 'old' or ds > '2024-07-20'")
    forecaster = Forecaster(7, "regression").fit(rows)
    alone = forecaster.predict(rows.query("unique_id == 'young'"))
    pd.testing.assert_frame_equal(forecaster.predict(rows)[7:].reset_index(drop=True), alone, rtol=1e-4)


@pytest.mark.parametrize(
    ("entries", "settings", "joins"),
    [
        (["ets", "lightgbm", "ensemble"], {}, True),
        (["ets", "lightgbm", "ensemble"], {"preset": "fast"}, True),
        (["ets", "lightgbm", "ensemble"], {"models": ["ets", "ensemble"]}, False),
        (["ets", "ridge"], {}, False),
    ],
)
def test_it_joins_a_stock_table_of_models_that_is_older_than_it(entries, settings, joins):
    dataset = {"source": "sales.csv", "horizons": [7], **settings}
    params = parse_params({"defaults": {}, "models": dict.fromkeys(entries), "datasets": {"sales": dataset}})
    assert ("regression" in listed_models(params, "sales")) == joins


def test_a_stored_smoother_keeps_the_days_of_the_month_that_its_panel_shared():
    stored = {"month_days": [{}, [[31, "backward", "Mon Tue Wed Thu Fri", 0]]]}
    assert list(_shared_month_days(stored)) == [MonthDay(31, "backward").name]


def test_a_backlog_that_swells_and_drains_over_the_week_is_told_from_a_wandering_level():
    times = pd.date_range("2025-01-06", periods=1000, freq="h")
    truth = 50 - 30 * np.cos(2 * np.pi * np.arange(1000) / 168)
    forecast = forecast_of(times, truth + 2 * weather(1000, 0.95, 0), 72, model="regression")
    np.testing.assert_allclose(forecast["forecast"], truth[-72:], atol=4)
