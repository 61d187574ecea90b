"""Naive2 and OWA, as the M4 competition defines them (Makridakis, Spiliotis and Assimakopoulos, 2020)."""

from collections.abc import Callable

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import WindowSet
from pipeline.data.stretches import TEST
from pipeline.data.task import Task


def naive2(task: Task) -> Callable[[WindowSet], np.ndarray]:
    """The last value of the seasonally adjusted series, with the season put back. For a task with a split."""
    assert task.split
    panel = task.panel
    period = panel.season
    filled = masked.carried(panel.values)
    starts = np.isfinite(filled).argmax(1)
    stops = task.split.edges[:, TEST]
    indices = np.stack(
        [
            seasonal_indices(values[start:stop], period)
            for values, start, stop in zip(filled, starts, stops, strict=True)
        ]
    )

    def forecasts(windows: WindowSet) -> np.ndarray:
        variables, origins = windows
        places = (origins - starts[variables])[:, None] + np.arange(-1, panel.horizon)
        season = indices[variables[:, None], places % period]
        return filled[variables, origins - 1][:, None] / season[:, :1] * season[:, 1:]

    return forecasts


def seasonal_indices(series: np.ndarray, period: int) -> np.ndarray:
    """Classical multiplicative indices, or ones for a series that is short, not positive or not seasonal."""
    if period == 1 or len(series) < 3 * period or series.min() <= 0 or not _is_seasonal(series, period):
        return np.ones(period)
    kernel = np.ones(period) if period % 2 else np.r_[0.5, np.ones(period - 1), 0.5]
    trend = np.convolve(series, kernel / period, "valid")
    rows = np.arange(len(trend)) + period // 2
    indices = np.bincount(rows % period, series[rows] / trend) / np.bincount(rows % period)
    return indices / indices.mean()


def _is_seasonal(series: np.ndarray, period: int) -> bool:
    """Whether the autocorrelation at one season's lag differs from zero at the 90% level."""
    centred = series - series.mean()
    if not centred.any():
        return False
    correlation = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, period + 1)]) / (
        centred @ centred
    )
    return bool(abs(correlation[-1]) > 1.645 * np.sqrt((1 + 2 * np.sum(correlation[:-1] ** 2)) / len(series)))


def owa(scores: dict[str, float | None], reference: dict[str, float | None]) -> float | None:
    """The mean of sMAPE and MASE, each relative to Naive2's."""
    pairs = [(scores[name], reference[name]) for name in ("smape", "mase")]
    ratios = [ours / theirs for ours, theirs in pairs if ours is not None and theirs]
    return sum(ratios) / 2 if len(ratios) == 2 else None
