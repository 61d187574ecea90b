"""Which column of a table plays which role, settled once at the fit and applied to every later table."""

from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from pipeline.clock import holidays
from pipeline.clock.steps import season_of
from pipeline.config.dataset import HolidayColumn, Problem
from pipeline.data.lifetimes import share_a_clock
from pipeline.data.table import Table
from pipeline.errors import UserError, listing, suggestion

Part = tuple[str, str]
"""A variable's series id, which is empty in a wide table, and its column."""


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
    holiday_version: int = 1
    """Which set of inputs the holidays give. Stored roles that do not say have the first."""

    @classmethod
    def of(cls, table: Table, problem: Problem, where: str = "", separate: bool = False) -> "Roles":
        """`where` leads a key in a message. `separate` series never share a clock."""
        parts = _own_parts(table)
        columns = list(dict.fromkeys(column for _, column in parts))
        by_series = problem.holidays.column if isinstance(problem.holidays, HolidayColumn) else None
        levels = [name for name in problem.level_columns if name not in (*problem.static, *table.id_columns)]
        inputs: dict[str, Any] = {
            "known": problem.known,
            "static": problem.static,
            "holidays": [by_series],
            "hierarchy": levels,
        }
        for key, wanted in inputs.items():
            for name in filter(None, wanted):
                if name not in columns and (key == "known" or name not in table.id_columns):
                    hint = suggestion(name, columns if key == "known" else [*columns, *table.id_columns])
                    raise UserError(f"{where}{key}: there is no column {name!r}. {hint}")
        measured = [column for column in columns if column not in problem.inputs]
        if words := [column for column in measured if column in table.categories]:
            raise UserError(f"{where}targets: {listing(map(repr, words))} holds words, not numbers.")
        if not measured:
            raise UserError(f"{where}known: every column is an input, which leaves nothing to forecast.")
        named = [(name, column) for name, (_, column) in zip(table.names, parts, strict=True)]
        names = [name for name, column in named if column in measured]
        for pattern in problem.targets or ():
            if pattern not in (*measured, *names) and not any(fnmatchcase(name, pattern) for name in names):
                hint = suggestion(pattern, dict.fromkeys([*measured, *names]))
                raise UserError(f"{where}targets: no variable matches {pattern!r}. {hint}")
        long = any(series for series, _ in parts)
        bare_names = long and len(columns) == 1
        wanted = problem.targets or measured
        shown = _chosen(problem.targets, named, measured)
        return cls(
            measured=measured,
            targets=problem.targets,
            known=problem.known,
            static=[*problem.static, *levels],
            holidays=problem.holidays if isinstance(problem.holidays, str) else None,
            holiday_column=by_series,
            id_columns=table.id_columns,
            integer_ids=table.id_type == "integer",
            long=long,
            bare_names=bare_names,
            bare_ids=bare_names or (long and len(wanted) == 1 and wanted[0] in measured),
            season=problem.season or season_of(table.frequency),
            shared_clock=share_a_clock(table, shown, separate, problem.split is not None),
            as_read=problem.split is not None,
            holiday_version=holidays.VERSION,
        )

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*self.known, *self.static, *filter(None, [self.holiday_column])]))

    def name_of(self, part: Part) -> str:
        series, column = part
        return series if self.bare_names else f"{series}/{column}" if self.long else column

    def parts_of(self, table: Table) -> list[Part]:
        """Each name's series and column, also when long data comes back as a wide frame, or the reverse."""
        if not self.long:
            return [(("", name) if not table.parts else _flat(name, table, self)) for name in table.names]
        columns, parts = {*self.measured, *self.inputs}, []
        single = len({column for _, column in table.parts.values()}) <= 1
        for name in table.names:
            part = table.parts.get(name)
            if part is None or (single and part[1] not in columns):
                column = next((column for column in columns if name.endswith(f"/{column}")), None)
                if column is not None and not self.bare_names:
                    part = name.removesuffix(f"/{column}"), column
                else:
                    part = (name, self.measured[0]) if self.bare_names else ("", name)
            parts.append(part)
        return parts

    def for_several(self, table: Table) -> "Roles":
        """The roles of a fit on one series, for a table that has its columns for each of several."""
        owners = {series for series, column in table.parts.values() if column in self.measured}
        if self.long or len(owners) < 2 or set(self.measured) <= set(table.names):
            return self
        wanted, bare_names = self.targets or self.measured, len(self.measured) + len(self.inputs) == 1
        bare_ids = bare_names or (len(wanted) == 1 and wanted[0] in self.measured)
        return replace(self, long=True, bare_names=bare_names, bare_ids=bare_ids, id_columns=table.id_columns)

    def are_targets(self, parts: list[Part]) -> np.ndarray:
        return _chosen(self.targets, [(self.name_of(part), part[1]) for part in parts], self.measured)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _flat(name: str, table: Table, roles: Roles) -> Part:
    """A wide table's column, which may have come with an id that the fit did not have."""
    column = table.parts[name][1]
    return "", column if name not in roles.measured and column in (*roles.measured, *roles.inputs) else name


def _own_parts(table: Table) -> list[Part]:
    if table.parts:
        return [table.parts.get(name, ("", name)) for name in table.names]
    return [("", name) if table.kind == "aligned" else (name, "y") for name in table.names]


def _chosen(targets: list[str] | None, named: list[tuple[str, str]], measured: list[str]) -> np.ndarray:
    """An exact name or column wins over its reading as a pattern."""
    exact, columns = set(targets or measured), set(measured)
    patterns = exact - columns - {name for name, _ in named}
    return np.array(
        [
            column in columns
            and (name in exact or column in exact or any(fnmatchcase(name, one) for one in patterns))
            for name, column in named
        ],
        bool,
    )
