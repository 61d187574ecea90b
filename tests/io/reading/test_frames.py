import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import ReadOptions
from pipeline.data.panel_files import rows_fingerprint
from pipeline.io.reading import read_frame, to_frame
from tests.seeing import cells_of, times_of


def test_the_time_may_be_the_index_a_column_or_absent(frame, holds):
    holds(read_frame(frame, ReadOptions()), frame)
    holds(read_frame(frame.rename_axis(None).to_period("h"), ReadOptions()), frame)
    holds(read_frame(frame.reset_index(), ReadOptions()), frame)
    holds(read_frame(frame.reset_index(drop=True), ReadOptions()), frame.reset_index(drop=True))


def test_a_time_index_stands_in_for_the_columns_of_stored_options(frame, holds):
    holds(read_frame(frame, ReadOptions(time="Date,Time", decimal=",")), frame)


def test_the_frame_is_left_as_it_was(frame):
    before = frame.copy()
    assert np.isnan(cells_of(read_frame(frame, ReadOptions(missing_value=frame.iloc[0, 0])))[0, 0])
    pd.testing.assert_frame_equal(frame, before)


def test_nullable_categorical_and_mixed_columns_are_read():
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None, 3]),
            "b": pd.Categorical([4, 5, 4]),
            "c": [1.5, "2.5", None],
            "d": [True] * 3,
        }
    )
    expected = [[1, 4, 1.5, 1], [np.nan, 5, 2.5, 1], [3, 4, np.nan, 1]]
    np.testing.assert_array_equal(cells_of(read_frame(frame, ReadOptions())), expected)


@pytest.mark.parametrize("first", [0, 1990, 45000])
def test_integer_ds_counts_steps(first):
    rows = pd.DataFrame(
        {"unique_id": [7] * 3 + [8] * 2, "ds": np.add([0, 1, 3, 9, 10], first), "y": range(5)}
    )
    table = read_frame(rows, ReadOptions())
    assert (table.read_options["kind"], table.names, times_of(table)) == ("independent", ["7", "8"], None)
    np.testing.assert_array_equal(cells_of(table)[:, 0], [0, 1, np.nan, 2, 3, 4])


def test_ids_and_times_may_be_levels_of_the_index(frame):
    table = read_frame(pd.concat({"a": frame, "b": frame + 1}, names=["site"]), ReadOptions())
    assert table.names == ["a/temp", "a/load", "b/temp", "b/load"]


@pytest.mark.parametrize("kind", ["aligned", "independent"])
@pytest.mark.parametrize("dated", [True, False])
def test_a_table_survives_being_a_frame(kind, dated, frame):
    frame = frame.tz_localize("Asia/Tokyo") if dated else frame.reset_index(drop=True)
    frame.iloc[[0, 7], 1] = np.nan
    table = read_frame(frame, ReadOptions(kind=kind))
    again = read_frame(to_frame(table), ReadOptions())
    assert (again.read_options["kind"], rows_fingerprint(again)) == (kind, rows_fingerprint(table))
