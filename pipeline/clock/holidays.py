"""Public holidays as inputs: which one a row falls on, and which lies just before or after it."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock.clock import DAY, WEEK, Clock
from pipeline.errors import UserError, suggestion

COUNT = "holiday"
NAME = "holiday name"
MOVING = "moving holiday"
INPUTS = (COUNT, NAME, "holiday in", "holiday since", "holiday nearby", MOVING, "moving holiday in")
"""Those that a new model learns from. A stored model lists its own."""

_WEEKS_AHEAD = 5
_YEARS_TO_COMPARE = range(2012, 2032)
_NEAR = 7
"""Holidays further off than this many rows, or days for finer data, are all alike."""


class HolidayColumn(NamedTuple):
    name: str
    values: np.ndarray
    """(timelines, T + H), with NaN on a timeline that has no region."""
    labels: list[str] | None = None


def holidays_of(region: str, years: range) -> pd.Series:
    """Names by date, for a country such as `US` or a region such as `DE-BY`."""
    import holidays

    country, _, part = region.strip().partition("-")
    supported = holidays.list_supported_countries()
    if country.upper() not in supported:
        codes = [code for code in supported if len(code) == 2]
        raise UserError(
            f"holidays: {region!r} is not a country code such as US, or a region such as DE-BY. "
            f"{suggestion(country.upper(), codes)}"
        )
    regions = {name.upper(): name for name in supported[country.upper()]}
    if part and part.upper() not in regions:
        raise UserError(f"holidays: {country} has no region {part!r}. {suggestion(part.upper(), regions)}")
    # A fixed language keeps the names, and so the forecasts, from following the machine's locale.
    names = holidays.country_holidays(country.upper(), regions.get(part.upper()), years, language="en_US")
    return pd.Series(list(names.values()), pd.DatetimeIndex(list(names)), object).sort_index()


def holiday_columns(
    clock: Clock, timelines: list[pd.Index], regions: list[str | None], names: Sequence[str] = INPUTS
) -> list[HolidayColumn]:
    """The inputs for these timelines and their regions.

    A name that starts with "full " asks for labels as the calendar spells them, such as "Christmas Day (observed)".
    """
    if not clock.is_dated:
        raise UserError("holidays need dates, and the data has no time column.")
    span = _span(clock)
    days = [timeline.tz_localize(None).normalize() for timeline in timelines]
    years = range(min(dates[0] for dates in days).year - 1, max(dates[-1] for dates in days).year + 2)
    calendars = {region: holidays_of(region, years) for region in dict.fromkeys(regions) if region}
    stable = {region: calendar.map(_stable_name) for region, calendar in calendars.items()}
    moving = {region: calendar[calendar.isin(_moving_names(region))] for region, calendar in stable.items()}
    columns = _nearest_holidays(days, regions, stable, span) + _moving_holidays(days, regions, moving, span)
    if any(name.startswith("full ") for name in names):
        in_full = _nearest_holidays(days, regions, calendars, span)
        columns += [column._replace(name=f"full {column.name}") for column in in_full]
    by_name = {column.name: column for column in columns}
    return [by_name[name] for name in names]


def _span(clock: Clock) -> pd.Timedelta:
    """The unit in which distances to a holiday are counted: a day for finer data, and otherwise a row."""
    if clock.months:
        # Stored models have learned from distances in this unit, so it cannot become the average length.
        first, second = clock.following(pd.Timestamp("2001-01-01"), 2)
        return second - first
    return clock.length if clock.length >= WEEK else DAY


def _stable_name(name: str) -> str:
    """A name without the remarks that differ from year to year, such as "(estimated)" or a date."""
    return re.sub(r"\s*\([^)]*\)", "", name).split(";")[0].strip()


@cache
def _moving_names(region: str) -> set[str]:
    """The holidays that come once a year, and move by more than a week: Easter, Eid, the lunar new year."""
    calendar = holidays_of(region, _YEARS_TO_COMPARE).map(_stable_name)
    days = pd.Series(calendar.index.day_of_year, [calendar.to_numpy(), calendar.index.year])
    by_year = days.groupby(level=[0, 1]).agg(["min", "max"])
    first_day = by_year["min"].groupby(level=0)
    length = (by_year["max"] - by_year["min"]).groupby(level=0)
    is_moving = (first_day.quantile(0.9) - first_day.quantile(0.1) > 7) & (length.median() < 14)
    return set(is_moving.index[is_moving])


def _days_covered(days: pd.DatetimeIndex, span: pd.Timedelta) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Each row's first day, and the day after its last."""
    if span < 28 * DAY:
        return days, days + span
    starts = days.to_period("M").to_timestamp()
    return starts, starts + pd.DateOffset(months=round(span / (30.4 * DAY)))


