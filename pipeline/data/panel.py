"""Series x time x columns, each column with a role: what every predictor reads.

Axes: S series, N variables (a measured column of one series), T rows up to the newest observed target, H horizon,
B windows. All series end in the same row, so that an origin is one number: the row of a window's first step.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.files import fingerprint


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
    """Variables stand in the order of their series and column, whatever the order of the source."""

    names: list[str]
    """(N,): as a table names them."""
    values: np.ndarray
    """(N, T), NaN where nothing was observed."""
    is_target: np.ndarray
    """(N,). The other variables are past inputs."""
    series: np.ndarray
    """(N,): positions in `ids`."""
    columns: list[str]
    """(N,): each variable's column."""
    ids: list[str]
    horizon: int
    season: int
    frequency: str | None
    timelines: list[pd.Index]
    """Each has the `ds` of T + H rows. Series of one period and one region share a clock."""
    timeline_of: np.ndarray
    """(S,): positions in `timelines`."""
    shared_clock: bool
    """Whether a row is the same date in every series. If not, each series ends at its own newest value."""
    offsets: np.ndarray
    """(N,): what has been added to a counter's latest values, to undo its restarts."""
    known: list[Input] = field(default_factory=list)
    static: list[Input] = field(default_factory=list)
    holidays: list[Input] = field(default_factory=list)
    excluded: np.ndarray | None = None
    """(N, T): the cells that `exclude` has left without a value."""

    @property
    def rows(self) -> int:
        return self.values.shape[1]

    @cached_property
    def first(self) -> np.ndarray:
        """(N,): each variable's first value that is not zero, or T. Zeros before a launch are not history."""
        launched = (self.values > 0) | (self.values < 0)
        return np.where(launched.any(1), launched.argmax(1), self.rows)

    @cached_property
    def last(self) -> np.ndarray:
        """(N,): each variable's last observed row, or -1."""
        observed = ~np.isnan(self.values)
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

    def timeline(self, variable: int) -> pd.Index:
        return self.timelines[self.timeline_of[self.series[variable]]]

    def column(self, name: str) -> np.ndarray:
        """(S,): each series' variable of this column, or -1."""
        own, by_series = np.flatnonzero(np.array(self.columns, object) == name), np.full(len(self.ids), -1)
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
        targets, origins = np.flatnonzero(self.is_target), max(self.rows - self.horizon, 0)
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
            excluded=None if self.excluded is None else self.excluded[:, :cutoff],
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
            digest.hexdigest(), described, ends, self.season, self.frequency, self.shared_clock
        )
