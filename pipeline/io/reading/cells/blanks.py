"""Empty cells. They are missing values, unless the user says that they are zeros, as a pivot table's are."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import listing
from pipeline.io.reading.cells.numbers import lenient_numbers
from pipeline.io.reading.cells.totals import find_totals
from pipeline.io.reading.sheet import Notes, Sheet, flags, is_text, joined_columns
from pipeline.io.reading.spellings import names_total

_ADVICE = (
    "The empty cells were taken as unknown. If they mean zero, give --blank zero, or forecasts will be too high; "
    "--blank missing keeps them unknown."
)
_DASHES = ("-", "\u2013", "\u2014")  # how a spreadsheet's accounting format shows a zero
_LEAST_BLANKS = 3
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


def _has_asked(notes: Notes) -> bool:
    return any(_ADVICE in warning for warning in notes.warnings())


def warn_of_totals(sheet: Sheet, options: ReadOptions, notes: Notes) -> None:
    if options.blank is None and not _has_asked(notes):
        notes.warn(f"The totals of {sheet.label} add up as if its empty cells were zeros. {_ADVICE}")


def settle_blanks(
    sheet: Sheet,
    columns: dict[int, str],
    values: np.ndarray,
    inputs: Collection[str],
    series: np.ndarray,
    ticks: np.ndarray,
    options: ReadOptions,
    notes: Notes,
) -> None:
    """Write the zeros of `--blank zero` into `values`. With no option, warn where the blanks are likely to be zeros.

    `values` is (rows, variables), and `columns` names those of its variables that are numbers.
    """
    if options.blank == "missing" or _has_asked(notes):
        return
    measured = [position for position, name in columns.items() if name not in inputs]
    blanks = {
        position: blank_cells(sheet[columns[position]], options)
        for position in (columns if options.blank else measured)
        if np.isnan(values[:, position]).any()
    }
    if options.blank == "zero":
        _fill(values, blanks, measured, ticks, notes)
    elif sparse := [
        columns[position]
        for position, blank in blanks.items()
        if _is_mostly_blank(values[:, position], blank, series, ticks)
    ]:
        where = "" if sheet.turned else f", in {listing(map(repr, sparse))}"
        notes.warn(
            f"{sheet.label} has series with more empty cells than values, and no zero{where}. {_ADVICE}"
        )
    elif blanks and _total_counts_them_as_zeros(columns, values, blanks, measured):
        warn_of_totals(sheet, options, notes)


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
    notes.add(f"{count:,} empty cell(s) were read as zero.{ahead}")


def _is_mostly_blank(values: np.ndarray, blank: np.ndarray, series: np.ndarray, ticks: np.ndarray) -> bool:
    """Whether some series has more blanks than values between its first value and its last, and no zero is written."""
    seen = ~np.isnan(values)
    count = series.max() + 1
    filled = np.bincount(series[seen], minlength=count)
    if not (np.bincount(series[blank], minlength=count) > filled).any() or (values == 0).any():
        return False
    spans = pd.Series(ticks[seen]).groupby(series[seen]).agg(["min", "max"]).reindex(range(count))
    owners = series[blank]
    times = ticks[blank]
    inside = (times > spans["min"].to_numpy()[owners]) & (times < spans["max"].to_numpy()[owners])
    gaps = np.bincount(owners[inside], minlength=count)
    return bool(((gaps > filled) & (gaps >= _LEAST_BLANKS)).any())


def _total_counts_them_as_zeros(
    columns: dict[int, str], values: np.ndarray, blanks: dict[int, np.ndarray], measured: list[int]
) -> bool:
    if len(measured) < 3:
        return False
    lines = values[:_SAMPLE_ROWS, measured].T
    none = np.zeros(lines.shape[1], bool)
    blank = np.array([blanks.get(position, none)[:_SAMPLE_ROWS] for position in measured])
    named = np.array([names_total(columns[position]) for position in measured])
    totals = find_totals(np.where(blank, 0, lines), named)
    inside = blanks_inside(lines, blank)
    return any((inside[parts] & ~np.isnan(lines[total])).any() for total, parts in totals.items())


def blanks_inside(lines: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """For (lines, times): the blanks between a line's first value and its last. The others precede a launch, say."""
    return blank & first_to_last(~np.isnan(lines))


def first_to_last(marks: np.ndarray) -> np.ndarray:
    """Marks all from the first mark to the last, along the last axis."""
    after_first = np.logical_or.accumulate(marks, axis=-1)
    before_last = np.logical_or.accumulate(marks[..., ::-1], axis=-1)[..., ::-1]
    return after_first & before_last
