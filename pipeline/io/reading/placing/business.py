"""Business calendars, recognised from their dates: fiscal periods of whole weeks, and rows twice a month."""

from calendar import MONDAY, SUNDAY
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.clock.fiscal import PATTERNS, FiscalCalendar, YearEnd, weekday_of
from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.placing.spacing import commonest, whole_days
from pipeline.io.reading.placing.zones import as_times
from pipeline.io.reading.sheet import Notes

_LEAST_DATES = 8
_LEAST_FILLED = 0.7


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
    if _same_weekday_each_month(as_times(days * DAY)):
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


def _same_weekday_each_month(dates: pd.DatetimeIndex) -> bool:
    """The third Friday or the last Monday of each month is also four or five weeks from the next."""
    weeks_from_start = (dates.day - 1) // 7
    weeks_from_end = (dates.days_in_month - dates.day) // 7
    return weeks_from_start.nunique() == 1 or weeks_from_end.nunique() == 1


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
