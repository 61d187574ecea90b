"""Runs of zeros that a series would not have by chance, as a stock-out or a closure leaves them."""

from typing import NamedTuple

import numpy as np

from pipeline.data.panel import Panel

_LEAST_RUN = 3
_LEAST_OTHERS = 20
_CHANCE = 1e-7
_LEAST_REACH = 28
_HISTORY = 1100


class ZeroRun(NamedTuple):
    variable: int
    first: int
    last: int
    """The panel's rows."""


def implausible_zero_runs(panel: Panel, variables: np.ndarray) -> list[ZeroRun]:
    """For each variable, the longest such run that ends late enough to bend its forecast. The longest come first.

    A run's chance is the product, over its rows, of the share of zeros in the series' other rows at the same phase
    of the season. One that also came last year, or that a known input accounts for, is to be expected.
    """
    reach = max(min(4 * panel.season, 2 * panel.season + _LEAST_REACH), _LEAST_REACH)
    zeros = panel.values[variables, -reach - _LEAST_RUN :] == 0
    if zeros.shape[1] < _LEAST_RUN:
        return []
    windows = np.lib.stride_tricks.sliding_window_view(zeros, _LEAST_RUN, 1)
    suspects = variables[np.any(windows.all(2), axis=1)]
    runs = (_longest(panel, variable, reach) for variable in suspects.tolist())
    return sorted(filter(None, runs), key=lambda run: run.last - run.first, reverse=True)


def _longest(panel: Panel, variable: int, reach: int) -> ZeroRun | None:
    start = max(int(panel.first[variable]), panel.rows - max(_HISTORY, 8 * panel.season))
    values = panel.values[variable, start:]
    runs = _runs(values == 0)
    runs = runs[runs[:, 1] > len(values) - reach]
    if not len(runs) or (values < 0).any():
        return None
    first, stop = runs[np.diff(runs).argmax()].tolist()
    others = ~np.isnan(values)
    others[first:stop] = False
    if stop - first < _LEAST_RUN or others.sum() < _LEAST_OTHERS:
        return None
    phases = np.arange(len(values)) % panel.season
    is_zero = (values == 0) & others
    overall = (is_zero.sum() + 1) / (others.sum() + 2)
    zeros = np.bincount(phases, is_zero, panel.season)
    seen = np.bincount(phases, others, panel.season)
    chances = ((zeros + overall) / (seen + 1))[phases[first:stop]]
    # Lumpy demand has long runs of zeros all the time, and may have this one.
    usual_runs = np.diff(_runs(is_zero))
    if chances.prod() > _CHANCE or (2 * usual_runs >= stop - first).sum() >= 3:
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
