"""The days of the month that stand out in daily data, as rent, wages or invoices make them.

A month is no whole number of rows, so no season can hold such a day. `month_effects` says what it does to a series.
"""

from typing import Any, Literal, NamedTuple, Self

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.statistical.holiday_effects import WEEKS_AROUND

_MOST_DAYS = 4
_LEAST_MONTHS = 4
_LEAST_T = 5.0
"""In standard errors of the mean over the months."""
_VARIABLES_PER_PASS = 500


class MonthDay(NamedTuple):
    """A day in every month, as a date that may move.

    The last working day is `MonthDay(31, "backward")`, and the third Friday `MonthDay(1, "forward", "Fri", 2)`.
    """

    date: int
    """A shorter month has its last day instead."""
    moves: Literal["backward", "forward"] | None = None
    """Which way it goes to reach one of the `weekdays`."""
    weekdays: str = "Mon Tue Wed Thu Fri"
    later: int = 0
    """How many more of those days it goes on from there."""

    def falls_on(self, dates: np.ndarray) -> np.ndarray:
        months = np.arange(dates.min().astype("datetime64[M]") - 1, dates.max().astype("datetime64[M]") + 2)
        first = months.astype("datetime64[D]")
        last = (months + 1).astype("datetime64[D]") - 1
        own = np.minimum(first + self.date - 1, last)
        if self.moves:
            own = np.busday_offset(own, self.later, roll=self.moves, weekmask=self.weekdays)
        return np.isin(dates, own)


_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_EVERY_DAY = [
    *(MonthDay(date) for date in range(31, 0, -1)),
    *(MonthDay(date, "backward") for date in range(31, 0, -1)),
    *(MonthDay(date, "forward") for date in range(31, 0, -1)),
    *(MonthDay(1, "forward", later=later) for later in range(1, 10)),
    *(MonthDay(31, "backward", later=-earlier) for earlier in range(1, 5)),
    *(MonthDay(1, "forward", weekday, later) for weekday in _WEEKDAYS for later in range(4)),
    *(MonthDay(31, "backward", weekday) for weekday in _WEEKDAYS),
]


class MonthDays(NamedTuple):
    """The days that stand out in a panel. In each list, the one that explains most comes first."""

    own: dict[str, list[MonthDay]]
    """By variable."""
    shared: list[MonthDay]
    """Those of the mean of what is left, which shows an effect that is too weak to see in any one of them."""

    @classmethod
    def from_json(cls, stored: list[Any]) -> Self:
        own = {name: [MonthDay(*day) for day in days] for name, days in stored[0].items()}
        return cls(own, [MonthDay(*day) for day in stored[1]])

    def positions(self, panel: Panel) -> np.ndarray:
        """(N, T + H): on each row, the position among the variable's days of the first that falls on it, or -1."""
        dates = panel.places.dates
        clocks = panel.timeline_of[panel.series]
        variables_of: dict[tuple[MonthDay, ...], list[int]] = {}
        for variable, name in enumerate(panel.names):
            variables_of.setdefault((*self.own.get(name, ()), *self.shared), []).append(variable)
        positions = np.full((len(clocks), dates.shape[1]), -1, np.int8)
        for days, variables in variables_of.items():
            if days:
                used, clock_of = np.unique(clocks[variables], return_inverse=True)
                marks = np.select([day.falls_on(dates[used]) for day in days], list(range(len(days))), -1)
                positions[variables] = marks.astype(np.int8)[clock_of]
        return positions


def days_that_stand_out(panel: Panel) -> MonthDays | None:
    """Those on which daily targets have differed from their weekday, month after month in the last year."""
    if not panel.clock.is_daily or not panel.rows:
        return None
    length = min(round(panel.clock.steps_per_year), panel.rows)
    own: dict[str, list[MonthDay]] = {}
    recent = panel.places.dates[:, panel.rows - length : panel.rows]
    dates = np.unique(recent)
    is_day = np.stack([day.falls_on(dates) for day in _EVERY_DAY])
    sums, counts = np.zeros((2, len(dates)))
    for clock, places in enumerate(dates.searchsorted(recent)):
        variables = np.flatnonzero(panel.is_target & (panel.timeline_of[panel.series] == clock))
        for windows in panel.latest(variables).parts(_VARIABLES_PER_PASS):
            values = panel.history(windows, length)
            shares = masked.ratio(values, masked.mean(np.abs(values))[:, None])
            found = _search(shares, is_day[:, places], panel.season)
            own |= {panel.names[windows.variables[row]]: days for row, days in found.items()}
            sums[places] += masked.zeroed(shares).sum(0)
            counts[places] += masked.count(shares.T)
    shared = _search(masked.ratio(sums, counts)[None], is_day, panel.season).get(0, [])
    return MonthDays(own, shared) if own or shared else None


def _search(values: np.ndarray, is_day: np.ndarray, week: int) -> dict[int, list[MonthDay]]:
    """The days of each row of values (B, L) that has any. Each is blanked in place before the next is looked for."""
    found: dict[int, list[MonthDay]] = {}
    rows = np.arange(len(values))
    for _ in range(_MOST_DAYS):
        sizes = _sizes(values[rows] - _usual(values[rows], week), is_day)
        has_one = sizes.any(1)
        if not has_one.any():
            break
        rows = rows[has_one]
        best = sizes[has_one].argmax(1)
        values[rows] = np.where(is_day[best], np.nan, values[rows])
        for row, day in zip(rows, best, strict=True):
            found.setdefault(int(row), []).append(_EVERY_DAY[day])
    return found


def _usual(values: np.ndarray, week: int) -> np.ndarray:
    """(B, L): the mean of the same weekday in the `WEEKS_AROUND`."""
    reach = week * WEEKS_AROUND.max()
    length = values.shape[1]
    cells = np.pad(np.stack([masked.zeroed(values), ~np.isnan(values)]), ((0, 0), (0, 0), (reach, reach)))
    totals = np.zeros_like(cells[..., :length])
    for start in reach + week * WEEKS_AROUND:
        totals += cells[..., start : start + length]
    return masked.ratio(totals[0], totals[1])


def _sizes(changes: np.ndarray, is_day: np.ndarray) -> np.ndarray:
    """(B, days): the sum of squares that the mean of a day's changes explains, or 0 if it may be chance.

    A few changes may agree by luck, so their variance is taken to be at least that of all days.
    """
    cells = masked.zeroed(changes)
    chosen = is_day.T.astype(changes.dtype)
    months = ~np.isnan(changes) @ chosen
    explained = (cells @ chosen) ** 2
    explained = masked.ratio(explained, months)
    variance = masked.ratio(cells**2 @ chosen - explained, months - 1)
    variance = np.maximum(variance, masked.mean(changes**2)[:, None])
    return np.where((months >= _LEAST_MONTHS) & (explained > _LEAST_T**2 * variance), explained, 0)
