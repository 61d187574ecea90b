"""Published files: blanks, marks and remarks, rows of several grains, and several tables in one place."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import UserError
from pipeline.io import size_limits
from tests.io.reading.sheets import across, as_csv, as_workbook, panel, total_of, zipped
from tests.seeing import cells_of, notes_of, times_of, warnings_of

SALES = panel(3, 36)
DOWN = [["month", *SALES], *([f"{time:%Y-%m-%d}", *row] for time, *row in SALES.itertuples())]
STATIONS = [["station", "height"], *([f"s{i}", 100 + i] for i in range(8))]


def test_a_column_that_is_mostly_blank_and_never_zero_asks_for_the_option(read, holds):
    sales = SALES.assign(**{"item 2": SALES["item 2"].where(SALES.index.month % 3 == 0)})
    with pytest.raises(UserError, match="--blank zero"):
        read(sales.to_csv())
    holds(read(blank="zero"), sales.fillna(0))
    assert not warnings_of(read(blank="missing"))
    sales.iloc[2, 1] = 0
    assert not warnings_of(read(sales.to_csv()))


def test_a_total_shows_that_a_few_blanks_are_zeros(read, holds):
    sales = SALES.copy()
    sales.iloc[[4, 9], 0] = np.nan
    holds(read(sales.to_csv()), sales)
    rows = across(sales)
    holds(read(as_csv([*rows, total_of(rows[1:])])), sales.fillna(0))
    holds(read(blank="missing"), sales)
    # A column that the total leaves out keeps its unknown value.
    sales = sales.assign(everything=sales.sum(axis=1), wind=np.r_[0.5, np.nan, np.arange(34) / 7])
    holds(read(sales.to_csv()), sales.fillna({"item 1": 0}))


def test_a_late_launch_raises_no_question(read):
    sales = SALES.copy()
    sales.iloc[:30, 0] = np.nan
    assert not warnings_of(read(sales.assign(total=sales.sum(axis=1)).to_csv()))


def test_zeros_fill_neither_unknown_cells_nor_the_months_to_come(read):
    table = read("item,2024-01,2024-02,2024-03,2024-04,2024-05\na,1,,NA,4,\nb,,-,3,,\n", blank="zero")
    np.testing.assert_array_equal(cells_of(table).T, [[1, 0, np.nan, 4, np.nan], [0, 0, 3, 0, np.nan]])


@pytest.mark.parametrize("mark", ["*", " #", "e", " (p)", " [r]", " ep", "\u00b2", "\u2020"])
def test_a_mark_after_a_number_is_left_out(mark, read, holds):
    rows = [[*row[:-1], f"{row[-1]:g}{mark}"] if number % 3 == 1 else row for number, row in enumerate(DOWN)]
    table = read(as_csv(rows))
    holds(table, SALES)
    assert any("12 number(s) have a mark" in note for note in notes_of(table))


@pytest.mark.parametrize("cell", ["12k", "1.2 M", "3b"])
def test_a_letter_that_scales_a_number_is_no_mark(cell, read):
    with pytest.raises(UserError, match="is not a number"):
        read(as_csv([*DOWN[:-1], [*DOWN[-1][:-1], cell]]))


@pytest.mark.parametrize("separator", [",", "  "])
@pytest.mark.parametrize("first", [3, 33])
def test_remarks_after_rows_are_left_out(separator, first, read, holds):
    rows = [["month", "a", "b", "c"], *DOWN[1:first], *([*row, "Provisional"] for row in DOWN[first:])]
    holds(read(as_csv(rows, separator)), SALES, names=False)


@pytest.mark.parametrize(
    ("month", "quarter"),
    [("%Y %b", "{} Q{}"), ("%Y-%m", "{}-Q{}"), ("%YM%m", "{}Q{}"), ("%Y-%m-%d", "{}Q{}")],
)
@pytest.mark.parametrize("years_first", [True, False])
def test_of_years_quarters_and_months_the_months_are_kept(month, quarter, years_first, read, holds):
    sales = panel(1, 100)
    years = [[year, 9999.5] for year in range(2000, 2030)]
    quarters = [[quarter.format(2022 + i // 4, i % 4 + 1), 999.5] for i in range(12)]
    months = list(zip(sales.index.strftime(month), sales["item 1"], strict=True))
    rows = [*years, *quarters, *months] if years_first else [*months, *quarters, *years]
    table = read(as_csv([["period", "item 1"], *rows]))
    holds(table, sales)
    assert any("42 row(s) for whole" in note for note in notes_of(table))


def test_one_full_date_among_months_is_no_finer_grain(read, holds):
    holds(read(SALES.to_csv(date_format="%Y-%m").replace("2023-05", "2023-05-01")), SALES)


@pytest.mark.parametrize("summary", ["sum", "mean"])
@pytest.mark.parametrize(
    ("header", "pattern"), [("period", "{}{:02}"), ("date", "{}-{:02}"), ("year,month", "{},{}")]
)
def test_month_13_is_the_year(header, pattern, summary, read, holds):
    lines = [f"{header},item 1"]
    for year, months in SALES["item 1"].groupby(SALES.index.year):
        values = [*months, round(months.agg(summary), 1)]
        lines += [f"{pattern.format(year, month)},{value}" for month, value in enumerate(values, 1)]
    holds(read("\n".join(lines)), SALES[["item 1"]])


def test_a_13th_period_that_sums_up_nothing_is_one_of_four_weeks(saved):
    rows = pd.MultiIndex.from_product([range(2018, 2023), range(1, 14)], names=["year", "period"]).to_frame()
    table = saved(rows.assign(sales=100 + np.arange(65)))
    assert (cells_of(table)[:, 0].tolist(), times_of(table)[13]) == (
        list(range(100, 165)),
        pd.Timestamp("2018-12-31"),
    )


@pytest.mark.parametrize("series", [DOWN, across(SALES)], ids=["down", "across"])
def test_the_only_time_series_is_taken_from_a_file_a_workbook_or_an_archive(series, read, holds):
    report = [
        ["Stations"],
        *STATIONS,
        [],
        ["Sales"],
        *series,
        [],
        ["channel", "share"],
        ["web", 3],
        ["shop", 7],
    ]
    holds(read(as_csv(report)), SALES)
    holds(read(as_workbook(report=report)), SALES)
    cover = [["Our sales"], ["Exported on 2025-09-10"]]
    holds(read(as_workbook(cover=cover, stations=STATIONS, sales=series)), SALES)
    holds(read(zipped({"about.txt": "none\n", "a.csv": as_csv(STATIONS), "b.csv": as_csv(series)})), SALES)


@pytest.mark.parametrize("write", [as_csv, lambda rows: as_workbook(report=rows)], ids=["csv", "xlsx"])
def test_several_time_series_are_listed_with_their_lines(write, read, holds):
    report = [["Units"], *across(SALES), [], ["Revenue"], *across(2 * SALES)]
    with pytest.raises(UserError, match=r"--lines 1:5 .* --lines 6: "):
        read(write(report))
    holds(read(lines="1:5"), SALES)
    holds(read(lines="6:"), 2 * SALES)
    holds(read(lines="6:", header=8), 2 * SALES)


def test_a_fault_in_a_later_table_is_named_by_its_line_in_the_file(read):
    with pytest.raises(UserError, match="line 47: 'x'"):
        read(as_csv([*STATIONS, [], *DOWN[:-1], [*DOWN[-1][:-1], "x"]]), lines="11:")


def test_exports_that_were_pasted_together_are_one_table(read, holds):
    holds(
        read(as_csv([*DOWN[:20], [], DOWN[0], *DOWN[18:30], [], ["closed", "for", "works"], *DOWN[30:]])),
        SALES,
    )


def test_a_count_of_days_is_dated_by_the_period_in_the_titles(read):
    days = "".join(f"{day},{40 + day}\n" for day in range(1, 32))
    table = read(f"Visits from 2024-05-01 to 2024-05-31\nday,visits\n{days}")
    assert (table.names, list(times_of(table))) == (
        ["visits"],
        list(pd.date_range("2024-05-01", "2024-05-31")),
    )
    assert times_of(read(f"Printed 2024-06-09, for 2024-05-01\nday,visits\n{days}")) is None


@pytest.mark.parametrize("lines", ["5", "9:3", ":", "0:4", "a:b"])
def test_lines_must_be_a_range(lines, read):
    with pytest.raises(ValueError, match="no range of lines"):
        read(as_csv(DOWN), lines=lines)


@pytest.mark.parametrize("form", ["dictionary", "delta", "list"])
def test_parquet_is_refused_by_the_size_of_its_repeated_strings(form, read, monkeypatch):
    text = pa.array(["x" * 200_000]).take([0] * 1000)
    column = pa.ListArray.from_arrays(range(1001), text) if form == "list" else text
    delta = (
        {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}} if form == "delta" else {}
    )
    pq.write_table(pa.table({"note": column, "y": np.arange(1000.0)}), buffer := io.BytesIO(), **delta)
    monkeypatch.setattr(size_limits, "MAX_UNPACKED_BYTES", 10**8)
    with pytest.raises(UserError, match="unpacks to more than the limit"):
        read(buffer.getvalue())


@pytest.mark.parametrize("frequency", ["D", "W-MON", "MS"])
def test_dates_with_a_zone_that_are_not_at_its_midnight_ask_for_theirs(frequency, read, holds):
    tokyo = panel(1, 20, frequency).tz_localize("Asia/Tokyo")
    with pytest.raises(UserError, match="--timezone 'Asia/Tokyo'"):
        read(tokyo.tz_convert("UTC").to_csv())
    holds(table := read(timezone="Asia/Tokyo"), tokyo)
    assert not warnings_of(table) and not warnings_of(read(tokyo.to_csv()))
