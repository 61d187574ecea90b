"""A sheet with a series on each row and its periods across the top, turned into one row for each series and time.

Axes: R rows of the sheet, P periods.
"""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading.cells import blanks
from pipeline.io.reading.orientation.fiscal_years import calendar_years
from pipeline.io.reading.orientation.outline import written_out
from pipeline.io.reading.orientation.period_columns import Periods, find_periods, without_total_columns
from pipeline.io.reading.orientation.row_labels import LabelRoles, label_roles, total_rows, with_outer_labels
from pipeline.io.reading.sheet import Notes, Sheet, flags, joined_columns, mapped, unique_names
from pipeline.io.reading.spellings import month_number
from pipeline.io.reading.wanted import Wanted

_MOST_CELLS_TO_ADD = 20_000_000


def upright(sheet: Sheet, options: ReadOptions, wanted: Wanted, notes: Notes) -> Sheet:
    """The sheet with its time down the rows. One that had it across comes in long form, with `turned` set."""
    periods = find_periods(sheet, options, wanted)
    if periods is None:
        return written_out(sheet, wanted, notes)
    if periods.planned:
        notes.add(
            f"Columns of planned figures are no history, and were set aside: {listing(periods.planned)}."
        )
        sheet = sheet.with_cells(sheet.cells.drop_columns(list(periods.planned)))
    periods, names = without_total_columns(sheet, periods, options, wanted, notes)
    first, *_, last = filter(None, periods.main)
    notes.add(f"Each row was read as a series, with its periods in the columns {first!r} to {last!r}.")
    if periods.dates is None:
        notes.add("Those names give no dates, so the periods are numbered.")
    labels = pd.DataFrame(
        {name: mapped(sheet[name], str, object) for name in names}, index=range(len(sheet)), dtype=object
    )
    kept, headings = _rows_with_series(sheet, periods, labels, options, wanted, notes)
    labels = with_outer_labels(labels, kept, headings)
    sheet = sheet.only(kept)
    roles = label_roles(sheet.label, labels, periods, options, wanted)
    used = {*roles.carried, roles.measure, roles.month}
    if aside := [name for name in labels if name not in used and labels[name].any()]:
        notes.add(f"Columns that name no period were set aside: {listing(aside, 10)}.")
    return _long(sheet, periods, labels, roles, options, notes)


