"""Frequencies: their length, their main cycle, and the steps that follow a given time.

A frequency is a pandas alias, which opening hours may follow: `h Mon-Fri 09:00-16:00`. Closed times are no steps.
It may also be a fiscal calendar, such as `4-4-5 to Sat nearest Jan`.
"""

import re

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from pipeline.clock.fiscal import FiscalCalendar
from pipeline.clock.opening import ALWAYS, WORKDAYS, Opening
from pipeline.errors import UserError

DAY = pd.Timedelta(days=1)
_YEAR = 365.25 * DAY
_MICROSECOND = pd.Timedelta(1, "us")
_MONTH = 30.436875 * DAY
_MOST_DRIFT = 0.2
"""How far, in steps, a season may miss the year. 52 weeks miss it by 0.18 of a week."""
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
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


def offset_of(frequency: str) -> pd.DateOffset:
    """The pandas offset of a frequency's step, in its current or its former spelling."""
    if FiscalCalendar.is_named_by(frequency):
        return FiscalCalendar.parse(frequency)
    try:
        offset = to_offset(re.sub("^([0-9]*)([A-Za-z]+)$", _respelled, _split(frequency)[0]))
    except (ValueError, OverflowError):
        offset = None
    if (
        offset is None
        or offset.n < 1
        or not (months_in(offset) or length_of(offset) or is_uneven(offset) or offset == offsets.BDay())
    ):
        raise UserError(
            f"{frequency!r} is not a frequency that nightcast supports. "
            "Use an alias such as 30s, 15min, h, D, B, W-MON, SMS, MS, ME, QS or YS, or a fiscal calendar "
            "such as '4-4-5 to Sat nearest Jan'."
        )
    return offset


def _split(frequency: str) -> tuple[str, str]:
    """The alias and the opening hours."""
    start = re.search(r"(?i)\s(mon|tue|wed|thu|fri|sat|sun|\d+:)", frequency)
    cut = start.start() if start and not FiscalCalendar.is_named_by(frequency) else len(frequency)
    return frequency[:cut].strip(), frequency[cut:].strip()


def names_hours(frequency: str) -> bool:
    """Whether the frequency says when the clock is open, if only that it always is (`D Mon-Sun`)."""
    return bool(_split(frequency)[1])


def opening_of(frequency: str) -> Opening:
    """When a frequency has steps."""
    offset, hours = offset_of(frequency), _split(frequency)[1]
    if not hours:
        return WORKDAYS if offset == offsets.BDay() else ALWAYS
    try:
        opening = Opening.parse(hours)
    except ValueError:
        raise UserError(
            f"The opening hours in {frequency!r} cannot be read. Give weekdays and the times of the first and "
            "last step, as in 'D Mon-Sat' or 'h Mon-Fri 09:00-16:00; Sat 09:00-12:00'."
        ) from None
    length = length_of(offset)
    if length is None or DAY % length or (length == DAY and opening.has_times()):
        raise UserError(
            f"{frequency!r} cannot have these opening hours: weekdays go with D or a step that divides a day, "
            "and times with a step under a day."
        )
    return opening


def with_hours(offset: pd.DateOffset, opening: Opening) -> str:
    """The frequency of these steps at these times."""
    if opening == ALWAYS:
        return offset.freqstr
    offset = _plain(offset)
    return "B" if opening == WORKDAYS and length_of(offset) == DAY else f"{offset.freqstr} {opening}"


def same_frequency(one: str | None, other: str | None) -> bool:
    """Whether the steps are the same, opening hours aside. `reclocking.on_clock` settles those.

    So are fiscal periods that differ only in where a year has its 53rd week, or in whether it has one.
    """
    if one is None or other is None:
        return one == other
    steps = offset_of(one), offset_of(other)
    if any(isinstance(step, FiscalCalendar) for step in steps):
        in_weeks = all(isinstance(step, FiscalCalendar | offsets.Week) for step in steps)
        return in_weeks and season_of(one) == season_of(other)
    return _plain(steps[0]) == _plain(steps[1])


def _plain(offset: pd.DateOffset) -> pd.DateOffset:
    return offsets.Day() if offset == offsets.BDay() else offset


def _respelled(alias: re.Match[str]) -> str:
    return alias[1] + _SPELLINGS.get(alias[2], alias[2])


def months_in(offset: pd.DateOffset) -> int:
    """The months in a step, or 0 if the step is not counted in months."""
    unit = re.fullmatch("B?([MQY])[SE](-[A-Z]+)?", offset.rule_code)
    return offset.n * _MONTHS[unit[1]] if unit else 0


def is_uneven(offset: pd.DateOffset) -> bool:
    """Whether the steps are half months or fiscal periods, which are neither of one length nor whole months."""
    return (
        isinstance(offset, FiscalCalendar | offsets.SemiMonthBegin | offsets.SemiMonthEnd) and offset.n == 1
    )


