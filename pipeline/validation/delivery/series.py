"""A table seen as named series on one clock, whichever way it is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.data.extent import named
from pipeline.data.table import Table
from pipeline.errors import listing

Key = tuple[str, str]
"""A series' id, which is empty in a wide table, and its column. Unlike a name, it outlasts a new column."""


def ticks_of(index: pd.Index) -> np.ndarray:
    """Times or step numbers as integers, which compare across tables and fit in JSON."""
    if isinstance(index, pd.DatetimeIndex):
        return index.as_unit("us").asi8
    return index.to_numpy("int64")


@dataclass(frozen=True)
class SeriesView:
    """Positions are those of `table.names`."""

    table: Table
    inputs: Sequence[str] = ()
    target_patterns: Sequence[str] = ()

    @cached_property
    def ticks(self) -> np.ndarray:
        """By row of the table."""
        return ticks_of(self.table.index())

    @cached_property
    def clock(self) -> np.ndarray:
        """Every tick that some series has a row for, in order."""
        return np.unique(self.ticks)

    @cached_property
    def keys(self) -> list[Key]:
        return [self.table.parts.get(name, ("", name)) for name in self.table.names]

    @cached_property
    def position(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @cached_property
    def measured(self) -> np.ndarray:
        """The positions of the targets and the past inputs."""
        return np.flatnonzero(~named(self.table, self.inputs))

    @cached_property
    def targets(self) -> np.ndarray:
        chosen = self.measured[named(self.table, self.target_patterns)[self.measured]]
        return chosen if len(chosen) else self.measured

    @cached_property
    def ends(self) -> np.ndarray:
        """By position: the place on the clock of the last observed value, or -1."""
        last = self.table.last_rows()
        return np.where(last >= 0, self.clock.searchsorted(self.ticks[last]), -1)

    @cached_property
    def newest(self) -> int:
        """The place on the clock of the newest observed target."""
        return int(self.ends[self.targets].max(initial=0))

    @property
    def end(self) -> int:
        """The tick of the newest observed target."""
        return int(self.clock[self.newest])

    @cached_property
    def ends_together(self) -> bool:
        """Whether the series share a present, so that one which ends early has fallen silent."""
        ends = self.ends[self.targets]
        ends = ends[ends >= 0]
        is_grid = self.table.kind == "aligned" and not self.table.parts
        return is_grid or bool(len(ends) and np.bincount(ends).max() > len(ends) / 2)

    def own(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The ticks and the values of one series, on its own regular grid."""
        return self.ticks[self.table.rows_of(position)], self.table.series(position)

    def at(self, position: int | None, ticks: np.ndarray) -> np.ndarray:
        """One series' values at these ticks, with NaN where it has none."""
        if position is None:
            return np.full(len(ticks), np.nan)
        own_ticks, values = self.own(position)
        rows = own_ticks.searchsorted(ticks).clip(max=len(own_ticks) - 1)
        return np.where((own_ticks[rows] == ticks) & np.isfinite(values[rows]), values[rows], np.nan)

    def matrix(self, keys: Sequence[Key], ticks: np.ndarray) -> np.ndarray:
        """(keys, ticks), with NaN for a series that the table lacks."""
        cells = [self.at(self.position.get(key), ticks) for key in keys]
        return np.array(cells).reshape(len(keys), len(ticks))

    def reporting(self) -> np.ndarray:
        """By place on the clock: how many targets have a value."""
        is_target = np.isin(np.arange(len(self.table.names)), self.targets)
        by_row = (np.isfinite(self.table.values) & self.table.expand(is_target)).sum(1)
        return np.bincount(self.clock.searchsorted(self.ticks), by_row, len(self.clock)).astype(int)

    def cells_at(self, positions: np.ndarray | list[int], ticks: np.ndarray | list[int]) -> np.ndarray:
        """A mask, shaped like the table's values, of these series at these ticks."""
        chosen = np.isin(np.arange(len(self.table.names)), positions)
        return self.table.expand(chosen) & np.isin(self.ticks, ticks)[:, None]

    def times(self, ticks: np.ndarray) -> pd.DatetimeIndex:
        assert self.table.times is not None
        times, zone = pd.DatetimeIndex(ticks.astype("datetime64[us]")), self.table.times.tz
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)

    def when(self, tick: int) -> str:
        """A tick as a person reads it."""
        if self.table.times is None:
            return f"step {tick}"
        return f"{self.times(np.array([tick]))[0]:%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def label(self, position: int) -> str:
        """What a user calls the series: its id, unless each id has several measured columns."""
        series, _ = self.keys[position]
        return series if series and self._has_one_column else self.table.names[position]

    def labels(self, positions: Sequence[int] | np.ndarray) -> str:
        return listing(repr(self.label(position)) for position in positions)

    @cached_property
    def _has_one_column(self) -> bool:
        return len({self.keys[position][1] for position in self.measured}) == 1
