"""Public holidays as inputs: which one a row falls on, and which lies just before or after it."""

import re
from functools import cache

import numpy as np
import pandas as pd

from pipeline.clock.calendar import DAY, step_of
from pipeline.data.panel import Input
from pipeline.errors import UserError, suggestion

VERSION = 2
"""Of the set of inputs. A model keeps the version that it learned from."""
COUNT, NAME, MOVING = "holiday", "holiday name", "moving holiday"
Periods = tuple[pd.DatetimeIndex, pd.DatetimeIndex]
"""Each row's first day, and the day after its last."""

_WEEKS_AHEAD = 5
_YEARS_TO_COMPARE = range(2012, 2032)
_NEAR = 7
"""Holidays further off than this many rows, or days for finer data, are all alike."""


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
    found = holidays.country_holidays(country.upper(), regions.get(part.upper()), years, language="en_US")
    return pd.Series(list(found.values()), pd.DatetimeIndex(list(found)), object).sort_index()


def holiday_inputs(
    clocks: list[pd.Index], regions: list[str | None], frequency: str | None, version: int
) -> list[Input]:
    """The inputs for clocks (G of T + H) and their regions.

    `version` 1 is the set that bundles of format 2 learned from: names as the calendar spells them, and nothing on
    moving holidays.
    """
    if frequency is None:
        raise UserError("holidays need dates, and the data has no time column.")
    days = [pd.DatetimeIndex(clock).tz_localize(None).normalize() for clock in clocks]
    years = range(min(one[0] for one in days).year - 1, max(one[-1] for one in days).year + 2)
    calendars = {region: holidays_of(region, years) for region in dict.fromkeys(filter(None, regions))}
    if version > 1:
        calendars = {region: calendar.map(_stable_name) for region, calendar in calendars.items()}
    span = step_of(frequency) if step_of(frequency) >= 7 * DAY else DAY
    periods = [_periods(starts, span) for starts in days]
    inputs = _nearest_holidays(periods, [calendars.get(region or "") for region in regions], span)
    if version == 1:
        return inputs
    moving = {region: one[one.isin(_moving_names(region))] for region, one in calendars.items()}
    return inputs + _moving_holidays(periods, [moving.get(region or "") for region in regions], span)


def _stable_name(name: str) -> str:
    """A name without the remarks that differ from year to year, such as "(estimated)" or a date."""
    return re.sub(r"\s*\([^)]*\)", "", name).split(";")[0].strip()


@cache
def _moving_names(region: str) -> set[str]:
    """The holidays that come once a year, and move by more than a week: Easter, Eid, the lunar new year."""
    calendar = holidays_of(region, _YEARS_TO_COMPARE).map(_stable_name)
    days = pd.Series(calendar.index.day_of_year, [calendar.to_numpy(), calendar.index.year])
    by_year = days.groupby(level=[0, 1]).agg(["min", "max"])
    first, length = by_year["min"].groupby(level=0), (by_year["max"] - by_year["min"]).groupby(level=0)
    is_moving = (first.quantile(0.9) - first.quantile(0.1) > 7) & (length.median() < 14)
    return set(is_moving.index[is_moving])


def _periods(starts: pd.DatetimeIndex, span: pd.Timedelta) -> Periods:
    if span < 28 * DAY:
        return starts, starts + span
    starts = starts.to_period("M").to_timestamp()
    return starts, starts + pd.DateOffset(months=round(span / (30.4 * DAY)))


def _labels(calendars: list[pd.Series | None]) -> list[str]:
    return sorted({"", *(name for calendar in calendars if calendar is not None for name in calendar)})


def _nearest_holidays(
    periods: list[Periods], calendars: list[pd.Series | None], span: pd.Timedelta
) -> list[Input]:
    """How many holidays a row has and which, the rows until the next and since the last, and the nearest."""
    labels, cells = _labels(calendars), np.full((5, len(periods), len(periods[0][0])), np.nan, np.float32)
    for clock, ((starts, stops), calendar) in enumerate(zip(periods, calendars, strict=True)):
        if calendar is None or calendar.empty:
            continue
        dates, codes = calendar.index, pd.Index(labels).get_indexer(calendar)
        inside, after = dates.searchsorted(starts), dates.searchsorted(stops)
        following, before = after.clip(max=len(dates) - 1), (inside - 1).clip(min=0)
        until = np.abs((dates[following] - stops) // span).to_numpy() + 1
        since = np.abs((starts - dates[before] - DAY) // span).to_numpy() + 1
        own = np.where(after > inside, codes[inside.clip(max=len(dates) - 1)], 0)
        nearest = np.where(until <= since, codes[following], codes[before]) * (np.minimum(until, since) <= 3)
        cells[:, clock] = after - inside, own, until.clip(max=_NEAR + 1), since.clip(max=_NEAR + 1), nearest
    names = (COUNT, NAME, "holiday in", "holiday since", "holiday nearby")
    kinds = (None, labels, None, None, labels)
    return [Input(*fields) for fields in zip(names, cells, kinds, strict=True)]


def _moving_holidays(
    periods: list[Periods], calendars: list[pd.Series | None], span: pd.Timedelta
) -> list[Input]:
    """The moving holiday that starts in a row or is on its way, and the days until then.

    The calendar cannot tell these, as it tells the weeks before Christmas. A row of a week or less is labelled with
    the weeks that are left, such as "Easter Monday -2".
    """
    weeks = _WEEKS_AHEAD if span <= 7 * DAY else 0
    labels = sorted(
        {f"{name} -{left}" for name in _labels(calendars)[1:] for left in range(weeks + 1)} | {""}
    )
    cells = np.full((2, len(periods), len(periods[0][0])), np.nan, np.float32)
    for clock, ((starts, stops), calendar) in enumerate(zip(periods, calendars, strict=True)):
        if calendar is None:
            continue
        # Holidays that follow one another within four days are one, such as Good Friday and Easter Monday.
        firsts = calendar[~(calendar.index.to_series().diff() <= 4 * DAY)]
        following = firsts.index.searchsorted(starts)
        dates = firsts.index.append(pd.DatetimeIndex([stops[-1] + 365 * DAY]))[following]
        days = ((dates - stops) // DAY + 1).to_numpy().clip(0, 7 * weeks + 1)
        names = np.r_[firsts.to_numpy(), [""]][following]
        codes = pd.Index(labels).get_indexer(pd.Index(names) + " -" + pd.Index(-(-days // 7)).astype(str))
        cells[:, clock] = codes.clip(min=0), days
    return [Input(MOVING, cells[0], labels), Input("moving holiday in", cells[1])]
