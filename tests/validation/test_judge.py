"""The judge, and the anomalies that it lists. The truth is what each series was generated from."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.data.cleaning import as_it_happened, clean, latest_marks
from pipeline.data.judge import find_marks
from pipeline.data.panel import Reason, WindowSet
from pipeline.errors import NightcastWarning
from pipeline.monitoring.anomalies import anomalies
from tests.making import days, shop, task_of, week


def speeds(rows, step="h", seed=0):
    """A road's speed with a daily shape, and the same with noise."""
    times = pd.date_range("2024-03-04", periods=rows, freq=step, name="ds")
    truth = 58 + 8 * np.cos(2 * np.pi * (times.hour + times.minute / 60) / 24).to_numpy()
    return truth, pd.DataFrame({"y": truth + np.random.default_rng(seed).normal(0, 1, rows)}, times)


def stores(count, noise, rows=300, seed=0):
    times = days(rows)
    values = 100 * week(times)[:, None] * np.random.default_rng(seed).lognormal(0, noise, (rows, count))
    return pd.DataFrame(values, times).add_prefix("s")


def hidden_rows(frame):
    return np.flatnonzero(np.isnan(clean(task_of(frame).panel).values).all(0)).tolist()


def test_days_that_are_still_filling_are_not_carried_on():
    sales = shop(300, 180)
    sales.loc[295:, "y"] *= [0.95, 0.88, 0.75, 0.55, 0.3]
    with pytest.warns(NightcastWarning, match="may be unfinished"):
        forecast = Forecaster(14, preset="fast").fit(sales).predict()
    np.testing.assert_allclose(forecast["forecast"], 180 * week(forecast["ds"]), 0.13)


def test_a_sensor_that_is_down_is_forecast_to_come_back_as_it_always_has():
    truth, frame = speeds(1048)
    for start, hours in ((100, 9), (300, 30), (520, 4), (900, 12), (973, 27)):
        frame.iloc[start : start + hours] = 0
    with pytest.warns(NightcastWarning, match="may be unfinished|run of zeros"):
        forecast = Forecaster(48, preset="fast").fit(frame[:1000]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[1000:], 0.1)


def test_zeros_that_outlast_every_earlier_run_are_a_level():
    _, frame = speeds(1000)
    frame.iloc[300:320] = 0
    frame.iloc[-30:] = 0
    assert set(latest_marks(task_of(frame).panel).reasons) == {Reason.NEW_LEVEL}


def test_a_reading_that_is_stuck_leaves_the_daily_shape():
    truth, frame = speeds(1048)
    frame.iloc[960:] = 57.31
    with pytest.warns(NightcastWarning, match="repeated for too long"):
        forecast = Forecaster(48, preset="fast").fit(frame[:1000]).predict()
    np.testing.assert_allclose(forecast["forecast"], truth[1000:], 0.05)


def test_traffic_that_ebbs_away_each_weekend_is_no_outage_and_monday_no_spike():
    random = np.random.default_rng(0)
    times = pd.date_range("2024-03-04", periods=24 * 7 * 9, freq="h", name="ds")
    hours = np.arange(len(times)) % 168
    # Sessions time out over Friday's evening, and no weekend is quite as long as the last.
    closing = random.integers(112, 130, 9).repeat(168)
    shape = ((closing - hours) / 12).clip(0, 1) ** 2
    frame = pd.DataFrame({"y": (30 * shape * random.lognormal(0, 0.15, len(times))).round(1)}, times)
    origins = np.arange(5 * 168, len(times), 12)
    marks = find_marks(task_of(frame).panel, WindowSet.grid(np.array([0]), origins))
    assert set(marks.reasons) <= {Reason.NEW_LEVEL}


@pytest.mark.parametrize("end", pd.date_range("2024-08-19", periods=7))
def test_a_level_that_has_doubled_stays_in_use_on_each_weekday(end):
    sales = shop(300, end=end)
    sales.loc[283:, "y"] *= 2
    sales.loc[299, "y"] *= 0.85
    assert hidden_rows(sales.set_index("ds").asfreq("D")) == []


@pytest.mark.parametrize("end", pd.date_range("2024-08-19", periods=7))
def test_a_new_level_is_alarming_on_its_quiet_days_too(end):
    sales = shop(400, end=end)
    sales.loc[[50, 120, 190], "y"] *= 1.35
    sales.loc[396:, "y"] *= 3
    marks = latest_marks(task_of(sales.set_index("ds").asfreq("D")).panel).having(Reason.NEW_LEVEL)
    assert len(marks.rows) >= 3 and marks.is_alarming.all()


def test_a_second_day_at_twice_the_level_is_alarming_whatever_glitches_came_before():
    frame = stores(5, noise=0.08)
    frame.iloc[[30, 60, 90]] *= 1000
    frame.iloc[-2:, 0] *= 2.2
    marks = latest_marks(task_of(frame).panel).having(Reason.NEWEST_SPIKE)
    assert marks.rows.tolist() == [298, 299] and marks.is_alarming.all()


