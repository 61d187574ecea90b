"""Rows and stretches of time: the weeks or months that rows fall in, and the rows that a user's dates mean."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock.clock import DAY, MICROSECOND, Clock
from pipeline.clock.fiscal import FiscalCalendar
from pipeline.config.sums import Period
from pipeline.errors import UserError

Moment = str | int
"""A step's number, or ISO 8601. A date with no time stands for its whole day."""

_ALIASES = {"week": "W-SUN", "month": "M", "quarter": "Q", "year": "Y"}
_LONGEST_DAYS = {"week": 7, "month": 31, "quarter": 92, "year": 366}
_IN_A_YEAR = {"month": 12, "quarter": 4, "year": 1}


class Periods(NamedTuple):
    """P periods, each with the rows from its start to its stop."""

    starts: np.ndarray
    stops: np.ndarray
    keys: np.ndarray
    """Numbers that are the same for a period on every timeline."""
    is_whole: np.ndarray
    """Whether it ends within the timeline."""


def periods_of(
    clock: Clock, timeline: pd.Index, every: Period | int | None, origin: int, since: int
) -> Periods:
    """The periods that have a row from `since` on. Those of a number of steps are counted from the row `origin`."""
    if isinstance(every, str):
        numbers = _calendar_periods(clock, timeline, every)
        keys = numbers
    else:
        numbers = (np.arange(len(timeline) + 1) - origin) // (every or 1)
        keys = timeline.as_unit("us").asi8 if clock.is_dated else timeline.to_numpy("int64")
    starts = np.r_[0, np.flatnonzero(np.diff(numbers[:-1])) + 1]
    stops = np.r_[starts[1:], len(timeline)]
    starts = starts[stops > since]
    stops = stops[stops > since]
    return Periods(starts, stops, keys[starts], numbers[stops] != numbers[starts])


def _calendar_periods(clock: Clock, timeline: pd.Index, every: Period) -> np.ndarray:
    """A number for each row's period by the local calendar, and one more for the step that follows the last."""
    if not clock.is_dated:
        raise UserError(f"every: the data has no dates, and so no {every}s. Give a number of steps.")
    wall = timeline.append(clock.following(timeline[-1], 1)).tz_localize(None)
    if clock.fiscal:
        return _fiscal_periods(wall, clock.fiscal, every)
    if clock.length > (_LONGEST_DAYS[every] + 1) * DAY:
        raise UserError(f"every: a step of the data ({clock.frequency}) is longer than a {every}.")
    return wall.to_period(_ALIASES[every]).asi8


def _fiscal_periods(wall: pd.DatetimeIndex, calendar: FiscalCalendar, every: Period) -> np.ndarray:
    """Fiscal quarters and years, each numbered by its last day."""
    if every == "week" or calendar.periods % _IN_A_YEAR[every]:
        raise UserError(
            f"every: the periods of {calendar.pattern} make no whole {every}. Give year or a number of steps."
        )
    days = wall.to_numpy().astype("datetime64[D]").astype("int64")
    length = calendar.periods // _IN_A_YEAR[every]
    ends = calendar.period_ends(int(days.min()), int(days.max()))[length - 1 :: length]
    return ends[ends.searchsorted(days)]


def days_of(text: str) -> tuple[date, date] | None:
    """The first and last day of a year, quarter, month or ISO week, such as `2026-Q3`, `Sep 2026` or `2026-W36`."""
    text = text.strip()
    with suppress(ValueError):
        if week := re.fullmatch(r"(\d{4})-?W(\d\d?)", text):
            monday = date.fromisocalendar(int(week[1]), int(week[2]), 1)
            return monday, monday + timedelta(days=6)
        if re.fullmatch(r"(19|20)\d\d([-/]\d\d?|-?Q[1-4])?|(\d\d?[-/]|[A-Za-z]{3,9}[- ])\d{4}", text):
            period = pd.Period(text)
            return period.start_time.date(), period.end_time.date()
    return None


class RowFinder:
    """Finds the rows that overlap a period which the user gives.

    A row stands for the time from its own date up to the next step, or for its whole month, quarter or year.
    """

    def __init__(
        self, clock: Clock, timelines: list[pd.Index], timeline_of: np.ndarray, setting: str
    ) -> None:
        """`timeline_of` has each variable's position in `timelines`. A message names the dates' `setting`."""
        self.clock = clock
        self.timelines = timelines
        self.timeline_of = timeline_of
        self.setting = setting
        self._edges: dict[int, tuple[pd.Index, pd.Index]] = {}

    def cells(
        self, variables: np.ndarray, first: Moment | None, last: Moment | None
    ) -> Iterator[tuple[np.ndarray, slice]]:
        """The variables of each timeline, with their rows that overlap the period. None is an open end."""
        positions = self.timeline_of[variables]
        for position in np.unique(positions).tolist():
            if position not in self._edges:
                self._edges[position] = _row_edges(self.clock, self.timelines[position])
            starts, stops = self._edges[position]
            start = 0 if first is None else stops.searchsorted(self._edges_of(first)[0], "right")
            stop = len(starts) if last is None else starts.searchsorted(self._edges_of(last)[1], "left")
            if start < stop:
                yield variables[positions == position], slice(int(start), int(stop))

    def _edges_of(self, moment: Moment) -> tuple[pd.Timestamp | int, pd.Timestamp | int]:
        """Where it starts and stops, on the wall clock of the data's zone."""
        if isinstance(moment, int) == self.clock.is_dated:
            kind = "dates" if self.clock.is_dated else "step numbers and no dates"
            raise UserError(f"{self.setting}: {moment} cannot be placed, since the data has {kind}.")
        if isinstance(moment, int):
            return moment, moment + 1
        time = pd.Timestamp(moment)
        if time.tz is not None and self.timelines[0].tz is not None:
            time = time.tz_convert(self.timelines[0].tz)
        wall = time.tz_localize(None)
        is_date = len(moment) <= len("2024-12-31")
        return wall, wall + (DAY if is_date else MICROSECOND)


def _row_edges(clock: Clock, timeline: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Where each row starts, and where it stops."""
    if not clock.is_dated:
        return timeline, timeline + 1
    # The hour that a change of the clocks repeats would put the wall times out of order.
    starts = pd.DatetimeIndex(np.maximum.accumulate(timeline.tz_localize(None).as_unit("us").to_numpy()))
    if clock.length >= DAY:
        starts = starts.normalize()
    if clock.length <= DAY:
        return starts, starts + clock.length
    if clock.months and starts.is_month_end.all():
        return starts + DAY - pd.DateOffset(months=clock.months), starts + DAY
    return starts, starts[1:].append(clock.following(starts[-1], 1))
