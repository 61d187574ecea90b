"""The step between a table's times, found from the times themselves. Lengths are in microseconds."""

import calendar

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pipeline.clock.clock import BUSINESS_DAYS, Clock
from pipeline.clock.opening import DAY, FIRST_MONDAY, HOUR, WEEK
from pipeline.errors import UserError
from pipeline.io.reading.placing.zones import as_times

MONTH = 30.436875 * DAY
_MINUTE = 60_000_000
_UNITS = (DAY, HOUR, _MINUTE, 1_000_000, 1000)


def commonest(values: np.ndarray) -> int:
    """The most frequent value, and the smallest of those that tie."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _usual_gap(gaps: np.ndarray) -> int:
    """The usual gap. Where the times jitter, it is the roundest length near their mean gap."""
    usual = commonest(gaps)
    if (gaps % usual == 0).mean() > 0.9:
        return usual
    middle = np.quantile(gaps, 0.5, method="lower")
    mean = gaps[(gaps > 0.5 * middle) & (gaps < 1.5 * middle)].mean()
    rounded = (round(mean / unit) * unit for unit in _UNITS)
    return next((step for step in rounded if abs(step - mean) < 0.02 * mean), usual)


def phase_of(ticks: np.ndarray, step: int) -> int:
    """Where the grid lies within a step: where most times do, or at a round place amid their jitter."""
    rests = ticks % step
    usual = commonest(rests)
    if (rests == usual).mean() >= 0.5:
        return usual
    centre = np.angle(np.exp(2j * np.pi * rests / step).mean()) / (2 * np.pi) * step
    reach = min(3 * np.std((rests - centre + step / 2) % step - step / 2), step / 8)
    rounded = (round(centre / unit) * unit for unit in (step, *_UNITS) if unit <= step)
    return next((phase for phase in rounded if abs(phase - centre) <= reach), usual) % step


def whole_days(wall: np.ndarray) -> tuple[pd.DatetimeIndex, int]:
    """The day that each time stands for, and their usual time of day."""
    phase = phase_of(wall, DAY)
    return as_times((wall - phase + DAY // 2) // DAY * DAY), phase


def infer_clock(wall: np.ndarray, gaps: np.ndarray) -> Clock:
    """The step of times on the wall clock, given the positive gaps within each series."""
    middle = np.quantile(gaps, 0.5, method="lower")
    months = round(middle / MONTH)
    even = len(gaps) >= 4 and middle < 365 * DAY and (gaps % commonest(gaps) == 0).all()
    if months and abs(middle - months * MONTH) < 5 * DAY and not even:
        return _monthly(whole_days(wall)[0], months)
    step = _usual_gap(gaps)
    if (gaps % step).any():
        step = _timetable_step(wall) or step
    if step % DAY:
        return Clock(to_offset(pd.Timedelta(step, "us")))
    days = whole_days(wall)[0]
    if step == DAY and days.day_of_week.max() < 5 and days.max() - days.min() >= pd.Timedelta(days=7):
        return BUSINESS_DAYS
    return Clock(pd.offsets.Day(step // DAY) if step % WEEK else pd.offsets.Week(step // WEEK))


def _timetable_step(wall: np.ndarray) -> int | None:
    """The step that holds uneven times which come again each day or week, as Monday, Wednesday and Friday do."""
    times = np.unique(wall)
    step = int(np.gcd.reduce(np.diff(times)))
    if step < 5 * _MINUTE or DAY % step:
        return None
    for cycle in (DAY, WEEK) if step < DAY else (WEEK,):
        turns, places = np.divmod(times - FIRST_MONDAY, cycle)
        count = len(np.unique(turns))
        places, visits = np.unique(places, return_counts=True)
        usual = places[2 * visits > count]  # one odd row, or a change of the clocks, makes no timetable
        if count < 4 or len(times) < 0.8 * count * len(places) or len(places) == cycle // step:
            continue
        if np.gcd.reduce(np.r_[np.diff(usual), cycle]) == step:
            return step
    return None


def finest_clock(wall: np.ndarray, label: str) -> Clock:
    """The longest step that has all of these scattered times, if they are dates or round times."""
    times = np.unique(wall)
    step = int(np.gcd.reduce(np.diff(times)))
    if step % (15 * _MINUTE):
        raise UserError(f"The times of {label} have no step of their own. Give --frequency.")
    if step % DAY:
        return Clock(to_offset(pd.Timedelta(step, "us")))
    days = as_times(times // DAY * DAY)
    if days.is_month_start.all() or days.is_month_end.all():
        return _monthly(days, int(np.gcd.reduce(np.diff(days.year * 12 + days.month))))
    return Clock(pd.offsets.Day() if step % WEEK else pd.offsets.Week())


def _monthly(days: pd.DatetimeIndex, months: int) -> Clock:
    """The anchor that most days sit on, or the start of the month if they sit on none."""
    days = days.unique()
    anchors = {
        "MS": days.is_month_start,
        "ME": days.is_month_end,
        "BMS": days == days.to_period("M").to_timestamp() + pd.offsets.BMonthBegin(0),
        "BME": days == days + pd.offsets.BMonthEnd(0),
    }
    anchor = max(anchors, key=lambda alias: anchors[alias].mean())
    if anchors[anchor].mean() < 0.5:
        anchor = "MS"
    if months not in (3, 12):
        return Clock.parse(f"{months}{anchor}")
    month = commonest((days.month.to_numpy() - 1) % months) + 1
    if months == 3 and anchor.endswith("E"):
        month += 9
    alias = anchor.replace("M", "Q" if months == 3 else "Y")
    return Clock.parse(f"{alias}-{calendar.month_abbr[month].upper()}")