def test_a_half_loaded_day_of_small_counts_shows_in_their_pool():
    means = np.random.default_rng(0).lognormal(-0.7, 0.7, 200) * week(days(300))[:, None]
    means[-1] *= 0.5
    frame = pd.DataFrame(np.random.default_rng(1).poisson(means), days(300)).add_prefix("s")
    assert hidden_rows(frame) == [299]


def test_a_half_loaded_day_shows_in_many_series_together_though_in_none_alone():
    frame = stores(60, noise=0.4)
    assert hidden_rows(frame) == []
    frame.iloc[-1] *= 0.5
    assert hidden_rows(frame) == [299]
    assert all(hidden_rows(frame[[name]]) == [] for name in frame.columns[:10])


def test_earlier_faults_hide_no_later_one():
    frame = stores(5, noise=0.06)
    frame.iloc[[230, 244]] *= 1000
    frame.iloc[260:263] *= 20
    halved = frame.copy()
    halved.iloc[-1] *= 0.5
    assert hidden_rows(halved) == [230, 244, 260, 261, 262, 299]
    frame.iloc[-2:, 0] = 0
    marks = latest_marks(task_of(frame).panel).having(Reason.UNFINISHED)
    assert marks.rows.tolist() == [298, 299] and marks.is_alarming.all()


def test_a_few_series_that_fail_cost_the_others_no_row():
    frame = stores(6, noise=0.03)
    frame.iloc[-1, :2] = 0
    assert np.isnan(clean(task_of(frame).panel).values[:, -1]).tolist() == [True, True, *[False] * 4]


@pytest.mark.parametrize(("weeks_ago", "hidden"), [(0, [99]), (3, [])])
def test_a_week_so_far_is_unfinished_only_while_the_clock_says_that_it_is_not_over(weeks_ago, hidden):
    start = pd.Timestamp.now().normalize() - pd.Timedelta(days=5 + 7 * weeks_ago)
    frame = pd.DataFrame(np.random.default_rng(0).normal(700, 20, (100, 4))).add_prefix("s")
    frame.index = pd.date_range(end=start, periods=100, freq=f"W-{start:%a}".upper())
    frame.iloc[-1] *= 6 / 7
    assert hidden_rows(frame) == hidden


@pytest.mark.parametrize("ago", [20, 40, 100])
def test_an_alarming_spike_stays_hidden_for_as_long_as_a_model_reads_it(ago):
    frame = stores(1, noise=0.05)
    frame.iloc[300 - ago : 303 - ago] *= 20
    assert hidden_rows(frame) == list(range(300 - ago, 303 - ago))


def test_an_absurd_value_stays_out_of_a_fit_at_any_age():
    frame = stores(1, noise=0.03)
    frame.iloc[[40, 200, 201]] *= 1000
    assert hidden_rows(frame) == [40, 200, 201]


@pytest.mark.parametrize("seed", range(3))
def test_later_rows_change_no_verdict_at_an_earlier_origin(seed):
    random = np.random.default_rng(seed)
    frame = stores(5, noise=0.05, seed=seed)
    for row in random.integers(20, 300, 14):
        frame.iloc[row : row + random.integers(1, 9), random.integers(5) :] *= random.choice(
            [0, 0.4, 9, 1000]
        )
    panel = task_of(frame).panel
    origins = np.arange(60, 300, 11)
    windows = WindowSet.grid(np.arange(5), origins)
    marks = find_marks(panel, windows)
    assert len(marks.rows) > 20
    for origin in origins:
        then = latest_marks(panel.until(origin))
        now = marks.take(windows.origins[marks.windows] == origin)
        np.testing.assert_array_equal(now[1:], then[1:])


@pytest.mark.parametrize("after", [0, 40], ids=["going on", "over"])
def test_a_traffic_jam_is_listed_whole_and_scored(after):
    _, frame = speeds(1500, "5min")
    jam = np.arange(1491, 1500) - after
    frame.iloc[jam, 0] = [13, 9, 8, 7, 7, 9, 10, 12, 13]
    task = task_of(frame)
    listed = anomalies(task.panel, task.card.roles).query("score < -8")
    assert listed["ds"].tolist() == frame.index[jam].tolist() and listed["set_aside"].all()
    assert listed["expected"].between(48, 68).all()
    assert as_it_happened(task.panel).values[0, jam].tolist() == listed["y"].tolist()


def test_the_forecasters_anomalies_are_those_of_its_backtest():
    sales = shop(400).assign(unique_id=7)
    sales.loc[[30, 390], "y"] *= 0.4
    forecaster = Forecaster(7, "seasonal_naive").fit(sales)
    listed = forecaster.anomalies()
    assert list(listed) == ["unique_id", "ds", "y", "expected", "score", "set_aside", "reason"]
    assert listed[["unique_id", "ds", "reason"]].to_numpy().tolist() == [[7, sales["ds"][390], "spike"]]
    assert listed["expected"][0] == pytest.approx(100 * week(listed["ds"])[0], 0.05)


def test_noise_and_an_excluded_period_give_no_anomaly():
    frame = stores(3, noise=0.03)
    frame.loc["2024-08-01":"2024-08-05"] = 0
    task = task_of(frame, exclude=[{"from": "2024-08-01", "to": "2024-08-05"}])
    assert anomalies(task.panel, task.card.roles).empty
