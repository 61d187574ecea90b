"""Of several tables in a file, a workbook or an archive, the one that is a time series."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading.finding.layout import NoTable
from pipeline.io.reading.orientation.period_columns import find_periods
from pipeline.io.reading.orientation.time_columns import read_timing
from pipeline.io.reading.sheet import Sheet
from pipeline.io.reading.wanted import Wanted

_SAMPLE_ROWS = 20_000
_LEAST_TIMES = 3
_LEAST_ROWS_OF_A_SHEET = 5


@dataclass(frozen=True)
class Candidate:
    """A table, by the options that pick it. `read` takes the list for its notes."""

    read: Callable[[list[str]], Sheet]
    size: int
    """Its lines that are not blank."""
    sheet: str | None = None
    lines: str | None = None

    @property
    def option(self) -> str:
        sheet = [f"--sheet {self.sheet!r}"] if self.sheet else []
        lines = [f"--lines {self.lines}"] if self.lines else []
        return " ".join(sheet + lines)


def lines_option(part: range, count: int) -> str | None:
    """These of `count` lines, as `--lines` names them. The last table is left open, since it may grow."""
    return None if len(part) == count else f"{part.start + 1}:{part.stop if part.stop < count else ''}"


@dataclass(frozen=True)
class _Tried:
    candidate: Candidate
    table: Sheet | UserError
    notes: list[str]
    rows: int
    times: int

    def __str__(self) -> str:
        if isinstance(self.table, UserError):
            return self.candidate.option
        return f"{self.candidate.option} ({listing(self.table.names, 3)})"


def chosen_table(
    label: str, candidates: list[Candidate], options: ReadOptions, notes: list[str], warnings: list[str]
) -> Sheet:
    """The only table that has dates. If none has, the longest of a file's, or the only one of a workbook's sheets."""
    if len(candidates) == 1:
        return candidates[0].read(notes)
    tried = [one for candidate in candidates if (one := _tried(candidate, options))]
    if not tried:
        return candidates[0].read(notes)
    several_sheets = len({one.candidate.sheet for one in tried}) > 1
    least = (
        _LEAST_ROWS_OF_A_SHEET if several_sheets else _LEAST_TIMES
    )  # a cover sheet may list a few versions
    dated = [one for one in tried if one.times >= least] or [
        one for one in tried if one.times >= _LEAST_TIMES
    ]
    sizable = dated or [one for one in tried if one.rows >= least] or tried[:1]
    if len(sizable) > 1 and (dated or several_sheets):
        sheets = list(dict.fromkeys(one.candidate.sheet for one in sizable))
        where = f" on the sheets {listing(sheets, 10)}" if len(sheets) > 1 else ""
        raise UserError(f"{label} has several tables{where}. Choose one: {_spelled(sizable)}.")
    best = max(sizable, key=lambda one: one.rows)
    if isinstance(best.table, UserError):
        raise best.table
    if len(sizable) > 1:
        others = [one for one in sizable if one is not best]
        warnings.append(
            f"{label} has several tables, and the first of the longest was read: {best}. For another, "
            f"give {_spelled(others)}."
        )
    else:
        notes.append(f"The table at {best.candidate.option} was read, as the only time series in {label}.")
    notes += best.notes
    return best.table


def _spelled(tables: list[_Tried]) -> str:
    return "; or ".join(map(str, tables[:10])) + (
        f"; and {len(tables) - 10} more" if len(tables) > 10 else ""
    )


def _tried(candidate: Candidate, options: ReadOptions) -> _Tried | None:
    """A table that cannot be read may still be the one that the user wants, so it counts as a time series."""
    notes: list[str] = []
    try:
        table = candidate.read(notes)
    except NoTable:
        return None
    except UserError as error:
        return _Tried(candidate, error, notes, candidate.size - 1, candidate.size - 1)
    return _Tried(candidate, table, notes, len(table), _times_in(table, options)[0])


def _times_in(sheet: Sheet, options: ReadOptions) -> tuple[int, list[str]]:
    """How many different dates the sheet's first rows have, and the columns that hold them."""
    sheet = replace(sheet.head(_SAMPLE_ROWS), found={}, titles=[])
    present = {"none", *(name.casefold() for name in sheet.names)}
    if not len(sheet) or not {name.casefold() for name in options.time or ()} <= present:
        return 0, []
    try:
        if periods := find_periods(sheet, options.model_copy(update={"across": None}), Wanted()):
            return max(len(periods.main), _LEAST_ROWS_OF_A_SHEET), []
        timing = read_timing(sheet, options, [], [])[1]
    except UserError:  # it has something like dates, and the error is worth showing
        return len(sheet), []
    return (len(np.unique(timing.stamps.wall)) if timing.stamps else 0), timing.names


def time_series_among(sheets: list[Sheet], options: ReadOptions, notes: list[str]) -> list[Sheet]:
    """The files of a folder or an archive, without those that describe the data, such as a list of stations."""
    groups: dict[frozenset[str], list[Sheet]] = {}
    for sheet in sheets:
        groups.setdefault(frozenset(sheet.names), []).append(sheet)
    if len(groups) == 1:
        return sheets
    found = {names: _times_in(group[0], options) for names, group in groups.items()}
    dated = [names for names, (times, _) in found.items() if times * len(groups[names]) >= _LEAST_TIMES]
    time_columns = {name for names in dated for name in found[names][1]}

    def belongs(names: frozenset[str]) -> bool:
        alike = any(2 * len(names & other) > len(names) for other in dated)
        return alike or bool(names & time_columns) or not dated

    if aside := [sheet.label for sheet in sheets if not belongs(frozenset(sheet.names))]:
        notes.append(f"Files that hold no time series were set aside: {listing(aside)}.")
    return [sheet for sheet in sheets if belongs(frozenset(sheet.names))]
