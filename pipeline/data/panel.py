"""Series x time x columns: the one form that data has, from the reader to the models.

The reader gives a panel *as read*: each column of each series is a variable, the rows reach to the source's last,
and the horizon is 0. `arranging.with_roles` turns that into the panel that models read, whose rows end at the
newest observed target, and whose known and static inputs stand apart from the variables.

Axes: S series, N variables (a column of one series), T rows, H horizon, B windows. All series end in the same row,
so that an origin is one number: the row of a window's first step.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock import Clock, Places
from pipeline.clock.periods import RowFinder
from pipeline.files import fingerprint
from pipeline.notices import Notice

NO_EVENT = ""
"""The first label of a column of events, such as the names of feast days, for the rows that have none."""
Part = tuple[str, str]
"""A variable's series id, which is empty in a wide table, and its column."""


class Reason(IntEnum):
    """Why a cell's value is hidden."""

    EXCLUDED = 1
    """It lies in a period of `exclude`."""
    BROKE_A_RULE = 2
    """A validation rule whose action is to mask found it."""
    SET_ASIDE = 3
    """It is not believed: an absurd value, a row that stayed half loaded, or a stray date."""
    SPIKE = 4
    """Far from what was expected, and the series has come back since."""
    NEWEST_SPIKE = 5
    """Far from what was expected in the newest rows, where it may also be the start of a new level."""
    UNFINISHED = 6
    """Far too low in the newest rows."""
    STALE = 7
    """A copy of the value before it, in a run that is too long for chance."""
    NEW_LEVEL = 8
    """Far from what was expected for long enough to be believed. The judge tells of these values, and keeps them."""
    OUTAGE = 9
    """In a run of zeros that is too long for chance, and has ended."""
    PLANNED = 10
    """The effect of a known input, and far larger than its others."""
    ACCEPTED = 11
    """The user has said that it is right, so it keeps its value and the judge leaves it alone."""
    FIRST_EFFECT = 12
    """The first effect of a known input. A fit learns from it, and a forecast without that input does not read it."""


def ticks_of(times: pd.Index) -> np.ndarray:
    """Dates or step numbers as integers, which compare across panels and fit in JSON."""
    if isinstance(times, pd.DatetimeIndex):
        return (times if times.unit == "us" else times.as_unit("us")).asi8
    return times.to_numpy("int64")


def as_text(value: str | float) -> str:
    """A key that is known only as a number, written as plainly as can be."""
    return value if isinstance(value, str) else np.format_float_positional(value, trim="-")


class WindowSet(NamedTuple):
    """Which variables to forecast, and from which origins. Both are (B,)."""

    variables: np.ndarray
    origins: np.ndarray

    @property
    def size(self) -> int:
        return len(self.origins)

    def take(self, which: np.ndarray | slice) -> "WindowSet":
        return WindowSet(self.variables[which], self.origins[which])

    @classmethod
    def grid(cls, variables: np.ndarray, origins: np.ndarray) -> "WindowSet":
        """Every variable at the first origin, then at the next."""
        return cls(np.tile(variables, len(origins)), np.repeat(origins, len(variables)))

    @classmethod
    def joined(cls, parts: "list[WindowSet]") -> "WindowSet":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def parts(self, most: int) -> list["WindowSet"]:
        most = max(most, 1)
        return [self.take(slice(start, start + most)) for start in range(0, self.size, most)]


@dataclass(frozen=True)
class Input:
    """A known or static column, or something that the clock tells."""

    name: str
    values: np.ndarray
    """(S, T + H) if known, (S,) if static, (clocks, T + H) if a holiday. NaN where there is none."""
    labels: list[str] | None = None
    """For a category, what each value stands for."""

    def coded(self, values: np.ndarray, labels: list[str] | None) -> np.ndarray:
        """Some of these values as positions in other labels, with NaN for a label that those lack."""
        if labels is None or labels == self.labels:
            return values
        if self.labels is None:  # words that happen to be all numbers in today's rows
            own, places = np.unique(values, return_inverse=True)
            found = pd.Index(labels).get_indexer([f"{number:.15g}" for number in own])[places]
        else:
            lookup = np.r_[pd.Index(labels).get_indexer(self.labels), -1]
            found = lookup[np.nan_to_num(values, nan=-1).astype(int)]
        return np.where(found < 0, np.nan, found).reshape(values.shape).astype(np.float32)

    def labels_in(self, values: np.ndarray) -> list[str] | None:
        """The labels that some of these values use."""
        if self.labels is None:
            return None
        return sorted(self.labels[int(code)] for code in np.unique(values[np.isfinite(values)]))


