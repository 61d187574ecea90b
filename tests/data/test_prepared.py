import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.clock import calendar
from pipeline.config.dataset import Split
from pipeline.data.prepared import Prepared, group_positions
from pipeline.data.splits import split_edges, window_origins
from pipeline.errors import UserError
from tests.making import prepared_from, separate, table_of, waves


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
    assert split_edges(table_of(waves(605)), Split(**split)).tolist() == [edges]


@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 9), st.integers(1, 5))
def test_windows_are_exactly_those_that_fit_in_their_split_and_series(lengths, history, horizon):
    edges = split_edges(separate(*map(np.ones, lengths)), Split(validation=6, test=7))
    for part, split in enumerate(["train", "validation", "test"]):
        expected = [
            origin
            for row in edges
            for origin in range(row[part], row[part + 1])
            if origin - history >= row[0] and origin + horizon <= row[part + 1]
        ]
        assert window_origins(edges, split, history, horizon).tolist() == expected


def test_too_few_rows_says_what_would_fit():
    with pytest.raises(UserError, match=r"310 rows.*horizon of 31 or less"):
        prepared_from(waves(310), horizons=[90], lookback=96)


def test_the_scaler_is_the_training_rows_mean_and_population_deviation():
    frame = waves()
    frame.iloc[5:9, 0] = np.nan
    scaler = prepared_from(frame).scaler
    np.testing.assert_allclose(scaler.mean, frame[:420].mean())
    np.testing.assert_allclose(scaler.scale, frame[:420].std(ddof=0))


def test_a_gap_holds_the_last_value_and_is_marked_unobserved():
    frame = waves()
    frame.iloc[[0, 1, 100, 101], 1] = np.nan
    prepared = prepared_from(frame)
    values = prepared.table.values[:, 1]
    assert values[:2].tolist() == [0, 0] and values[100] == values[101] == values[99]
    np.testing.assert_array_equal(prepared.observed, frame.notna())


def test_a_gap_is_never_filled_from_the_series_before():
    prepared = prepared_from(separate(np.arange(99), np.r_[np.nan, np.arange(99)]))
    assert prepared.table.values[99, 0] == 0


def test_constant_late_and_empty_columns_leave_everything_finite():
    frame = waves().assign(flat=7.0, zero=0.0, empty=np.nan, late=np.where(np.arange(600) > 500, 1e9, np.nan))
    prepared = prepared_from(frame)
    assert np.abs(prepared.table.values).max() < 10
    assert "empty, late" in prepared.table.notes[0] and not prepared.scored[:, -1].any()


@pytest.mark.parametrize(
    ("times", "period", "expected"),
    [
        (pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin"), 24, [0, 1, 3, 4]),
        (pd.date_range("2024-01-04", periods=4, freq="B"), 5, [3, 4, 0, 1]),
        (pd.date_range("2023-10-31", periods=4, freq="ME"), 12, [10, 11, 0, 1]),
    ],
)
def test_phases_follow_the_local_clock(times, period, expected):
    assert calendar.phases(table_of(pd.DataFrame({"a": 1.0}, times)), period).tolist() == expected


def test_saving_and_loading_changes_nothing(tmp_path):
    prepared = prepared_from(waves().tz_localize("UTC").asfreq("h"), targets=["c", "a"])
    loaded = Prepared.load(tmp_path, prepared.save(tmp_path))
    np.testing.assert_array_equal(loaded.table.values, prepared.table.values)
    assert loaded.scored.any(0).tolist() == [True, False, True]
    assert loaded.table.times.equals(prepared.table.times) and loaded.windows.equals(prepared.windows)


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
    assert calendar.telling(table_of(frame), 3000, ["hour", "day_of_week"]) == expected
