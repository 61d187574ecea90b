"""Watching the newest rows: levels that have moved, and variables that have fallen silent."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.data.cleaning import without_incidents
from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.data.surprise import ODD, reach, surprise_of, window_length
from pipeline.data.verdicts import LEVEL_ROWS
from pipeline.errors import listing
from pipeline.notices import Notice

_MOST_VARIABLES = 1000
_LEAST_SILENT_ROWS = 3
_MOST_NAMED = 5


def is_established(panel: Panel) -> np.ndarray:
    """(N,): whether a variable has been there for long enough to show what is usual for it."""
    return panel.rows - panel.first > 2 * reach(panel.season)


def drifts(panel: Panel, added: int) -> dict[str, float]:
    """By target or past input, the largest first: the judge's score that has lasted for three of the added rows.

    Of very many variables, a sample is watched. An input that is a flag has no level, and a silent variable no drift.
    """
    added = max(added, 1)
    variables = thinned(np.flatnonzero(panel.last >= max(panel.rows - added, 0)), _MOST_VARIABLES)
    values = panel.values[variables]
    is_flag = ((values == 0) | (values == 1) | np.isnan(values)).all(1)
    variables = variables[panel.is_target[variables] | ~is_flag]
    variables = variables[is_established(panel)[variables]]
    sizes = _shifts(panel, panel.latest(variables), added)
    return {panel.names[variables[i]]: round(float(sizes[i]), 2) for i in np.argsort(-sizes, kind="stable")}


def _shifts(panel: Panel, windows: WindowSet, latest: int) -> np.ndarray:
    """(B,): in standard deviations; or, for a series that often shifts, in thirds of its largest earlier shift."""
    if not windows.size:
        return np.zeros(0)
    panel = without_incidents(panel)
    scores = surprise_of(panel.history(windows, window_length(panel.season)), panel.season).scores
    rows = sliding_window_view(scores, LEVEL_ROWS, 1)
    lasting = np.fmax(np.maximum(rows.min(2), -rows.max(2)), 0)
    shifts = np.where(lasting > ODD / 2, np.abs(np.median(rows, 2)), lasting)
    usual = np.maximum(shifts[:, : -reach(panel.season)].max(1) / LEVEL_ROWS, 1)
    return shifts[:, -latest:].max(1) / usual


def without_told_drifts(sizes: dict[str, float], panel: Panel, added: int, limit: float) -> dict[str, float]:
    """Leave out a variable that was over the limit before the `added` rows, unless its drift has doubled since."""
    moved = np.flatnonzero([sizes.get(name, 0) > limit for name in panel.names])
    if added <= 0:
        return sizes
    before = WindowSet(moved, np.full(len(moved), panel.rows - added))
    earlier = _shifts(panel, before, reach(panel.season) // 2)
    names = (panel.names[variable] for variable in moved)
    told = {name for name, size in zip(names, earlier, strict=True) if limit < size > sizes[name] / 2}
    return {name: size for name, size in sizes.items() if name not in told}


def drift_alerts(sizes: dict[str, float], limit: float) -> list[Notice]:
    moved = [name for name, drift in sizes.items() if drift > limit]
    if not moved:
        return []
    text = f"The level of {listing(moved)} has moved by up to {sizes[moved[0]]:.0f} times its usual shift."
    return [Notice.alert("drift", text, moved)]


def silence_alerts(panel: Panel, added: int | None = None) -> list[Notice]:
    """One for each variable that has given no value for half a season, and for longer than is usual for it.

    With the number of rows that tonight `added`, only those that have just reached that point, so that a delisted
    product is named once.
    """
    silence = panel.silence
    least = max(panel.season // 2, _LEAST_SILENT_ROWS)
    silent_rows = {}
    for i in np.flatnonzero((panel.last >= 0) & (silence >= least) & ~ended(panel)):
        gaps = np.diff(np.flatnonzero(np.isfinite(panel.values[i]))) - 1
        usual = max(least, np.sort(gaps)[-2] + 1 if len(gaps) > 1 else 0)
        if usual <= silence[i] and (added is None or silence[i] - added < usual):
            silent_rows[panel.names[i]] = silence[i]
    names = list(silent_rows)
    alerts = [
        Notice.alert("silent", f"{name} has had no value for {silent_rows[name]:,} rows.", [name])
        for name in names[:_MOST_NAMED]
    ]
    if others := names[_MOST_NAMED:]:
        alerts.append(Notice.alert("silent", f"These have fallen silent too: {listing(others, 20)}.", others))
    return alerts
