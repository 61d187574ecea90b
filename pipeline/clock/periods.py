"""The weeks, months or other periods that a clock's steps fall in."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock.calendar import DAY, step_of
from pipeline.clock.fiscal import FiscalCalendar
from pipeline.clock.steps import extend, offset_of
from pipeline.config.sums import Period
from pipeline.errors import UserError

_ALIASES = {"week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}
_LONGEST_DAYS = {"week": 7, "month": 31, "quarter": 92, "year": 366}
_IN_A_YEAR = {"month": 12, "quarter": 4, "year": 1}


class Periods(NamedTuple):
    """P periods, each with the rows from its start to its stop."""

    starts: np.ndarray
    stops: np.ndarray
    keys: np.ndarray
    """Numbers that are the same for a period on every clock."""
    is_whole: np.ndarray
    """Whether it ends within the clock."""


def periods_of(
    clock: pd.Index, frequency: str | None, every: Period | int | None, origin: int, since: int
) -> Periods:
    """The periods that have a row from `since` on. Those of a number of steps are counted from the row `origin`."""
    if isinstance(every, str):
        numbers = _calendar_periods(clock, frequency, every)
    else:
        numbers = (np.arange(len(clock) + 1) - origin) // (every or 1)
    starts = np.r_[0, np.flatnonzero(np.diff(numbers[:-1])) + 1]
    stops = np.r_[starts[1:], len(clock)]
    starts, stops = starts[stops > since], stops[stops > since]
    ticks = clock.as_unit("us").asi8 if isinstance(clock, pd.DatetimeIndex) else clock.to_numpy("int64")
    keys = numbers[starts] if isinstance(every, str) else ticks[starts]
    return Periods(starts, stops, keys, numbers[stops] != numbers[starts])


def _calendar_periods(clock: pd.Index, frequency: str | None, every: Period) -> np.ndarray:
    """A number for each row's period by the local calendar, and one more for the step that follows the last."""
    if frequency is None or not isinstance(clock, pd.DatetimeIndex):
        raise UserError(f"every: the data has no dates, and so no {every}s. Give a number of steps.")
    local, calendar = clock.append(extend(clock[-1], frequency, 1)).tz_localize(None), offset_of(frequency)
    if isinstance(calendar, FiscalCalendar):
        return _fiscal_periods(local, calendar, every)
    if step_of(frequency) > (_LONGEST_DAYS[every] + 1) * DAY:
        raise UserError(f"every: a step of the data ({frequency}) is longer than a {every}.")
    return local.to_period(_ALIASES[every]).asi8


def _fiscal_periods(times: pd.DatetimeIndex, calendar: FiscalCalendar, every: Period) -> np.ndarray:
    """Fiscal quarters and years, each numbered by its last day."""
    if every == "week" or calendar.periods % _IN_A_YEAR[every]:
        raise UserError(
            f"every: the periods of {calendar.pattern} make no whole {every}. Give year or a number of steps."
        )
    days, length = (
        times.to_numpy().astype("datetime64[D]").astype("int64"),
        calendar.periods // _IN_A_YEAR[every],
    )
    ends = calendar.period_ends(int(days.min()), int(days.max()))[length - 1 :: length]
    return ends[ends.searchsorted(days)]
