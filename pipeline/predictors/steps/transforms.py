"""What a step model does to values before it sees them: squashing, and for spiky targets logarithms.

On a linear scale, one spike that is a multiple of the usual values, as sales on promotion are, sets a window's level
and spread. The quiet weeks then become indistinguishable.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.predictors.base import LEVELS, level_shares

KNEE = 3.0
"""Within this many scales of the level, squashing is nearly linear. Beyond it, it is logarithmic."""


def squashed(values: np.ndarray) -> np.ndarray:
    return KNEE * np.arcsinh(values.astype(np.float32) / KNEE)


def unsquashed(values: np.ndarray) -> np.ndarray:
    return KNEE * np.sinh(values.clip(-8 * KNEE, 8 * KNEE) / KNEE)


def wants_logs(panel: Panel) -> bool:
    """Whether the typical target varies by multiples, is seldom zero, and has a strong skew that logarithms lessen."""
    variables = thinned(np.flatnonzero(panel.is_target & (panel.first < panel.last)), 500)
    past = panel.history(WindowSet(variables, np.full(len(variables), panel.rows)), 400)
    logs = to_logs(past, unit_of(past))
    # Where the logarithms' deviation is less, they are nearly a straight line, and change nothing.
    varies = masked.mean((logs - masked.mean(logs)[:, None]) ** 2) > 0.4**2
    skew = _skew(past)
    is_spiky = (skew > 2) & (np.abs(_skew(logs)) < 0.8 * skew)
    is_seldom_zero = masked.ratio((past <= 0).sum(1), masked.count(past)) <= 0.02
    return bool(np.mean(varies & is_spiky & is_seldom_zero) > 0.5)


def unit_of(past: np.ndarray) -> np.ndarray:
    """(B,): the size below which a window's values count as linear. NaN for one that can have no logarithms."""
    size = masked.mean(past)
    return np.where((size > 0) & ~(past < 0).any(1), 0.02 * size, np.nan)


def to_logs(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Values (B, ...), left as they are where the unit is NaN."""
    unit = unit.reshape((-1,) + (1,) * (values.ndim - 1))
    return np.where(np.isnan(unit), values, np.log1p(values.clip(min=0) / unit))


def from_logs(mean: np.ndarray, quantiles: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(R,) and (R, Q) in the user's units. The mean of logarithms is no mean, so that comes from the quantiles."""
    is_linear = np.isnan(unit)
    values = unit[:, None] * np.expm1(quantiles.clip(0, 12))
    mean = np.where(is_linear, mean, (values * level_shares(LEVELS)).sum(1))
    return mean, np.where(is_linear[:, None], quantiles, values)


def _skew(values: np.ndarray) -> np.ndarray:
    centred = values - masked.mean(values)[:, None]
    return masked.ratio(masked.mean(centred**3), masked.mean(centred**2) ** 1.5)
