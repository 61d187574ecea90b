"""Totals and subtotals, recognised by adding up, and empty cells, which a total or the user may show to be zeros.

Axes: R lines that may be totals (a sheet's rows, or its columns), P cells along each.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.cells.numbers import lenient_numbers
from pipeline.io.reading.hints import names_level
from pipeline.io.reading.rhythm import has_no_zero, sales_without_zeros
from pipeline.io.reading.sheet import Notes, Sheet, flags, is_text, joined_columns
from pipeline.io.reading.spellings import names_total
from pipeline.io.reading.wanted import Wanted

PROVEN_BY_TOTALS = "blanks are zeros"
"""A key of a sheet's `detected`, set if totals that were taken out had counted its blanks as zeros."""
_DASHES = ("-", "\u2013", "\u2014")  # how a spreadsheet's accounting format shows a zero
_SAMPLE_ROWS = 2000
_LEAST_VALUES = 4
"""With fewer different values than this, a line that is not called a total may add up by chance."""
_MOST_ERROR = 0.002
"""The share by which such a line may miss the sum. One that is called a total may miss it by ten times that."""
_MOST_RUNS = 4
_LARGEST = 1e100


def find_totals(
    lines: np.ndarray, named: np.ndarray, eligible: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """The lines of (R, P) that are the sum of a run of lines just before or after them, each with that run.

    Subtotals are found first and taken out, so that a grand total is the sum of what remains. Lines that are
    `named` as totals need less proof, and only the `eligible` ones can be totals. NaN is an unknown cell.
    """
    known = np.abs(lines) < _LARGEST
    complete = known.all(axis=0)
    lines = lines[:, complete] if complete.sum() >= 3 else np.where(known, lines, 0)
    eligible = np.ones(len(lines), bool) if eligible is None else eligible
    totals: dict[int, np.ndarray] = {}
    unit = _last_digit(lines)
    remaining = np.arange(len(lines))
    side = 1
    while True:
        before = _sums_of_runs(lines, remaining, named, eligible, unit)
        after = _sums_of_runs(lines, remaining[::-1], named, eligible, unit)
        new_totals = after | before
        if len(after) != len(before):
            side = 1 if len(before) > len(after) else -1
        if not new_totals and totals:
            new_totals = _copies(lines, remaining[::side], totals, eligible)
        if not new_totals:
            return totals
        totals |= new_totals
        remaining = remaining[~np.isin(remaining, list(new_totals))]


def adds_up(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether (P,) is the sum or the mean of (R, P), to within their rounding."""
    known = np.isfinite(total) & np.isfinite(parts).all(axis=0)
    if not len(parts) or not known.any():
        return False
    total = total[known]
    parts = parts[:, known]
    unit = _last_digit(total)
    return _agree(total, parts, unit) or bool((np.abs(parts.mean(axis=0) - total) <= unit).all())


def _last_digit(cells: np.ndarray) -> float:
    """The value of the last digit that the cells are written to."""
    sample = cells.ravel()[:: cells.size // 2000 + 1]
    digits = next((count for count in range(7) if (sample.round(count) == sample).mean() > 0.99), 7)
    return 10.0**-digits


def _agree(total: np.ndarray, parts: np.ndarray, unit: float) -> bool:
    """Each part and the total may have been rounded by half a digit."""
    rounding = unit * (len(parts) + 1) / 2
    return bool((np.abs(parts.sum(axis=0) - total) <= rounding + 1e-9 * np.abs(parts).sum(axis=0)).all())


def _sums_of_runs(
    lines: np.ndarray, order: np.ndarray, named: np.ndarray, eligible: np.ndarray, unit: float
) -> dict[int, np.ndarray]:
    """The lines that are the sum of a run just before them in this order.

    Each line is first reduced to one number, and a search among the running sums of those finds where a run may
    start. So the work grows with R log R, and only likely runs are compared cell by cell.
    """
    sizes = lines[order] @ np.random.default_rng(0).uniform(1, 2, lines.shape[1])
    running = np.r_[0, sizes.cumsum()]
    ranks = np.argsort(running, kind="stable")
    wanted = running[:-1] - sizes
    nearest = running[ranks].searchsorted(wanted)[:, None] + np.arange(_MOST_RUNS) - _MOST_RUNS // 2
    starts = ranks[nearest.clip(0, len(ranks) - 1)]
    slack = np.abs(sizes) * np.where(named[order], 10 * _MOST_ERROR, _MOST_ERROR)
    likely = (np.abs(running[starts] - wanted[:, None]) < slack[:, None]) & eligible[order, None]
    likely &= starts < np.arange(len(order))[:, None]
    totals: dict[int, np.ndarray] = {}
    for position, choice in np.argwhere(likely).tolist():
        line = int(order[position])
        run = order[starts[position, choice] : position]
        if line in totals or not _agree(lines[line, :2], lines[run, :2], unit):
            continue
        if not totals.keys().isdisjoint(run.tolist()):
            continue
        if _agree(lines[line], lines[run], unit) and (named[line] or _is_no_chance(lines[line], lines[run])):
            totals[line] = np.sort(run)
    return totals


def _is_no_chance(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether varied parts explain the total. Lines in fixed proportions, such as 1, 2 and 3 times a price, do not."""
    if len(np.unique(total)) < _LEAST_VALUES or len(parts) < 2:
        return False
    if np.abs(parts.sum(axis=0) - total).sum() > _MOST_ERROR * np.abs(total).sum():
        return False
    shares = parts[:, total != 0] / total[total != 0]
    return bool(np.ptp(shares, axis=1).max() > 10 * _MOST_ERROR)


def _copies(
    lines: np.ndarray, order: np.ndarray, totals: dict[int, np.ndarray], eligible: np.ndarray
) -> dict[int, np.ndarray]:
    """Among subtotals, a line that repeats the one before it is that of a group of one."""
    grouped = np.isin(order, np.concatenate(list(totals.values())))
    same = (lines[order[1:]] == lines[order[:-1]]).all(axis=1) & lines[order[1:]].any(axis=1)
    same &= ~grouped[1:] & ~grouped[:-1] & eligible[order[1:]]
    return {int(order[position + 1]): order[position : position + 1] for position in np.flatnonzero(same)}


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
    seen = ~np.isnan(values)[:, measured].all(axis=1)
    past = ticks <= ticks[seen].max() if seen.any() else seen
    count = 0
    for position, blank in blanks.items():
        zeros = blank & np.isnan(values[:, position]) & (past | (position not in measured))
        values[zeros, position] = 0
        count += int(zeros.sum())
    notes.add(
        f"{count:,} empty cell(s) up to the last value were read as zero; --blank missing leaves them unknown."
    )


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
