"""Everyday series, each with the forecast that is plainly right."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning, UserError
from tests.making import days, shop, shops, week

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
LOCAL = ["naive", "seasonal_naive", "drift", "ets", "theta", "croston", "ensemble"]


def forecast_of(frame, horizon, model=None, **options):
    return Forecaster(horizon, model, preset="fast").fit(frame, **options).predict()


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def assert_weekly(forecast, level, rtol=0.06):
    np.testing.assert_allclose(forecast["forecast"], level * week(forecast["ds"]), rtol)


@pytest.mark.parametrize(
    ("rows", "step", "season", "horizon"),
    [(36, "MS", 12, 6), (60, "MS", 12, 12), (40, "QS", 4, 4), (104, "W", 52, 8), (90, "D", 7, 7)],
)
def test_a_short_series_gets_its_trend_its_season_and_bands_as_wide_as_its_noise(rows, step, season, horizon):
    t, times = np.arange(rows + horizon), pd.date_range("2010-01-01", periods=rows + horizon, freq=step)
    truth = 300 + 1.5 * t + 25 * np.sin(2 * np.pi * t / season)
    forecast = forecast_of(pd.DataFrame({"y": truth + 3 * noise(len(t))}, times)[:rows], horizon)
    assert forecast["ds"].tolist() == times[rows:].tolist()
    assert np.abs(forecast["forecast"] - truth[rows:]).mean() < 6
    inner, outer = ((forecast[f"hi_{level}"] - forecast[f"lo_{level}"]).mean() for level in (80, 95))
    assert 5 < inner < outer < 70


def test_a_growing_season_is_forecast_well_ahead_of_repeating_last_year():
    t, shape = np.arange(144), np.array([0.9, 0.85, 1, 1, 1, 1.1, 1.2, 1.2, 1.05, 0.9, 0.85, 1.4])
    values = 120 * 1.01**t * shape[t % 12] * (1 + 0.02 * noise(144))
    forecast = forecast_of(
        pd.Series(values, pd.date_range("2001", periods=144, freq="MS"), name="y")[:132], 12
    )
    assert (
        np.abs(forecast["forecast"] - values[132:]).mean()
        < 0.5 * np.abs(values[120:132] - values[132:]).mean()
    )
    assert forecast["forecast"].argmax() == 11


def test_steady_growth_goes_on():
    frame = pd.DataFrame(
        {"y": 500 + 8 * np.arange(150) + noise(150)}, pd.date_range("2005", periods=150, freq="MS")
    )
    np.testing.assert_allclose(forecast_of(frame, 12)["forecast"], 500 + 8 * np.arange(150, 162), atol=10)


@pytest.mark.parametrize(
    ("factor", "ago"),
    [(0.2, 30), (0.2, 90), (3, 150)],
)
def test_a_change_of_level_is_followed(factor, ago):
    frame = shop(600)
    frame.loc[600 - ago :, "y"] *= factor
    forecast = forecast_of(frame, 14)
    np.testing.assert_allclose(forecast["forecast"], 100 * factor * week(forecast["ds"]), atol=15 * factor)


def test_a_change_of_the_weekly_shape_is_followed():
    frame = shop(600)
    frame.loc[540:, "y"] = shop(600, end="2024-08-26")["y"]
    forecast = forecast_of(frame, 14)
    np.testing.assert_allclose(forecast["forecast"], 100 * week(forecast["ds"] + pd.Timedelta("3D")), 0.1)


def test_decembers_peak_is_seen_coming():
    times = days(1800, "2023-11-30")
    forecast = forecast_of(
        pd.DataFrame({"y": np.where(times.month == 12, 250, 100) + 3 * noise(1800)}, times), 21
    )
    np.testing.assert_allclose(forecast["forecast"], 250, 0.06)
    assert (forecast["hi_80"] - forecast["lo_80"]).max() < 40


@pytest.mark.parametrize("floor", [0, -80], ids=["positive", "signed"])
def test_ets_alone_knows_a_feast_day_from_three_years_and_forgets_a_spike_that_came_once(floor):
    frame = shop(1200, end="2024-12-16")
    dates = frame["ds"].dt.strftime("%m-%d")
    frame["y"] += floor + 200 * ((dates == "12-24") | (frame["ds"] == "2023-12-19"))
    forecast = forecast_of(frame, 14, "ets").set_index("ds")["forecast"] - floor
    assert forecast["2024-12-24"] == pytest.approx(300, rel=0.2)
    others = forecast.drop(pd.Timestamp("2024-12-24"))
    np.testing.assert_allclose(others, 100 * week(others.index), atol=12)


def test_ets_alone_knows_the_weekend_of_hourly_data():
    times = pd.date_range(end="2024-08-23 23:00", periods=24 * 42, freq="h")

    def load(times):
        return (100 + 30 * np.sin(2 * np.pi * times.hour / 24)) * np.where(times.day_of_week < 5, 1, 0.6)

    forecast = forecast_of(pd.DataFrame({"y": load(times) + 2 * noise(len(times))}, times), 72, "ets")
    np.testing.assert_allclose(forecast["forecast"], load(pd.DatetimeIndex(forecast["ds"])), 0.08)


def test_ets_finds_next_to_no_year_in_random_walks():
    walks = pd.DataFrame(500 + np.random.default_rng(0).normal(size=(1200, 60)).cumsum(0), days(1200))
    forecast = forecast_of(walks.add_prefix("w"), 28, "ets").groupby("unique_id")["forecast"].last()
    moved = forecast - walks.add_prefix("w").iloc[-1]
    assert np.sqrt(1 + (moved**2).mean() / 28) < 1.08  # the expected error over the last value's


def test_a_spike_on_the_first_of_the_month_lands_on_it_in_a_leap_year():
    times = days(1100, "2024-02-24")
    forecast = forecast_of(
        pd.DataFrame({"y": np.where(times.day == 1, 200, 100) + 2 * noise(1100)}, times), 10
    )
    np.testing.assert_allclose(forecast["forecast"], np.where(forecast["ds"].dt.day == 1, 200, 100), 0.12)


def test_after_a_clock_change_the_day_follows_local_time():
    times = pd.date_range(end="2024-04-20 23:00", periods=1700, freq="h", tz="Europe/Berlin")
    values = np.where((times.hour >= 8) & (times.hour < 17), 100, 5) + 0.5 * noise(1700)
    forecast = forecast_of(pd.DataFrame({"ds": [time.isoformat() for time in times], "y": values}), 24, LOCAL)
    assert forecast["ds"][0] == times[-1] + pd.Timedelta("1h")
    np.testing.assert_allclose(forecast["forecast"], [5] * 8 + [100] * 9 + [5] * 7, atol=5)


def test_the_horizon_starts_after_the_last_target_and_reads_the_prices_of_the_blank_rows():
    price = np.random.default_rng(0).choice([8.0, 10.0, 12.0], 414)
    frame = pd.DataFrame({"ds": days(414), "price": price, "y": 300 - 20 * price + noise(414)})
    frame.loc[400:, "y"] = np.nan
    blind = Forecaster(14, "ets", targets=["y"]).fit(frame).predict()
    told = Forecaster(14, preset="fast", known=["price"]).fit(frame).predict()
    assert blind["ds"].tolist() == told["ds"].tolist() == frame["ds"][400:].tolist()
    np.testing.assert_allclose(told["forecast"], 300 - 20 * price[400:], atol=8)


def test_equal_lines_of_a_log_all_count_and_with_no_option_summing_is_offered():
    minutes = np.sort(np.random.default_rng(0).integers(480, 1080, (60, 5)))
    times = days(60).repeat(5) + pd.to_timedelta(minutes.ravel(), "min")
    log = pd.DataFrame({"ds": times.repeat(2), "y": 1.5})
    np.testing.assert_allclose(forecast_of(log, 7, LOCAL, frequency="D", resample="sum")["forecast"], 15)
    with pytest.raises(UserError, match='frequency="D", resample="sum"'):
        forecast_of(log, 7, LOCAL)


def test_a_day_of_a_log_with_no_sale_is_zero():
    random = np.random.default_rng(0)
    log = pd.DataFrame(
        {
            "ds": days(500)[0]
            + pd.to_timedelta(
                np.sort(random.uniform(0, 5, (100, 4)) + 5 * np.arange(100)[:, None], None), "D"
            ),
            "y": 4.0,
        }
    )
    log["ds"] = log["ds"].dt.floor("s")
    forecast = forecast_of(log, 14, LOCAL, frequency="D", resample="sum")
    assert forecast["forecast"].mean() == pytest.approx(4 * 400 / 500, rel=0.3)


def test_absent_days_are_zero_on_request_and_otherwise_warned_of():
    frame = shops(300, jam=1, pie=1, tea=1).assign(y=2.0)
    sold = np.random.default_rng(0).permuted(np.tile([1, 1, 0, 0, 0], (180, 1)), axis=1).ravel()
    frame = frame[(sold == 1) | (frame["unique_id"] == "tea")]
    totals = forecast_of(frame, 14, LOCAL, absent="zero").groupby("unique_id")["forecast"].mean()
    assert totals.to_dict() == pytest.approx({"jam": 0.8, "pie": 0.8, "tea": 2}, abs=0.3)
    with pytest.warns(NightcastWarning, match='absent="zero"'):
        forecast_of(frame, 14, "naive")


def test_rare_demand_is_forecast_at_its_mean_and_never_below_zero():
    random = np.random.default_rng(0)
    demand = (random.random(700) < 0.25) * random.integers(1, 5, 700)
    forecast = forecast_of(pd.DataFrame({"y": demand}, days(700)), 14)
    assert forecast["lo_95"].min() == 0 and forecast["hi_95"].min() >= 2
    assert forecast["forecast"].mean() == pytest.approx(0.625, abs=0.2)


def test_closed_sundays_are_not_forecast():
    frame = shop()
    forecast = forecast_of(frame[frame["ds"].dt.day_of_week < 6], 7, LOCAL)
    assert forecast["ds"].dt.day_of_week.tolist() == [5, 0, 1, 2, 3, 4, 5]
    assert_weekly(forecast, 100)


@pytest.mark.parametrize(
    ("step", "opens", "closes", "weekdays", "first"),
    [
        ("h", "07:00", "21:00", 7, "2024-08-24"),
        ("h", "09:00", "16:00", 5, "2024-08-26"),
        ("30min", "09:30", "15:30", 5, "2024-08-26"),
    ],
)
def test_opening_hours_are_forecast_on_open_steps_with_the_days_shape(step, opens, closes, weekdays, first):
    times = pd.date_range("2024-06-03", "2024-08-23 23:00", freq=step)
    frame = pd.DataFrame({"y": 10.0 * times.hour + noise(len(times))}, times)
    expected = pd.date_range(f"{first} {opens}", f"{first} {closes}", freq=step)
    forecast = forecast_of(
        frame[times.day_of_week < weekdays].between_time(opens, closes), len(expected), LOCAL
    )
    assert forecast["ds"].tolist() == expected.tolist()
    np.testing.assert_allclose(forecast["forecast"], 10 * expected.hour, atol=3)


def test_blank_rows_at_the_end_are_the_horizon():
    frame = pd.DataFrame({"ds": days(430), "y": np.r_[100 + noise(400).cumsum(), [np.nan] * 30]})
    forecast = forecast_of(frame, 30, LOCAL)
    widths = (forecast["hi_95"] - forecast["lo_95"]).to_numpy()
    assert forecast["ds"].tolist() == frame["ds"][400:].tolist() and widths[-1] > 3 * widths[0] > 6


@pytest.mark.parametrize("before", [0, np.nan], ids=["zeros", "no rows"])
def test_a_late_launch_is_forecast_from_its_launch_and_leaves_the_others_alone(before):
    frame = shops(a=100, b=20, new=5000)
    frame.loc[(frame["unique_id"] == "new") & (frame["ds"] < days(35)[0]), "y"] = before
    forecast = forecast_of(frame.dropna(), 7)
    assert_weekly(forecast, forecast["unique_id"].map({"a": 100, "b": 20, "new": 5000}), 0.08)
    assert (forecast["hi_95"] < 1.4 * forecast["forecast"]).all()


def test_a_model_forecasts_an_id_that_it_never_saw_and_any_subset():
    frame = shops(a=100, b=20, c=7, new=50)
    forecaster = Forecaster(7, preset="fast").fit(frame[frame["unique_id"] != "new"])
    every = forecaster.predict(frame[(frame["unique_id"] != "new") | (frame["ds"] >= days(28)[0])])
    assert_weekly(every, every["unique_id"].map({"a": 100, "b": 20, "c": 7, "new": 50}), 0.08)
    alone = forecaster.predict(frame[frame["unique_id"] == "b"])
    assert set(alone["unique_id"]) == {"b"}
    assert_weekly(alone, 20)


def test_a_model_of_one_series_forecasts_each_of_several_under_its_own_id():
    forecast = (
        Forecaster(7, ["ets", "lightgbm", "ridge", "ensemble"]).fit(shop(300)).predict(shops(60, a=1, b=20))
    )
    assert forecast["unique_id"].tolist() == ["a"] * 7 + ["b"] * 7
    assert_weekly(forecast, np.repeat([1, 20], 7), 0.08)


def test_one_mistyped_date_ends_no_other_series():
    frame = pd.concat([shops(200, a=1, b=20, c=3), shop(1, 3, end="2024-11-23").assign(unique_id="c")])
    forecast = forecast_of(frame, 7, LOCAL)[:14]
    assert forecast["ds"].tolist() == days(7, "2024-08-30").tolist() * 2
    assert_weekly(forecast, np.repeat([1, 20], 7))


@pytest.mark.parametrize(
    ("step", "silent", "goes_on"), [("W", 8, True), ("W", 14, False), ("MS", 3, True), ("MS", 8, False)]
)
def test_a_pause_of_some_weeks_is_no_end(step, silent, goes_on):
    frame = pd.DataFrame(
        {"a": 50 + noise(80), "b": 90 + noise(80, 1)}, pd.date_range("2018-01-01", periods=80, freq=step)
    )
    frame.iloc[-silent:, 1] = np.nan
    assert ("b" in set(forecast_of(frame, 2, "ets")["unique_id"])) == goes_on


def test_a_series_that_ended_gets_a_note_and_no_forecast():
    frame = shops(a=100, b=20, old=50)
    forecaster = Forecaster(7, LOCAL).fit(
        frame[(frame["unique_id"] != "old") | (frame["ds"] <= "2024-01-31")]
    )
    with pytest.warns(NightcastWarning, match=r"ended: old \(last on 2024-01-31\)"):
        assert set(forecaster.predict()["unique_id"]) == {"a", "b"}


@pytest.mark.parametrize("rows", [3, 5])
def test_a_few_values_give_a_band_that_admits_how_little_is_known(rows):
    forecast = Forecaster(7).fit(pd.DataFrame({"y": [50, 50.1, 49.9, 50, 50.1][:rows]}, days(rows))).predict()
    np.testing.assert_allclose(forecast["forecast"], 50, atol=1)
    assert (forecast["hi_95"] - forecast["lo_95"] > 10).all()


def test_two_values_are_refused():
    with pytest.raises(UserError):
        Forecaster(7).fit(shop(2))


def test_integer_ids_come_back_as_integers_in_their_order():
    frame = shops(60, a=1, b=2, c=3).replace({"a": 2, "b": 10, "c": 33}).astype({"unique_id": int})
    forecast = forecast_of(frame, 1, LOCAL)
    assert forecast["unique_id"].dtype == "int64" and forecast["unique_id"].tolist() == [2, 10, 33]
    assert_weekly(forecast, np.array([1, 2, 3]))


def test_a_replaced_meter_goes_on_from_its_new_reading_and_its_code_is_no_variable():
    reading = np.r_[1000 + 5 * np.arange(200), 3 + 5 * np.arange(25)]
    frame = pd.DataFrame({"ds": days(225), "meter": [40012345678] * 200 + [40087654321] * 25, "kwh": reading})
    forecast = forecast_of(frame, 7, LOCAL)
    assert set(forecast["unique_id"]) == {"kwh"}
    np.testing.assert_allclose(forecast["forecast"], 128 + 5 * np.arange(7), atol=3)


@pytest.mark.parametrize("value", [0.0, 7.5, -3.0])
def test_a_constant_is_forecast_as_it_is(value):
    forecast = Forecaster(7).fit(shop(200).assign(y=value)).predict()
    np.testing.assert_allclose(forecast["forecast"], value, atol=0.01)
    assert (forecast["hi_95"] - forecast["lo_95"]).max() < 0.1


def test_gaps_leave_the_week_in_place():
    frame = shop()
    frame.loc[(np.random.default_rng(0).random(400) < 0.2) & (frame.index < 399), "y"] = np.nan
    frame.loc[300:340, "y"] = np.nan
    assert_weekly(forecast_of(frame, 14, blank="missing"), 100)


@pytest.mark.parametrize("ago", range(104, 113, 2))
def test_a_promotion_at_the_far_end_of_the_window_leaves_the_weekly_shape(ago):
    frame = shop(400)
    frame.loc[400 - ago : 402 - ago, "y"] *= 20
    forecast = Forecaster(7, "ets").fit(frame).predict()
    np.testing.assert_allclose(forecast["forecast"], 100 * week(forecast["ds"]), 0.05)
