"""A pivot table with its time down the rows, which writes a year or a name once for a whole group of rows."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import holds_words
from pipeline.io.reading.orientation.fiscal_years import YEAR, calendar_years, with_closing_years
from pipeline.io.reading.orientation.time_columns import holds_times
from pipeline.io.reading.sheet import Notes, Sheet, distinct, flags, is_text, mapped, unique_names
from pipeline.io.reading.spellings import kind_of, month_number, names_total
from pipeline.io.reading.wanted import Wanted

_MOST_LEVELS = 3
_QUARTER = re.compile(r"(?i)q(tr)? ?[1-4]")


def written_out(sheet: Sheet, wanted: Wanted, notes: Notes) -> Sheet:
    """The sheet with all its labels on each row, and without the rows that head or sum up a group."""
    if len(sheet) < 3 or len(sheet.names) < 2:
        return sheet
    sheet = _with_years_beside_months(with_closing_years(sheet), notes)
    # The first column stays split only if its two kinds of cell prove to be levels.
    return _with_outer_columns_filled(_with_levels_apart(sheet), wanted, notes) or sheet


def _with_levels_apart(sheet: Sheet) -> Sheet:
    """One column has a name and then its dates, or a date and then its names. Each kind gets a column."""
    name = sheet.names[0]
    first, second = (kind_of(str(cell or "")) for cell in sheet[name][:2].to_pylist())
    if not is_text(sheet[name]) or {first, second} != {"time", "text"}:
        return sheet
    is_outer = mapped(sheet[name], kind_of) == first
    outer = pc.if_else(is_outer, sheet[name], None)
    inner = pc.if_else(is_outer, None, sheet[name])
    date = unique_names([*sheet.names, "date"], Notes())[-1]
    names = (date, name) if first == "time" else (name, date)
    return sheet.with_cells(sheet.cells.set_column(0, names[0], outer).add_column(1, names[1], inner))


def _with_years_beside_months(sheet: Sheet, notes: Notes) -> Sheet:
    """One column has a year, then that year's months, then the next year."""
    name = sheet.names[0]
    if not is_text(sheet[name]) or not YEAR.fullmatch(str(sheet[name][0]).strip()):
        return sheet
    cells, codes = distinct(sheet[name])
    others = (cell for cell in cells if cell and not month_number(cell) and not names_total(cell))
    if not all(YEAR.fullmatch(cell) or _QUARTER.fullmatch(cell) for cell in others):
        return sheet
    months = np.array([month_number(cell) or 0 for cell in cells])[codes]
    if not (keep := months > 0).any():
        return sheet
    labels = pd.Series(np.array([cell if YEAR.fullmatch(cell) else None for cell in cells])[codes]).ffill()
    years = calendar_years(labels[keep].tolist(), months[keep].tolist(), notes)
    notes.add(f"The months of column {name!r} were dated by the years above them, whose rows were skipped.")
    dates = pa.array(f"{year}-{month:02}" for year, month in zip(years, months[keep], strict=True))
    return sheet.only(keep).with_column(name, dates)


def _with_outer_columns_filled(sheet: Sheet, wanted: Wanted, notes: Notes) -> Sheet | None:
    """Mostly empty first columns are outer labels if, once filled down, they set the next column's repeats apart."""
    leading = sheet.names[: min(_MOST_LEVELS, len(sheet.names) - 2)]
    outer = list(takewhile(lambda name: len(sheet) / 3 <= sheet[name].null_count < len(sheet), leading))
    if not outer or set(outer) & {*wanted.inputs, *wanted.words}:
        return None
    inner = sheet.names[len(outer)]
    filled = sheet
    for name in outer:
        filled = filled.with_column(name, pc.fill_null_forward(sheet[name]))
    labelled = np.any([flags(pc.is_valid(sheet[name])) for name in outer], axis=0)
    group_rows = labelled & flags(pc.is_null(sheet[inner]))
    result = filled.only(~group_rows & ~sheet.empty_rows())
    if not len(result) or not _are_levels(result, outer, inner):
        return None
    notes.add(f"The labels of {', '.join(map(repr, outer))} were filled down their groups of rows.")
    if group_rows.any():
        notes.add(f"{group_rows.sum():,} row(s) that head or sum up a group were skipped.")
    return result


def _are_levels(sheet: Sheet, outer: list[str], inner: str) -> bool:
    names = [*outer, inner]
    if any(sheet[name].null_count for name in names) or not any(holds_times(sheet, name) for name in names):
        return False
    if not (holds_times(sheet, inner) or holds_words(sheet[inner]) or hints.names_id(inner)):
        return False
    keys = pd.DataFrame({name: distinct(sheet[name])[1] for name in names})
    return bool(keys[inner].duplicated().any() and not keys.duplicated().any())
