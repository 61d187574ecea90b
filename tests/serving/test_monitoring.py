from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pipeline.config.policies import Monitoring
from pipeline.data.arranging import with_roles
from pipeline.forecasting.caveats import on_unseen_inputs
from pipeline.monitoring import drift, live_errors
from pipeline.notices import Notice
from pipeline.registry.store import ModelVersions
from pipeline.serving.production import issue
from tests.making import bundle_of, predict, table_of, task_of, waves


def dead(hours):
    """Daily cycles on a wandering level; the sensor `a` gives nothing for the last hours before row 800."""
    truth = waves(806, noise=0.1)
    truth["a"] += 20 + np.random.default_rng(hours).normal(0, 0.1, 806).cumsum()
    frame = truth[:800].copy()
    frame.iloc[800 - hours :, 0] = np.nan
    return frame, truth["a"][800:].to_numpy()


def with_plan(frame, known):
    """The panel that the forecast stage watches. A task's has no values over the horizon."""
    return with_roles(table_of(frame), task_of(frame, known=[known]).card.roles, 6)


@pytest.mark.parametrize("model", ["naive", "ets", "ridge"])
def test_a_dead_sensors_band_widens_and_still_covers(model):
    bundle, widths, covered = bundle_of(dead(0)[0], model), [], []
    for hours in (0, 12, 30, 60, 100, 200):
        frame, actual = dead(hours)
        rows = predict(bundle, table_of(frame))[:6]
        widths.append((rows["hi_95"] - rows["lo_95"]).mean())
        covered += list((rows["lo_95"] <= actual) & (actual <= rows["hi_95"]))
    assert min(widths[1:]) > 0.9 * widths[0] and widths[-1] > 1.3 * widths[0] and np.mean(covered) >= 0.8


def test_a_dead_sensor_is_named_and_one_that_often_pauses_is_not():
    frame = dead(30)[0]
    frame.iloc[np.r_[100:140, 300:340, 770:800], 1] = np.nan
    assert drift.silence_alerts(task_of(frame).panel) == [
        Notice.alert("silent", "a has had no value for 30 rows.", ["a"])
    ]


def test_a_series_that_has_stopped_is_named_on_one_night_only():
    nights = [len(drift.silence_alerts(task_of(dead(hours)[0]).panel, added=6)) for hours in (6, 12, 18, 24)]
    assert nights == [0, 1, 0, 0]


def test_a_silent_variable_has_no_drift():
    assert set(drift.drifts(task_of(dead(30)[0]).panel, 6)) == {"b", "c"}


def test_a_shift_of_level_is_told_on_one_night_and_a_further_one_again():
    frame, told = waves(660, 1), []
    frame.iloc[600:] += 100
    frame.iloc[630:] += 1000
    for rows in range(594, 637, 6):
        panel = task_of(frame[:rows]).panel
        found = drift.without_told_drifts(drift.drifts(panel, 6), panel, 6, 5)
        told += [rows] * len(drift.drift_alerts(found, 5))
    assert told == [606, 636]


def test_noise_in_a_thousand_series_is_no_drift_and_one_that_has_jumped_is():
    frame = pd.DataFrame(np.random.default_rng(0).normal(50, 1, (400, 1000)), waves(400, 1).index).add_prefix(
        "s"
    )
    frame.iloc[-4:, 7] += 6
    found = drift.drifts(task_of(frame).panel, 7)
    assert [name for name, size in found.items() if size > Monitoring().max_drift] == ["s7"]


def test_a_flag_that_is_a_past_input_is_no_drift():
    frame = waves(606, 1).assign(holiday=0.0)
    frame.iloc[600:, 1] = 1
    assert list(drift.drifts(task_of(frame, targets=["a"]).panel, 6)) == ["a"]


@pytest.mark.parametrize(("usual", "offer", "alerts"), [(0, 1, []), (10, 8, []), (10, 800, ["unseen"])])
def test_a_plan_is_judged_by_the_inputs_seen_so_far_and_has_no_drift(usual, offer, alerts):
    frame = waves(606, 1)
    frame["price"] = np.where(np.arange(606) % 50 < 3, min(offer, 8), usual)
    frame.iloc[600:] = [[np.nan, price] for price in [offer] * 4 + [usual] * 2]
    panel = with_plan(frame, "price")
    assert list(drift.drifts(panel, 1)) == ["a"]
    notices = on_unseen_inputs(panel, panel.latest(np.array([0])), np.array(["a"]))
    assert [notice.kind for notice in notices] == alerts


@pytest.mark.parametrize("noise", [0.3, 1.5])
def test_live_errors_are_judged_by_the_version_that_made_them(tmp_path, noise):
    store, frame, bundle = (
        ModelVersions(tmp_path, "waves", 6),
        waves(640),
        bundle_of(waves(), "seasonal_naive"),
    )
    frame.iloc[600:] = waves(640, seed=1, noise=noise)[600:]
    for rows in (600, 606, 612):
        issue(store, bundle, 1, table_of(frame[:rows]))
    # Nothing of this one's horizon has come yet.
    newest = replace(bundle, backtest={"mse": 1e-6 if noise < 1 else 1e6})
    issue(store, newest, 2, table_of(frame))
    status, alerts = live_errors.check(store, task_of(frame).panel, Monitoring())
    assert status["val_mse"] == pytest.approx(bundle.backtest["mse"])
    assert [score["version"] for score in status["scored"]] == [1, 1, 1]
    assert ("error" in [alert.kind for alert in alerts]) == (noise > 1)


def test_forecasts_in_the_old_units_are_not_scored_even_if_a_spike_had_swollen_their_scale(tmp_path):
    store, frame = ModelVersions(tmp_path, "waves", 6), waves(618)
    frame.iloc[574] *= 20
    model = bundle_of(frame[:570], "seasonal_naive")
    for rows in (600, 606, 612):
        issue(store, model, 1, table_of(frame[:rows]))
    status, alerts = live_errors.check(store, task_of(frame * 2).panel, Monitoring())
    assert status["scored"] == [] and alerts == []


def test_a_new_series_is_not_held_to_the_validation_error_of_the_others(tmp_path):
    store, frame = ModelVersions(tmp_path, "waves", 6), waves(618)
    frame["new"] = np.r_[np.full(590, np.nan), 10.0 * 1.5 ** np.arange(28)]
    model = bundle_of(frame[:600], "seasonal_naive")
    for rows in (600, 606, 612):
        issue(store, model, 1, table_of(frame[:rows]))
    status, alerts = live_errors.check(store, task_of(frame).panel, Monitoring())
    assert [score["values"] for score in status["scored"]] == [18, 18, 18] and alerts == []


@pytest.mark.parametrize(("odd_rows", "nights", "is_told"), [(1, 3, False), (8, 10, True)])
def test_one_odd_row_is_no_sign_of_narrow_bands_however_many_forecasts_reached_it(
    tmp_path, odd_rows, nights, is_told
):
    store, frame = ModelVersions(tmp_path, "waves", 6), waves(600 + nights, 1, noise=0)
    model = bundle_of(waves(600, 1), "seasonal_naive")
    frame.iloc[-odd_rows:] += 10
    for rows in range(600, 600 + nights):
        issue(store, model, 1, table_of(frame[:rows]))
    status, alerts = live_errors.check(store, task_of(frame).panel, Monitoring())
    assert status["coverage_80"] <= 0.5
    assert ("coverage" in [alert.kind for alert in alerts]) == is_told
