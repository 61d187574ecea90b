"""The terms that the regression chooses from: of the calendar, of holidays, and of known inputs and events.

Each has a threshold, which its squared t statistic must pass. It is low for what the user has named, such as a
price, and high for one of many guesses, such as a day of the month. T is the number of rows, and P of terms.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from pipeline.clock import WEEK, Places
from pipeline.clock.holidays import COUNT, MOVING
from pipeline.data import masked
from pipeline.data.panel import Input, Panel
from pipeline.predictors.statistical.decomposition import moving_mean

NAMED = 2.0
_LIKELY = 5.0
_POSSIBLE = 10.0
_GUESSED = 20.0
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_LEAST_CYCLES = 1.9
_MOST_INPUTS = 24
_MOST_LABELS = 64


class Term(NamedTuple):
    name: str
    values: np.ndarray
    """(T,) for the calendar and holidays, and (B, T) for an input."""
    threshold: float
    least_rows: float = 1
    """On how many observed rows it must differ from zero."""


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

    @property
    def name(self) -> str:
        return f"month day {self.date} {self.moves or 'fixed'} {self.weekdays} {self.later:+}"

    def between(self, first_days: np.ndarray, last_days: np.ndarray) -> np.ndarray:
        """Its date in each of these months."""
        dates = np.minimum(first_days + self.date - 1, last_days)
        return np.busday_offset(dates, self.later, self.moves, self.weekdays) if self.moves else dates


_MONTH_DAYS = [
    *(MonthDay(date, moves) for moves in (None, "backward", "forward") for date in range(31, 0, -1)),
    *(MonthDay(1, "forward", later=later) for later in range(1, 10)),
    *(MonthDay(31, "backward", later=-earlier) for earlier in range(1, 5)),
    *(MonthDay(1, "forward", weekday, later) for weekday in _WEEKDAYS for later in range(4)),
    *(MonthDay(31, "backward", weekday) for weekday in _WEEKDAYS),
]


def calendar_terms(panel: Panel, timeline: int, rows: slice, n_past: int) -> list[Term]:
    """At these rows of a timeline, of which the first `n_past` are learned from. The short season is none of them."""
    clock = panel.clock
    if not clock.is_dated:
        return []
    places = Places(clock, panel.timelines[timeline][rows])
    holidays = {column.name: column.values[timeline, rows] for column in panel.holidays}
    labels = {column.name: column.labels for column in panel.holidays if column.labels}
    terms = list(_holidays(holidays, labels))
    if clock.steps_per_week:
        terms += _week(places, holidays.get(COUNT, np.zeros(1)) > 0)
    if clock.is_daily:
        terms += _month(places.dates)
    if (clock.is_daily or clock.length == WEEK) and n_past >= _LEAST_CYCLES * clock.steps_per_year:
        terms += _year(places)
    return terms


def _waves(turns: np.ndarray, harmonics: int) -> Iterator[Term]:
    """Fourier terms. The first few are the likeliest."""
    for harmonic in range(1, harmonics + 1):
        angles = (2 * np.pi * harmonic * turns).astype(np.float32)
        threshold = _LIKELY if harmonic <= 3 else _POSSIBLE
        yield Term(f"sine {harmonic}", np.sin(angles), threshold)
        yield Term(f"cosine {harmonic}", np.cos(angles), threshold)


def _week(places: Places, is_holiday: np.ndarray) -> Iterator[Term]:
    """Waves over the whole week; and how the level and the shape of each kind of day differ from the others'."""
    for name, wave, threshold, _ in _waves(places.second_of_week / (7 * 86_400), 6):
        yield Term(f"week {name}", wave, threshold, 0.9 * _LEAST_CYCLES * places.clock.steps_per_week)
    weekday = places.field("day_of_week")
    steps_per_day = places.clock.steps_per_week / 7
    kinds = {"weekend": weekday >= 5, "day off": (weekday >= 5) | is_holiday}
    kinds |= {name: weekday == number for number, name in enumerate(_WEEKDAYS)}
    waves = list(_waves(places.second_of_day / 86_400, min(int(steps_per_day), 12)))
    for kind, is_kind in kinds.items():
        yield Term(kind, is_kind, _LIKELY, _LEAST_CYCLES * steps_per_day)
        for name, wave, threshold, _ in waves:
            threshold *= 2 if kind in _WEEKDAYS else 1
            yield Term(f"{kind} {name}", is_kind * wave, threshold, _LEAST_CYCLES * steps_per_day)


def _month(dates: np.ndarray) -> Iterator[Term]:
    months = np.arange(dates[0].astype("datetime64[M]") - 1, dates[-1].astype("datetime64[M]") + 3)
    first_days = months.astype("datetime64[D]")
    last_days = (months + 1).astype("datetime64[D]") - 1
    for day in _MONTH_DAYS:
        falls_on = day.between(first_days, last_days)
        yield Term(day.name, falls_on[falls_on.searchsorted(dates)] == dates, _GUESSED, 4)


