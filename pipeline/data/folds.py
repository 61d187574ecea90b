"""Folds: the cutoffs that candidates are fitted up to, the windows after them, and the scale of their errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pipeline.clock import WEEK
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import error_scale
from pipeline.data.splits import FixedSplit, thinned
from pipeline.data.stretches import TEST, VALIDATION

_LEAST_ORIGINS = 6
_MOST_ORIGINS = 96
_MOST_SERIES = 1_000
_MOST_CELLS = 120_000
_MOST_WINDOWS = 6_000
_LEAST_SPLIT_WINDOWS = 2_000
_LEAST_SPLIT_ORIGINS = 50
_LEAST_YEARS = 2.2
_LEAST_TRAINING_ROWS = 2
_CELLS_PER_BATCH = 2_000_000


@dataclass(frozen=True)
class Fold:
    """Candidates see the rows before `cutoff`, and forecast these windows from there on."""

    cutoff: int
    windows: WindowSet
    scale: np.ndarray
    """(B,): the unit of each window's errors."""

    @classmethod
    def rolling(cls, panel: Panel, cutoff: int, windows: WindowSet) -> Self:
        """With errors in units of each series' typical change before the origin, as MASE has them."""
        return cls(cutoff, windows, error_scale(panel, windows))

    @classmethod
    def under(cls, split: FixedSplit, windows: WindowSet) -> Self:
        """With errors in deviations of the training rows, as the papers have them."""
        return cls(int(split.edges[:, VALIDATION].max()), windows, split.scaler.scale[windows.variables])


def folds_of(panel: Panel, sample: float = 1.0) -> list[Fold]:
    """The newest rows; and before them, if the data reaches that far, the same weeks of last year.

    The newest rows say which model works now, and last year's which one foresees the coming season. The last origins
    are less than a horizon from the end, and are scored on the steps that there are. Of a large panel, `sample` times
    the usual number of series are scored.
    """
    rows = panel.rows
    horizon = panel.horizon
    lengths = (rows - panel.first)[panel.is_target & (panel.first < rows)]
    length = int(np.quantile(lengths, 0.6)) if len(lengths) else rows
    span = min(_wanted_span(panel), max(length // 4, min(horizon, length // 3), 1))
    # A cutoff is a multiple of this many rows, so that it stays put for some nights and its fits are reused.
    anchor = 2 ** int(math.log2(max(min(span // 2, length // 16), 1)))
    cutoff = min(max((rows - span) // anchor * anchor, _LEAST_TRAINING_ROWS), rows)
    series = round(sample * _MOST_SERIES)
    folds = [Fold.rolling(panel, cutoff, windows_between(panel, cutoff, rows, series))]
    year = panel.clock.steps_per_year
    if panel.clock.is_weekly_or_finer and length >= _LEAST_YEARS * year:
        reach = max(horizon // 2, round(year / 36))
        start = rows - round(year) - reach
        stop = rows - round(year) + reach
        if stop + horizon <= cutoff and start > year:
            windows = windows_between(panel, start, stop, series, 1 / 3)
            folds.insert(0, Fold.rolling(panel, start // anchor * anchor, windows))
    return folds


def _wanted_span(panel: Panel) -> int:
    """Six horizons; and at least 48 rows, six weeks of hours or twelve of days."""
    clock = panel.clock
    if not clock.is_dated:
        return max(6 * panel.horizon, 48, 8 * panel.season)
    weeks = 6 if clock.is_intraday else 12
    return max(6 * panel.horizon, 48, min(int(weeks * WEEK / clock.length), 4000))


def windows_between(
    panel: Panel, start: int, stop: int, series: int = _MOST_SERIES, share: float = 1.0
) -> WindowSet:
    """Whole origins in [start, stop): the same series at each, so that their forecasts can be added up.

    The more series there are, the fewer origins. `share` is this fold's part of the usual number.
    """
    variables = _sampled_targets(panel, series)
    windows = _most_windows(panel) * series / _MOST_SERIES
    most = np.clip(windows / max(len(variables), 1), _LEAST_ORIGINS, _MOST_ORIGINS) * share
    # A stride that shares no factor with the season or the week meets every phase.
    stride = max(math.ceil((stop - start) / most), 1)
    while math.gcd(stride, 7 * panel.season) > 1:
        stride += 1
    origins = np.arange(start, stop)
    origins = origins[(origins % stride == 0) | (origins == panel.rows - panel.horizon)]
    origins = origins if len(origins) else np.arange(start, stop)[:1]
    return _scorable(panel, WindowSet.grid(variables, origins))


def targets_by_lot(panel: Panel) -> np.ndarray:
    """The targets in a random order that goes by their names, and so stays the same from night to night.

    Those of one series stand together.
    """
    variables = np.flatnonzero(panel.is_target)
    series = panel.series[variables]
    lots_of_series = pd.util.hash_array(np.array(panel.ids, object))[series]
    lots_of_columns = pd.util.hash_array(np.array(panel.columns, object))[variables]
    return variables[np.lexsort((lots_of_columns, series, lots_of_series))]


def _sampled_targets(panel: Panel, most: int) -> np.ndarray:
    variables = targets_by_lot(panel)
    return np.sort(variables[panel.first[variables] < panel.rows][:most])


def split_folds(panel: Panel, split: FixedSplit) -> list[Fold]:
    """Samples of an explicit split's validation windows and of its test windows, after one cutoff."""
    stretches = split.stretches
    most = max(2 * _most_windows(panel), _LEAST_SPLIT_WINDOWS)
    variables = _sampled_targets(panel, max(most // _LEAST_SPLIT_ORIGINS, len(stretches.edges)))
    folds = []
    for part in (VALIDATION, TEST):
        origins = split.origins(part, panel.horizon)
        at_one_origin = min(stretches.windows(panel, origins[:1]).size, len(variables))
        windows = stretches.windows(panel, thinned(origins, most // max(at_one_origin, 1)))
        windows = windows.take(np.isin(windows.variables, variables))
        folds.append(Fold.under(split, _scorable(panel, windows)))
    return folds


def every_test_window(panel: Panel, split: FixedSplit) -> Iterator[Fold]:
    """The test windows of the targets that have training rows, in folds of whole origins that fit in memory."""
    origins = split.origins(TEST, panel.horizon)
    size = max(_CELLS_PER_BATCH // (panel.horizon * split.stretches.width), 1)
    for batch in np.split(origins, range(size, len(origins), size)):
        windows = split.stretches.windows(panel, batch)
        yield Fold.under(split, windows.take(np.isfinite(split.scaler.scale[windows.variables])))


def _most_windows(panel: Panel) -> int:
    return min(max(_MOST_CELLS // panel.horizon, 500), _MOST_WINDOWS)


def _scorable(panel: Panel, windows: WindowSet) -> WindowSet:
    """Those with a history and something to score."""
    windows = windows.take(panel.first[windows.variables] < windows.origins)
    return windows.take(np.isfinite(panel.actual(windows)).any(1))
