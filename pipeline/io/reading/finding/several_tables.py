"""Several tables in a file, a workbook or an archive: where each lies, and which is the time series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.finding.period_header import find_period_header
from pipeline.io.reading.finding.sheet_layout import NoTable
from pipeline.io.reading.orientation.period_columns import find_periods
from pipeline.io.reading.orientation.time_columns import read_timing
from pipeline.io.reading.sheet import Notes, Sheet
from pipeline.io.reading.spellings import CellKind, Row, has_values, kind_of, kinds_of
from pipeline.io.reading.wanted import Wanted

_MOST_BREAKS = 300
_LONGEST_TITLE = 12
_LONGEST_PREAMBLE = 60
_SAMPLE_ROWS = 20_000
_LEAST_TIMES = 3
_LEAST_ROWS_OF_A_SHEET = 5


class _Top(NamedTuple):
    """A table's header, its first row of data, and that row's number."""

    header: Row
    first: Row
    start: int


def table_ranges(row: Callable[[int], Row], count: int, breaks: Sequence[int]) -> list[range]:
    """The rows of each table, with its titles. A table starts after one of the `breaks`: blank rows or comments."""
    first_breaks = sorted(set(breaks) - {number + 1 for number in breaks})
    if not 0 < len(first_breaks) <= _MOST_BREAKS:
        return [range(count)]

    def top_from(first: int, most: int, earlier: _Top | None) -> _Top | None:
        top = _top([row(number) for number in range(first, min(first + most + 3, count))], earlier)
        return top and top._replace(start=first + top.start)

    starts = [0]
    current = top_from(0, _LONGEST_PREAMBLE, None)
    for number in first_breaks:
        if current is None or number <= current.start:
            continue
        top = top_from(number, _LONGEST_TITLE, current)
        if top and _is_another(top, current):
            starts.append(number)
            current = top
    return [range(start, end) for start, end in pairwise([*starts, count])]


def _look(row: Row) -> list[CellKind]:
    kinds = kinds_of(row)
    while kinds[-1:] == ["empty"]:
        kinds.pop()
    return kinds


def _top(rows: list[Row], earlier: _Top | None) -> _Top | None:
    """The first header with rows of values below it, unless the `earlier` table's rows go on before it."""
    looks = list(map(_look, rows))
    valued = list(map(has_values, rows))
    periods = find_period_header(rows, None, None, Notes())
    for i, look in enumerate(looks[:-1]):
        if periods and valued[i] and i >= periods.start - 2:
            start = next((n for n in range(periods.start, len(rows)) if valued[n]), None)
            return None if start is None else _Top(periods.names, rows[start], start)
        if earlier and valued[i] and (look[0] == "time" or look == _look(earlier.first)):
            return None
        named = look.count("text")
        if not valued[i] and valued[i + 1] and named >= max(2, len(looks[i + 1]) / 2):
            return _Top(rows[i], rows[i + 1], i + 1)
    return None


def _is_another(top: _Top, earlier: _Top) -> bool:
    """Exports that were pasted together repeat their header, and a remark among dated rows is no header at all."""
    if top.header == earlier.header:
        starts_again = top.first[0] == earlier.first[0] and top.first != earlier.first
        return starts_again and "time" not in _look(top.first)[1:]
    goes_on = _look(top.first) == _look(earlier.first) and kind_of(top.first[0]) == "time"
    return not goes_on or top.header[0] == earlier.header[0] or hints.mentions_time(top.header[0])


@dataclass(frozen=True)
class Candidate:
    """A table of a file or a workbook. `read` takes the list for its notes."""

    read: Callable[[Notes], Sheet]
    lines: range
    lines_in_all: int
    sheet: str | None = None

    @property
    def option(self) -> str:
        """The options that pick it. The last table's lines are left open, since it may grow."""
        options = []
        if self.sheet:
            options.append(f"--sheet {self.sheet!r}")
        if len(self.lines) < self.lines_in_all:
            last = self.lines.stop if self.lines.stop < self.lines_in_all else ""
            options.append(f"--lines {self.lines.start + 1}:{last}")
        return " ".join(options)


