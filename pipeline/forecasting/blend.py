"""The weighted average of several models' forecasts, and of their spreads."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel
from pipeline.predictors.base import MEDIAN, Prediction
from pipeline.predictors.statistical.local import quantiles_around

# A spread that is only read off the window counts for this much beside one that a model has learned.
_BORROWED_SPREAD = 0.1


@dataclass(frozen=True)
class ByVariable:
    """Numbers that some variables have for themselves. Any other takes the common ones."""

    common: np.ndarray
    """(K,)"""
    names: list[str]
    own: np.ndarray
    """(len(names), K)"""

    @classmethod
    def alike(cls, common: np.ndarray | list[float]) -> "ByVariable":
        return cls(np.array(common, float), [], np.zeros((0, len(common))))

    def of(self, panel: Panel) -> np.ndarray:
        """(N, K)"""
        return np.vstack([self.own, self.common])[pd.Index(self.names, dtype=object).get_indexer(panel.names)]


def blend(parts: list[Prediction], weights: np.ndarray, past: np.ndarray, season: int) -> Prediction:
    """With weights (B, M) that sum to 1, and the windows' recent rows (B, L)."""
    mean, median, total, offsets = 0.0, 0.0, 0.0, np.zeros(1)
    used = [(part, weight) for part, weight in zip(parts, weights.T[..., None], strict=True) if weight.any()]
    for part, weight in used:
        if np.isnan(part.mean[weight[:, 0] == 0]).any():  # windows that a costly member has left out
            part = Prediction(
                np.nan_to_num(part.mean), None if part.quantiles is None else np.nan_to_num(part.quantiles)
            )
        quantiles = quantiles_around(part.mean, past, season) if part.quantiles is None else part.quantiles
        if len(used) == 1:
            return Prediction(
                part.mean.astype(float), quantiles.astype(float, copy=part.quantiles is not None)
            )
        share = weight * (_BORROWED_SPREAD if part.quantiles is None else 1)
        mean, median = mean + weight * part.mean, median + weight * quantiles[..., MEDIAN]
        own = np.subtract(quantiles, quantiles[..., MEDIAN, None], dtype=float)
        own *= share[..., None]
        own += offsets
        offsets, total = own, total + share
    return Prediction(
        np.asarray(mean), np.asarray(median)[..., None] + offsets / np.asarray(total)[..., None]
    )
