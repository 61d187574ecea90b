"""Sheets with a series on each row and the periods across the top."""

import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel_files import rows_fingerprint
from pipeline.errors import UserError
from pipeline.io.reading import read_frame, read_options_of, read_source
from tests.io.reading.sheets import (
    across,
    as_csv,
    as_workbook,
    panel,
    total_of,
    with_codes,
    with_flags,
    with_subtotal_columns,
    with_total_column,
)
from tests.seeing import cells_of, notes_of, series_of, times_of, warnings_of

SALES = panel(6, 30)
ROWS = across(SALES)
HEAD, BODY = ROWS[0], ROWS[1:]
NORTH, SOUTH, WEST = BODY[:3], BODY[3:5], BODY[5:]
YEARS = [year if month == 1 else "" for year, month in zip(SALES.index.year, SALES.index.month, strict=True)]


def grouped(name, rows):
    return [["" if i else name, *row] for i, row in enumerate(rows)] + [
        [f"{name} Total", *total_of(rows, "")]
    ]


LAYOUTS = {
    "totals": [*with_total_column([*ROWS, total_of(BODY)])],
    "totals by other names": with_total_column([HEAD, total_of(BODY, "Company"), *BODY], "Since launch"),
    "codes": with_codes(ROWS),
    "flags and a legend": [["Unit", "Number"], [], *with_flags(ROWS), [], ["e", "estimated"]],
    "subtotals by year": with_subtotal_columns(ROWS, SALES),
    "subtotals named as years": with_subtotal_columns(ROWS, SALES, "{}"),
    "subtotals named as fiscal years": with_total_column(with_subtotal_columns(ROWS, SALES, "FY{}")),
    "groups below their sums": [
        HEAD,
        *(
            row
            for name, rows in (("North", NORTH), ("South", SOUTH), ("West", WEST))
            for row in (total_of(rows, name), *rows)
        ),
        total_of(BODY, "Grand Total"),
    ],
    "a pivot table": [
        ["Region", *HEAD],
        *grouped("North", NORTH),
        *grouped("South", SOUTH),
        *grouped("West", WEST),
        ["Grand Total", *total_of(BODY, "")],
    ],
    "sections": [
        ["Plan"],
        [],
        HEAD,
        ["Food"],
        *NORTH,
        [],
        ["Drink"],
        *SOUTH,
        *WEST,
        [],
        ["Source: our tills"],
    ],
    "a total that is out of date": [*ROWS, total_of(BODY[1:-1])],
    "an average": [*ROWS, ["Average", *SALES.mean(axis=1).round(1)]],
    "months under years": [["", *YEARS], *across(SALES, "%b")],
    "newest first": across(SALES[::-1]),
    "a spreadsheet's day numbers": [["Product", *(SALES.index - pd.Timestamp("1899-12-30")).days], *BODY],
    **{
        pattern: across(SALES, pattern)
        for pattern in ("%Y%m", "%b-%y", "%b %y", "%Y-%m-%d", "%m/%Y", "%YM%m")
    },
    **{pattern: across(SALES, pattern) for pattern in ("%b-%y Act", "sales_%Y_%m", "Sum of %b %Y")},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_panel(layout, read, holds):
    table = read(as_csv(LAYOUTS[layout]))
    holds(table, SALES)
    assert not warnings_of(table)
    assert rows_fingerprint(read(**table.read_options)) == rows_fingerprint(table)
    holds(read(as_workbook(plan=LAYOUTS[layout])), SALES)


def test_totals_are_set_aside_with_notes(read):
    notes = " ".join(notes_of(read(as_csv(LAYOUTS["totals by other names"]))))
    assert "add up several periods were set aside: Since launch" in notes
    assert "add up other rows were set aside: 'Company'" in notes


def test_a_product_called_total_and_products_in_proportion_stay(read, holds):
    sales = SALES.set_axis(["Total Care", *SALES.columns[1:]], axis=1)
    holds(read(as_csv(across(sales))), sales)
    holds(read(as_csv([*across(sales), total_of(BODY)])), sales)
    sizes = pd.DataFrame({f"size {size}": size * SALES["item 1"] for size in (1, 2, 3)})
    holds(read(as_csv(across(sizes))), sizes)


def test_a_frame_with_dates_for_columns_is_read_as_its_file_is(holds):
    frame = SALES.T.assign(Total=SALES.sum()).rename_axis("Product").reset_index()
    table = read_frame(frame, ReadOptions())
    holds(table, SALES)
    long = SALES.rename_axis("ds").melt(ignore_index=False, var_name="Product", value_name="y").reset_index()
    holds(read_frame(long, ReadOptions(), like=read_options_of(table)), SALES)


def test_products_that_repeat_under_sections_are_named_by_both(read):
    again = [[first[0], *second[1:]] for first, second in zip(BODY[:3], BODY[3:], strict=True)]
    table = read(as_csv([HEAD, ["North"], *NORTH, ["South"], *again]))
    assert series_of(table, table.names.index("South/item 2")).tolist() == SALES["item 5"].tolist()


def test_measures_under_each_period_become_columns(read):
    top = ["", *(cell for period in HEAD[1:] for cell in (period, ""))]
    body = [[row[0], *(cell for units in row[1:] for cell in (units, units / 8))] for row in BODY]
    table = read(as_csv([top, ["Product", *["units", "price"] * 30], *body]))
    assert table.names[:2] == ["item 1/units", "item 1/price"]
    assert series_of(table, 3).tolist() == (SALES["item 2"] / 8).tolist()


def test_rows_that_are_inputs_become_columns_and_a_label_can_be_static(tmp_path):
    rows = [["Product", "Brand", "Figure", *HEAD[1:]]]
    for name, *units in BODY:
        rows += [[name, "ours", "units", *units], [name, "ours", "price", *np.divide(units, 8)]]
    (tmp_path / "plan.csv").write_text(as_csv(rows))
    table = read_source(Source(path="plan.csv"), tmp_path, tmp_path, ["price", "Brand"])
    assert (table.id_columns, table.labels) == (["Product"], {"Brand": ["ours"]})
    assert series_of(table, table.names.index("item 6/price")).tolist() == (SALES["item 6"] / 8).tolist()


def test_months_down_and_years_across_are_one_series(read):
    sales = panel(1, 48)["item 1"]
    rows = sales.groupby([sales.index.month, sales.index.year]).sum().unstack()
    table = read(rows.set_axis(sales.index[:12].strftime("%B")).rename_axis("Month").to_csv())
    assert (list(times_of(table)), cells_of(table)[:, 0].tolist()) == (list(sales.index), sales.tolist())


@pytest.mark.parametrize("pattern", ["%b", "Week %m", "mois %m de %Y"])
def test_periods_with_no_dates_are_steps_and_never_variables(pattern, read, holds):
    holds(read(as_csv(with_total_column(across(SALES[:12], pattern)))), SALES[:12].reset_index(drop=True))


def headed(frame, heading):
    return [["Product", *map(heading, frame.index)], *across(frame)[1:]]


@pytest.mark.parametrize("year", [" %Y", "-%y"])
def test_months_in_another_language_are_dates_or_steps_and_none_is_lost(year, read, holds):
    def sheet(months):
        return as_csv(headed(SALES, lambda time: months.split()[time.month - 1] + time.strftime(year)))

    holds(read(sheet("janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.")), SALES)
    holds(read(sheet("sty lut mar kwi maj cze lip sie wrz paź lis gru")), SALES.reset_index(drop=True))


@pytest.mark.parametrize("pattern", ["KW %V/%G", "Week %V %G", "%G Wk%V", "w/c %d/%m/%Y"])
def test_weeks_are_not_taken_for_months(pattern, read, holds):
    weeks = panel(3, 60, "W-MON", "2023-01-02")
    holds(read(as_csv(across(weeks, pattern))), weeks)


def with_marks(actual, planned):
    return headed(SALES, lambda time: f"{time:%b-%y}{actual if time.year < 2024 else planned}")


PLANS = {
    "words": with_total_column(with_marks(" Act", " Fcst")),
    "letters": with_marks(" (A)", " (F)"),
    "a row above": [["", "Actual", *[""] * 23, "Budget", *[""] * 5], *ROWS],
    "a row below": [HEAD, ["", *["Actual"] * 24, *["Budget"] * 6], *BODY],
}


@pytest.mark.parametrize("layout", PLANS)
def test_a_plan_that_continues_the_actuals_is_no_history(layout, read, holds):
    holds(table := read(as_csv(PLANS[layout])), SALES[:24])
    assert any("planned figures" in note for note in notes_of(table))


def test_final_and_provisional_figures_are_both_history(read, holds):
    holds(read(as_csv(with_marks(" (f)", " (p)"))), SALES)


def test_across_forces_the_reading_of_any_names(read, holds):
    rows = with_total_column([["Product", *"abcdefgh"], *across(SALES[:8])[1:]], "z")
    holds(read(as_csv(rows), across=True), SALES[:8].reset_index(drop=True))


@pytest.mark.parametrize(
    ("name", "message"), [("Fbe 2022", "where a period is missing"), ("Jan 2022", "twice")]
)
def test_a_mistyped_period_is_named(name, message, read):
    with pytest.raises(UserError, match=message):
        read(as_csv([[name if cell == "Feb 2022" else cell for cell in HEAD], *BODY]))


def test_a_word_among_the_values_is_named_with_its_line(read):
    with pytest.raises(UserError, match="line 3: 'soon'"):
        read(as_csv([HEAD, BODY[0], [*BODY[1][:-1], "soon"], *BODY[2:]]))


def test_values_that_look_like_years_are_no_header(read):
    table = read("a,b,c\n2001,2002,2003\n" + "1990,2010,1970\n" * 9)
    assert (table.names, cells_of(table)[0].tolist()) == (["a", "b", "c"], [2001, 2002, 2003])
