"""Frequencies: their length, their main cycle, and the steps that follow a given time."""

import re

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from pipeline.errors import UserError

DAY = pd.Timedelta(days=1)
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
    """The pandas offset of an alias, in its current or its former spelling."""
    try:
        offset = to_offset(re.sub("^([0-9]*)([A-Za-z]+)$", _respelled, frequency.strip()))
    except (ValueError, OverflowError):
        offset = None
    if (
        offset is None
        or offset.n < 1
        or not (months_in(offset) or length_of(offset) or offset == offsets.BDay())
    ):
        raise UserError(
            f"{frequency!r} is not a frequency that nightcast supports. "
            "Use an alias such as 30s, 15min, h, D, B, W-MON, MS, ME, QS or YS."
        )
    return offset


def _respelled(alias: re.Match[str]) -> str:
    return alias[1] + _SPELLINGS.get(alias[2], alias[2])


def months_in(offset: pd.DateOffset) -> int:
    """The months in a step, or 0 if the step is not counted in months."""
    unit = re.fullmatch("B?([MQY])[SE](-[A-Z]+)?", offset.rule_code)
    return offset.n * _MONTHS[unit[1]] if unit else 0


def length_of(offset: pd.DateOffset) -> pd.Timedelta | None:
    """The length of a step on the clock, or None for months and business days."""
    if isinstance(offset, offsets.Week | offsets.Day):
        return offset.n * (7 if isinstance(offset, offsets.Week) else 1) * DAY
    return pd.Timedelta(offset) if isinstance(offset, offsets.Tick) and offset.nanos >= 1000 else None


def in_zone(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Wall-clock steps as instants. A skipped time moves forward, and a repeated one is its first pass."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def extend(last: pd.Timestamp, frequency: str, steps: int) -> pd.DatetimeIndex:
    """The steps after `last`. Those under a day follow elapsed time, and longer ones the wall clock."""
    offset = offset_of(frequency)
    length = length_of(offset)
    if isinstance(offset, offsets.Tick):
        return pd.date_range(last + length, periods=steps, freq=length, unit="us")
    wall = last.tz_localize(None)
    before = last - pd.Timedelta(1, "us")
    if wall.hour == 1 and before.date() < last.date():  # a midnight that the clocks skipped
        wall = wall.normalize()
    step = offset if length is None else length
    return in_zone(pd.date_range(wall + step, periods=steps, freq=step, unit="us"), last.tz)


def season_of(frequency: str | None) -> int:
    """The steps in the main cycle: a day for finer data, a week for days, and a year for coarser data."""
    if frequency is None:
        return 1
    offset = offset_of(frequency)
    if months := months_in(offset):
        return 12 // months if 12 % months == 0 else 1
    length = length_of(offset)
    if length is None:
        return 5
    if length < DAY:
        return 1 if DAY % length else DAY // length
    return {DAY: 7, 7 * DAY: 52}.get(length, 1)
