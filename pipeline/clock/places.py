"""Where rows lie in the day, the week, the month and the year, by the local wall clock."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.clock.clock import WEEK, Clock

FIRST_MONDAY = pd.Timestamp("1970-01-05")


class Places:
    """Each property has a row for each of G timelines of T times, (G, T); or is (T,), for a lone timeline."""

    def __init__(self, clock: Clock, timelines: pd.Index | Sequence[pd.Index]) -> None:
        self.clock = clock
        if isinstance(timelines, pd.Index):
            self._shape: tuple[int, ...] = (len(timelines),)
            self._times = pd.DatetimeIndex(timelines)
        else:
            self._shape = (len(timelines), len(timelines[0]))
            self._times = pd.DatetimeIndex(timelines[0].append(list(timelines[1:])))
        self._wall = self._times.tz_localize(None).as_unit("us")

    def field(self, name: str) -> np.ndarray:
        """An attribute of a pandas timestamp, such as `hour`, `day_of_week` or `days_in_month`."""
        return self._shaped(getattr(self._wall, name))

    @property
    def wall(self) -> np.ndarray:
        """Microseconds since 1970."""
        return self._shaped(self._wall.asi8)

    @cached_property
    def dates(self) -> np.ndarray:
        return self._shaped(self._wall.to_numpy().astype("datetime64[D]"))

    @property
    def second_of_day(self) -> np.ndarray:
        return self._shaped((self._wall - self._wall.normalize()).total_seconds())

    @property
    def second_of_week(self) -> np.ndarray:
        return self.second_of_day + 86_400 * self.field("day_of_week")

    @property
    def day_of_common_year(self) -> np.ndarray:
        """From 0 to 364, so that a date has one number in every year. 29 February goes with the 28th."""
        days = self.field("day_of_year") - 1
        return days - (self.field("is_leap_year") & (days >= 59))

    @property
    def utc_offset(self) -> np.ndarray:
        """By how many seconds the wall clock is ahead of UTC, for times with a zone."""
        return self._shaped((self._wall - self._times.tz_convert(None)).total_seconds())

    def in_cycle(self, period: int) -> np.ndarray:
        """Each row's place in a cycle of `period` steps, by its time and not by its position."""
        clock = self.clock
        if not clock.is_always_open:
            numbers = clock.opening.number(self._wall.asi8, clock.microseconds)
        elif clock.is_uneven:
            numbers = (self._wall.asi8 - origin_of_uneven_steps(clock)) // clock.microseconds
        elif clock.months:
            numbers = (self._wall.year * 12 + self._wall.month) // clock.months
        elif clock.length == WEEK and period == 52:
            numbers = np.minimum((self._wall.day_of_year - 1) // 7, 51)
        else:
            numbers = (self._wall - FIRST_MONDAY) // clock.length
        return self._shaped(numbers).astype(np.int64) % period

    def _shaped(self, values: pd.Index | np.ndarray) -> np.ndarray:
        return np.asarray(values).reshape(self._shape)


def origin_of_uneven_steps(clock: Clock) -> int:
    """The time, in microseconds, from which whole average steps number them.

    It lies half a step before one of them, since none strays that far from its average place.
    """
    first = clock.following(pd.Timestamp("2001-01-01"), 1)
    return int(first.asi8[0]) - clock.microseconds // 2
