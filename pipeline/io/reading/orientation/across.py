"""A sheet with a series on each row and its periods across the top, turned into one row for each series and time.

Rows of totals go, and the columns before the periods name the others. Axes: R rows of the sheet, P periods.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.blanks import (
    PROVEN_BY_TOTALS,
    adds_up,
    blanks_inside,
    find_totals,
    numbers_and_blanks,
)
from pipeline.io.reading.orientation.counted_times import calendar_years
from pipeline.io.reading.orientation.id_columns import small_groups
from pipeline.io.reading.orientation.period_columns import (
    Periods,
    find_periods,
    names_a_month,
    without_total_columns,
)
from pipeline.io.reading.orientation.unfolding import written_out
from pipeline.io.reading.sheet import Notes, Sheet, flags, joined_columns, mapped, resolve_names, unique_names
from pipeline.io.reading.spellings import kind_of, month_number, names_total
from pipeline.io.reading.wanted import Wanted

_MOST_CELLS_TO_ADD = 20_000_000
SECTION = "section"
_ONLY_TOTAL = re.compile(r"(?i)(grand |sub[ -]?)?(totals?|totale|sum|summe|(ins)?gesamt):?")


def total_rows(
    labels: pd.DataFrame, numbers: np.ndarray, targets: Collection[str], notes: Notes
) -> dict[int, np.ndarray]:
    """The rows that add up other rows, each with those rows, but for any that is one of the `targets`.

    `labels` is text, and `numbers` has 0 for a blank.
    """
    said = labels.map(names_total).to_numpy(bool)
    named = said.any(axis=1) | (labels == "").all(axis=1).to_numpy()
    totals = find_totals(numbers, named)
    parts = ~named & ~np.isin(np.arange(len(labels)), list(totals))
    cells = labels.to_numpy()
    for row in np.flatnonzero(named)[:200].tolist():
        if row in totals:
            continue
        shared = ~said[row] & (cells[row] != "")  # `Total, Units` adds up the rows of units
        alike = np.flatnonzero(parts & (cells[:, shared] == cells[row, shared]).all(axis=1))
        if runs := [rows for rows in (alike, np.flatnonzero(parts)) if adds_up(numbers[row], numbers[rows])]:
            totals[row] = runs[0]
        elif any(map(_ONLY_TOTAL.fullmatch, cells[row])) and parts.any():
            totals[row] = np.zeros(0, int)  # it adds up hidden rows too, or is out of date
    totals = {row: parts for row, parts in totals.items() if not set(cells[row]) & set(targets)}
    if proven := sorted(row for row, parts in totals.items() if len(parts)):
        notes.add(f"Rows that add up other rows were set aside: {_spelled(cells[proven])}.")
    if unproven := sorted(set(totals) - set(proven)):
        notes.add(
            f"Totals that are not the sum of other rows were set aside too: {_spelled(cells[unproven])}."
        )
    return totals


def _spelled(rows: np.ndarray) -> str:
    return listing(repr(" ".join(filter(None, row))) for row in rows)


def with_outer_labels(labels: pd.DataFrame, kept: np.ndarray, headings: np.ndarray) -> pd.DataFrame:
    """The labels of the kept rows, with what a pivot table writes only once for a group of rows.

    That is an outer column's label, or the label of a row of `headings` above the group.
    """
    labels = labels.copy()
    for position, name in enumerate(labels.columns[:-1]):
        cells = labels[name].where(labels[name] != "").ffill()
        often_empty = (labels[name][kept] == "").mean() >= 1 / 3
        inner = labels.iloc[kept, position + 1 :]  # one of which every row fills, if this column is outer
        if often_empty and cells[kept].notna().all() and (inner != "").all().any():
            labels[name] = cells
    if len(labels.columns) and labels[kept].duplicated().any() and SECTION not in labels:
        titles = labels.iloc[:, 0]
        sections = titles.where(headings & (titles != "")).ffill()
        if sections[kept].notna().all():
            labels.insert(0, SECTION, sections)
    return labels[kept].reset_index(drop=True)


@dataclass(frozen=True)
class LabelRoles:
    """What the columns of labels say about a row."""

    ids: list[str]
    carried: list[str]
    """The ids, and then the columns that the caller asked for, such as a static one."""
    measure: str | None
    """The column that says what a row measures, such as units or price, if those have different roles."""
    month: str | None
    """The column of months, where the header has only years."""
    renamed: dict[str, str]


def label_roles(
    source: str, labels: pd.DataFrame, periods: Periods, options: ReadOptions, wanted: Wanted
) -> LabelRoles:
    years = all(len(date) == 4 for date in periods.dates or [""])
    month = next((name for name in labels if years and labels[name].map(names_a_month).all()), None)
    measure = _measure_column(labels, wanted) if len(periods.columns) == 1 else None
    within = [name for name in (month, measure) if name]
    earlier = wanted.like.id if wanted.like else None
    given = options.id or (earlier if earlier and set(earlier) <= set(labels) else None)
    # `unique_id` is what a forecast calls the rows' names, so it may be given for them.
    generic = given == ["unique_id"] and "unique_id" not in labels
    if given and given[0].lower() in ("none", "file") and given[0] not in labels:
        ids = []
    elif given and not generic:
        ids = [name for name in resolve_names(given, list(labels), source, "--id") if name not in within]
    else:
        rows = labels[(labels[within] == labels[within].iloc[0]).all(axis=1)].drop(columns=within)
        ids = _naming_columns(rows) if len(rows) > 1 or not within else []
        if not ids and len(rows) > 1:
            raise UserError(
                f"{source} has periods along its header, and no column that names its rows. Add one."
            )
    carried = list(dict.fromkeys([*ids, *(name for name in wanted.names if name in labels)]))
    renamed = {ids[0]: "unique_id"} if generic and len(ids) == 1 else {}
    return LabelRoles(ids, carried, measure, month, renamed)


def _measure_column(labels: pd.DataFrame, wanted: Wanted) -> str | None:
    """The column whose labels include an input, or a target that each of several series has."""
    inputs = set(wanted.inputs) - set(labels)
    targets = set(wanted.keep) - set(labels)
    for name in labels:
        cells = labels[name]
        if cells.isin(inputs).any() or (cells.isin(targets).any() and not cells.is_unique):
            return name
    return None


def _naming_columns(labels: pd.DataFrame) -> list[str]:
    """The fewest columns that set the rows apart: words before codes, and the leftmost first."""
    full = [name for name in labels.columns if (labels[name] != "").mean() > 0.5]
    kinds = {name: set(map(kind_of, labels[name][:200])) for name in full}
    words = [
        name for name in full if "text" in kinds[name] or (name == labels.columns[0] and hints.names_id(name))
    ]
    codes = [name for name in full if name not in words and labels[name].str.fullmatch(r"\d*").all()]
    for names in (words[:8], (words + codes)[:8]):
        for group in small_groups(names, 4):
            if not labels.duplicated(group).any() and (labels[group] != "").all(axis=None):
                return [name for name in labels.columns if name in group]
    varied = [name for name in words if labels[name].nunique() > 1]
    return varied or words[:1] or codes[:1]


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
    numbers, blank = numbers_and_blanks(sheet, names, options)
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
    gaps = blanks_inside(numbers, blank)[rows]
    if any(gaps[parts].any() for parts in totals.values()):
        sheet.detected[PROVEN_BY_TOTALS] = True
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