def _rows_with_series(
    sheet: Sheet, periods: Periods, labels: pd.DataFrame, options: ReadOptions, wanted: Wanted, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Marks for the rows that are series, and for those that may head a group: titles and totals."""
    names = periods.names()
    if len(sheet) * len(names) > _MOST_CELLS_TO_ADD:
        return ~sheet.empty_rows(), np.zeros(len(sheet), bool)
    numbers, blank = blanks.numbers_and_blanks(sheet, names, options)
    header_again = (labels == labels.columns).any(axis=1).to_numpy() & mapped(
        sheet[names[0]], lambda cell: cell == names[0]
    )
    valued = ~np.isnan(numbers).all(axis=1) & ~header_again
    if not valued.any():
        raise UserError(f"{sheet.label} has no numbers under its periods.")
    if (remarks := ~valued & ~sheet.empty_rows()).any():
        notes.add(
            f"{remarks.sum():,} row(s) with no values, such as titles or remarks, were skipped, "
            f"first {sheet.first_place(remarks)}."
        )
    rows = np.flatnonzero(valued)
    totals = total_rows(labels.iloc[rows], np.where(blank, 0, numbers)[rows], wanted.keep, notes)
    gaps = blanks.blanks_inside(numbers, blank)[rows]
    if any(gaps[parts].any() for parts in totals.values()):
        sheet.detected[blanks.PROVEN_BY_TOTALS] = True
    kept = valued.copy()
    headings = ~valued
    kept[rows[list(totals)]] = False
    above_their_parts = [row for row, parts in totals.items() if (row < parts).any()]
    headings[rows[above_their_parts]] = True
    return kept, headings


def _long(
    sheet: Sheet,
    periods: Periods,
    labels: pd.DataFrame,
    roles: LabelRoles,
    options: ReadOptions,
    notes: Notes,
) -> Sheet:
    """A row for each series and period: its labels, a column for each measure, and the date if there is one."""
    first_rows, blocks = _blocks(sheet, periods, labels, roles)
    lengths = np.full(len(first_rows), len(periods.main))
    if periods.dates is None and not roles.measure and options.blank != "zero":
        lengths[:] = 0  # with no dates, a row ends at its last value
        for count, name in enumerate(filter(None, periods.main), 1):
            lengths[flags(pc.is_valid(sheet[name]))] = count
    steps, series = np.nonzero(np.arange(len(periods.main))[:, None] < lengths)
    origins = first_rows[series]
    columns = [_label_cells(sheet, labels, name).take(origins) for name in roles.carried]
    for rows, names in blocks.values():
        present = np.array([name is not None for name in names])
        places = (present.cumsum() - 1)[steps] * len(sheet) + rows[series]
        cells = joined_columns(sheet, list(filter(None, names)))
        columns.append(cells.take(pa.array(places, mask=~present[steps] | (rows[series] < 0))))
    if roles.month:
        dates = _months_of_years(labels[roles.month], periods, notes)
        columns.append(dates.take(steps * len(sheet) + origins))
    elif periods.dates is not None:
        columns.append(pa.array(periods.dates).take(steps))
    carried = [roles.renamed.get(name, name) for name in roles.carried]
    column_names = unique_names([*carried, *blocks, "date"], Notes())
    turned = {
        "time": ["none"] if periods.dates is None else column_names[-1:],
        "id": carried[: len(roles.ids)] or (["file"] if options.id == ["file"] else ["none"]),
    }
    long = sheet.lengthened(pa.table(columns, column_names[: len(columns)]), origins)
    return replace(long, turned=turned)


def _months_of_years(months: pd.Series, periods: Periods, notes: Notes) -> pa.Array:
    """(P * R,): the date of each row's month or quarter under each year."""
    codes, names = pd.factorize(months)
    years = [year for year in periods.dates or () for _ in names]
    numbers = [month_number(name) or 0 for name in names]
    if len(numbers) == 12 and all(numbers):
        years = list(map(str, calendar_years(years, numbers * (len(years) // 12), notes)))
    dates = np.array([f"{name} {year}" for name, year in zip(cycle(names), years, strict=False)])
    return pa.array(dates.reshape(-1, len(names))[:, codes].ravel())


def _blocks(
    sheet: Sheet, periods: Periods, labels: pd.DataFrame, roles: LabelRoles
) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, list[str | None]]]]:
    """Each series' first row; and for each measure, each series' row (or -1) and each period's column."""
    if roles.measure is None:
        rows = np.arange(len(sheet))
        return rows, {measure: (rows, names) for measure, names in periods.columns.items()}
    keys = [*roles.ids, *filter(None, [roles.month])]
    if (twice := labels.duplicated([*keys, roles.measure])).any():
        raise UserError(f"{sheet.first_place(twice)} has the labels of an earlier row. Mend them.")
    groups = labels.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(len(sheet), int)
    _, first_rows = np.unique(groups, return_index=True)
    blocks = {}
    for measure in labels[roles.measure].unique():
        measure_rows = np.flatnonzero(labels[roles.measure] == measure)
        rows = np.full(len(first_rows), -1)
        rows[groups[measure_rows]] = measure_rows
        blocks[measure] = rows, periods.main
    return first_rows, blocks


def _label_cells(sheet: Sheet, labels: pd.DataFrame, name: str) -> pa.Array | pa.ChunkedArray:
    """A label column in the source's own type, unless its cells were filled in."""
    if name in sheet.names and not sheet[name].null_count:
        return sheet[name]
    return pa.array([cell or None for cell in labels[name]], pa.string())