def _year(places: Places) -> Iterator[Term]:
    """Waves for what is smooth, and for what waves would blunt a flag and a step at each date.

    A step is a saw tooth, so two of them mark off a stretch such as Advent.
    """
    least_rows = _LEAST_CYCLES * places.clock.steps_per_year
    days = places.day_of_common_year
    for name, wave, threshold, _ in _waves((days + 0.5) / 365, 20):
        yield Term(f"year {name}", wave, threshold, 0.98 * least_rows)
    if places.clock.is_daily:
        for day in range(365):
            yield Term(f"day of year {day}", days == day, _GUESSED, 2)
            yield Term(f"step at day {day}", (days - day) % 365 / 365, _GUESSED, 0.98 * least_rows)


def _holidays(columns: dict[str, np.ndarray], labels: dict[str, list[str]]) -> Iterator[Term]:
    """Any holiday and each by its name, with the rows before and after; and the run-up to one that moves."""
    if COUNT not in columns:
        return
    yield Term(COUNT, masked.zeroed(columns[COUNT]), NAMED)
    distances = {
        f"{side} {rows}": columns[f"holiday {side}"] == rows for side in ("in", "since") for rows in (1, 2, 3)
    }
    yield from (Term(f"holiday {distance}", is_near, _LIKELY) for distance, is_near in distances.items())
    for column in sorted(labels.keys() - {MOVING}):
        for code, label in enumerate(labels[column][1:], 1):
            has_label = columns[column] == code
            if column.endswith("name"):
                yield Term(label, has_label, _LIKELY)
            else:
                yield from (
                    Term(f"{label} {key}", has_label & near, _POSSIBLE, 2) for key, near in distances.items()
                )
    if MOVING in labels:
        names = np.array([label.rpartition(" -")[0] for label in labels[MOVING]])
        coming = names[masked.zeroed(columns[MOVING]).astype(int)]
        days_left = columns[f"{MOVING} in"]
        for name in np.unique(coming[coming != ""]):
            is_coming = coming == name
            for days in np.unique(days_left[is_coming]):
                yield Term(f"{name} within {days:g}", is_coming & (days_left <= days), _POSSIBLE, 2)


def input_terms(panel: Panel, variables: np.ndarray, rows: slice, seen: np.ndarray) -> list[Term]:
    """Of the known inputs and the events. `seen` (B, L) marks the first rows' observed targets."""
    terms = list[Term]()
    for column in sorted(panel.known, key=lambda column: column.name)[:_MOST_INPUTS]:
        cells = column.values[panel.series[variables], rows]
        terms += (
            _numbers(panel, column.name, cells, seen)
            if column.labels is None
            else _flags(column, cells, seen)
        )
    return terms


def _flags(column: Input, codes: np.ndarray, seen: np.ndarray) -> Iterator[Term]:
    """One for each series' second commonest label, one for its third, and so on. The commonest is the
    ordinary state, and a hole has the labels' mean effect."""
    past = np.where(seen, codes[:, : seen.shape[1]], np.nan)
    present = np.unique(past[~np.isnan(past)])
    counts = (past[:, None] == present[:, None]).sum(-1)
    for code in present[np.argsort(-counts, kind="stable")].T[1:_MOST_LABELS]:
        share = (past == code[:, None]).sum(1, keepdims=True) / seen.sum(1, keepdims=True)
        yield Term(column.name, np.where(np.isnan(codes), share, codes == code[:, None]), NAMED)


def _numbers(panel: Panel, name: str, cells: np.ndarray, seen: np.ndarray) -> Iterator[Term]:
    """A line, the hinges of a linear spline, and lags."""
    past = np.where(seen, cells[:, : seen.shape[1]], np.nan)
    low = np.fmin.reduce(past, 1, keepdims=True)
    high = np.fmax.reduce(past, 1, keepdims=True)
    middle = masked.mean(past)[:, None]
    width = np.where(high - low > 1e-6 * np.abs(high), high - low, np.nan)
    # An input is followed for as far beyond its range as that range is wide. A hole has the usual value.
    line = masked.zeroed((cells.clip(low - width, high + width) - middle) / width).astype(np.float32)
    yield Term(name, line, NAMED)
    n_knots = max(24 // len(panel.known), 6)
    if ((past > low) & (past < high)).any():
        yield from _hinges(name, line, seen, n_knots)
    n_lags = 7 if panel.clock.is_daily else 4
    padded = np.pad(line, ((0, 0), (n_lags, 0)), "edge")
    for start in range(n_lags):
        yield Term(name, padded[:, start : start - n_lags], _POSSIBLE)
    if panel.clock.is_intraday:
        # A building answers to the whole day's weather.
        recent = moving_mean(line, panel.season, 1)
        yield Term(name, recent, _LIKELY)
        yield from _hinges(name, recent, seen, n_knots // 3)


def _hinges(name: str, line: np.ndarray, seen: np.ndarray, count: int) -> Iterator[Term]:
    """Each is zero on the side of the usual value, so it bends one end alone.

    The knots lie halfway between quantiles and even spacing, so that a thin tail such as storms has some too.
    """
    levels = np.linspace(0, 1, count + 2)
    quantiles = masked.quantiles(np.where(seen, line[:, : seen.shape[1]], np.nan), levels)
    even = quantiles[:, :1] + levels * (quantiles[:, -1:] - quantiles[:, :1])
    knots = ((quantiles + even) / 2)[:, 1:-1].astype(np.float32)
    for knot in knots.T[..., None]:
        yield Term(name, np.where(knot < 0, knot - line, line - knot).clip(min=0), _POSSIBLE)
