"""The clock of a table: how far apart its rows are, in which zone, and at which hours.

Its text is the frequency: a pandas alias, which opening hours may follow (`h Mon-Fri 09:00-16:00`), or a fiscal
calendar (`4-4-5 to Sat nearest Jan`). A closed time is no step, so every count of steps here leaves those out.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from pipeline.clock.fiscal import FiscalCalendar
from pipeline.clock.opening import ALWAYS, WORKDAYS, Opening
from pipeline.errors import UserError, unit_of

DAY = pd.Timedelta(days=1)
WEEK = 7 * DAY
MICROSECOND = pd.Timedelta(1, "us")
_MONTH = 30.436875 * DAY
_YEAR = 365.25 * DAY
_MOST_DRIFT = 0.2
"""How far, in steps, a season may miss the year. 52 weeks miss it by 0.18 of a week."""
_SPELLINGS = {
    "H": "h",
    "T": "min",
    "S": "s",
    "d": "D",
    "w": "W",
    "b": "B",
    "M": "ME",
    "Q": "QE",
    "Y": "YE",
    "A": "YE",
    "hourly": "h",
    "daily": "D",
    "weekly": "W",
    "monthly": "MS",
    "quarterly": "QS",
    "yearly": "YS",
}


@dataclass(frozen=True)
class Clock:
    """`Clock()` is that of rows with no dates, which are numbered instead."""

    step: pd.DateOffset | FiscalCalendar | None = None
    opening: Opening = ALWAYS
    zone: str | None = None
    stride: int = 1
    """With no dates, how far apart the rows' numbers are."""

    @classmethod
    def parse(cls, frequency: str | None, zone: object = None, stride: int = 1) -> Self:
        """From a frequency's text, in its current or its former spelling, and a zone or its name."""
        if frequency is None:
            return cls(stride=stride)
        zone_name = None if zone is None else str(zone)
        if FiscalCalendar.is_named_by(frequency):
            return cls(FiscalCalendar.parse(frequency), zone=zone_name)
        alias, hours = _alias_and_hours(frequency)
        step = _parse_alias(alias)
        if step == offsets.BDay() and not hours:
            return cls(offsets.Day(), WORKDAYS, zone_name)
        clock = cls(step, zone=zone_name)
        if step is None or step.n < 1 or not (clock.months or clock.exact_length or clock.is_uneven):
            raise UserError(
                f"{frequency!r} is not a frequency that nightcast supports. "
                "Use an alias such as 30s, 15min, h, D, B, W-MON, SMS, MS, ME, QS or YS, or a fiscal calendar "
                "such as '4-4-5 to Sat nearest Jan'."
            )
        if not hours:
            return clock
        return replace(clock, opening=_parse_hours(hours, clock.exact_length, frequency))

    @property
    def frequency(self) -> str | None:
        """The text that `parse` reads, and that stored files hold."""
        if self.step is None:
            return None
        if self.is_always_open:
            return self.step.freqstr
        if self.opening == WORKDAYS and self.exact_length == DAY:
            return "B"
        return f"{self.step.freqstr} {self.opening}"

    def has_same_step(self, other: "Clock") -> bool:
        """Zones and opening hours aside, and where a fiscal year has its 53rd week or whether it has one."""
        if self.fiscal is None and other.fiscal is None:
            return self.step == other.step
        in_weeks = all(isinstance(clock.step, FiscalCalendar | offsets.Week) for clock in (self, other))
        return in_weeks and self.season == other.season

    # The kind of step

    @property
    def is_dated(self) -> bool:
        return self.step is not None

    @property
    def is_always_open(self) -> bool:
        return self.opening == ALWAYS

    @property
    def is_intraday(self) -> bool:
        """Whether a step is shorter than a day."""
        return self.is_dated and self.length < DAY

    @property
    def is_daily(self) -> bool:
        """Whether there is a row a day, on at least four days of the week."""
        return self.length == DAY and self.season >= 4

    @property
    def is_weekly_or_finer(self) -> bool:
        return self.steps_per_year > 50

    @property
    def is_uneven(self) -> bool:
        """Whether the steps are half months or fiscal periods, which are neither of one length nor whole months."""
        uneven = FiscalCalendar | offsets.SemiMonthBegin | offsets.SemiMonthEnd
        return isinstance(self.step, uneven) and self.step.n == 1

    @property
    def fiscal(self) -> FiscalCalendar | None:
        return self.step if isinstance(self.step, FiscalCalendar) else None

    # Its length

    @cached_property
    def months(self) -> int:
        """The months in a step, or 0 if it is not counted in months."""
        if self.step is None:
            return 0
        unit = re.fullmatch("B?([MQY])[SE](-[A-Z]+)?", self.step.rule_code)
        return self.step.n * {"M": 1, "Q": 3, "Y": 12}[unit[1]] if unit else 0

    @cached_property
    def exact_length(self) -> pd.Timedelta | None:
        """The length of a step on the wall clock, if every step has the same."""
        if isinstance(self.step, offsets.Week):
            return self.step.n * WEEK
        if isinstance(self.step, offsets.Day):
            return self.step.n * DAY
        if isinstance(self.step, offsets.Tick) and self.step.nanos >= 1000:
            return pd.Timedelta(self.step)
        return None

    @cached_property
    def length(self) -> pd.Timedelta:
        """The average length of a step, which is zero with no dates."""
        if self.fiscal:
            return self.fiscal.year_days / self.fiscal.periods * DAY
        if self.is_uneven:
            return _MONTH / 2
        return self.exact_length or self.months * _MONTH

    @property
    def microseconds(self) -> int:
        """`length` as a number."""
        return self.length // MICROSECOND

    @property
    def unit(self) -> str:
        """What to call some steps in a message, such as "weeks"."""
        return unit_of(self.length.total_seconds())

    # Its cycles

    @cached_property
    def steps_per_week(self) -> int:
        """For a step that is finer than a day and divides it; otherwise 0."""
        if not self.is_intraday or DAY % self.length:
            return 0
        return WEEK // self.length if self.is_always_open else len(self.opening.steps(self.microseconds))

    @cached_property
    def steps_per_year(self) -> float:
        """In an average year; 0 with no dates."""
        if not self.is_dated:
            return 0
        if not self.is_always_open:
            return len(self.opening.steps(self.microseconds)) * 365.25 / 7
        if self.fiscal:
            return self.fiscal.periods
        if self.is_uneven:
            return 24
        return 12 / self.months if self.months else _YEAR / self.length

    @cached_property
    def season(self) -> int:
        """The steps in the main cycle: a day for finer data, a week for days, and a year for coarser data.

        Where the open days differ in their hours, only the week repeats. A step of a week or more has the year as
        its season if a whole number of steps comes close to a year: 52 weeks, 26 fortnights, 24 half months,
        13 periods of four weeks, 12 months or fiscal periods, 4 quarters.
        """
        if self.length >= WEEK:
            steps = round(self.steps_per_year)
            return max(steps, 1) if abs(self.steps_per_year - steps) < _MOST_DRIFT else 1
        open_days = [hours for hours in self.opening.days if hours]
        if self.length == DAY:
            return len(open_days)
        if not self.steps_per_week:
            return 1
        days_are_alike = len(set(open_days)) == 1
        return self.steps_per_week // len(open_days) if days_are_alike else self.steps_per_week

    # Its times

    def following(self, last: pd.Timestamp | int, count: int) -> pd.Index:
        """The steps after `last`. Those under a day follow elapsed time, and longer ones the wall clock."""
        if not self.is_dated:
            return pd.Index(last + self.stride * np.arange(1, count + 1))
        if self.is_always_open:
            return self._open_or_closed_after(last, count)
        weeks = count // len(self.opening.steps(self.microseconds)) + 2
        times = self._open_or_closed_after(last, weeks * WEEK // self.length)
        return times[self.is_open(times)][:count]

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """The steps from `first` to `last`, both included."""
        most = (last - first) // self.length + 2
        times = self._open_or_closed_after(first, most).insert(0, first).as_unit("us")
        return times[(times <= last) & self.is_open(times)]

    def is_open(self, times: pd.DatetimeIndex) -> np.ndarray:
        return self.opening.is_open(times.tz_localize(None).as_unit("us").asi8)

    def _open_or_closed_after(self, last: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        if isinstance(self.step, offsets.Tick):
            return pd.date_range(last + self.length, periods=count, freq=self.length, unit="us")
        wall = last.tz_localize(None)
        midnight_was_skipped = wall.hour == 1 and (last - MICROSECOND).date() < last.date()
        if midnight_was_skipped:
            wall = wall.normalize()
        if self.fiscal:
            return in_zone(self.fiscal.following(wall, count), last.tz)
        step = self.exact_length or self.step
        return in_zone(pd.date_range(wall + step, periods=count, freq=step, unit="us"), last.tz)


BUSINESS_DAYS = Clock(offsets.Day(), WORKDAYS)


def in_zone(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Wall-clock steps as instants. A skipped time moves forward, and a repeated one is its first pass."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def names_hours(frequency: str) -> bool:
    """Whether a frequency says when the clock is open, if only that it always is (`D Mon-Sun`)."""
    return not FiscalCalendar.is_named_by(frequency) and bool(_alias_and_hours(frequency)[1])


def _alias_and_hours(frequency: str) -> tuple[str, str]:
    hours = re.search(r"(?i)\s(mon|tue|wed|thu|fri|sat|sun|\d+:)", frequency)
    cut = hours.start() if hours else len(frequency)
    return frequency[:cut].strip(), frequency[cut:].strip()


def _parse_alias(alias: str) -> pd.DateOffset | None:
    unit = alias.lstrip("0123456789")
    try:
        return to_offset(alias.removesuffix(unit) + _SPELLINGS.get(unit, unit))
    except (ValueError, OverflowError):
        return None


def _parse_hours(hours: str, length: pd.Timedelta | None, frequency: str) -> Opening:
    try:
        opening = Opening.parse(hours)
    except ValueError:
        raise UserError(
            f"The opening hours in {frequency!r} cannot be read. Give weekdays and the times of the first and "
            "last step, as in 'D Mon-Sat' or 'h Mon-Fri 09:00-16:00; Sat 09:00-12:00'."
        ) from None
    if length is None or DAY % length or (length == DAY and opening.has_times()):
        raise UserError(
            f"{frequency!r} cannot have these opening hours: weekdays go with D or a step that divides a day, "
            "and times with a step under a day."
        )
    return opening