@dataclass(frozen=True)
class Panel:
    """As read, variables have the source's order. With roles, they are sorted by series and column."""

    names: list[str]
    """(N,): the column in a wide table; otherwise the id, or `id/column` if there are several columns."""
    values: np.ndarray
    """(N, T), NaN where nothing was observed. As read, infinities are still there."""
    is_target: np.ndarray
    """(N,). The other variables are past inputs. As read, it is true of all."""
    series: np.ndarray
    """(N,): positions in `ids`."""
    columns: list[str]
    """(N,): each variable's column."""
    ids: list[str]
    """(S,). A wide table is one series, whose id is empty."""
    horizon: int
    season: int
    clock: Clock
    timelines: list[pd.Index]
    """Each has the `ds` of T + H rows. Rows before the start of its longest series repeat the first date."""
    timeline_of: np.ndarray
    """(S,): positions in `timelines`. Series that end together, and keep the same holidays, share one."""
    shared_clock: bool
    """Whether a row is the same date in every series. If not, each series ends at its own newest row."""
    offsets: np.ndarray
    """(N,): what has been added to a counter's latest values, to undo its restarts."""
    known: list[Input] = field(default_factory=list)
    static: list[Input] = field(default_factory=list)
    holidays: list[Input] = field(default_factory=list)
    hidden: np.ndarray | None = None
    """(N, T): the `Reason` why a cell has been left without its value, or 0."""
    keys: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each series, of text as the source has it: the id columns, then the static ones. Blank is ""."""
    id_columns: list[str] = field(default_factory=list)
    """The source's columns that name the series."""
    integer_ids: bool = False
    labels: dict[str, list[str]] = field(default_factory=dict)
    """The sorted labels of each source column of words. Its values are positions in that list."""
    source_rows: np.ndarray | None = None
    """(N, 2): see `spans`. None stands for all rows."""
    numbered: bool = False
    """With no dates, whether the timelines have the user's own numbers for the rows, and not just their positions."""
    read_options: dict[str, Any] = field(default_factory=dict)
    """The options, given or detected, under which later rows are read as these were."""
    notices: tuple[Notice, ...] = ()
    exclude: list[dict[str, Any]] | None = None
    events: list[dict[str, Any]] | None = None
    """The dataset's excluded periods and its events. Where one is None, a model goes by those of its own fit."""
    newcomers: list[dict[str, Any]] | None = None
    """The series that only `future` names; see `data.newcomers`."""

    @property
    def rows(self) -> int:
        return self.values.shape[1]

    @cached_property
    def places(self) -> Places:
        return Places(self.clock, self.timelines)

    def row_finder(self, setting: str) -> RowFinder:
        """For the dates that the user gives in this setting."""
        return RowFinder(self.clock, self.timelines, self.timeline_of[self.series], setting)

    @property
    def words(self) -> dict[str, bool]:
        """The columns of words, each with whether it is one of events."""
        return {column: NO_EVENT in self.labels[column][:1] for column in sorted(self.labels)}

    @property
    def source_columns(self) -> list[str]:
        """(N,), as read: the heading of each variable's column, also where wide columns are series of their own."""
        return self.columns if self.id_columns else self.names

    @cached_property
    def parts(self) -> list[Part]:
        """(N,): each variable's id and column. Unlike its name, they stay the same when a column is added."""
        return [(self.ids[series], column) for series, column in zip(self.series, self.columns, strict=True)]

    @cached_property
    def spans(self) -> np.ndarray:
        """(N, 2): the rows [start, stop) that the source has for each variable. The others are only padding.

        With roles, a stop lies beyond T if the source has rows after the newest target.
        """
        if self.source_rows is not None:
            return self.source_rows
        return np.tile([0, self.rows], (len(self.names), 1))

    def in_spans(self) -> np.ndarray:
        """(N, T): the cells that the source has a row for."""
        rows = np.arange(self.rows)
        return (rows >= self.spans[:, :1]) & (rows < self.spans[:, 1:])

    @cached_property
    def ticks(self) -> np.ndarray:
        """(timelines, T + H): see `ticks_of`. Do not write to it: it may be the timelines' own memory."""
        rows = [ticks_of(timeline) for timeline in self.timelines]
        block = rows[0].base
        # As read, the timelines are the rows of one array, which is as large as the values.
        if isinstance(block, np.ndarray) and block.ndim == 1 and block.nbytes == len(rows) * rows[0].nbytes:
            stacked = block.view("int64").reshape(len(rows), -1)
            if all(row.ctypes.data == place.ctypes.data for row, place in zip(rows, stacked, strict=True)):
                return stacked
        return np.stack(rows)

    def ticks_at(self, variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The ticks of these rows, each on its variable's timeline. The two arrays broadcast."""
        return self.ticks[self.timeline_of[self.series[variables]], rows]

    @cached_property
    def excluded(self) -> np.ndarray | None:
        """(N, T): the cells that `exclude` has left without a value, if there are any."""
        if self.hidden is None:
            return None
        excluded = self.hidden == np.uint8(Reason.EXCLUDED)
        return excluded if excluded.any() else None

    def hide(self, cells: np.ndarray | tuple[np.ndarray, np.ndarray], reason: Reason | np.ndarray) -> "Panel":
        """The panel without the values of these cells: an (N, T) mask, or variables and rows."""
        if not self.values[cells].size:
            return self
        values = self.values.copy()
        values[cells] = np.nan
        hidden = np.zeros(values.shape, np.uint8) if self.hidden is None else self.hidden.copy()
        hidden[cells] = reason
        return replace(self, values=values, hidden=hidden)

    def outside(self, chosen: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
        """(N, T): the cells of the chosen variables that lie beyond a range. None is an open end. Words have none."""
        is_numeric = chosen & ~pd.Index(self.source_columns).isin(list(self.labels))
        lowest, highest = np.array([low, high], float)
        return ((self.values < lowest) | (self.values > highest)) & is_numeric[:, None]

    def with_notices(self, *notices: Notice) -> "Panel":
        return replace(self, notices=(*self.notices, *notices))

    def select(self, variables: np.ndarray | Sequence[int], series_of: np.ndarray | None = None) -> "Panel":
        """These variables in this order, with the series that they belong to. The rows stay as they are.

        `series_of` numbers their series from 0, for a panel that is to have several copies of one.
        """
        variables = np.asarray(variables, int)
        if series_of is None:
            series_of, _ = pd.factorize(self.series[variables])
        series = self.series[variables[np.unique(series_of, return_index=True)[1]]]
        timeline_of, timelines = pd.factorize(self.timeline_of[series])
        return replace(
            self,
            names=[self.names[variable] for variable in variables],
            values=self.values[variables],
            is_target=self.is_target[variables],
            series=series_of,
            columns=[self.columns[variable] for variable in variables],
            ids=[self.ids[position] for position in series],
            timelines=[self.timelines[position] for position in timelines],
            timeline_of=timeline_of,
            offsets=self.offsets[variables],
            known=[replace(column, values=column.values[series]) for column in self.known],
            static=[replace(column, values=column.values[series]) for column in self.static],
            holidays=[replace(column, values=column.values[timelines]) for column in self.holidays],
            hidden=None if self.hidden is None else self.hidden[variables],
            keys=self.keys.reindex(series).reset_index(drop=True),
            source_rows=None if self.source_rows is None else self.source_rows[variables],
        )

    @cached_property
    def first(self) -> np.ndarray:
        """(N,): each variable's first value that is not zero, or T. Zeros before a launch are not history."""
        launched = (self.values > 0) | (self.values < 0)
        return np.where(launched.any(1), launched.argmax(1), self.rows)

    @cached_property
    def last(self) -> np.ndarray:
        """(N,): each variable's last observed row, or -1."""
        observed = np.isfinite(self.values)
        return np.where(observed.any(1), self.rows - 1 - observed[:, ::-1].argmax(1), -1)

    @cached_property
    def silence(self) -> np.ndarray:
        """(N,): how many rows have gone by since each variable's last value. Excluded rows do not count."""
        silence = self.rows - 1 - self.last
        if self.excluded is None:
            return silence
        return silence - (self.excluded & (np.arange(self.rows) > self.last[:, None])).sum(1)

    def by_unique_id(self) -> dict[str, int]:
        """The variable that each `unique_id` of a forecast can mean: a variable's name, or a target's series."""
        by_series = {self.ids[self.series[i]]: i for i in np.flatnonzero(self.is_target).tolist()}
        return by_series | {name: i for i, name in enumerate(self.names)}

    def joined_timelines(self) -> pd.Index:
        """The timelines end to end, so that one lookup serves them all."""
        return self.timelines[0].append(self.timelines[1:])

    def timeline(self, variable: int) -> pd.Index:
        return self.timelines[self.timeline_of[self.series[variable]]]

    def column(self, name: str) -> np.ndarray:
        """(S,): each series' variable of this column, or -1."""
        own = np.flatnonzero(np.array(self.columns, object) == name)
        by_series = np.full(len(self.ids), -1)
        by_series[self.series[own]] = own
        return by_series

    def at(self, variables: np.ndarray, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The values at rows (B, ...) as they were known at origins (B,): NaN from there on, and before a launch."""
        shape = (-1,) + (1,) * (rows.ndim - 1)
        first = self.first[variables]
        # A variable that has only ever been zero keeps its zeros.
        first = np.where(first < origins, first, 0).reshape(shape)
        cells = self.values[variables.reshape(shape), rows.clip(0, self.rows - 1)]
        cells[(rows < first) | (rows >= np.minimum(origins, self.rows).reshape(shape))] = np.nan
        return cells

    def history(self, windows: WindowSet, length: int) -> np.ndarray:
        """(B, length): the rows before each origin."""
        return self.at(windows.variables, windows.origins[:, None] + np.arange(-length, 0), windows.origins)

    def actual(self, windows: WindowSet) -> np.ndarray:
        """(B, H): what happened."""
        rows = windows.origins[:, None] + np.arange(self.horizon)
        return self.at(windows.variables, rows, np.full(windows.size, self.rows))

    def training_windows(self, most: int) -> WindowSet:
        """Up to `most` windows of the targets, spread evenly, that have a history and a fully observed horizon."""
        targets = np.flatnonzero(self.is_target)
        origins = max(self.rows - self.horizon, 0)
        count = len(targets) * origins
        places = np.random.default_rng(0).choice(count, min(most, count), replace=False)
        windows = WindowSet(targets[places % len(targets)], 1 + places // len(targets))
        has_history = self.first[windows.variables] < windows.origins
        return windows.take(has_history & ~np.isnan(self.actual(windows)).any(1))

    def gaps(self, windows: WindowSet) -> np.ndarray:
        """(B,): how many rows before each origin are missing, back to the last observed value."""
        gaps = np.zeros(windows.size, int)
        blank = np.flatnonzero(np.isnan(self.values[windows.variables, windows.origins - 1]))
        variables, places = np.unique(windows.variables[blank], return_inverse=True)
        rows = np.arange(self.rows, dtype=np.int32)
        latest = np.maximum.accumulate(np.where(np.isnan(self.values[variables]), -1, rows), 1)
        gaps[blank] = windows.origins[blank] - 1 - latest[places, windows.origins[blank] - 1]
        return gaps

    def resumed(self, windows: WindowSet) -> WindowSet:
        """The windows moved back over a long gap by whole seasons, to where there are values to go by."""
        back = self.gaps(windows) // self.season * self.season
        return WindowSet(windows.variables, np.maximum(windows.origins - back, 1))

    def until(self, cutoff: int, with_plan: bool = False) -> "Panel":
        """The panel as it stood before this row. `with_plan` keeps the known inputs over the horizon."""

        def cut(column: Input) -> Input:
            values = column.values[:, : cutoff + self.horizon].copy()
            if not with_plan:
                values[:, cutoff:] = np.nan
            return replace(column, values=values)

        return replace(
            self,
            values=self.values[:, :cutoff],
            hidden=None if self.hidden is None else self.hidden[:, :cutoff],
            timelines=[clock[: cutoff + self.horizon] for clock in self.timelines],
            known=list(map(cut, self.known)),
            holidays=[replace(one, values=one.values[:, : cutoff + self.horizon]) for one in self.holidays],
        )

    def shortened(self, horizon: int) -> "Panel":
        """The panel at a shorter horizon."""
        stop = self.rows + horizon
        known, holidays = (
            [replace(one, values=one.values[:, :stop]) for one in role]
            for role in (self.known, self.holidays)
        )
        clocks = [clock[:stop] for clock in self.timelines]
        return replace(self, horizon=horizon, timelines=clocks, known=known, holidays=holidays)

    def latest(self, variables: np.ndarray) -> WindowSet:
        """The windows that start after the newest row."""
        return WindowSet(variables, np.full(len(variables), self.rows))

    def label(self, row: int) -> str | int:
        """A row's `ds` as JSON holds it; the latest, if the series have clocks of their own."""
        moment = max(clock[row] for clock in self.timelines)
        return moment.isoformat() if isinstance(moment, pd.Timestamp) else int(moment)

    def fingerprint(self) -> str:
        """A hash of all that a fit can read. A series with no value yet does not count."""
        live = np.flatnonzero(self.last >= 0)
        series = np.unique(self.series[live])
        digest = hashlib.sha256()

        def add(cells: np.ndarray) -> None:
            for part in np.array_split(cells, cells.size // 2**20 + 1):
                digest.update(np.nan_to_num(part, nan=-1.25e30).tobytes())

        add(self.values[live])
        described: list[object] = [[self.names[i] for i in live], self.is_target[live].tolist()]
        columns = [(one, one.values[series]) for one in (*self.known, *self.static)]
        for column, values in [*columns, *((one, one.values) for one in self.holidays)]:
            labels = column.labels_in(values)
            add(column.coded(values, labels))
            described.append([column.name, labels])
        ends = [str(self.timelines[clock][self.rows - 1]) for clock in self.timeline_of[series][:1000]]
        return fingerprint(
            digest.hexdigest(), described, ends, self.season, self.clock.frequency, self.shared_clock
        )
