"""Whether the series of a panel tell of one another: a ridge regression on the neighbours against one on each alone.

Axes: B origins, C series, K features.
"""

from itertools import product

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.data.splits import thinned

_MOST_SERIES = 400
_MOST_ROWS = 6000
_MOST_ORIGINS = 1500
_LEAST_ORIGINS = 200
_HELD_OUT_SHARE = 0.25
_LOOKBACK = 48
_SPANS = (3, 6, 12, 24, _LOOKBACK)
_MOST_HARMONICS = 6
_PENALTIES = (0.1, 1.0, 10.0)
"""Relative to each feature's own sum of squares."""
_CLIP = 6.0
"""In deviations of a series, so that one wild value decides nothing."""


def neighbour_gain(panel: Panel, cutoff: int) -> float:
    """The share of a series' squared error that the others' latest rows save, on average. It is 0 if they cannot.

    Only the rows before `cutoff` are read. What is forecast is the mean over the horizon. Both regressions are
    fitted on the earlier origins and scored on the latest quarter.
    """
    horizon = panel.horizon
    start = max(cutoff - _MOST_ROWS, 0)
    variables = thinned(np.flatnonzero(panel.first < cutoff), _MOST_SERIES)
    origins = thinned(np.arange(_LOOKBACK, cutoff - start - horizon + 1), _MOST_ORIGINS)
    is_target = panel.is_target[variables]
    if not panel.shared_clock or len(variables) < 2 or len(origins) < _LEAST_ORIGINS or not is_target.any():
        return 0.0
    first_held_out = origins[int((1 - _HELD_OUT_SHARE) * len(origins))]
    is_held_out = origins >= first_held_out
    is_fitted = origins + horizon <= first_held_out
    if is_fitted.sum() < _LEAST_ORIGINS / 2:
        return 0.0

    series = _standardised(panel.values[variables, start:cutoff], first_held_out)
    totals = np.vstack([np.zeros(len(variables)), series.cumsum(0)])
    last = series[origins - 1]
    change = (totals[origins + horizon] - totals[origins]) / horizon - last
    departures = [last - (totals[origins] - totals[origins - span]) / span for span in _SPANS]
    # Without the clock, a neighbour would help just by telling the time of day.
    harmonics = np.arange(1, min(panel.season // 2, _MOST_HARMONICS) + 1)
    angles = 2 * np.pi * harmonics[:, None, None] * origins[:, None] / panel.season
    features = np.broadcast_arrays(1.0, last, *departures, *np.sin(angles), *np.cos(angles))
    history = np.stack(features, -1).swapaxes(0, 1)

    errors = change - (history @ _ridge(history[:, is_fitted], change.T[:, is_fitted, None], 1e-3))[..., 0].T
    errors = errors[:, is_target]
    alone = np.square(errors[is_held_out]).mean(0)
    gains = []
    # The neighbours' latest moves; and with them, how far each stands from its usual level.
    moves = last - series[origins - 1 - _SPANS[0]]
    for neighbours, penalty in product((moves, np.hstack([moves, departures[-1]])), _PENALTIES):
        slopes = _ridge(neighbours[is_fitted], errors[is_fitted], penalty)
        together = np.square(errors[is_held_out] - neighbours[is_held_out] @ slopes).mean(0)
        gains.append(masked.zeroed(masked.ratio(alone - together, alone)).clip(min=-1).mean())
    return float(max(*gains, 0.0))


def _standardised(values: np.ndarray, fitted_rows: int) -> np.ndarray:
    """(C, T) -> (T, C), with no gaps."""
    centred = values - masked.mean(values[:, :fitted_rows])[:, None]
    deviation = np.sqrt(masked.mean(np.square(centred[:, :fitted_rows])))
    return masked.zeroed(masked.carried(masked.ratio(centred, deviation[:, None]))).clip(-_CLIP, _CLIP).T


def _ridge(features: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    """(..., B, K) and (..., B, targets) -> the slopes (..., K, targets)."""
    gram = features.mT @ features
    identity = np.eye(gram.shape[-1])
    # The small constant keeps the system solvable where a series never moves.
    return np.linalg.solve(gram + identity * (penalty * gram + 1e-6), features.mT @ targets)
