"""Which column of a table plays which role, settled once at the fit and applied to every later table."""

from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from pipeline.clock import holidays
from pipeline.config.dataset import HolidayColumn, Problem
from pipeline.data.lifetimes import share_a_present
from pipeline.data.panel import Panel, Part
from pipeline.errors import UserError, listing, suggestion


@dataclass(frozen=True)
class Roles:
    """The columns by role. A measured column is a target or a past input."""

    measured: list[str]
    targets: list[str] | None
    """Names, columns or patterns; None for all that is measured."""
    known: list[str]
    static: list[str]
    holidays: str | None
    holiday_column: str | None
    id_columns: list[str]
    integer_ids: bool
    long: bool
    """Whether the columns repeat for each of several series."""
    bare_names: bool
    """Whether a variable goes by its series' id alone, as when there is one value column."""
    bare_ids: bool
    """Whether a forecast's `unique_id` is the series' id."""
    season: int
    shared_clock: bool
    as_read: bool
    """Whether counters that restart are left as they are, as an explicit split scores them."""
    holiday_inputs: list[str]
    """The names of the inputs that the holidays give."""

    @classmethod
    def of(cls, source: Panel, problem: Problem, where: str = "", separate: bool = False) -> "Roles":
        """The roles in a panel as read. `where` leads a key in a message. `separate` series never share a clock."""
        columns = list(dict.fromkeys(source.columns))
        holiday_column = problem.holidays.column if isinstance(problem.holidays, HolidayColumn) else None
        levels = [name for name in problem.level_columns if name not in (*problem.static, *source.id_columns)]
        _require_columns(f"{where}known", problem.known, columns)
        key_columns = [*columns, *source.id_columns]
        _require_columns(f"{where}static", problem.static, key_columns)
        _require_columns(f"{where}holidays", [holiday_column] if holiday_column else [], key_columns)
        _require_columns(f"{where}hierarchy", levels, key_columns)

        measured = [column for column in columns if column not in problem.inputs]
        if words := [column for column in measured if column in source.labels]:
            raise UserError(f"{where}targets: {listing(map(repr, words))} holds words, not numbers.")
        if not measured:
            raise UserError(f"{where}known: every column is an input, which leaves nothing to forecast.")
        named = list(zip(source.names, source.columns, strict=True))
        names = [name for name, column in named if column in measured]
        for pattern in problem.targets or ():
            if pattern not in (*measured, *names) and not any(fnmatchcase(name, pattern) for name in names):
                hint = suggestion(pattern, dict.fromkeys([*measured, *names]))
                raise UserError(f"{where}targets: no variable matches {pattern!r}. {hint}")

        long = any(source.ids)
        bare_names = long and len(columns) == 1
        if separate or problem.split is not None:
            shared_clock = source.shared_clock
        else:
            shared_clock = share_a_present(source, _chosen(problem.targets, named, measured))
        return cls(
            measured=measured,
            targets=problem.targets,
            known=problem.known,
            static=[*problem.static, *levels],
            holidays=problem.holidays if isinstance(problem.holidays, str) else None,
            holiday_column=holiday_column,
            id_columns=source.id_columns,
            integer_ids=source.integer_ids,
            long=long,
            bare_names=bare_names,
            bare_ids=bare_names or (long and _is_one_column(problem.targets, measured)),
            season=problem.season or source.clock.season,
            shared_clock=shared_clock,
            as_read=problem.split is not None,
            holiday_inputs=list(holidays.INPUTS),
        )

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*self.known, *self.static, *filter(None, [self.holiday_column])]))

    def name_of(self, part: Part) -> str:
        series, column = part
        return series if self.bare_names else f"{series}/{column}" if self.long else column

    def parts_of(self, source: Panel) -> list[Part]:
        """Each variable's series and column, also when long data comes back as a wide frame, or the reverse."""
        columns = {*self.measured, *self.inputs}
        if not source.id_columns:
            return [self._part_named(name, columns) for name in source.names]
        named = zip(source.names, source.parts, strict=True)
        if not self.long:  # the rows have come with an id that the fit did not have
            return [
                ("", column if name not in self.measured and column in columns else name)
                for name, (_, column) in named
            ]
        # `read_table` gives one column and whole names. And a fit that had no id columns knows only names.
        goes_by_names = len(set(source.columns)) == 1 or (self.bare_names and not self.id_columns)
        if goes_by_names and columns.isdisjoint(source.columns):
            return [self._part_named(name, columns) for name in source.names]
        return source.parts

    def _part_named(self, name: str, columns: set[str]) -> Part:
        """The reverse of `name_of`, for a frame that has nothing but names."""
        if not self.long:
            return "", name
        if self.bare_names:
            return name, self.measured[0]
        for column in columns:
            if name.endswith(f"/{column}"):
                return name.removesuffix(f"/{column}"), column
        return "", name

    def for_several(self, source: Panel) -> "Roles":
        """The roles of a fit on one series, for rows that have its columns for each of several."""
        owners = {series for series, column in source.parts if column in self.measured}
        if self.long or not source.id_columns or len(owners) < 2 or set(self.measured) <= set(source.names):
            return self
        bare_names = len(self.measured) + len(self.inputs) == 1
        bare_ids = bare_names or _is_one_column(self.targets, self.measured)
        return replace(
            self, long=True, bare_names=bare_names, bare_ids=bare_ids, id_columns=source.id_columns
        )

    def are_targets(self, parts: list[Part]) -> np.ndarray:
        return _chosen(self.targets, [(self.name_of(part), part[1]) for part in parts], self.measured)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _require_columns(setting: str, wanted: list[str], columns: list[str]) -> None:
    for name in wanted:
        if name not in columns:
            raise UserError(f"{setting}: there is no column {name!r}. {suggestion(name, columns)}")


def _is_one_column(targets: list[str] | None, measured: list[str]) -> bool:
    wanted = targets or measured
    return len(wanted) == 1 and wanted[0] in measured


def _chosen(targets: list[str] | None, named: list[tuple[str, str]], measured: list[str]) -> np.ndarray:
    """An exact name or column wins over its reading as a pattern."""
    exact = set(targets or measured)
    columns = set(measured)
    patterns = exact - columns - {name for name, _ in named}
    return np.array(
        [
            column in columns
            and (name in exact or column in exact or any(fnmatchcase(name, one) for one in patterns))
            for name, column in named
        ],
        bool,
    )
