from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.clock import Clock, Places
from pipeline.config.dataset import Split
from pipeline.data.patterns import group_positions
from pipeline.data.splits import split_edges
from pipeline.data.stretches import Stretches
from pipeline.data.task_files import load_task, save_task
from pipeline.data.timelines import EndToEnd, panel_as_read
from pipeline.errors import UserError
from pipeline.files import write_json
from pipeline.training.fitting import fit_network
from pipeline.training.observer import Observer
from tests.making import BRIEF, SPLIT, separate, spec_of, task_of, waves, windows_of


@pytest.mark.parametrize(
    ("split", "edges"),
    [
        ({"train": 0.7, "validation": 0.1, "test": 0.2}, [0, 423, 484, 605]),
        ({"train": 300, "validation": 50, "test": 60}, [0, 300, 350, 410]),
        ({"validation": 50, "test": 60}, [0, 495, 545, 605]),
        ({"validation": "2d", "test": "1w"}, [0, 389, 437, 605]),
        ({"train": "10 days", "validation": "36h", "test": 0.1}, [0, 240, 276, 336]),
    ],
)
def test_splits_come_by_share_count_or_duration(split, edges):
    assert split_edges(task_of(waves(605)).panel, Split(**split)).tolist() == [edges] * 3


@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 9), st.integers(1, 5))
def test_windows_are_exactly_those_that_fit_in_their_split_and_series(lengths, history, horizon):
    names = [f"s{i}" for i in range(len(lengths))]
    steps = pd.Index(np.concatenate([np.arange(length) for length in lengths]))
    rows = EndToEnd(np.ones(len(steps)), steps, np.cumsum([0, *lengths]))
    panel = panel_as_read(names, [(name, "y") for name in names], rows, Clock())
    edges = split_edges(panel, Split(validation=6, test=7))
    stretches = Stretches(np.arange(len(lengths))[:, None], edges, together=False)
    for part in range(3):
        expected = [
            (series, origin)
            for series, row in enumerate(edges)
            for origin in range(row[part], row[part + 1])
            if origin - min(history, 2) >= row[0] and origin + horizon <= row[part + 1]
        ]
        origins = stretches.origins(part, history, horizon)
        assert list(zip(stretches.owner[origins], stretches.rows[origins], strict=True)) == expected
    assert (edges[:, 3] - edges[:, 0]).tolist() == lengths


def test_side_by_side_a_window_has_its_whole_lookback():
    split = task_of(waves(), split=SPLIT).split
    assert split.origins(0, 6).tolist() == list(range(24, 415))
    assert split.origins(2, 6).tolist() == list(range(480, 595))


def test_a_network_gets_the_variables_in_the_sources_order():
    frame = waves()[["c", "a", "b"]]
    np.testing.assert_allclose(windows_of(frame).scaler.mean, frame[:420].mean())


def test_too_few_rows_says_what_would_fit():
    with pytest.raises(UserError, match=r"310 rows.*horizon of 31 or less"):
        task_of(waves(310), horizons=[90], lookback=96, split=SPLIT)


def test_the_scaler_is_the_training_rows_mean_and_population_deviation():
    frame = waves()
    frame.iloc[5:9, 0] = np.nan
    scaler = windows_of(frame).scaler
    np.testing.assert_allclose(scaler.mean, frame[:420].mean())
    np.testing.assert_allclose(scaler.scale, frame[:420].std(ddof=0))


def test_a_gap_holds_the_last_value_and_is_marked_unobserved():
    frame = waves()
    frame.iloc[[0, 1, 100, 101], 1] = np.nan
    windows = windows_of(frame)
    values = windows.series[:, 1]
    assert values[:2].tolist() == [0, 0] and values[100] == values[101] == values[99]
    np.testing.assert_array_equal(windows.observed, frame.notna())


def test_a_gap_is_never_filled_from_the_series_before():
    windows = windows_of(separate(np.arange(99), np.r_[np.nan, np.arange(99)]))
    assert windows.series[99, 0] == 0


def test_constant_late_and_empty_columns_leave_everything_finite():
    frame = waves().assign(flat=7.0, zero=0.0, empty=np.nan, late=np.where(np.arange(600) > 500, 1e9, np.nan))
    windows = windows_of(frame)
    assert np.abs(windows.series).max() < 10
    assert not windows.scored[:, -1].any()
    assert "empty, late" in task_of(frame, split=SPLIT).notices[0].text


@pytest.mark.parametrize(
    ("times", "period", "expected"),
    [
        (pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin"), 24, [0, 1, 3, 4]),
        (pd.date_range("2024-01-04", periods=4, freq="B"), 5, [3, 4, 0, 1]),
        (pd.date_range("2023-10-31", periods=4, freq="ME"), 12, [10, 11, 0, 1]),
    ],
)
def test_phases_follow_the_local_clock(times, period, expected):
    assert Places(Clock.parse(times.freqstr), times).in_cycle(period).tolist() == expected


@pytest.mark.parametrize("split", [None, SPLIT])
@pytest.mark.parametrize("data", ["zoned", "separate"])
def test_a_training_reads_back_what_prepare_has_saved(tmp_path, data, split):
    zoned = waves().tz_localize("UTC").asfreq("h")[["c", "b", "a"]]
    zoned.iloc[5:9, 1] = np.nan
    rows = zoned if data == "zoned" else separate(np.arange(99) % 7, np.arange(150) % 5)
    task = task_of(rows, split=split, horizons=[3, 6], targets=["c", "a"] if data == "zoned" else None)
    save_task(task, [3, 6], tmp_path / "prepared")
    loaded = load_task(tmp_path / "prepared")
    assert loaded.key() == task.key() and loaded.panel.fingerprint() == task.panel.fingerprint()
    assert loaded.panel.timelines[0].equals(task.panel.timelines[0])
    for horizon in (3, 6):
        for stored, computed in zip(loaded.given_folds[horizon], task.at(horizon).folds, strict=True):
            np.testing.assert_equal(vars(stored), vars(computed))
    if split:
        np.testing.assert_equal(asdict(loaded.split), asdict(task.split))


def test_what_another_release_prepared_asks_for_a_run(tmp_path):
    write_json(tmp_path / "prepared.json", {"name": "shop"})
    with pytest.raises(UserError, match="nightcast run shop"):
        load_task(tmp_path)


def test_named_groups_take_patterns_and_gather_the_rest():
    names = ["n/a", "s/a", "n/b", "x"]
    assert group_positions({"north": ["n/*"], "south": ["s/a"]}, names, "groups") == ((0, 2), (1,), (3,))
    with pytest.raises(UserError, match="'n/a' is in more than one group"):
        group_positions({"north": ["n/*"], "first": ["*/a"]}, names, "groups")


@pytest.mark.parametrize(("weekend", "expected"), [(0, ["hour"]), (1, ["hour", "day_of_week"])])
def test_only_the_cycles_that_the_training_rows_follow_are_telling(weekend, expected):
    frame = waves(rows=4000, variables=6)
    frame /= frame.std()
    # A wandering level gives each weekday another mean by chance.
    frame += np.random.default_rng(0).normal(0, 0.1, frame.shape).cumsum(0)
    frame.loc[frame.index.day_of_week >= 5] += weekend
    later = frame.index[3000:]
    frame.loc[later[later.day_of_week == 2]] += 50
    spec = spec_of("dlinear", **BRIEF, calendar_features="telling", profile="none")
    windows = windows_of(frame, split={"validation": 500, "test": 500})
    assert fit_network(windows, spec, Observer()).fitted.window.calendar == expected
