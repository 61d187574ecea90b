"""The members' forecasts from cleaned rows, and their weighted average."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.data.cleaning import without_extra_weeks
from pipeline.data.judge import Marks
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.predictors.base import MEDIAN, Prediction
from pipeline.predictors.statistical.local import quantiles_around

Forecasts = Callable[[Panel, WindowSet], Prediction]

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
    used = [(part, weight) for part, weight in zip(parts, weights.T[..., None], strict=True) if weight.any()]
    mean = median = total_share = offsets = np.zeros(1)
    for (part_mean, quantiles), weight in used:
        if np.isnan(part_mean[weight[:, 0] == 0]).any():  # windows that a costly member has left out
            part_mean = np.nan_to_num(part_mean)
            quantiles = None if quantiles is None else np.nan_to_num(quantiles)
        is_borrowed = quantiles is None
        if quantiles is None:
            quantiles = quantiles_around(part_mean, past, season)
        if len(used) == 1:
            return Prediction(part_mean.astype(float), quantiles.astype(float, copy=not is_borrowed))
        share = weight * _BORROWED_SPREAD if is_borrowed else weight
        mean = mean + weight * part_mean
        median = median + weight * quantiles[..., MEDIAN]
        total_share = total_share + share
        # In place, since the quantiles are the largest arrays of a backtest.
        distances = np.subtract(quantiles, quantiles[..., MEDIAN, None], dtype=float)
        distances *= share[..., None]
        distances += offsets
        offsets = distances
    return Prediction(mean, median[..., None] + offsets / total_share[..., None])


def forecast_cleaned(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    """From the rows as the cleaning step left them at each window's own origin. `marks` are those of these windows."""
    panel, factors = without_extra_weeks(panel)
    prediction = _with_marks_hidden(forecasts, panel, windows, marks)
    if factors is None:
        return prediction
    rows = windows.origins[:, None] + np.arange(prediction.mean.shape[1])
    factors = factors[windows.variables[:, None], rows]
    quantiles = None if prediction.quantiles is None else prediction.quantiles * factors[..., None]
    return Prediction(prediction.mean * factors, quantiles)


def _with_marks_hidden(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    """Origins that hide the same values are forecast together."""
    hidden = marks.take(marks.reasons != Reason.NEW_LEVEL)
    if not len(hidden.rows):
        return forecasts(panel, windows)
    alike: dict[bytes, tuple[Marks, list[int]]] = {}
    for origin in np.unique(windows.origins):
        at_origin = hidden.take(windows.origins[hidden.windows] == origin)
        cells = at_origin.variables.tobytes() + at_origin.rows.tobytes()
        _, origins = alike.setdefault(cells, (at_origin, []))
        origins.append(origin)
    parts = []
    places = []
    for at_origins, origins in alike.values():
        places.append(np.flatnonzero(np.isin(windows.origins, origins)))
        parts.append(forecasts(at_origins.hidden_in(panel), windows.take(places[-1])))
    return Prediction.joined(parts).take(np.argsort(np.concatenate(places)))
