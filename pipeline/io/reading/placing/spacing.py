"""The step between a table's times: even steps, months, fiscal periods and half months.

Lengths are in microseconds.
"""

from calendar import MONDAY, SUNDAY, month_abbr
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pipeline.clock.clock import BUSINESS_DAYS, Clock
from pipeline.clock.fiscal import PATTERNS, FiscalCalendar, YearEnd, weekday_of
from pipeline.clock.opening import DAY, FIRST_MONDAY, HOUR, WEEK
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.placing.zones import as_times
from pipeline.io.reading.sheet import Notes

MONTH = 30.436875 * DAY
_MINUTE = 60_000_000
_UNITS = (DAY, HOUR, _MINUTE, 1_000_000, 1000)
_LEAST_DATES = 8
_LEAST_FILLED = 0.7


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
    return Clock.parse(f"{alias}-{month_abbr[month].upper()}")


def business_clock(records: Records, wall: np.ndarray, options: ReadOptions, notes: Notes) -> Clock | None:
    """The business calendar that the dates follow, unless the options give a step that already fits them.

    A fiscal calendar that was stored before its first 53-week year gives way to the one that the dates now show.
    """
    times = pd.unique(wall)
    if len(times) < _LEAST_DATES or np.ptp(times) < 10 * DAY * len(times):
        return None
    days = np.unique(whole_days(times)[0].asi8 // DAY)
    if not options.frequency:
        calendar = _fiscal_calendar(days, records, wall)
        if calendar:
            notes.add(_described(calendar))
        step = calendar or _twice_a_month(as_times(days * DAY))
        return Clock(step) if step else None
    given = Clock.parse(options.frequency)
    if not isinstance(given.step, FiscalCalendar | pd.offsets.Week):
        return None
    if given.fiscal and _fits(given.fiscal, days):
        return None
    calendar = _fiscal_calendar(days, records, wall)
    if calendar is None or not given.has_same_step(Clock(calendar)):
        return None
    notes.warn(
        f"The dates do not follow the calendar {options.frequency!r}, so the one that they do follow was used. "
        f"To keep it, give --frequency {calendar.freqstr!r}."
    )
    return Clock(calendar)


def _described(calendar: FiscalCalendar) -> str:
    opening = f"The dates are those of fiscal periods, in the calendar {calendar.freqstr!r}."
    if isinstance(calendar.year_end, YearEnd):
        return f"{opening} --frequency names another."
    dating = ", by start" if calendar.by_start else ""
    return (
        f"{opening} No year has had 53 weeks, so none is foreseen. If yours has them, name the year's end, as in "
        f"--frequency '4-5-4 to Sat nearest Jan{dating}'."
    )


def _fiscal_calendar(days: np.ndarray, records: Records, wall: np.ndarray) -> FiscalCalendar | None:
    """The simplest calendar that has all these days, which are sorted and counted from 1970."""
    gaps = np.diff(days)
    if len(days) < _LEAST_DATES or (gaps % 7).any() or gaps.min() < 28 or not (gaps % gaps.min()).any():
        return None
    # The third Friday or the last Monday of each month is also four or five weeks from the next.
    dates = as_times(days * DAY)
    if not np.ptp((dates.day - 1) // 7) or not np.ptp((dates.days_in_month - dates.day) // 7):
        return None
    usually_start = weekday_of(days[0]) in (SUNDAY, MONDAY)
    readings: list[FiscalCalendar] = []
    for by_start in (usually_start, not usually_start):
        fitting = (calendar for calendar in _calendars(days, by_start) if _fits(calendar, days))
        readings += islice(fitting, 1)
    if len(readings) < 2:
        return readings[0] if readings else None
    # The dates may be first days or last days, and a longer period has larger amounts.
    usual, other = sorted(readings, key=lambda calendar: calendar.extra_week_in is not None)
    return other if _roughness(other, records, wall) < 0.8 * _roughness(usual, records, wall) else usual


def _calendars(days: np.ndarray, by_start: bool) -> Iterator[FiscalCalendar]:
    """The calendars that may have these days, the simplest first."""
    ends = days - by_start
    for end in ends[:_LEAST_DATES]:
        yield FiscalCalendar("4-4-5", np.datetime64(int(end), "D").item(), by_start)
    weekday = int(weekday_of(ends[0]))
    for extra_week_in in (None, *range(1, 13)):
        for nearest, pattern, month in product((True, False), PATTERNS, range(1, 13)):
            calendar = FiscalCalendar(pattern, YearEnd(weekday, month, nearest), by_start)
            if (extra_week_in or 0) < calendar.periods:
                yield replace(calendar, extra_week_in=extra_week_in)


def _fits(calendar: FiscalCalendar, days: np.ndarray) -> bool:
    labels = calendar.labels(days[0], days[-1])
    places = labels.searchsorted(days)
    return bool((labels[places] == days).all() and len(days) >= _LEAST_FILLED * (np.ptp(places) + 1))


def _roughness(calendar: FiscalCalendar, records: Records, wall: np.ndarray) -> float:
    """How much the amounts for each week change from one period to the next, in logarithms."""
    sizes = pd.Series(np.nansum(np.abs(records.values[:, records.measures()]), axis=1)).groupby(wall).mean()
    sizes = sizes[sizes > 0]
    if len(sizes) < 2:
        return 0
    weekly = sizes.to_numpy() / calendar.weeks_at(sizes.index.to_numpy() // DAY)
    return float(np.abs(np.diff(np.log(weekly))).mean())


def _twice_a_month(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """Two days of each month. A payday that moved off a weekend still belongs to its half."""
    gaps = np.diff(dates.asi8) // DAY
    if len(dates) < _LEAST_DATES or not 13 <= np.median(gaps) <= 18 or not (gaps % 7).any():
        return None
    day = dates.day.to_numpy()
    if dates.is_month_end.mean() > 0.25:
        offset = pd.offsets.SemiMonthEnd(day_of_month=min(commonest(day[~dates.is_month_end]), 27))
        split = offset.day_of_month + 1
    else:
        split = min(commonest(day[day > 8]) if (day == 1).mean() > 0.25 else 16, 27)
        offset = pd.offsets.SemiMonthBegin(day_of_month=max(split, 2))
    halves = 24 * dates.year + 2 * dates.month + (day >= split)
    usual_days = np.sort(np.bincount(np.where(dates.is_month_end, 0, day)))[-2:].sum()
    return offset if halves.is_unique and usual_days > 0.55 * len(dates) else None
