"""What a window's own movements say about the errors to expect."""

import numpy as np

from pipeline.data import masked
from pipeline.data.sizes import is_sparse
from pipeline.predictors.base import LEVELS, NORMAL


def around(
    mean: np.ndarray, past: np.ndarray, season: int, deviation: np.ndarray | None = None
) -> np.ndarray:
    """(B, H, Q): quantiles about a forecast (B, H). They are normal, or for a sparse window its own values' rescaled.

    With no deviation (B, H) given, it is that of repeating the last value or the last season, whichever is less.
    """
    if deviation is None:
        steps = np.arange(mean.shape[1])
        plain, seasonal = (
            1.25 * masked.mean(np.abs(masked.changes(past, lag)))[:, None] * np.sqrt(steps // lag + 1)
            for lag in (1, season)
        )
        deviation = masked.otherwise(np.fmin(plain, seasonal), 0.2 * np.abs(mean))
    quantiles = np.broadcast_to(deviation, mean.shape)[..., None] * NORMAL
    quantiles += mean[..., None]
    if (sparse := is_sparse(past, season)).any():
        shape = masked.ratio(masked.quantiles(past[sparse], LEVELS), masked.mean(past[sparse])[:, None])
        quantiles[sparse] = mean[sparse].clip(min=0)[..., None] * shape[:, None]
    return quantiles
