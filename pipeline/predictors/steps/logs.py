"""Logarithms for targets whose spikes are multiples of their usual values, as sales on promotion are.

On a linear scale one such spike sets a window's level and spread, and the quiet weeks become indistinguishable.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.predictors.base import LEVELS

_SERIES, _ROWS = 500, 400
_SKEWED, _MILDER, _MOST_ZEROS = 2.0, 0.8, 0.02
# Where the logarithms' deviation is less, they are nearly a straight line, and change nothing.
_LEAST_SPREAD = 0.4
_UNIT = 0.02
_SHARES = np.diff(np.r_[0, (LEVELS[1:] + LEVELS[:-1]) / 2, 1])


def wants_logs(panel: Panel) -> bool:
    """Whether the typical target varies by multiples, is seldom zero, and has a strong skew that logarithms lessen."""
    variables = thinned(np.flatnonzero(panel.is_target & (panel.first < panel.last)), _SERIES)
    past = panel.history(WindowSet(variables, np.full(len(variables), panel.rows)), _ROWS)
    zeros = masked.ratio((past <= 0).sum(1), masked.count(past))
    logs, skew = to_logs(past, unit_of(past)), _skew(past)
    varies = masked.mean((logs - masked.mean(logs)[:, None]) ** 2) > _LEAST_SPREAD**2
    spiky = (skew > _SKEWED) & (np.abs(_skew(logs)) < _MILDER * skew)
    return bool(np.mean(varies & spiky & (zeros <= _MOST_ZEROS)) > 0.5)


def unit_of(past: np.ndarray) -> np.ndarray:
    """(B,): the size below which a window's values count as linear. NaN for one that can have no logarithms."""
    size = masked.mean(past)
    return np.where((size > 0) & ~(past < 0).any(1), _UNIT * size, np.nan)


def to_logs(cells: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Values (B, ...), left as they are where the unit is NaN."""
    unit = unit.reshape((-1,) + (1,) * (cells.ndim - 1))
    return np.where(np.isnan(unit), cells, np.log1p(cells.clip(min=0) / unit))


def from_logs(mean: np.ndarray, quantiles: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(R,) and (R, Q) in the user's units. The mean of logarithms is no mean, so that comes from the quantiles."""
    linear, values = np.isnan(unit), unit[:, None] * np.expm1(quantiles.clip(0, 12))
    return np.where(linear, mean, (values * _SHARES).sum(1)), np.where(linear[:, None], quantiles, values)


def _skew(cells: np.ndarray) -> np.ndarray:
    centred = cells - masked.mean(cells)[:, None]
    return masked.ratio(masked.mean(centred**3), masked.mean(centred**2) ** 1.5)
