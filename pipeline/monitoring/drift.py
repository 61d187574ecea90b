"""Watching the newest rows: levels that have moved, and variables that have fallen silent."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.data import masked
from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel
from pipeline.data.splits import thinned
from pipeline.errors import listing
from pipeline.notices import Notice

_WINDOWS_BEFORE = 4
_LEAST_SHIFT = 0.05
_JUMP_ROWS = 4
_MOST_VARIABLES = 1000
_LEAST_SILENT_ROWS = 3
_MOST_NAMED = 5


def drifts(panel: Panel, added: int) -> dict[str, float]:
    """By target or input, the largest first: how far the level of the added rows lies from the rows just before
    them or from all earlier ones, or how far it jumped at once, in units of how far it usually did.

    Of very many variables, a sample is watched.
    """
    sizes = {}
    for name, values, latest in _watched(panel, added):
        if (size := _drift(values, latest, panel.season)) is not None:
            sizes[name] = size
    return dict(sorted(sizes.items(), key=lambda pair: -pair[1]))


def _drift(values: np.ndarray, latest: int, season: int) -> float | None:
    """None with too short a history, and with no value among the `latest` rows, which is silence."""
    window = max(season if season != 52 else 13, 12)
    before = _WINDOWS_BEFORE * window
    if not np.isfinite(values[-latest:]).any():
        return None
    values = values[np.isfinite(values).argmax() :]
    stops = np.arange(before + window, len(values) + 1)
    settled = len(values) - latest - window
    reference = stops <= settled
    if reference.sum() < before or not np.isfinite(values[:settled]).any():
        return None
    centre = np.nanmean(values[:settled])
    values = (values - centre) / (np.nanstd(values[:settled]) or abs(centre) or 1)
    sums = np.r_[0, np.cumsum(masked.carried(values))]
    level = (sums[stops] - sums[stops - window]) / window
    shift = level - (sums[stops - window] - sums[stops - window - before]) / before
    jumps = _surprise(_jumps(values)[-len(stops) :], reference, latest, _ordinary_jump(values[:settled]))
    return max(jumps, *(_surprise(np.abs(change), reference, latest) for change in (level, shift)))


def _watched(panel: Panel, added: int) -> Iterator[tuple[str, np.ndarray, int]]:
    """Names, values, and how many of those are new. A known input's reach over the horizon.

    An input that is a flag has no level: a holiday or a promotion that is rare is no drift when it comes.
    """
    added = max(added, 1)
    for i in thinned(np.flatnonzero(panel.first < panel.rows), _MOST_VARIABLES):
        if panel.is_target[i] or not _is_flag(panel.values[i]):
            yield panel.names[i], panel.values[i, panel.first[i] :], added
    numeric = [column for column in panel.known if column.labels is None and not _is_flag(column.values)]
    for column in numeric:
        for i in thinned(np.arange(len(panel.ids)), _MOST_VARIABLES // len(numeric)):
            name = f"{panel.ids[i]}/{column.name}" if panel.ids[i] else column.name
            yield name, column.values[i].astype(float), added + panel.horizon


def _is_flag(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _jumps(series: np.ndarray) -> np.ndarray:
    """The clear gap between a few rows and the few before them. A spike, or a change while values were
    missing, leaves none. A day's mean cannot tell a changed sensor from weather, and this can."""
    rows = sliding_window_view(series, _JUMP_ROWS)
    low = rows.min(1)
    high = rows.max(1)
    up = low[_JUMP_ROWS:] - high[:-_JUMP_ROWS]
    down = low[:-_JUMP_ROWS] - high[_JUMP_ROWS:]
    return np.fmax(np.maximum(up, down), 0)


def _ordinary_jump(series: np.ndarray) -> float:
    """A small count or a listed price cannot move by less than its smallest step. And noise alone leaves a gap of
    part of a typical step now and then, too rarely for the rows so far to show how large."""
    steps = np.abs(np.diff(series))
    steps = steps[~np.isnan(steps)]
    return float(max(steps[steps > 0].min(), np.median(steps) / 2)) if (steps > 0).any() else 0.0


def _surprise(sizes: np.ndarray, reference: np.ndarray, latest: int, least: float = 0.0) -> float:
    """The usual size is the root mean square; or, for a spiky series, a third of the largest."""
    usual = max(np.sqrt(np.mean(sizes[reference] ** 2)), sizes[reference].max() / 3, _LEAST_SHIFT, least)
    return round(float(sizes[-latest:].max() / usual), 2)


def without_told_drifts(sizes: dict[str, float], panel: Panel, added: int, limit: float) -> dict[str, float]:
    """Leave out a variable that was over the limit before the `added` rows, unless its drift has doubled since.

    One shift of level stays over the limit for weeks. A known input stays in, since its plan may be tonight's.
    """
    position = {name: i for i, name in enumerate(panel.names)}
    kept = {}
    for name, size in sizes.items():
        earlier = None
        if added > 0 and size > limit and name in position:
            earlier = _drift(panel.values[position[name], :-added], 1, panel.season)
        if earlier is None or earlier <= limit or size >= 2 * earlier:
            kept[name] = size
    return kept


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