def length_of(offset: pd.DateOffset) -> pd.Timedelta | None:
    """The length of a step on the clock, or None for months, uneven steps and business days."""
    if isinstance(offset, offsets.Week | offsets.Day):
        return offset.n * (7 if isinstance(offset, offsets.Week) else 1) * DAY
    return pd.Timedelta(offset) if isinstance(offset, offsets.Tick) and offset.nanos >= 1000 else None


def nominal_length(offset: pd.DateOffset) -> int:
    """A step in microseconds, with a month of average length and a business day as a day."""
    if isinstance(offset, FiscalCalendar):
        return offset.year_days / offset.periods * DAY // _MICROSECOND
    months = 0.5 if is_uneven(offset) else months_in(offset)
    return (length_of(offset) or months * _MONTH or DAY) // _MICROSECOND


def in_zone(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Wall-clock steps as instants. A skipped time moves forward, and a repeated one is its first pass."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def extend(last: pd.Timestamp, frequency: str, steps: int) -> pd.DatetimeIndex:
    """The open steps after `last`. Those under a day follow elapsed time, and longer ones the wall clock."""
    opening, offset = opening_of(frequency), offset_of(frequency)
    if opening == ALWAYS or offset == offsets.BDay():
        return _following(last, offset, steps)
    length = nominal_length(offset)
    weeks = steps // len(opening.steps(length)) + 2
    times = _following(last, offset, weeks * (7 * DAY // _MICROSECOND) // length)
    return times[opening.is_open(times.tz_localize(None).asi8)][:steps]


def between(first: pd.Timestamp, last: pd.Timestamp, frequency: str) -> pd.DatetimeIndex:
    """The open steps from `first` to `last`, both included."""
    offset = _plain(offset_of(frequency))
    most = (last - first) // _MICROSECOND // nominal_length(offset) + 2
    times = _following(first, offset, most).insert(0, first).as_unit("us")
    return times[(times <= last) & opening_of(frequency).is_open(times.tz_localize(None).asi8)]


def _following(last: pd.Timestamp, offset: pd.DateOffset, steps: int) -> pd.DatetimeIndex:
    length = length_of(offset)
    if isinstance(offset, offsets.Tick):
        return pd.date_range(last + length, periods=steps, freq=length, unit="us")
    wall = last.tz_localize(None)
    before = last - pd.Timedelta(1, "us")
    if wall.hour == 1 and before.date() < last.date():  # a midnight that the clocks skipped
        wall = wall.normalize()
    if isinstance(offset, FiscalCalendar):
        return in_zone(offset.following(wall, steps), last.tz)
    step = offset if length is None else length
    return in_zone(pd.date_range(wall + step, periods=steps, freq=step, unit="us"), last.tz)


def season_of(frequency: str | None) -> int:
    """The open steps in the main cycle: a day for finer data, a week for days, and a year for coarser data.

    Where the open days differ in their hours, only the week repeats. A step of a week or more has the year as its
    season if a whole number of steps comes close to a year: 52 weeks, 26 fortnights, 24 half months, 13 periods
    of four weeks, 12 months or fiscal periods, 4 quarters.
    """
    if frequency is None:
        return 1
    offset = offset_of(frequency)
    if nominal_length(offset) >= 7 * DAY // _MICROSECOND:
        steps = _steps_a_year(offset)
        return max(round(steps), 1) if abs(steps - round(steps)) < _MOST_DRIFT else 1
    length = length_of(offset)
    if length is None:
        return 5
    if (opening := opening_of(frequency)) != ALWAYS:
        week, days = len(opening.steps(length // _MICROSECOND)), list(filter(None, opening.days))
        return week // len(days) if length < DAY and len(set(days)) == 1 else week
    if length < DAY:
        return 1 if DAY % length else DAY // length
    return 7 if length == DAY else 1


def _steps_a_year(offset: pd.DateOffset) -> float:
    if isinstance(offset, FiscalCalendar):
        return offset.periods
    if is_uneven(offset):
        return 24
    return 12 / months if (months := months_in(offset)) else _YEAR / length_of(offset)


def week_of(frequency: str | None) -> int | None:
    """The open steps in a week, for a step that is finer than a day and divides it."""
    length = length_of(offset_of(frequency)) if frequency else None
    if frequency is None or length is None or length >= DAY or DAY % length:
        return None
    opening = opening_of(frequency)
    return 7 * DAY // length if opening == ALWAYS else len(opening.steps(length // _MICROSECOND))


def year_of(frequency: str | None) -> float | None:
    """The open steps in an average year."""
    if frequency is None:
        return None
    offset, opening = offset_of(frequency), opening_of(frequency)
    if opening == ALWAYS:
        return _steps_a_year(offset)
    return len(opening.steps(nominal_length(offset))) * 365.25 / 7
