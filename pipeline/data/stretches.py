"""Which rows of which variables a network reads, and where its windows lie in them.

Axes: G stretches, C variables in each, R rows of all stretches together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.data import masked
from pipeline.data.blocks import blocks
from pipeline.data.panel import Panel, WindowSet

TRAIN, VALIDATION, TEST, END = range(4)
"""The columns of an array of edges: the first row of each part, and the end of the last."""
PARTS = ("train", "validation", "test")


@dataclass(frozen=True)
class Stretches:
    """Runs of a panel's rows: one that holds all variables side by side, or one for each variable.

    Their rows are numbered through, stretch after stretch, so that short series take little memory beside long
    ones. A window is then a single number, the `position` of its first step.
    """

    variables: np.ndarray
    """(G, C): positions in the panel, or -1 for a variable that it lacks."""
    edges: np.ndarray
    """(G, 4): rows of the panel."""
    together: bool
    """Whether the variables stand side by side, also if there is only one."""
    ahead: int = 0
    """How many blank rows follow each stretch, to be forecast."""
    keeps_leading_zeros: bool = False
    """Whether zeros before a launch count as values, as they do in the papers' protocol."""
    cuts_horizons: bool = False
    """Whether a window may reach beyond its part, with those steps masked. It needs a horizon of rows `ahead`."""

    @classmethod
    def between(
        cls, variables: np.ndarray, starts: np.ndarray, stops: np.ndarray, together: bool, ahead: int = 0
    ) -> Self:
        """These variables over the rows [start, stop) of each stretch, all of which are training rows."""
        edges = np.stack([starts, stops, stops, stops], 1)
        return cls(variables.reshape(len(edges), -1), edges, together, ahead)

    @property
    def width(self) -> int:
        """C."""
        return self.variables.shape[1]

    def names(self, panel: Panel) -> list[str]:
        """Of the G C variables."""
        return [panel.names[variable] for variable in self.variables.ravel()]

    @cached_property
    def bounds(self) -> np.ndarray:
        """(G + 1,): the position of each stretch's first row, and R."""
        lengths = self.edges[:, END] + self.ahead - self.edges[:, TRAIN]
        return np.r_[0, lengths.cumsum()]

    @cached_property
    def owner(self) -> np.ndarray:
        """(R,): the stretch at each position."""
        return np.repeat(np.arange(len(self.edges)), np.diff(self.bounds))

    @cached_property
    def rows(self) -> np.ndarray:
        """(R,): the panel's row at each position."""
        shifts = self.edges[:, TRAIN] - self.bounds[:-1]
        return np.arange(self.bounds[-1]) + shifts[self.owner]

    def position(self, stretches: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of these rows of the panel, each in its stretch."""
        return self.bounds[stretches] + rows - self.edges[stretches, TRAIN]

    def is_before(self, edge: int) -> np.ndarray:
        """(R,): whether each row comes before this edge of its stretch."""
        return self.rows < self.edges[self.owner, edge]

    @cached_property
    def steps_left(self) -> np.ndarray:
        """(R,): how many rows there are from each position to the end of its part."""
        to_edges = self.edges[self.owner, VALIDATION:] - self.rows[:, None]
        return np.where(to_edges > 0, to_edges, to_edges[:, -1:]).min(1)

    def spread(self, by_variable: np.ndarray) -> np.ndarray:
        """One value for each of the G C variables, shaped so that it broadcasts against (R, C)."""
        by_stretch = by_variable.reshape(self.variables.shape)
        return by_stretch if len(by_stretch) == 1 else by_stretch[self.owner]

    def column_blocks(self) -> list[slice]:
        """The C columns in blocks whose values fit in the processor's cache."""
        return blocks(self.width, len(self.rows))

    def values(self, panel: Panel, columns: slice, before: int = END) -> np.ndarray:
        """(columns, R): a copy of the panel's values, with NaN from the edge `before` on."""
        variables = self.spread(self.variables)[:, columns].T
        values = panel.values[variables, self.rows.clip(max=panel.rows - 1)]
        values[:, ~self.is_before(before)] = np.nan
        if not self.keeps_leading_zeros:
            values[(variables < 0) | (self.rows < panel.first[variables])] = np.nan
        return values

    def means(self, cells: np.ndarray) -> np.ndarray:
        """(columns, R) -> (columns, G): the mean in each stretch of what is not NaN."""
        present = ~np.isnan(cells)
        sums = np.add.reduceat(np.where(present, cells, 0), self.bounds[:-1], 1)
        counts = np.add.reduceat(present, self.bounds[:-1], 1, dtype=int)
        return masked.ratio(sums, counts)

    def origins(self, part: int, lookback: int, horizon: int) -> np.ndarray:
        """The position of every window that has enough history, and enough of its horizon in this part."""
        least_steps = 1 if self.cuts_horizons else horizon
        earliest = self.edges[:, TRAIN] + least_history(lookback, self.together)
        firsts = np.maximum(self.edges[:, part], earliest)
        counts = np.maximum(self.edges[:, part + 1] - least_steps + 1 - firsts, 0)
        first_positions = self.position(np.arange(len(firsts)), firsts)
        earlier_windows = counts.cumsum() - counts
        return np.repeat(first_positions - earlier_windows, counts) + np.arange(counts.sum())

    def overlap(self, positions: np.ndarray, horizon: int) -> int:
        """How many consecutive windows share a target: the horizon, unless each stretch has fewer windows."""
        return min(horizon, int(np.bincount(self.owner[positions]).max()))

    def windows(self, panel: Panel, positions: np.ndarray) -> WindowSet:
        """The panel's windows at these positions: each target at the first, then at the next."""
        variables = self.variables[self.owner[positions]].ravel()
        origins = np.repeat(self.rows[positions], self.width)
        return WindowSet(variables, origins).take(panel.is_target[variables])


def least_history(lookback: int, together: bool) -> int:
    """The rows that a window needs before it. A short series of its own is padded with its first value."""
    return lookback if together else min(lookback, 2)
