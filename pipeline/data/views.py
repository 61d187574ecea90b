"""A panel's variables as the table that a network reads: side by side, or end to end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel, WindowSet
from pipeline.data.table import Table


@dataclass(frozen=True)
class View:
    """A table, and where its cells lie in the panel."""

    table: Table
    variables: np.ndarray
    """By the table's names: the panel's variable, or -1 for one that the panel lacks."""
    shifts: np.ndarray
    """By the table's names: what to add to a row of the table to get the row of the panel."""

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The variable and the panel's row of each cell. Both broadcast against the table's values."""
        rows = np.arange(len(self.table.values))[:, None]
        stretches = len(self.table.bounds) - 1
        shifts = np.repeat(self.shifts[:stretches], np.diff(self.table.bounds))
        return self.table.expand(self.variables), rows + shifts[:, None]

    def windows(self, panel: Panel, origins: np.ndarray) -> WindowSet:
        """The panel's windows at these rows of the table: each target at the first origin, then at the next."""
        return self.windows_by_origin(panel, origins)[0]

    def windows_by_origin(self, panel: Panel, origins: np.ndarray) -> tuple[WindowSet, np.ndarray]:
        """Likewise, with each window's position among the origins."""
        names = self.table.part_of(origins)[:, None] + np.arange(self.table.values.shape[1])
        place, column = np.nonzero(panel.is_target[self.variables[names]])
        names = names[place, column]
        return WindowSet(self.variables[names], origins[place] + self.shifts[names]), place


def side_by_side(panel: Panel, names: list[str], start: int, stop: int) -> View:
    """These variables over the rows [start, stop), which may reach into the horizon."""
    variables = pd.Index(panel.names).get_indexer(names)
    values = _launched(panel, variables[None], np.arange(start, stop)[:, None], panel.rows)
    times = pd.DatetimeIndex(panel.timelines[0][start:stop]) if panel.frequency else None
    table = Table("aligned", names, values, np.array([0, stop - start]), times, panel.frequency)
    return View(table, variables, np.full(len(names), start))


def end_to_end(
    panel: Panel, variables: np.ndarray, starts: np.ndarray, ends: np.ndarray, ahead: int = 0
) -> View:
    """A stretch for each of the variables: its rows [start, end), and then `ahead` blank ones."""
    lengths = ends + ahead - starts
    bounds = np.r_[0, lengths.cumsum()]
    shifts, owner = starts - bounds[:-1], np.repeat(np.arange(len(variables)), lengths)
    rows = np.arange(bounds[-1]) + shifts[owner]
    values, times = _launched(panel, variables[owner], rows, ends[owner]), None
    if panel.frequency:
        clocks = pd.DatetimeIndex(panel.timelines[0].append(panel.timelines[1:]))
        times = clocks[panel.timeline_of[panel.series[variables]][owner] * len(panel.timelines[0]) + rows]
    names = [panel.names[i] for i in variables]
    return View(
        Table("independent", names, values[:, None], bounds, times, panel.frequency), variables, shifts
    )


def _launched(panel: Panel, variables: np.ndarray, rows: np.ndarray, end: np.ndarray | int) -> np.ndarray:
    values = panel.values[variables, rows.clip(0, panel.rows - 1)]
    values[(variables < 0) | (rows < panel.first[variables]) | (rows >= end)] = np.nan
    return values
