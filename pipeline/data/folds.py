"""Rolling origins: the cutoffs that candidates are fitted up to, and the windows after them that are scored."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.clock.calendar import DAY, step_of
from pipeline.clock.steps import year_of
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.prepared import Prepared
from pipeline.data.splits import thinned
from pipeline.data.views import View

_LEAST_ORIGINS, _MOST_ORIGINS = 6, 96
_MOST_SERIES = 1_000
_MOST_CELLS = 120_000
_MOST_WINDOWS = 6_000
_LEAST_SPLIT_WINDOWS, _LEAST_SPLIT_ORIGINS = 2_000, 50
_LEAST_YEARS = 2.2
_LEAST_TRAINING_ROWS = 2


@dataclass(frozen=True)
class Fold:
    """Candidates see the rows before `cutoff`, and forecast these windows from there on."""

    cutoff: int
    windows: WindowSet


def folds_of(panel: Panel) -> list[Fold]:
    """The newest rows; and before them, if the data reaches that far, the same weeks of last year.

    The newest rows say which model works now, and last year's which one foresees the coming season. The last origins
    are less than a horizon from the end, and are scored on the steps that there are.
    """
    rows, horizon = panel.rows, panel.horizon
    lengths = (rows - panel.first)[panel.is_target & (panel.first < rows)]
    length = int(np.quantile(lengths, 0.6)) if len(lengths) else rows
    span = min(_wanted_span(panel), max(length // 4, min(horizon, length // 3), 1))
    # A cutoff is a multiple of this many rows, so that it stays put for some nights and its fits are reused.
    anchor = 2 ** int(math.log2(max(min(span // 2, length // 16), 1)))
    cutoff = min(max((rows - span) // anchor * anchor, _LEAST_TRAINING_ROWS), rows)
    folds = [Fold(cutoff, windows_between(panel, cutoff, rows))]
    year = year_of(panel.frequency) if panel.frequency else None
    if year and year > 50 and length >= _LEAST_YEARS * year:
        reach = max(horizon // 2, round(year / 36))
        start, stop = rows - round(year) - reach, rows - round(year) + reach
        if stop + horizon <= cutoff and start > year:
            folds.insert(0, Fold(start // anchor * anchor, windows_between(panel, start, stop, 1 / 3)))
    return folds


def _wanted_span(panel: Panel) -> int:
    """Six horizons; and at least 48 rows, six weeks of hours or twelve of days."""
    step = step_of(panel.frequency) if panel.frequency else None
    weeks = 0 if step is None else min(int((42 if step < DAY else 84) * DAY / step), 4000)
    return max(6 * panel.horizon, 48, weeks, 0 if step else 8 * panel.season)


def windows_between(panel: Panel, start: int, stop: int, share: float = 1.0) -> WindowSet:
    """Whole origins in [start, stop): the same series at each, so that their forecasts can be added up.

    The more series there are, the fewer origins. `share` is this fold's part of the usual number.
    """
    variables = _sampled_targets(panel, _MOST_SERIES)
    most = np.clip(_most_windows(panel) / max(len(variables), 1), _LEAST_ORIGINS, _MOST_ORIGINS) * share
    # A stride that shares no factor with the season or the week meets every phase.
    stride = max(math.ceil((stop - start) / most), 1)
    while math.gcd(stride, 7 * panel.season) > 1:
        stride += 1
    origins = np.arange(start, stop)
    origins = origins[(origins % stride == 0) | (origins == panel.rows - panel.horizon)]
    origins = origins if len(origins) else np.arange(start, stop)[:1]
    return _scorable(panel, WindowSet.grid(variables, origins))


def _sampled_targets(panel: Panel, most: int) -> np.ndarray:
    """All targets, or a sample that goes by their names and so stays the same from night to night."""
    variables = np.flatnonzero(panel.is_target & (panel.first < panel.rows))
    if len(variables) <= most:
        return variables
    lots = pd.util.hash_array(np.array(panel.names, object)[variables])
    return np.sort(variables[np.argsort(lots)[:most]])


def split_folds(panel: Panel, prepared: Prepared, view: View) -> list[Fold]:
    """Samples of an explicit split's validation origins and of its test origins, after one cutoff."""
    cutoff, folds = min(int((prepared.edges[:, 1] + view.shifts).max()), panel.rows), []
    most = max(2 * _most_windows(panel), _LEAST_SPLIT_WINDOWS)
    variables = _sampled_targets(panel, max(most // _LEAST_SPLIT_ORIGINS, len(prepared.edges)))
    for split in ("validation", "test"):
        origins = prepared.origins(split, panel.horizon)
        at_one_origin = min(view.windows(panel, origins[:1]).size, len(variables))
        windows = view.windows(panel, thinned(origins, most // max(at_one_origin, 1)))
        windows = windows.take(np.isin(windows.variables, variables) & (windows.origins < panel.rows))
        folds.append(Fold(cutoff, _scorable(panel, windows)))
    return folds


def _most_windows(panel: Panel) -> int:
    return min(max(_MOST_CELLS // panel.horizon, 500), _MOST_WINDOWS)


def _scorable(panel: Panel, windows: WindowSet) -> WindowSet:
    """Those with a history and something to score."""
    windows = windows.take(panel.first[windows.variables] < windows.origins)
    return windows.take(np.isfinite(panel.actual(windows)).any(1))
