"""States that a series' history has never left, and that its forecast does not leave either.

A model only comes close to such a rule: it forecasts a few sales on a closed day, and lets a meter run backwards.
"""

import numpy as np
import pandas as pd

from pipeline.clock.holidays import COUNT, NAME
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.data.summer_time import follows_local_clock, offsets_in_rows
from pipeline.predictors.base import Prediction, within
from pipeline.predictors.statistical.decomposition import short_season

_HISTORY_ROWS = 1100
_CELLS_PER_PASS = 1_000_000
_LEAST_RISES = 10
_LEAST_READINGS = 30
_LEAST_VISITS = 3
_CEILING_SHARE = 0.05
_LEAST_ZEROS = 2
_BY_CHANCE = 1e-3


def within_history(prediction: Prediction, panel: Panel, windows: WindowSet) -> Prediction:
    """Zero where the series has always been closed, no fall for a counter, and nothing above a ceiling."""
    length = min(_HISTORY_ROWS, panel.rows + 1)
    cycles = _cycles(panel)
    parts = []
    start = 0
    for part in windows.parts(_CELLS_PER_PASS // length):
        limited = prediction.take(slice(start, start + part.size))
        start += part.size
        past = panel.history(part, length)
        no_floor = np.full((part.size, 1), np.nan)
        limited = within(limited, no_floor, _ceiling(past, panel.season)[:, None])
        limited = _never_falling(limited, past)
        zero_if_closed = np.where(_closed_steps(panel, part, past, cycles), 0, np.nan)
        parts.append(within(limited, zero_if_closed, zero_if_closed))
    return Prediction.joined(parts) if parts else prediction


def _ceiling(past: np.ndarray, season: int) -> np.ndarray:
    """(B,), or NaN: a greatest value that the series keeps coming back to, as a full house is.

    Rare demand gets one too, at (1 + 4 / sqrt(sales)) times its largest sale. Its spread is learned in multiples of a
    mean that is near zero, and can come out at hundreds of times anything seen.
    """
    highest = np.fmax.reduce(past, 1)
    at_top = past == highest[:, None]
    visits = (at_top[:, 1:] & (past[:, :-1] < highest[:, None])).sum(1)
    # The largest of a few small counts is no ceiling, and is told from one by being rarer than the value below it.
    second = np.fmax.reduce(np.where(at_top, np.nan, past), 1)
    piled_up = at_top.sum(1) >= np.maximum(
        _CEILING_SHARE * masked.count(past), 3 * (past == second[:, None]).sum(1)
    )
    rare = highest * (1 + 4 / np.sqrt(np.maximum((past > 0).sum(1), 1)))
    is_ceiling = (visits >= _LEAST_VISITS) & piled_up & (at_top.sum(1) >= 2 * _LEAST_VISITS + 2)
    return np.where(is_ceiling, highest, np.where(is_sparse(past, season), rare, np.nan))


def _never_falling(prediction: Prediction, past: np.ndarray) -> Prediction:
    """A series that has risen ten times in thirty rows or more, and never fallen, goes on from its last value."""
    counters = np.flatnonzero(~(past[:, 1:] < past[:, :-1]).any(1))
    changes = masked.changes(masked.carried(past[counters]), 1)
    has_shown_it = ((changes > 0).sum(1) >= _LEAST_RISES) & (masked.count(past[counters]) > _LEAST_READINGS)
    counters = counters[~(changes < 0).any(1) & has_shown_it]
    mean, quantiles = prediction
    assert quantiles is not None
    last = masked.latest(past[counters])[:, None]
    mean[counters] = np.maximum.accumulate(np.maximum(mean[counters], last), 1)
    quantiles[counters] = np.maximum.accumulate(np.maximum(quantiles[counters], last[..., None]), 1)
    return prediction


def _cycles(panel: Panel) -> list[np.ndarray]:
    """For each cycle that opening times can follow, every row's place in it: (timelines, T + H).

    Data finer than a day goes by the local day and week. Other data goes by its season, unless that is a year of weeks
    or days, which does not come round to the same row.
    """
    shape = len(panel.timelines), panel.rows + panel.horizon
    if not panel.clock.steps_per_week:
        season = short_season(panel)
        return [np.broadcast_to(np.arange(shape[1]) % season, shape)] if season > 1 else []
    cycles = (panel.places.second_of_day, panel.places.second_of_week)
    return [pd.factorize(seconds.ravel())[0].reshape(shape) for seconds in cycles]


def _closed_steps(panel: Panel, windows: WindowSet, past: np.ndarray, cycles: list[np.ndarray]) -> np.ndarray:
    """(B, H): the weekdays, hours, holidays or inputs that always had zeros in `past` (B, L), too often for chance.

    Zeros that a known input explains say nothing of their weekday or hour, so a plan can open a day that never was.
    """
    closed = np.zeros((windows.size, panel.horizon), bool)
    with_zeros = np.flatnonzero((past == 0).any(1))
    past = past[with_zeros]
    length = past.shape[1]
    series = panel.series[windows.variables[with_zeros], None]
    rows = (windows.origins[with_zeros, None] + np.arange(-length, panel.horizon)).clip(min=0)
    by_input = np.zeros(rows.shape, bool)
    for column in panel.known:
        by_input |= _closed_by_input(past, column.values[series, rows])
    timelines = panel.timeline_of[series]
    unexplained = np.where(by_input[:, :length], np.nan, past)
    closed[with_zeros] = by_input[:, length:]
    offsets = offsets_in_rows(panel)
    is_local = offsets is None or follows_local_clock(panel, windows.take(with_zeros), offsets)[:, None]
    for places in cycles:
        period = int(places.max()) + 1
        closed[with_zeros] |= _closed_by_place(
            unexplained, np.where(is_local, places[timelines, rows], rows % period), period
        )
    for column in panel.holidays:
        if column.name in (COUNT, NAME):
            codes = masked.zeroed(column.values[timelines, rows]).astype(int)
            is_closed = _closed_by_place(unexplained, codes, codes.max(initial=0) + 1)
            closed[with_zeros] |= is_closed & (codes[:, length:] > 0)
    return closed


def _closed_by_input(past: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(B, L + H): where an input's `cells` have a value that has always come with a zero."""
    length = past.shape[1]
    is_zero = past == 0
    # A flag's closed state is its value at the zeros, which for the most part are closed days.
    in_state = cells == masked.quantiles(np.where(is_zero, cells[:, :length], np.nan), [0.5])
    alike = ~np.isnan(past) & in_state[:, :length]
    others = ~np.isnan(past) & ~in_state[:, :length]
    chance = ((is_zero & others).sum(1) + 1) / (others.sum(1) + 1)
    always = ~(alike & ~is_zero).any(1) & _beyond_chance(alike.sum(1), chance, 1)
    return always[:, None] & in_state


def _closed_by_place(past: np.ndarray, places: np.ndarray, period: int) -> np.ndarray:
    """(B, H): the steps whose place in a cycle has only had zeros. `places` is (B, L + H)."""
    count, length = past.shape
    slots = places[:, :length] + period * np.arange(count)[:, None]
    visits = np.bincount(slots[~np.isnan(past)], minlength=count * period).reshape(count, period)
    zeros = np.bincount(slots[past == 0], minlength=count * period).reshape(count, period)
    is_open = zeros < visits
    chance = ((zeros * is_open).sum(1, keepdims=True) + 1) / ((visits * is_open).sum(1, keepdims=True) + 1)
    return np.take_along_axis(~is_open & _beyond_chance(zeros, chance, period), places[:, length:], 1)


def _beyond_chance(zeros: np.ndarray, chance: np.ndarray, tries: int) -> np.ndarray:
    """Whether so many zeros in a row are unlikely in any of `tries` places, if one has this `chance` when open."""
    return (zeros >= _LEAST_ZEROS) & (tries * chance**zeros < _BY_CHANCE)
