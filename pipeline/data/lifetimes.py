"""When series begin and end, and counters that start again."""

import numpy as np

from pipeline.clock import DAY
from pipeline.data.panel import Panel

_LEAST_SILENCE = 28 * DAY
_MOST_SILENCE = 91 * DAY
_SILENT_ROWS = 12
_LEAST_SILENT_ROWS = 4
_LEAST_RISING_ROWS = 20
_STRAY_SHARE = 0.1


def share_a_present(source: Panel, is_target: np.ndarray) -> bool:
    """Whether the series of a panel as read have one present, so that one which stops early has fallen silent.

    Dated variables on one grid do. Otherwise most series must reach the newest row; nearly all, with no dates,
    since the rows of unrelated series are often just numbered from 1.
    """
    if source.shared_clock and (source.clock.is_dated or not source.id_columns):
        return True
    observed = np.flatnonzero(is_target & (source.last >= 0))
    if not len(observed):
        return False
    ends = source.ticks_at(observed, source.last[observed])
    least_share = 0.5 if source.clock.is_dated else 0.8
    return bool((ends == ends.max()).mean() > least_share)


def has_strays(source: Panel, is_target: np.ndarray) -> bool:
    """Whether a few rows lie far beyond the one at which most targets end, as a mistyped date would.

    On a shared clock they would move every other series' horizon, or make it seem to have ended.
    """
    ends = source.last[is_target & (source.last >= 0)]
    usual = int(np.median(ends))
    if not source.shared_clock or ends.max() == usual or (ends == usual).mean() <= 0.5:
        return False
    beyond = source.values[is_target, usual + 1 : ends.max() + 1]
    return bool(np.isfinite(beyond).any(0).mean() <= _STRAY_SHARE)


def ended(panel: Panel) -> np.ndarray:
    """(N,): the variables with no value for a horizon, for twice as long as ever before, and for twelve rows.

    Those rows stretch to four weeks of finer data, and shrink to a quarter of a year or four rows of coarser.
    """
    rows = max(_SILENT_ROWS, 4 * panel.season)
    if panel.clock.is_dated:
        step = panel.clock.length
        rows = int(min(max(_SILENT_ROWS * step, _LEAST_SILENCE), _MOST_SILENCE) / step)
    silence = panel.silence
    silent = (panel.last >= 0) & (silence > max(rows, panel.horizon, _LEAST_SILENT_ROWS))
    for variable in np.flatnonzero(silent):
        seen = np.flatnonzero(np.isfinite(panel.values[variable]))
        silent[variable] = silence[variable] > 2 * np.diff(seen).max(initial=0)
    return silent


def undo_restarts(values: np.ndarray, season: int) -> np.ndarray:
    """Make each counter that fell back to about zero go on rising, in place. Give what its last value gained.

    A counter that restarts every season or so is left alone: its restarts are what is to be forecast.
    """
    offsets = np.zeros(len(values))
    least = max(_LEAST_RISING_ROWS, 3 * season)
    falls = np.count_nonzero(values[:, 1:] < values[:, :-1], axis=1)
    for variable in np.flatnonzero(falls <= 2):
        rows = np.flatnonzero(np.isfinite(values[variable]))
        seen = values[variable, rows]
        changes = np.diff(seen)
        restarts = np.flatnonzero(changes < 0)
        if not 0 < len(restarts) <= 2 or np.diff(restarts, prepend=0).min() < least:
            continue
        rising = (changes[: restarts[0]] > 0).mean() > 0.5
        if rising and seen.min() >= 0 and (seen[restarts + 1] < 0.1 * seen[restarts]).all():
            for restart in restarts:
                values[variable, rows[restart + 1] :] += seen[restart]
            offsets[variable] = seen[restarts].sum()
    return offsets
