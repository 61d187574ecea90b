import hashlib

import numpy as np
import pytest

from pipeline.data import blocks
from pipeline.data.panel_files import rows_fingerprint, save_panel
from pipeline.files import fingerprint
from pipeline.migrations.tables import load_panel
from tests.making import table_of, waves, windows_of


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 50)


@pytest.fixture
def gappy():
    frame = waves()
    frame.iloc[[5, 6, 300, 599], [0, -1]] = np.nan
    return frame


@pytest.mark.parametrize(("before", "after"), ["CF", "FC"])
def test_reordering_changes_the_layout_and_no_value(before, after):
    array = np.arange(707.0).reshape((101, 7), order=before)
    reordered = blocks.in_order(array, after)
    assert reordered.flags[after] and (reordered == array).all()
    assert blocks.in_order(array, before) is array


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        blocks.for_each(lambda number: 1 / number, [2, 1, 0, 3])


def test_data_of_many_blocks_is_standardised_as_pandas_would(gappy):
    windows = windows_of(gappy)
    expected = (gappy - gappy[:420].mean()) / gappy[:420].std(ddof=0)
    np.testing.assert_allclose(windows.series, expected.ffill(), atol=1e-6)
    np.testing.assert_array_equal(windows.observed, gappy.notna())


def test_the_fingerprint_is_of_the_columns_in_turn_with_one_kind_of_nan(gappy, tmp_path):
    table = table_of(-gappy)  # negating sets the sign bit of NaN
    save_panel(table, tmp_path / "table.parquet")
    content = (
        np.array([0, len(gappy)], "int64").tobytes()
        + np.where(gappy.isna(), np.nan, -gappy).tobytes("F")
        + gappy.index.as_unit("us").asi8.tobytes()
        + b"None"
    )
    expected = fingerprint(hashlib.sha256(content).hexdigest(), table.names, table.clock.frequency)
    assert rows_fingerprint(table) == rows_fingerprint(load_panel(tmp_path / "table.parquet")) == expected