class _Trial(NamedTuple):
    candidate: Candidate
    table: Sheet | UserError
    notes: Notes
    rows: int
    times: int

    def __str__(self) -> str:
        if isinstance(self.table, UserError):
            return self.candidate.option
        return f"{self.candidate.option} ({listing(self.table.names, 3)})"


def chosen_table(label: str, candidates: list[Candidate], options: ReadOptions, notes: Notes) -> Sheet:
    """The only table that has dates. If none has, the longest of a file's, or the only one of a workbook's sheets."""
    trials = [
        trial for candidate in candidates if len(candidates) > 1 and (trial := _try(candidate, options))
    ]
    if not trials:
        return candidates[0].read(notes)
    several_sheets = len({trial.candidate.sheet for trial in trials}) > 1
    # A cover sheet may list a few dated versions.
    least = _LEAST_ROWS_OF_A_SHEET if several_sheets else _LEAST_TIMES
    dated = [trial for trial in trials if trial.times >= least]
    dated = dated or [trial for trial in trials if trial.times >= _LEAST_TIMES]
    sizable = dated or [trial for trial in trials if trial.rows >= least] or trials[:1]
    if len(sizable) > 1 and (dated or several_sheets):
        sheets = dict.fromkeys(trial.candidate.sheet for trial in sizable)
        where = f" on the sheets {listing(sheets, 10)}" if len(sheets) > 1 else ""
        raise UserError(f"{label} has several tables{where}. Choose one: {listing(sizable, 10)}.")
    best = max(sizable, key=lambda trial: trial.rows)
    if isinstance(best.table, UserError):
        raise best.table
    if others := [trial for trial in sizable if trial is not best]:
        notes.warn(
            f"{label} has several tables, and the first of the longest was read: {best}. For another, "
            f"give {listing(others, 10)}."
        )
    else:
        notes.add(f"The table at {best.candidate.option} was read, as the only time series in {label}.")
    notes += best.notes
    return best.table


def _try(candidate: Candidate, options: ReadOptions) -> _Trial | None:
    """A table that cannot be read may still be the one that the user wants, so it counts as a time series."""
    notes = Notes()
    try:
        table = candidate.read(notes)
    except NoTable:
        return None
    except UserError as error:
        rows = len(candidate.lines) - 2  # less a header and the blank line before it
        return _Trial(candidate, error, notes, rows, rows)
    return _Trial(candidate, table, notes, len(table), _times_in(table, options)[0])


def _times_in(sheet: Sheet, options: ReadOptions) -> tuple[int, list[str]]:
    """How many different dates the sheet's first rows have, and the columns that hold them."""
    sheet = replace(sheet.head(_SAMPLE_ROWS), detected={}, titles=[])
    present = {"none", *(name.casefold() for name in sheet.names)}
    if not len(sheet) or not {name.casefold() for name in options.time or ()} <= present:
        return 0, []
    try:
        if periods := find_periods(sheet, options.model_copy(update={"across": None}), Wanted()):
            return max(len(periods.main), _LEAST_ROWS_OF_A_SHEET), []
        _, timing = read_timing(sheet, options, [], Notes())
    except UserError:  # it has something like dates, and the error is worth showing
        return len(sheet), []
    return (len(np.unique(timing.stamps.wall)) if timing.stamps else 0), timing.names


def time_series_among(sheets: list[Sheet], options: ReadOptions, notes: Notes) -> list[Sheet]:
    """The files of a folder or an archive, without those that describe the data, such as a list of stations."""
    groups: dict[frozenset[str], list[Sheet]] = {}
    for sheet in sheets:
        groups.setdefault(frozenset(sheet.names), []).append(sheet)
    if len(groups) == 1:
        return sheets
    times_of = {names: _times_in(group[0], options) for names, group in groups.items()}
    dated = [names for names, (times, _) in times_of.items() if times * len(groups[names]) >= _LEAST_TIMES]
    time_columns = {name for names in dated for name in times_of[names][1]}

    def belongs(names: frozenset[str]) -> bool:
        alike = any(2 * len(names & other) > len(names) for other in dated)
        return alike or bool(names & time_columns) or not dated

    if aside := [sheet.label for sheet in sheets if not belongs(frozenset(sheet.names))]:
        notes.add(f"Files that hold no time series were set aside: {listing(aside)}.")
    return [sheet for sheet in sheets if belongs(frozenset(sheet.names))]
