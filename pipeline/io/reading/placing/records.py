"""Rows of values that belong to a series and a time."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pipeline.io.reading.sheet import Sheet


@dataclass(frozen=True)
class Records:
    """`values` is (rows, columns). `ticks` are microseconds since 1970, or step numbers if undated."""

    sheet: Sheet
    rows: np.ndarray
    series: np.ndarray
    ticks: np.ndarray
    values: np.ndarray
    inputs: dict[int, str] = field(default_factory=dict)
    """The columns that are inputs, with how their rows combine: `mean` for numbers, `last` for categories,
    and `max` for events."""
    amounts: tuple[int, ...] = ()
    """The columns that are no inputs and may be amounts, since their names are not those of levels."""

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, position: int | np.integer) -> str:
        return self.sheet.place(int(self.rows[position]))

    def take(self, picks: np.ndarray) -> "Records":
        return replace(
            self,
            rows=self.rows[picks],
            series=self.series[picks],
            ticks=self.ticks[picks],
            values=self.values[picks],
        )

    def in_order(self) -> "Records":
        """Sorted by series and time. Rows that tie keep the order of the file."""
        moves = np.diff(self.series)
        if ((moves > 0) | ((moves == 0) & (np.diff(self.ticks) >= 0))).all():
            return self
        return self.take(np.lexsort((self.ticks, self.series)))

    def firsts(self) -> np.ndarray:
        """In sorted records, marks each row whose series or time differs from the row before."""
        return np.r_[True, (np.diff(self.series) != 0) | (np.diff(self.ticks) != 0)]

    def gaps(self) -> np.ndarray:
        """In sorted records, the time from each row to the next, and 0 from one series to the next."""
        return np.where(np.diff(self.series) == 0, np.diff(self.ticks), 0)

    def bounds(self) -> np.ndarray:
        """In sorted records, the row at which each series starts, and the end."""
        return np.r_[0, np.flatnonzero(np.diff(self.series)) + 1, len(self)]

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' first and last tick. The first is the greater for a series with no rows."""
        if not self.series.any():
            return self.ticks.min(keepdims=True), self.ticks.max(keepdims=True)
        return spans_of(self.series, self.ticks)

    def steps_spanned(self) -> int:
        """The steps from each series' first row to its last, added up."""
        starts, ends = self.spans()
        return int((ends - starts + 1)[starts <= ends].sum())

    def measures(self) -> list[int]:
        """The columns that are no inputs."""
        return [column for column in range(self.values.shape[1]) if column not in self.inputs]

    def measured(self) -> np.ndarray:
        """Marks the rows that have a value beside their inputs."""
        marks = np.zeros(len(self), bool)
        for column in self.measures():
            marks |= ~np.isnan(self.values[:, column])
        return marks

    def combined(self, how: str) -> "Records":
        """Sorted records with one row for each series and time. Missing values take no part.

        Rows that are counted hold ones, so a count is their sum.
        """
        firsts = self.firsts()
        if firsts.all():
            return self
        groups = pd.DataFrame(self.values, copy=False).groupby(np.cumsum(firsts), sort=False)
        values = (groups.sum(min_count=1) if how in ("sum", "count") else groups.agg(how)).to_numpy(copy=True)
        if how not in ("first", "last"):
            for column, rule in self.inputs.items():
                values[:, column] = groups[column].agg(rule)
        return replace(self.take(firsts), values=values)


def spans_of(series: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest tick of each series."""
    count = series.max() + 1
    starts = np.full(count, ticks.max() + 1)
    ends = np.full(count, ticks.min() - 1)
    np.minimum.at(starts, series, ticks)
    np.maximum.at(ends, series, ticks)
    return starts, ends