def _nearest_holidays(
    days: list[pd.DatetimeIndex],
    regions: list[str | None],
    calendars: dict[str, pd.Series],
    span: pd.Timedelta,
) -> list[HolidayColumn]:
    """How many holidays a row has and which, the rows until the next and since the last, and the nearest."""
    labels = sorted({""}.union(*calendars.values()))
    count, name, until, since, nearby = np.full((5, len(days), len(days[0])), np.nan, np.float32)
    for timeline, region in enumerate(regions):
        if not region or calendars[region].empty:
            continue
        starts, stops = _days_covered(days[timeline], span)
        dates = calendars[region].index
        codes = pd.Index(labels).get_indexer(calendars[region])
        # Positions among the holidays: the first from a row's start on, and the first after its end.
        inside = dates.searchsorted(starts)
        after = dates.searchsorted(stops)
        following = after.clip(max=len(dates) - 1)
        previous = (inside - 1).clip(min=0)
        rows_until = np.abs((dates[following] - stops) // span).to_numpy() + 1
        rows_since = np.abs((starts - dates[previous] - DAY) // span).to_numpy() + 1
        nearest = np.where(rows_until <= rows_since, following, previous)
        count[timeline] = after - inside
        name[timeline] = np.where(after > inside, codes[inside.clip(max=len(dates) - 1)], 0)
        until[timeline] = rows_until.clip(max=_NEAR + 1)
        since[timeline] = rows_since.clip(max=_NEAR + 1)
        nearby[timeline] = np.where(np.minimum(rows_until, rows_since) <= 3, codes[nearest], 0)
    return [
        HolidayColumn(COUNT, count),
        HolidayColumn(NAME, name, labels),
        HolidayColumn("holiday in", until),
        HolidayColumn("holiday since", since),
        HolidayColumn("holiday nearby", nearby, labels),
    ]


def _moving_holidays(
    days: list[pd.DatetimeIndex],
    regions: list[str | None],
    calendars: dict[str, pd.Series],
    span: pd.Timedelta,
) -> list[HolidayColumn]:
    """The moving holiday that starts in a row or is on its way, and the days until then.

    The calendar cannot tell these, as it tells the weeks before Christmas. A row of a week or less is labelled with
    the weeks that are left, such as "Easter Monday -2".
    """
    weeks = _WEEKS_AHEAD if span <= WEEK else 0
    all_names = set().union(*calendars.values())
    labels = sorted({""} | {f"{name} -{left}" for name in all_names for left in range(weeks + 1)})
    codes, days_left = np.full((2, len(days), len(days[0])), np.nan, np.float32)
    for timeline, region in enumerate(regions):
        if not region:
            continue
        starts, stops = _days_covered(days[timeline], span)
        # Holidays that follow one another within four days are one, such as Good Friday and Easter Monday.
        goes_on = calendars[region].index.to_series().diff() <= 4 * DAY
        firsts = calendars[region][~goes_on]
        following = firsts.index.searchsorted(starts)
        # A row with none ahead of it gets a nameless one, far off.
        dates = firsts.index.append(pd.DatetimeIndex([stops[-1] + 365 * DAY]))[following]
        names = np.r_[firsts.to_numpy(), [""]][following]
        days_left[timeline] = ((dates - stops) // DAY + 1).to_numpy().clip(0, 7 * weeks + 1)
        weeks_left = np.ceil(days_left[timeline] / 7).astype(int)
        texts = pd.Index(names) + " -" + pd.Index(weeks_left).astype(str)
        codes[timeline] = pd.Index(labels).get_indexer(texts).clip(min=0)
    return [HolidayColumn(MOVING, codes, labels), HolidayColumn("moving holiday in", days_left)]
