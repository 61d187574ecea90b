"""A newest row that is far too low or too high across the series, as a day that is half loaded is.

The series are divided by their means and averaged into one index. A row's deviation is the logarithm of its index
over the usual index of that weekday, hour or month.
"""

import warnings
from collections.abc import Collection

import numpy as np

from pipeline.data.panel import Panel
from pipeline.data.timelines import values_at, variables_of
from pipeline.validation.delivery.expected import (
    CYCLES,
    Expected,
    a_year_earlier,
    robust_deviation,
    usual_value,
    usual_values,
)
from pipeline.validation.newest_rows import end_of, past_ticks

_LEAST_DEVIATION = {-1: np.log(1 / 0.7), 1: np.log(1.7)}
"""By direction. Less than this is never a fault, however steady the series are."""
_STANDARD_DEVIATIONS = 4
_RARE = 0.975
"""A deviation must also exceed this quantile of the earlier ones, which covers series that often dip or surge."""
_LEAST_ROWS = 20
_LEAST_AGREEING = 0.75
_MOST_CELLS = 10_000_000
_FLOOR = 0.02
"""In mean levels. It keeps the logarithm of a zero finite."""
_CLOSED = 0.1
"""Below this many mean levels, the series are usually closed."""


def window_rows(panel: Panel, lag: int) -> int:
    """How far back the check looks: a year and a few cycles, if memory allows."""
    wanted = max(int(panel.clock.steps_per_year) + (CYCLES + 2) * lag, 120)
    return min(wanted, max(_MOST_CELLS // max(int(panel.is_target.sum()), 1), (CYCLES + 4) * lag, 60))


class Levels:
    """The index of a delivery. Rows are positions in `ticks`."""

    def __init__(self, now: Panel, before: Panel, expected: Expected, aside: Collection[int]) -> None:
        """`aside` has the ticks that were set aside earlier, which say nothing of what is usual."""
        self.now = now
        self.expected = expected
        self.lag = expected.lag(now)
        self.ticks = past_ticks(now)[-window_rows(now, self.lag) :]
        targets = np.flatnonzero(now.is_target)
        values = values_at(now, targets, self.ticks)
        old = values_at(before, variables_of(before, now.parts)[targets], self.ticks)
        observed = np.isfinite(values)
        is_changed = observed & ~np.isclose(values, old, rtol=0.2, atol=0)
        is_recent = np.arange(len(self.ticks)) >= self.ticks.searchsorted(end_of(before)) - max(
            self.lag, CYCLES
        )
        self.is_new = (is_changed.sum(0) > observed.sum(0) / 2) & is_recent
        self.is_new |= (self.ticks > end_of(before)) | np.isin(self.ticks, list(aside))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the mean of no values
            means = np.nanmean(old, axis=1)
            # A ratio means nothing for a series that changes its sign, such as a temperature.
            chosen = (means > 0) & ~(old < 0).any(1)
            self.variables = targets[chosen]
            self.means = means[chosen]
            self.relative = values[chosen] / self.means[:, None]
            self.index = np.nanmean(self.relative.clip(min=0), axis=0)
        self.accepted = np.where(self.is_new, np.nan, self.index)
        self.deviations = _log_ratio(self.index, usual_values(self.accepted, self.lag))

    def accept(self, row: int) -> None:
        self.accepted[row] = self.index[row]

    def ratio(self, row: int) -> float:
        """The row's index over its usual one."""
        return float(self.index[row] / usual_value(self.accepted, row, self.lag))

    def direction(self, row: int) -> int:
        """-1 or 1 if the row is far below or above everything that could be expected of it; else 0."""
        deviation = float(_log_ratio(self.index[row], usual_value(self.accepted, row, self.lag)))
        direction = 1 if deviation > 0 else -1
        if not abs(deviation) > _LEAST_DEVIATION[direction]:
            return 0
        earlier = self.deviations[:row][np.isfinite(self.deviations[:row] + self.accepted[:row])]
        if len(earlier) < _LEAST_ROWS:
            return 0
        limit = max(
            _LEAST_DEVIATION[direction],
            _STANDARD_DEVIATIONS * robust_deviation(earlier),
            np.quantile(direction * earlier, _RARE),
        )
        # The last accepted row may have begun a new level, which the median has yet to follow.
        is_far = min(direction * deviation, direction * (deviation - earlier[-1])) > limit
        is_fault = (
            is_far
            and self._most_series_agree(row, direction)
            and not direction * self._deviation_from_forecast(row) <= _LEAST_DEVIATION[direction]
            and not self.has_cause(row, deviation)
        )
        return direction if is_fault else 0

    def has_cause(self, row: int, deviation: float) -> bool:
        """Whether it is a holiday, or rows like it deviated at least half as far: a year ago, or under its inputs."""
        if self.expected.is_holiday(self.now, self.ticks[row]):
            return True
        likeness = self.deviations[:row] / deviation
        if (likeness[a_year_earlier(self.now, self.ticks, row)] > 0.5).any():
            return True
        for cells in self.expected.known_inputs(self.now, self.variables, self.ticks[: row + 1]):
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the median of no values
                typical = np.nanmedian(cells, axis=0)
                earlier = typical[:-1]
                today = typical[-1]
                low = np.nanmin(earlier)
                high = np.nanmax(earlier)
                is_unprecedented = max(low - today, today - high) > (high - low) / 2
                if is_unprecedented or np.nanmedian(likeness[earlier == today]) > 0.5:
                    return True
        return False

    def _most_series_agree(self, row: int, direction: int) -> bool:
        """One series must not take the others' rows with it."""
        earlier = np.arange(row % self.lag, row, self.lag)
        earlier = earlier[np.isfinite(self.accepted[earlier])][-CYCLES:]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the median of no values
            usual = np.nanmedian(self.relative[:, earlier], axis=1)
        shifts = direction * _log_ratio(self.relative[:, row].clip(min=0), usual)
        shifts = shifts[np.isfinite(shifts)]
        return bool(len(shifts)) and (shifts > _LEAST_DEVIATION[direction] / 2).mean() >= _LEAST_AGREEING

    def _deviation_from_forecast(self, row: int) -> float:
        """NaN if none was issued."""
        issued = self.expected.forecast_for(self.now, self.variables, self.ticks[row])
        forecast = issued["forecast"].to_numpy() / self.means
        actual = self.relative[:, row]
        both = np.isfinite(forecast + actual)
        if not both.any():
            return np.nan
        return float(
            np.log((max(actual[both].mean(), 0) + _FLOOR) / (max(forecast[both].mean(), 0) + _FLOOR))
        )


def _log_ratio(actual: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    return np.log((actual + _FLOOR) / (np.where(usual >= _CLOSED, usual, np.nan) + _FLOOR))
