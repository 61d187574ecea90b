import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import csv

from pipeline.io.reading.finding import plain

NAMES, FLOATS = ["a", "x", "b", "y"], ["x", "y"]
NUMBERS = ["", "0", "-1.5", "+2", ".5", "3.", "1e-3", "0.1234567890123456789", "inf", "nan"]
WORDS = ["", '""', "a", '"a b"', " a ", "Zürich", "7"]
TRAPS = ['"a,b"', '"a\nb"', '"a""b"', '"', 'a"', "a\rb", "1,2", "\n", " 1", '"1"', "NA", "1_0", "0x1"]


def rows_of(extra):
    cells = [st.sampled_from((NUMBERS if name in FLOATS else WORDS) * 3 + extra) for name in NAMES]
    return st.lists(st.tuples(*cells).map(",".join), min_size=1, max_size=5)


def same_as_arrow(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain, "_PIECE_BYTES", 16)
        cells, _ = plain.read_plain(b"header\n" + data, 7, NAMES, FLOATS)
    expected = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=NAMES, use_threads=False),
        csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types={name: pa.float64() if name in FLOATS else pa.string() for name in NAMES},
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    return cells.to_pandas().equals(expected.to_pandas())


@settings(deadline=None)
@given(rows_of([]), st.sampled_from(["\n", "\r\n"]), st.booleans())
def test_plain_rows_are_read_as_a_csv_reader_reads_them(rows, line_end, closed):
    assert same_as_arrow((line_end.join(rows) + line_end * closed).encode())


@settings(deadline=None, max_examples=300)
@given(rows_of(TRAPS), st.sampled_from(["\n", "\r\n", "\r"]))
def test_other_rows_are_refused_or_read_rightly(rows, line_end):
    data = line_end.join(rows).encode()
    try:
        plain.read_plain(data, 0, NAMES, FLOATS)
    except pa.ArrowInvalid:
        return
    assert same_as_arrow(data)


@pytest.mark.parametrize("data", [b"a,1,b\na,1,b,2,3\n", b'"a,1,b,2\na",1,b,2\n', b"a,1,b,2\n\n"])
def test_lines_that_only_look_like_rows_are_refused(data):
    with pytest.raises(pa.ArrowInvalid):
        plain.read_plain(data, 0, NAMES, FLOATS)


@pytest.fixture
def wide(frame):
    return pd.concat([(frame + i).add_suffix(f" {i}") for i in range(10)], axis=1)


@pytest.mark.parametrize("chosen", [slice(None), slice(9, 14), slice(None, None, -1), slice(9, None, 2)])
def test_any_choice_of_a_wide_files_columns_keeps_their_values(chosen, wide, read, holds, monkeypatch):
    monkeypatch.setattr(plain, "_PIECE_BYTES", 2000)
    wide.iloc[[0, 50, -1], [3, 11, -1]] = np.nan
    holds(read(wide.to_csv(), columns=list(wide.columns[chosen])), wide.iloc[:, chosen])


def test_a_wide_file_keeps_its_values_when_rows_are_dropped_and_sorted(wide, read, holds):
    totals = "Total," + ",".join(map(str, wide.sum())) + "\n"
    holds(read(wide[::-1].to_csv() + totals), wide)
