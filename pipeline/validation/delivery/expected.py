"""What the new values are compared with, and the causes that make an unusual one no fault."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.clock.calendar import DAY, step_of
from pipeline.clock.holidays import holidays_of
from pipeline.clock.steps import week_of
from pipeline.validation.delivery.series import SeriesView, ticks_of

CYCLES = 4
"""The usual value of a row is the median of the same weekday, hour or month in this many earlier cycles."""
_MICROSECONDS_A_DAY = 86_400 * 10**6


@dataclass(frozen=True)
class Expected:
    """All that the check knows besides the two tables."""

    inputs: Sequence[str] = ()
    known: Sequence[str] = ()
    targets: Sequence[str] = ()
    season: int = 1
    horizon: int = 1
    regions: Sequence[str] = ()
    """Whose public holidays the series follow."""
    issued: pd.DataFrame | None = None
    """The last forecast: `unique_id`, `ds`, `forecast`, `lo_95` and `hi_95`, with one row for each id and step."""
    columns_are_ruled: bool = False
    """Whether the user's own rule for columns decides what a series that is gone means."""

    def lag(self, view: SeriesView) -> int:
        """The longest cycle of which the table has enough for a median. A year of weeks says less than last month."""
        cycles = (week_of(view.table.frequency), self.season if self.season != 52 else None)
        return next((lag for lag in cycles if lag and view.newest >= (CYCLES + 2) * lag), 1)

    def forecast_for(self, view: SeriesView, positions: np.ndarray, tick: int) -> pd.DataFrame:
        """A row for each series, with NaN where none was issued."""
        columns = ["forecast", "lo_95", "hi_95"]
        if self.issued is None:
            return pd.DataFrame(np.nan, range(len(positions)), columns)
        rows = self.issued[ticks_of(pd.Index(self.issued["ds"])) == tick]
        rows = rows.set_index(rows["unique_id"].astype(str))
        names = ((view.table.names[position], view.keys[position][0]) for position in positions)
        return rows[columns].reindex([name if name in rows.index else series for name, series in names])

    def is_holiday(self, view: SeriesView, tick: int) -> bool:
        """Whether a public holiday falls on the row, or on the day before or after. Nearly every month has one."""
        frequency = view.table.frequency
        if not self.regions or frequency is None or step_of(frequency) > 7 * DAY:
            return False
        start = view.times(np.array([tick]))[0].tz_localize(None).normalize()
        last_day = start + (7 * DAY if step_of(frequency) == 7 * DAY else DAY)
        years = range(start.year - 1, start.year + 2)
        return any(len(holidays_of(region, years)[start - DAY : last_day]) for region in self.regions)

    def known_inputs(self, view: SeriesView, positions: np.ndarray, ticks: np.ndarray) -> list[np.ndarray]:
        """For each known column, the values that these series have at these ticks: (series, ticks)."""
        ids = dict.fromkeys(view.keys[position][0] for position in positions)
        return [view.matrix([(series, column) for series in ids], ticks) for column in self.known]


def a_year_earlier(view: SeriesView, ticks: np.ndarray, row: int) -> np.ndarray:
    """The rows of the same date a year ago, and of the same weekday 52 or 53 weeks ago."""
    if view.table.frequency is None:
        return np.zeros(0, int)
    step = step_of(view.table.frequency) / DAY
    days_before = (ticks[row] - ticks[:row]) / _MICROSECONDS_A_DAY
    distances = np.abs(days_before[:, None] - np.array([364, 365, 366, 371]))
    return np.flatnonzero((distances <= step / 2).any(1))


def usual_values(values: np.ndarray, lag: int) -> np.ndarray:
    """For each row of one series, the median of its phase in the cycles before it. NaN with fewer than two."""
    earlier = pd.Series(values).shift([lag * cycle for cycle in range(1, CYCLES + 1)])
    return earlier.median(axis=1).where(earlier.count(axis=1) >= 2).to_numpy()


def usual_value(values: np.ndarray, row: int, lag: int) -> float:
    """The same for one row, from the last cycles that have a value."""
    earlier = values[row % lag : row : lag]
    earlier = earlier[np.isfinite(earlier)][-CYCLES:]
    return float(np.median(earlier)) if len(earlier) else np.nan


def robust_deviation(errors: np.ndarray) -> float:
    """The standard deviation that the median absolute error implies, if the errors are normal."""
    return 1.4826 * float(np.median(np.abs(errors)))
