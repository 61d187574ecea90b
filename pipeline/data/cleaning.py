"""The one cleaning step: which values say nothing of what comes next, and why.

`clean` gives a panel as it stood at an origin, with those values missing. Scoring, refitting and serving all go through
it, so a model is scored on what it would have been given that night.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.data.sizes import is_sparse

_CELLS_PER_PASS = 1_000_000
_LEAST_VALUES = 20
"""With fewer, or with under two seasons, only a newest value that is several times all the others is a spike."""
_LEAST_REACH = 14
"""Spikes are looked for in the last two seasons, and in at least this many rows. Older ones are left to learn from."""
_SHOULDER = 2
"""A spike may reach this many rows to either side of its peak."""
_UNFINISHED_SHARE = 0.5
_LEAST_STALE_ROWS = 7
_STALE_CHANCE = 1e-9
_LEAST_ZEROS = 3
_ZEROS_CHANCE = 1e-7
_LEAST_ZEROS_REACH = 28
_ZEROS_HISTORY = 1100


class Marks(NamedTuple):
    """R marked values."""

    windows: np.ndarray
    """Positions among the windows that were looked at."""
    variables: np.ndarray
    rows: np.ndarray
    reasons: np.ndarray

    def take(self, which: np.ndarray) -> "Marks":
        return Marks(*(cells[which] for cells in self))

    def hidden_in(self, panel: Panel) -> Panel:
        """The panel with these values missing."""
        hidden = self.take(self.reasons != Reason.NEW_LEVEL)
        return panel.hide((hidden.variables, hidden.rows), hidden.reasons)


def clean(panel: Panel) -> Panel:
    """The panel without the values that mislead a forecast from its newest row."""
    marks = find_marks(panel, panel.latest(np.flatnonzero(panel.is_target)))
    return marks.hidden_in(without_extra_weeks(panel)[0])


def as_it_happened(panel: Panel) -> Panel:
    """The panel without the values that are not real: an unfinished newest row, and a frozen feed's copies.

    Forecasts are scored against this. A spike did happen, so it stays.
    """
    marks = find_marks(panel, panel.latest(np.flatnonzero(panel.is_target)))
    return marks.take(np.isin(marks.reasons, (Reason.UNFINISHED, Reason.STALE))).hidden_in(panel)


def without_extra_weeks(panel: Panel) -> tuple[Panel, np.ndarray | None]:
    """The panel with every fiscal period at its usual length, and the factors (N, T + H) that undo that, if any.

    A 53rd week makes one period's amounts larger than in other years, and a season carries only the usual lengths,
    such as 4-4-5. So the forecast for a long period is multiplied by its weeks over its usual weeks.
    """
    calendar = panel.clock.fiscal
    if calendar is None:
        return panel, None
    days = panel.places.dates.astype("int64")
    weeks = calendar.weeks_at(days)
    ratios = weeks / calendar.usual_weeks_at(days)
    if (ratios == 1).all():
        return panel, None
    timelines = panel.timeline_of[panel.series]
    factors = np.where(_is_amount(panel, weeks[timelines]), ratios[timelines], 1).astype(panel.values.dtype)
    return replace(panel, values=panel.values / factors[:, : panel.rows]), factors


def _is_amount(panel: Panel, weeks: np.ndarray) -> np.ndarray:
    """(N, T + H): whether a variable grows with its period's length, as sales do and a price or a stock does not.

    It does if its logarithm changes less from row to row when taken per week. Each row goes by the rows at least a
    horizon before it, which every forecast of that row has seen.
    """
    changes = np.diff(np.log(np.where(panel.values > 0, panel.values, np.nan)))
    per_week = changes - np.diff(np.log(weeks[:, : panel.rows]))
    gains = np.nancumsum(np.abs(changes) - np.abs(per_week), axis=1)
    return np.pad(gains > 0, ((0, 0), (weeks.shape[1] - gains.shape[1], 0)))


def find_marks(panel: Panel, windows: WindowSet) -> Marks:
    """What is wrong in the rows before each window's origin, going by those rows alone."""
    length = max(8 * _LEAST_REACH, 3 * panel.season)
    stacked = [np.zeros((4, 0), int)]
    start = 0
    for part in windows.parts(_CELLS_PER_PASS // length):
        reasons = _reasons(panel.history(part, length), panel.season)
        marked, places = np.nonzero(reasons)
        origins = part.origins[marked]
        marks = Marks(
            start + marked, part.variables[marked], origins - length + places, reasons[marked, places]
        )
        stays = (marks.reasons == Reason.STALE) | ~_has_a_cause(panel, marks, origins, length)
        stacked.append(np.stack(marks.take(stays)))
        start += part.size
    return Marks(*np.concatenate(stacked, 1))


def _reasons(past: np.ndarray, season: int) -> np.ndarray:
    """(B, L): a `Reason`, or 0."""
    reasons = np.zeros(past.shape, int)
    windows = np.arange(len(past))
    newest = past.shape[1] - 1 - (~np.isnan(past[:, ::-1])).argmax(1)
    is_stray = recent_only(stray_distances(past, season) > 0, season)
    is_stray[:, -1] |= _dwarfs_the_others(past) & ~is_sparse(past, season)
    goes_on = is_stray[windows, newest]
    is_lone = goes_on & ~is_stray[windows, newest - 1]
    reasons[_stale(past)] = Reason.STALE
    reasons[is_stray] = Reason.SPIKE
    reasons[is_stray & (goes_on & ~is_lone)[:, None]] = Reason.NEW_LEVEL
    reasons[is_lone, newest[is_lone]] = Reason.NEWEST_SPIKE
    reasons[_is_unfinished(past, season) & ~goes_on, -1] = Reason.UNFINISHED
    return reasons


def recent_only(is_stray: np.ndarray, season: int) -> np.ndarray:
    """(B, L): without the marks that are too old to bend a forecast."""
    return is_stray & (np.arange(is_stray.shape[1])[::-1] < max(2 * season, _LEAST_REACH))


def stray_distances(past: np.ndarray, season: int) -> np.ndarray:
    """(B, L): how far each spike lies outside the rest of its window, and 0 for any other value.

    A value above max + (max - min) of the other values is a spike, and likewise one below min - (max - min).
    """
    peak = masked.zeroed(np.abs(past - masked.mean(past)[:, None])).argmax(1)
    rest = np.where(np.abs(np.arange(past.shape[1]) - peak[:, None]) <= _SHOULDER, np.nan, past)
    low = np.fmin.reduce(rest, 1, keepdims=True)
    high = np.fmax.reduce(rest, 1, keepdims=True)
    distances = np.maximum(past - high, low - past)
    # With under two seasons it may be the season's own peak, and rare demand is nothing but spikes.
    judged = (masked.count(past) >= max(_LEAST_VALUES, 2 * season)) & ~is_sparse(past, season)
    return np.where(judged[:, None] & (high > low) & (distances > high - low), distances, 0)


def _dwarfs_the_others(past: np.ndarray) -> np.ndarray:
    """(B,): whether the newest value is three times the largest before it. That needs no long history to tell."""
    largest = np.fmax.reduce(np.abs(past[:, :-1]), 1)
    return (masked.count(past) > 4) & (largest > 0) & (np.abs(past[:, -1]) > 3 * largest)


def _is_unfinished(past: np.ndarray, season: int) -> np.ndarray:
    """(B,): whether the newest value is under half of the one a season before, and under half as large a share of
    it as any earlier value was of its own. A series with under two seasons is compared from row to row."""
    has_dropped = np.zeros(len(past), bool)
    is_long = masked.count(past) >= 2 * season
    is_short = ~is_long & (masked.count(past) >= season)
    for lag, chosen in ((season, is_long), (1, is_short)):
        shares = masked.ratio(past[chosen, lag:], past[chosen, :-lag])
        least = np.fmin.reduce(shares[:, :-1], 1).clip(max=1)
        has_dropped[chosen] = (masked.count(shares) > 4) & (shares[:, -1] < _UNFINISHED_SHARE * least)
    was_positive = ~(past[:, :-1] <= 0).any(1)
    return has_dropped & was_positive & (past[:, -1] >= 0)


def _stale(past: np.ndarray) -> np.ndarray:
    """(B, L): the repeats of a value that a series repeated for too long and then left, as a frozen feed does.

    A run at the series' least or greatest value is a floor or a ceiling, such as zero or a full house, and is kept.
    """
    repeats = np.pad(past[:, 1:] == past[:, :-1], ((0, 0), (1, 0)))
    stale = np.zeros(past.shape, bool)
    suspects = np.flatnonzero(repeats.sum(1) >= _LEAST_STALE_ROWS)
    past = past[suspects]
    repeats = repeats[suspects]
    places = np.arange(past.shape[1])
    starts = np.maximum.accumulate(np.where(repeats, 0, places), 1)
    stops = np.minimum.accumulate(np.where(repeats, len(places), places)[:, ::-1], 1)[:, ::-1]
    lengths = (stops - starts - 1) * repeats
    is_long = lengths >= _LEAST_STALE_ROWS
    others = masked.count(past) - is_long.sum(1)
    chance = ((repeats & ~is_long).sum(1) + 1) / (others + 1)
    inside = (past > np.fmin.reduce(past, 1, keepdims=True)) & (past < np.fmax.reduce(past, 1, keepdims=True))
    is_unlikely = (chance[:, None] ** lengths < _STALE_CHANCE) & (others >= _LEAST_VALUES)[:, None]
    stale[suspects] = is_long & is_unlikely & inside & (stops < len(places))
    return stale


def _has_a_cause(panel: Panel, marks: Marks, origins: np.ndarray, length: int) -> np.ndarray:
    """(R,): whether a known input, a holiday or the same time last year explains a marked value."""
    explained = is_explained_by_inputs(panel, marks.variables, marks.rows, origins, length)
    if panel.holidays and panel.clock.is_weekly_or_finer:  # nearly every month has a holiday
        counts = panel.holidays[0].values
        explained |= counts[panel.timeline_of[panel.series[marks.variables]], marks.rows] > 0
    return explained | _came_last_year(panel, marks, origins)


def is_explained_by_inputs(
    panel: Panel, variables: np.ndarray, rows: np.ndarray, origins: np.ndarray, length: int
) -> np.ndarray:
    """(R,): whether a known input had a label there that it had nowhere else, or a number beyond all its others."""
    series = panel.series[variables]
    window = (origins[:, None] - np.arange(1, length + 1)).clip(min=0)
    elsewhere = np.abs(window - rows[:, None]) > 2 * _SHOULDER
    explained = np.zeros(len(rows), bool)
    for column in panel.known:
        cells = column.values[series[:, None], window]
        at_mark = column.values[series, rows, None]
        is_number = column.labels is None
        comparisons = (cells >= at_mark, cells <= at_mark) if is_number else (cells == at_mark,)
        for alike in comparisons:
            explained |= ~(alike & elsewhere).any(1) & ~np.isnan(at_mark[:, 0])
    return explained


def _came_last_year(panel: Panel, marks: Marks, origins: np.ndarray) -> np.ndarray:
    """(R,): whether, within a week of that date last year, the series left its level in the same direction and at
    least half as far. A row's level is the median of the same time in the four weeks to either side."""
    year = round(panel.clock.steps_per_year)
    if year < 2 or year >= panel.rows or not len(marks.rows):
        return np.zeros(len(marks.rows), bool)
    week = round(year / 52) if year < 400 else panel.clock.steps_per_week or 1

    def departures(rows: np.ndarray) -> np.ndarray:
        around = rows[..., None] + max(week, 1) * np.arange(-4, 5)
        values = panel.at(marks.variables, around.reshape(len(rows), -1), origins).reshape(around.shape)
        level = masked.quantiles(values, [0.5])[..., 0]
        return masked.ratio(values[..., 4] - level, np.abs(level))

    this_year = departures(marks.rows[:, None])
    last_year = departures(marks.rows[:, None] - year + np.arange(-week, week + 1))
    return (last_year * np.sign(this_year) > np.abs(this_year) / 2).any(1)


class ZeroRun(NamedTuple):
    variable: int
    first: int
    last: int
    """The panel's rows."""


def implausible_zero_runs(panel: Panel, variables: np.ndarray) -> list[ZeroRun]:
    """Runs of zeros that a series would not have by chance, as a stock-out or a closure leaves them. They are kept.

    For each variable, the longest such run that ends late enough to bend its forecast. The longest come first.

    A run's chance is the product, over its rows, of the share of zeros in the series' other rows at the same phase
    of the season. One that also came last year, or that a known input accounts for, is to be expected.
    """
    reach = max(min(4 * panel.season, 2 * panel.season + _LEAST_ZEROS_REACH), _LEAST_ZEROS_REACH)
    zeros = panel.values[variables, -reach - _LEAST_ZEROS :] == 0
    if zeros.shape[1] < _LEAST_ZEROS:
        return []
    windows = np.lib.stride_tricks.sliding_window_view(zeros, _LEAST_ZEROS, 1)
    suspects = variables[np.any(windows.all(2), axis=1)]
    runs = (_longest_zero_run(panel, variable, reach) for variable in suspects.tolist())
    return sorted(filter(None, runs), key=lambda run: run.last - run.first, reverse=True)


def _longest_zero_run(panel: Panel, variable: int, reach: int) -> ZeroRun | None:
    start = max(int(panel.first[variable]), panel.rows - max(_ZEROS_HISTORY, 8 * panel.season))
    values = panel.values[variable, start:]
    runs = _runs(values == 0)
    runs = runs[runs[:, 1] > len(values) - reach]
    if not len(runs) or (values < 0).any():
        return None
    first, stop = runs[np.diff(runs).argmax()].tolist()
    others = ~np.isnan(values)
    others[first:stop] = False
    if stop - first < _LEAST_ZEROS or others.sum() < _LEAST_VALUES:
        return None
    phases = np.arange(len(values)) % panel.season
    is_zero = (values == 0) & others
    overall = (is_zero.sum() + 1) / (others.sum() + 2)
    zeros = np.bincount(phases, is_zero, panel.season)
    seen = np.bincount(phases, others, panel.season)
    chances = ((zeros + overall) / (seen + 1))[phases[first:stop]]
    # Lumpy demand has long runs of zeros all the time, and may have this one.
    usual_runs = np.diff(_runs(is_zero))
    if chances.prod() > _ZEROS_CHANCE or (2 * usual_runs >= stop - first).sum() >= 3:
        return None
    year = round(panel.clock.steps_per_year)
    if 1 < year <= first and is_zero[first - year : stop - year].mean() > 0.5:
        return None
    for column in panel.known:
        cells = column.values[panel.series[variable], start : panel.rows]
        if not np.isin(cells[first:stop], cells[others & ~is_zero]).any() and np.ptp(cells[first:stop]) == 0:
            return None
    return ZeroRun(variable, start + first, start + stop - 1)


def _runs(is_zero: np.ndarray) -> np.ndarray:
    """(runs, 2): the first row of each, and the row after its last."""
    return np.flatnonzero(np.diff(np.r_[False, is_zero, False])).reshape(-1, 2)
