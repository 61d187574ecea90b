"""JSON, frames of other libraries, periods, times along the header, and what lies above the header."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading import read_frame
from tests.seeing import cells_of, times_of


def rows_of(frame):
    return frame.reset_index().astype({"time": str})


JSON = {
    "lines": lambda rows: rows.to_json(orient="records", lines=True),
    "remarks": lambda rows: "# export\n```\n" + rows.to_json(orient="records", lines=True) + "```\n",
    "wrapped": lambda rows: json.dumps({"meta": {"page": 1}, "results": rows.to_dict("records")}, indent=1),
    "lists": lambda rows: json.dumps({"latitude": 1.5, "hourly": rows.to_dict("list")}),
    "rows": lambda rows: json.dumps([list(rows), *rows.to_numpy().tolist()]),
    "indexed": lambda rows: rows.set_index("time").to_json(),
    **{
        orient: lambda rows, orient=orient: rows.to_json(orient=orient)
        for orient in ("records", "split", "index", "columns", "table")
    },
}


@pytest.mark.parametrize("form", JSON)
def test_json_is_read(form, frame, read, holds):
    holds(read(JSON[form](rows_of(frame))), frame)


def test_nested_records_give_columns_and_what_they_lack_is_missing(read):
    cells = [{"temp": 1}, {"temp": "unavailable"}, None, {"temp": 2.5}]
    table = read("\n".join(json.dumps({"ds": f"2024-01-1{i}", "main": cell}) for i, cell in enumerate(cells)))
    assert table.names == ["main.temp"]
    np.testing.assert_array_equal(cells_of(table)[:, 0], [1, np.nan, np.nan, 2.5])


def test_json_that_is_cut_off_or_holds_two_tables_is_refused(frame, read, holds):
    with pytest.raises(UserError, match="line 120 is not valid JSON"):
        read(JSON["lines"](rows_of(frame))[:-9])
    records = rows_of(frame).to_dict("records")
    with pytest.raises(UserError, match=r"hourly, daily\. Choose one with --member"):
        read(json.dumps({"hourly": records, "daily": records[::24]}))
    holds(read(member="hourly"), frame)


def test_a_folders_json_is_data_only_where_it_has_no_other(frame, read, holds, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/rows.jsonl").write_text(JSON["lines"](rows_of(frame)))
    holds(read(path="in"), frame)
    (2 * frame).to_csv(tmp_path / "in/rows.csv")
    holds(read(path="in"), 2 * frame)


def test_a_series_an_arrow_table_and_a_polars_frame_are_read(frame, holds):
    holds(read_frame(frame["load"], ReadOptions()), frame[["load"]])
    table = pa.Table.from_pandas(frame.reset_index())
    holds(read_frame(table, ReadOptions()), frame)
    holds(read_frame(pytest.importorskip("polars").from_arrow(table), ReadOptions()), frame)


@pytest.mark.parametrize("pattern", ["%G%V", "%G-%V", "%G_%V", "%V/%G"])
def test_iso_weeks_run_through_a_year_of_53(saved, pattern):
    weeks = pd.date_range("2020-01-06", periods=90, freq="W-MON")
    table = saved(pd.DataFrame({"period": weeks.strftime(pattern), "y": 1.5}))
    assert (table.names, list(times_of(table))) == (["y"], list(weeks))


@pytest.mark.parametrize(
    ("periods", "frequency"),
    [([f"M{i:02}" for i in range(1, 14)], "MS"), (["Q1", "Q2", "Q3", "Q4"], "QS"), (range(1, 13), "MS")],
)
def test_a_year_and_a_period_make_one_series(saved, periods, frequency):
    rows = pd.MultiIndex.from_product([range(2015, 2020), periods], names=["year", "period"])
    table = saved(rows.to_frame(index=False).assign(value=1.5))
    assert (table.names, list(times_of(table))) == (
        ["value"],
        list(pd.date_range("2015", "2019-12-31", freq=frequency)),
    )


@pytest.mark.parametrize(
    "names",
    [
        [f"{i:02}:00-{(i + 1) % 24:02}:00" for i in range(24)],
        [f"{i // 2}:{i % 2 * 30:02}" for i in range(1, 49)],
        [f"H{i}" for i in range(1, 25)],
        [f"{(i - 1) % 12 + 1} {'AP'[i // 12]}M" for i in range(24)],
        [f"{i}-{i + 1}" for i in range(24)],
        [f"kwh_{i:02}00" for i in range(24)],
    ],
    ids=lambda names: names[1],
)
def test_a_day_on_each_row_becomes_one_series(saved, names):
    rows = pd.DataFrame(np.arange(10 * len(names)).reshape(10, -1) + 0.5, columns=names)
    rows.insert(0, "day", pd.date_range("2024-03-01", periods=10))
    table = saved(rows.assign(total=1e4))
    assert cells_of(table).ravel().tolist() == list(np.arange(10 * len(names)) + 0.5)
    assert list(times_of(table)) == list(pd.date_range("2024-03-01", "2024-03-11", 10 * len(names) + 1)[:-1])


def test_pivoted_hours_are_put_in_order_under_a_spreadsheets_day_numbers(saved):
    rows = pd.DataFrame(np.arange(240).reshape(10, 24), columns=[f"H{i}" for i in range(1, 25)])
    table = saved(rows.sort_index(axis=1).assign(day=45352 + np.arange(10)))
    assert (times_of(table)[0], cells_of(table).ravel().tolist()) == (
        pd.Timestamp("2024-03-01"),
        list(range(240)),
    )


@pytest.mark.parametrize("spelling", ["{}.0", "{:,}"])
def test_weeks_that_were_saved_as_numbers_are_still_weeks(saved, read, spelling):
    weeks = pd.date_range("2020-01-06", periods=90, freq="W-MON")
    rows = pd.DataFrame({"yearweek": weeks.strftime("%G%V").astype(int), "y": 1.5})
    assert list(times_of(saved(rows.assign(yearweek=rows["yearweek"].map(spelling.format))))) == list(weeks)
    with pytest.raises(UserError, match=r"line 2: 'about 1\.5'"):
        read(rows.to_csv(index=False).replace("1.5", "about 1.5", 1))


def test_24_numbered_sensors_stay_variables(saved):
    rows = pd.DataFrame(np.random.default_rng(0).random((30, 24)))
    rows.insert(0, "day", pd.date_range("2024-03-01", periods=30))
    assert cells_of(saved(rows)).shape == (30, 24)


@pytest.mark.parametrize(
    ("head", "separator"),
    [
        ("# time,temp,load\n# ---\n", ","),
        ("# logger 2, on site, roof, set to UTC time\n#time,temp,load\n", ","),
        ("#  1:time 2:temp 3:load\n", " "),
        ("# all of it is in local time\n#Fields: time temp load\n", " "),
        ("#\ttime\ttemp\tload\n", "\t"),
        ("site,lat,lon\nRoof,45.1,7.6\ntime,temp,load\n", ","),
    ],
)
def test_the_header_is_found_behind_a_mark_or_below_details(head, separator, frame, read, holds):
    holds(read(head + frame.to_csv(sep=separator, header=False, date_format="%Y-%m-%dT%H:%M")), frame)


def test_details_that_are_wider_than_the_table_are_not_its_header(read):
    head = "Source,Id,City,Lat,Lon,Zone\nLAB,7,-,45.1,7.6,1\nYear,Month,Day,Wind,,\n"
    table = read(head + "".join(f"2022,6,{day},{day}.5,,\n" for day in range(1, 31)))
    assert (table.names, times_of(table)[0], cells_of(table)[0, 0]) == (
        ["Wind"],
        pd.Timestamp("2022-06-01"),
        1.5,
    )


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *(("cp1251", header) for header in ("Дата,Цена", "date,Чай", "ДАТА,ЦЕНА", "День,Кількість")),
        *(("gbk", header) for header in ("日期,销量", "时间,温度", "date,北京")),
        *(("cp949", header) for header in ("날짜,판매량", "date,가격")),
        *(("cp932", header) for header in ("日付,売上", "date,データ")),
        ("big5", "時間,溫度"),
        ("cp1253", "Ημερομηνία,Τιμή"),
        ("cp1255", "תאריך,מחיר"),
        ("cp1256", "التاريخ,السعر"),
    ],
)
def test_another_code_page_is_read_once_it_is_named(encoding, header, frame, read):
    text = f"{header}\n{frame['load'].to_csv(header=False)}"
    assert read(text.encode(encoding), encoding=encoding).names == header.split(",")[1:]


def test_long_codes_name_series_or_are_set_aside_and_large_amounts_are_kept(saved):
    rows = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "kwh": np.arange(60) + 0.5})
    codes = [871_000_000_000_000_042, 871_000_000_000_000_043]
    assert saved(pd.concat([rows.assign(pod=code) for code in codes])).names == list(map(str, codes))
    assert saved(rows.assign(pod=np.repeat(codes, 30))).names == ["kwh"]
    assert saved(rows.assign(debt=2 * 10**13 + np.arange(60) * 10**9)).names == ["kwh", "debt"]
