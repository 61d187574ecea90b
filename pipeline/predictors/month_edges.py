"""The days at a month's edges that keep no date, such as its last working day. Invoices and wages often fall on one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.clock import year_of
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.predictors.decomposition import Cycle
from pipeline.predictors.holiday_effects import WEEKS_AROUND, factor_of

_RIVALS = (("first working day",), ("last working day", "last day"))
"""The two at a month's end are mostly the same day, so only the one that explains more is taken."""
_MOST_VARIABLES = 300
_MONTHS, _LEAST_MONTHS = 12, 4
_LEAST_T = 5.0
"""In standard errors of the mean over the months. With twelve months, chance passes it once in 2,500 tries."""


def edges_that_stand_out(panel: Panel) -> list[str]:
    """Those on which daily targets have differed from their weekday, month after month in the last year."""
    if not 200 < (year_of(panel.frequency) or 0) < 370:
        return []
    windows, found = panel.latest(thinned(np.flatnonzero(panel.is_target), _MOST_VARIABLES)), []
    for rivals in _RIVALS:
        sizes = {name: _size(_changes(panel, windows, _is_edge(panel, name))[..., 0]) for name in rivals}
        if any(sizes.values()):
            found.append(max(sizes, key=sizes.__getitem__))
    return found


def without_edges(panel: Panel, names: Sequence[str]) -> Panel:
    """The panel with those days missing, so that they bend neither its level nor its seasons.

    A series keeps them until it has had a value on another day, since it would have nothing else to go by.
    """
    is_edge = np.any([_is_edge(panel, name) for name in names], 0)[panel.clock_of[panel.series], : panel.rows]
    has_others = np.maximum.accumulate((np.abs(panel.values) > 0) & ~is_edge, 1)
    return replace(panel, values=np.where(is_edge & has_others, np.nan, panel.values))


def edge_effects(panel: Panel, windows: WindowSet, names: Sequence[str]) -> Cycle:
    """Factors (B, H) for the steps ahead: what those days have done to each window's own series."""
    clocks = panel.clock_of[panel.series[windows.variables], None]
    steps = windows.origins[:, None] + np.arange(panel.horizon)
    factor = np.ones(steps.shape)
    for name in names:
        is_edge = _is_edge(panel, name)
        own = factor_of(_changes(panel, windows, is_edge))
        factor = np.where(is_edge[clocks, steps], own[:, None], factor)
    return Cycle(factor, np.zeros(steps.shape))


def _is_edge(panel: Panel, name: str) -> np.ndarray:
    """(clocks, T + H)"""
    times = pd.DatetimeIndex(panel.clocks[0].append(panel.clocks[1:])).tz_localize(None)
    days = times.to_numpy().astype("datetime64[D]").reshape(len(panel.clocks), -1)
    month = days.astype("datetime64[M]")
    first, last = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]") - 1
    dates = {
        "first working day": np.busday_offset(first, 0, roll="forward"),
        "last working day": np.busday_offset(last, 0, roll="backward"),
        "last day": last,
    }
    return days == dates[name]


def _changes(panel: Panel, windows: WindowSet, is_edge: np.ndarray) -> np.ndarray:
    """(B, months, 7): each edge in the year before the origin, and its weekday around it, less the latter's mean.

    They are shares of the year's level. Shares of each month's own would make a slow seller seem to peak on any day.
    """
    starts = panel.clock_of[panel.series[windows.variables]] * is_edge.shape[1]
    places = np.r_[-1, np.flatnonzero(is_edge)]
    latest = places.searchsorted(starts + windows.origins)[:, None] - np.arange(1, _MONTHS + 1)
    days = places[latest.clip(min=0)] - starts[:, None]
    is_recent = windows.origins[:, None] - days <= (year_of(panel.frequency) or 0)
    values = panel.at(
        windows.variables, days[..., None] + panel.season * np.r_[0, WEEKS_AROUND], windows.origins
    )
    values[~is_recent | (days < 0)] = np.nan
    usual = masked.mean(values[..., 1:])
    level = masked.mean(usual)
    return masked.ratio(values - usual[..., None], np.where(level > 0, level, np.nan)[:, None, None])


def _size(changes: np.ndarray) -> float:
    """The root of the sum of squares that the mean of changes (B, months) explains, or 0 if it may be chance.

    A month counts once, since its series may all move together.
    """
    by_month = masked.mean(changes.T)
    by_month = by_month[~np.isnan(by_month)]
    if len(by_month) < _LEAST_MONTHS:
        return 0.0
    size = float(abs(by_month.mean()) * np.sqrt(len(by_month)))
    return size if size > _LEAST_T * by_month.std(ddof=1) else 0.0
