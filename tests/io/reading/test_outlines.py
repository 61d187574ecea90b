"""Pivot tables with their time down the rows, and months under years that do not start in January."""

import pytest

from pipeline.data.panel_files import rows_fingerprint
from pipeline.errors import UserError
from tests.io.reading.sheets import across, as_csv, as_workbook, groups, panel
from tests.seeing import cells_of, notes_of, warnings_of

SALES = panel(4, 30)
MONTHS = SALES.set_axis(SALES.index.strftime("%Y-%m"))
OUTLINES = {
    "years": (
        ["Year", "Month", *SALES],
        [(year, own.set_axis(own.index.strftime("%b"))) for year, own in SALES.groupby(SALES.index.year)],
    ),
    "products": (["Product", "Month", "Units"], [(name, MONTHS[[name]]) for name in SALES]),
    "months": (["Month", "Product", "Units"], [(month, row.to_frame()) for month, row in MONTHS.iterrows()]),
}


@pytest.mark.parametrize("compact", [True, False], ids=["compact", "tabular"])
@pytest.mark.parametrize("outer", OUTLINES)
def test_an_outline_gives_the_panel(outer, compact, read, holds):
    header, frames = OUTLINES[outer]
    sums = sum(frame.sum().to_numpy() for _, frame in frames)
    rows = [["Row Labels", *header[2:]] if compact else header, *groups(frames, compact)]
    rows.append(["Grand Total", *[""] * (not compact), *sums])
    holds(table := read(as_csv(rows)), SALES)
    assert not warnings_of(table)
    assert rows_fingerprint(read(**table.read_options)) == rows_fingerprint(table)
    holds(read(as_workbook(pivot=rows)), SALES)


def test_a_column_of_rare_events_is_not_filled_down(read):
    rows = (
        ["" if i % 7 else "sale", month, units] for i, (month, units) in enumerate(MONTHS["item 1"].items())
    )
    table = read(as_csv([["event", "month", "units"], *rows]))
    assert cells_of(table)[:, 0].tolist() == SALES["item 1"].tolist()
    assert not any("filled down" in note for note in notes_of(table))


FISCAL = panel(1, 36, start="2021-07-01")
JULY_TO_JUNE = list(FISCAL.index[:12].strftime("%b"))
BY_YEAR = FISCAL.to_numpy().reshape(3, 12)


@pytest.mark.parametrize(
    "years", [["2022", "2023", "2024"], ["FY22", "FY23", "FY24"], ["2021/22", "2022/23", "2023/24"]], ids=min
)
def test_the_months_of_a_fiscal_year_get_their_calendar_dates(years, read, holds):
    above = [["", *(cell for year in years for cell in [year, *[""] * 11])], *across(FISCAL, "%b")]
    down = [["Year", *JULY_TO_JUNE], *([year, *row] for year, row in zip(years, BY_YEAR, strict=True))]
    beside = [["Month", *years], *([month, *row] for month, row in zip(JULY_TO_JUNE, BY_YEAR.T, strict=True))]
    newest_first = [[row[0], *row[:0:-1]] for row in beside]
    for rows in (above, down, beside, newest_first):
        holds(table := read(as_csv(rows)), FISCAL, names=False)
        assert rows_fingerprint(read(**table.read_options)) == rows_fingerprint(table)


def test_a_column_of_fiscal_years_beside_one_of_months_is_refused(read):
    rows = ([time.year + (time.month > 6), f"{time:%b}", units] for time, units in FISCAL.itertuples())
    with pytest.raises(UserError, match="start in month 7"):
        read(as_csv([["Year", "Month", "Units"], *rows]))


def test_a_mistyped_second_date_is_named_and_heads_no_group(frame, read):
    lines = frame.to_csv().splitlines()
    lines[2] = "# " + lines[2]
    with pytest.raises(
        ValueError, match=r"line 3: '# 2024-01-10 01:00:00' is not a valid time \(column 'time'"
    ):
        read("\n".join(lines))
