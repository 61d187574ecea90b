import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pipeline.errors import UserError
from pipeline.io import size_limits
from tests.seeing import cells_of, series_of


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(save, *arguments, **keywords):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


PACKED = {
    "gz": lambda f: gzip.compress(f.to_csv().encode()),
    "bz2": lambda f: bz2.compress(f.to_csv().encode()),
    "xz": lambda f: lzma.compress(f.to_csv().encode()),
    "zip": lambda f: zipped(**{"in/a.csv": f.to_csv(), "README.txt": "Hello", "__MACOSX/._a.csv": "\0"}),
    "zip of days": lambda f: zipped(**{"1.csv": f[:70].to_csv(), "2.csv": f[50:].to_csv()}),
    "parquet": lambda f: f.to_parquet(),
    "parquet with a time column": lambda f: f.reset_index().to_parquet(),
    "xlsx": lambda f: written(f.to_excel),
    "xlsx with margins": lambda f: written(f.to_excel, startrow=3, startcol=2),
}


@pytest.mark.parametrize("way", PACKED)
def test_a_format_is_known_by_its_content(way, frame, read, holds):
    holds(read(PACKED[way](frame), "data.bin"), frame)


@pytest.mark.parametrize("way", ["gz", "zip", "parquet", "xlsx"])
def test_a_file_cut_short_is_refused(way, frame, read):
    with pytest.raises(UserError, match="damaged"):
        read(PACKED[way](frame)[:-100])


def test_of_several_sheets_with_data_one_must_be_chosen(frame, read, holds, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Our meters"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="North")
        (frame * 2).to_excel(book, sheet_name="South")
    with pytest.raises(UserError, match=r"North, South.*--sheet"):
        read(path="book.xlsx")
    holds(read(path="book.xlsx", sheet="South"), frame * 2)
    holds(read(path="book.xlsx", sheet=2), frame)


def test_a_workbook_joins_its_date_and_time_cells(frame, read, holds):
    split = frame.assign(Date=frame.index.date, Time=frame.index.time)
    holds(read(written(split.to_excel, index=False)), frame)


def test_a_workbooks_numbers_are_never_thousands(read):
    sheet = pd.DataFrame({"a": [1.115, 2.225, 3.335], "b": ["1,5", "2,5", "3,5"]})
    assert cells_of(read(written(sheet.to_excel, index=False)))[0].tolist() == [1.115, 1.5]


def test_arrays_have_time_on_their_first_axis(read):
    array = np.arange(60.0).reshape(10, 3, 2)
    np.testing.assert_array_equal(cells_of(read(written(np.save, array[:, :, 0]))), array[:, :, 0])
    table = read(written(np.savez, data=array, extra=np.zeros(3)))
    np.testing.assert_array_equal(series_of(table, table.names.index("2/1")), array[:, 2, 1])


def test_of_several_arrays_one_must_be_chosen(read):
    content = written(np.savez, a=np.zeros(5), b=np.ones(5))
    with pytest.raises(UserError, match="--member"):
        read(content)
    assert cells_of(read(content, member="b")).tolist() == [[1]] * 5


@pytest.mark.parametrize(
    "content",
    [pickle.dumps([1]), written(np.save, np.array([{}])), written(np.savez, data=np.array([{}]))],
    ids=["pickle", "npy", "npz"],
)
def test_nothing_is_unpickled(content, read):
    with pytest.raises(UserError, match="pickle"):
        read(content)


@pytest.mark.parametrize("path", ["days [1]", "days*/day*.csv"])
def test_where_files_overlap_the_later_one_wins(path, frame, read, holds, tmp_path):
    (tmp_path / "days [1]").mkdir()
    draft = frame[:70].copy()
    draft.iloc[-2:] += 1
    draft.to_csv(tmp_path / "days [1]/day9.csv")
    frame[50:][["load", "temp"]].to_csv(tmp_path / "days [1]/day10.csv")
    (tmp_path / "days [1]/.hidden.csv").write_text("x")
    holds(read(path=path), frame)


def test_the_order_of_day_and_month_is_settled_over_all_files(frame, read, holds, tmp_path):
    for day, rows in frame.groupby(frame.index.day):
        rows.to_csv(tmp_path / f"{day}.csv", date_format="%d/%m/%Y %H:%M")
    holds(read(path="*.csv"), frame)


def test_files_of_different_formats_join(frame, read, holds, tmp_path):
    frame[:60].to_csv(tmp_path / "a.csv")
    frame[60:].to_parquet(tmp_path / "b.parquet")
    table = read(path=".", columns="temp,load")
    holds(table, frame)


def test_a_file_for_each_series_is_not_merged_unasked(frame, read, tmp_path):
    frame.to_csv(tmp_path / "north.csv")
    (frame + 1).to_csv(tmp_path / "south.csv")
    with pytest.raises(UserError, match="--id file"):
        read(path="*.csv")
    assert read(path="*.csv", id="file").names == ["north/temp", "north/load", "south/temp", "south/load"]


@pytest.mark.parametrize("way", ["gz", "zip", "xlsx"])
def test_unpacking_stops_at_the_limit(way, frame, read, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(UserError, match="unpacks to more"):
        read(PACKED[way](frame))


@pytest.mark.parametrize("way", ["gz", "parquet", "xlsx"])
@pytest.mark.parametrize(("limit", "value"), [("MAX_CELLS", 100), ("MAX_VARIABLES", 1)])
def test_a_table_past_a_limit_is_refused(way, limit, value, frame, read, monkeypatch):
    monkeypatch.setattr(size_limits, limit, value)
    with pytest.raises(UserError, match=f"limit is {value}"):
        read(PACKED[way](frame))


def test_a_declared_size_is_refused_before_it_is_allocated(read):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 100)}
    with pytest.raises(UserError, match="limit"):
        read(written(np.lib.format.write_array_header_1_0, header))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    with pytest.raises(UserError, match="limit"):
        read(written(book.save))
