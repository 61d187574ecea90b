"""A cell's whole distribution, from the quantiles that a forecast holds.

The value is a function of a standard normal score: linear between the quantiles, and beyond the outer ones.
"""

from itertools import pairwise

import numpy as np

from pipeline.predictors.base import NORMAL

_FURTHEST = 4.5
_KNOTS = np.r_[-_FURTHEST, NORMAL[1:-1], _FURTHEST].astype(np.float32)


def values_at(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Quantiles (..., Q) and normal scores (..., n) -> (..., n), as distances from the median.

    Distances keep their digits in single precision, however large the values are.
    """
    slopes = (np.diff(quantiles) / np.diff(NORMAL)).astype(np.float32)
    distances = np.zeros(np.broadcast_shapes((*slopes.shape[:-1], 1), scores.shape), np.float32)
    for k, (low, high) in enumerate(pairwise(_KNOTS)):
        within = scores.clip(low, high)
        within -= low if low >= 0 else high
        distances += slopes[..., k, None] * within
    return distances


def even_scores(count: int) -> np.ndarray:
    """Normal scores that each stand for the same share of the probability."""
    from scipy.special import ndtri

    return ndtri((np.arange(count) + 0.5) / count).astype(np.float32)
