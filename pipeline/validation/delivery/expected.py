"""What the new values are compared with, and the causes that make an unusual one no fault."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.clock import DAY, WEEK
from pipeline.clock.holidays import holidays_of
from pipeline.data.extent import named
from pipeline.data.panel import Panel, ticks_of
from pipeline.data.timelines import values_at
from pipeline.validation.newest_rows import past_ticks, time_of

CYCLES = 4
"""The usual value of a row is the median of the same weekday, hour or month in this many earlier cycles."""
_MICROSECONDS_A_DAY = 86_400 * 10**6


@dataclass(frozen=True)
class Expected:
    """All that the check knows besides the two panels."""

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

    def is_measured(self, panel: Panel) -> np.ndarray:
        """(N,): the targets and the past inputs."""
        return ~named(panel, self.inputs)

    def with_targets(self, panel: Panel) -> Panel:
        """The panel as read, with `is_target` set. Targets that name nothing stand for all that is measured."""
        is_measured = self.is_measured(panel)
        is_target = is_measured & named(panel, self.targets)
        if not is_target.any():
            is_target = is_measured
        # A new panel would work out its ticks again, which for series of many periods are as large as its values.
        return panel if (is_target == panel.is_target).all() else replace(panel, is_target=is_target)

    def lag(self, panel: Panel) -> int:
        """The longest cycle of which the panel has enough for a median. A year of weeks says less than last month."""
        cycles = (panel.clock.steps_per_week, self.season if self.season != 52 else None)
        rows = len(past_ticks(panel))
        return next((lag for lag in cycles if lag and rows > (CYCLES + 2) * lag), 1)

    def forecast_for(self, panel: Panel, variables: np.ndarray, tick: int) -> pd.DataFrame:
        """A row for each variable, with NaN where none was issued."""
        columns = ["forecast", "lo_95", "hi_95"]
        if self.issued is None:
            return pd.DataFrame(np.nan, range(len(variables)), columns)
        rows = self.issued[ticks_of(pd.Index(self.issued["ds"])) == tick]
        rows = rows.set_index(rows["unique_id"].astype(str))
        names = ((panel.names[variable], panel.parts[variable][0]) for variable in variables)
        return rows[columns].reindex([name if name in rows.index else series for name, series in names])

    def is_holiday(self, panel: Panel, tick: int) -> bool:
        """Whether a public holiday falls on the row, or on the day before or after. Nearly every month has one."""
        if not self.regions or not panel.clock.is_weekly_or_finer:
            return False
        start = time_of(panel, tick).tz_localize(None).normalize()
        last_day = start + (WEEK if panel.clock.length == WEEK else DAY)
        years = range(start.year - 1, start.year + 2)
        return any(len(holidays_of(region, years)[start - DAY : last_day]) for region in self.regions)

    def known_inputs(self, panel: Panel, variables: np.ndarray, ticks: np.ndarray) -> list[np.ndarray]:
        """For each known column, the values that these variables' series have at these ticks: (series, ticks)."""
        series = pd.unique(panel.series[variables])
        return [values_at(panel, panel.column(column)[series], ticks) for column in self.known]


def a_year_earlier(panel: Panel, ticks: np.ndarray, row: int) -> np.ndarray:
    """The rows of the same date a year ago, and of the same weekday 52 or 53 weeks ago."""
    if not panel.clock.is_dated:
        return np.zeros(0, int)
    step = panel.clock.length / DAY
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
