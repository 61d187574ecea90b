"""Naive2 and OWA, as the M4 competition defines them (Makridakis, Spiliotis and Assimakopoulos, 2020)."""

import numpy as np

from pipeline.data.prepared import Prepared
from pipeline.evaluation.errors import Forecasts


def naive2(prepared: Prepared, horizon: int) -> Forecasts:
    """The last value of the seasonally adjusted series, with the season put back. For independent series."""
    table, scaler, period = prepared.table, prepared.scaler, prepared.season
    zero = np.nan_to_num(scaler.mean / scaler.scale)
    indices = np.stack(
        [
            seasonal_indices(table.values[start:test, 0] + offset, period)
            for (start, _, test, _), offset in zip(prepared.edges, zero, strict=True)
        ]
    )

    def forecasts(origins: np.ndarray) -> np.ndarray:
        parts = table.part_of(origins)
        places = (origins - table.bounds[parts])[:, None] + np.arange(-1, horizon)
        season = indices[parts[:, None], places % period]
        adjusted = (table.values[origins - 1] + zero[parts, None]) / season[:, :1]
        return (adjusted * season[:, 1:] - zero[parts, None])[..., None]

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
