"""The steps at which a series is closed: those like which it has only ever been zero, too often for chance."""

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.statistical.decomposition import short_season

_BY_CHANCE = 1e-3
_LEAST_ZEROS = 2


def cycles_of(panel: Panel) -> list[np.ndarray]:
    """For each cycle that opening times can follow, every row's place in it: (clocks, T + H).

    Data finer than a day goes by the local day and week. Other data goes by its season, unless that is a year of weeks
    or days, which does not come round to the same row.
    """
    shape = len(panel.timelines), panel.rows + panel.horizon
    if not panel.clock.steps_per_week:
        season = short_season(panel)
        return [np.broadcast_to(np.arange(shape[1]) % season, shape)] if season > 1 else []
    cycles = (panel.places.second_of_day, panel.places.second_of_week)
    return [pd.factorize(seconds.ravel())[0].reshape(shape) for seconds in cycles]


def closed_steps(panel: Panel, windows: WindowSet, past: np.ndarray, cycles: list[np.ndarray]) -> np.ndarray:
    """(B, H), from the windows' history `past` (B, L).

    Zeros that a known input explains say nothing of their weekday or hour, so a plan can open a day that never was.
    """
    closed, some = np.zeros((windows.size, panel.horizon), bool), np.flatnonzero((past == 0).any(1))
    past, series, length = past[some], panel.series[windows.variables[some], None], past.shape[1]
    rows = (windows.origins[some, None] + np.arange(-length, panel.horizon)).clip(min=0)
    marked = np.zeros(rows.shape, bool)
    for column in panel.known:
        marked |= _by_input(past, column.values[series, rows])
    unexplained = np.where(marked[:, :length], np.nan, past)
    closed[some] = marked[:, length:]
    for places in cycles:
        closed[some] |= _by_place(unexplained, places[panel.timeline_of[series], rows], int(places.max()) + 1)
    return closed


def _by_input(past: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(B, L + H): where an input's `cells` have a value that has always come with a zero."""
    length, seen, is_zero = past.shape[1], ~np.isnan(past), past == 0
    # A flag's closed state is its value at the zeros, which for the most part are closed days.
    in_state = cells == masked.quantiles(np.where(is_zero, cells[:, :length], np.nan), [0.5])
    alike, others = seen & in_state[:, :length], seen & ~in_state[:, :length]
    chance = ((is_zero & others).sum(1) + 1) / (others.sum(1) + 1)
    always = ~(alike & ~is_zero).any(1) & _beyond_chance(alike.sum(1), chance, 1)
    return always[:, None] & in_state


def _by_place(past: np.ndarray, places: np.ndarray, period: int) -> np.ndarray:
    """(B, H): the steps whose place in a cycle has only had zeros. `places` is (B, L + H)."""
    count, length = past.shape
    cells = places[:, :length] + period * np.arange(count)[:, None]
    visits, zeros = (
        np.bincount(cells[which], minlength=count * period).reshape(count, period)
        for which in (~np.isnan(past), past == 0)
    )
    is_open = zeros < visits
    chance = ((zeros * is_open).sum(1, keepdims=True) + 1) / ((visits * is_open).sum(1, keepdims=True) + 1)
    return np.take_along_axis(~is_open & _beyond_chance(zeros, chance, period), places[:, length:], 1)


def _beyond_chance(zeros: np.ndarray, chance: np.ndarray, tries: int) -> np.ndarray:
    """Whether so many zeros in a row are unlikely in any of `tries` places, if one has this `chance` when open."""
    return (zeros >= _LEAST_ZEROS) & (tries * chance**zeros < _BY_CHANCE)
