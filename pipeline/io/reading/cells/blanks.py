"""Empty cells. They are missing values, unless the user or a total says that they are zeros, as a pivot table's are."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.cells.numbers import lenient_numbers
from pipeline.io.reading.cells.totals import find_totals
from pipeline.io.reading.hints import names_level
from pipeline.io.reading.rhythm import has_no_zero, sales_without_zeros
from pipeline.io.reading.sheet import Notes, Sheet, flags, is_text, joined_columns
from pipeline.io.reading.spellings import names_total
from pipeline.io.reading.wanted import Wanted

PROVEN_BY_TOTALS = "blanks are zeros"
"""A key of a sheet's `detected`, set if totals that were taken out had counted its blanks as zeros."""
_DASHES = ("-", "\u2013", "\u2014")  # how a spreadsheet's accounting format shows a zero
_SAMPLE_ROWS = 2000


def blank_cells(column: pa.ChunkedArray, options: ReadOptions) -> np.ndarray:
    """Marks the empty cells, and those with only a dash. A word such as `NA` says that a value is unknown."""
    blank = flags(pc.is_null(column, nan_is_null=True))
    if is_text(column):
        spellings = ["", *(dash for dash in _DASHES if dash not in options.missing_value)]
        bare = pc.utf8_trim(column, ' \t\xa0"$€£¥')
        blank = blank | flags(pc.is_in(bare, pa.array(spellings, column.type)))
    return blank


def numbers_and_blanks(sheet: Sheet, names: list[str], options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Both (rows, names): these columns' numbers, with NaN for any other cell, and which cells are blank."""
    cells = joined_columns(sheet, names)
    numbers = lenient_numbers(cells, options, sheet.separator)
    blank = blank_cells(cells, options)
    return numbers.reshape(len(names), -1).T, blank.reshape(len(names), -1).T


def settle_blanks(
    sheet: Sheet,
    columns: dict[int, str],
    values: np.ndarray,
    wanted: Wanted,
    series: np.ndarray,
    ticks: np.ndarray,
    options: ReadOptions,
    notes: Notes,
) -> None:
    """Write zeros into `values` where `--blank zero` or a total says so. Where they are only likely, ask.

    `values` is (rows, variables), and `columns` names those of its variables that are numbers.
    """
    proven = sheet.detected.pop(PROVEN_BY_TOTALS, False)
    if options.blank == "missing":
        return
    measured = [position for position, name in columns.items() if name not in wanted.inputs]
    blanks = {
        position: blank_cells(sheet[columns[position]], options)
        for position in (columns if options.blank else measured)
        if np.isnan(values[:, position].sum())
    }
    zeros = set(blanks) if options.blank or proven else _parts_of_totals(columns, values, blanks, measured)
    if zeros:
        _fill(values, {position: blanks.pop(position) for position in zeros}, measured, ticks, notes)
    if wanted.like:  # later rows are read as the model's own were
        return
    for position, blank in blanks.items():
        name = columns[position]
        if not names_level(name) and _may_be_zeros(values[:, position], blank, series, ticks):
            where = "" if sheet.turned else f" in {name!r}"
            raise UserError(
                f"{sheet.label} has many empty cells{where}, and never a zero. If they mean zero, give --blank zero; "
                "if they are unknown, give --blank missing."
            )


def _fill(
    values: np.ndarray, blanks: dict[int, np.ndarray], measured: list[int], ticks: np.ndarray, notes: Notes
) -> None:
    """The times after the last value are still to come, as the empty months of a plan are."""
    seen = np.zeros(len(values), bool)
    for position in measured:
        seen |= ~np.isnan(values[:, position])
    past = ticks <= ticks[seen].max() if seen.any() else seen
    count = 0
    for position, blank in blanks.items():
        zeros = blank & np.isnan(values[:, position]) & (past | (position not in measured))
        values[zeros, position] = 0
        count += int(zeros.sum())
    ahead = "" if past.all() or not seen.any() else " Those after the last value were left empty."
    notes.add(f"{count:,} empty cell(s) were read as zero; --blank missing leaves them unknown.{ahead}")


def _may_be_zeros(values: np.ndarray, blank: np.ndarray, series: np.ndarray, ticks: np.ndarray) -> bool:
    if not blank.any() or not has_no_zero(values):
        return False
    order = np.lexsort((ticks, series))
    seen = ~np.isnan(values[order])
    rows = order[seen]
    holes = np.diff(blank[order].cumsum()[seen]) * (np.diff(series[rows]) == 0)
    return sales_without_zeros(values[rows], series[rows], holes) is not None


def _parts_of_totals(
    columns: dict[int, str], values: np.ndarray, blanks: dict[int, np.ndarray], measured: list[int]
) -> set[int]:
    """The columns whose blanks another column adds up as zeros."""
    if len(measured) < 3 or not blanks:
        return set()
    lines = values[:_SAMPLE_ROWS, measured].T
    none = np.zeros(lines.shape[1], bool)
    blank = np.array([blanks.get(position, none)[:_SAMPLE_ROWS] for position in measured])
    named = np.array([names_total(columns[position]) for position in measured])
    totals = find_totals(np.where(blank, 0, lines), named)
    inside = blanks_inside(lines, blank)
    proving = (parts for total, parts in totals.items() if (inside[parts] & ~np.isnan(lines[total])).any())
    return blanks.keys() & {measured[part] for parts in proving for part in parts}


def blanks_inside(lines: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """For (lines, times): the blanks between a line's first value and its last. The others precede a launch, say."""
    return blank & first_to_last(~np.isnan(lines))


def first_to_last(marks: np.ndarray) -> np.ndarray:
    """Marks all from the first mark to the last, along the last axis."""
    after_first = np.logical_or.accumulate(marks, axis=-1)
    before_last = np.logical_or.accumulate(marks[..., ::-1], axis=-1)[..., ::-1]
    return after_first & before_last
