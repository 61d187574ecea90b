"""Conformal intervals that follow the data.

A band's half-width is the product of three things: a quantile of the validation errors at that step and
variable, how much the window itself moves, and a factor that makes the band cover its level on the latest
errors already known. The last two keep the level when the data grows calmer or wilder than in validation.
"""

from dataclasses import replace

import numpy as np

from pipeline.data.splits import thinned
from pipeline.predictors.quantiles import BANDS as LEVELS
from pipeline.training.window_errors import Forecasts, Truth

RECENT_ROWS = 720
_LEAST_RECENT_ROWS = 100
_SPREAD_FLOOR = 0.2
_SERIES_TO_ADAPT = 20_000
# Errors relative to the band are counted in bins 2% apart, which needs no memory per window.
_BINS, _OCTAVES = 320, 10
_UPPER_EDGES = 2 ** ((np.arange(_BINS) + 1) * _OCTAVES / _BINS - _OCTAVES / 2)


def spread(truth: Truth, origins: np.ndarray, lookback: int) -> np.ndarray:
    """(B, 1, C): the standard deviation of each window's past, plus a floor for windows that are flat."""
    return truth.table.past(origins, lookback).std(1, keepdims=True) + _SPREAD_FLOOR


class _Tally:
    """Errors relative to the calibrated bands, counted by the row that revealed them."""

    def __init__(
        self, truth: Truth, forecasts: Forecasts, origins: np.ndarray, widths: np.ndarray, lookback: int
    ) -> None:
        self.first, horizon = int(origins[0]), truth.horizon
        self.by_row = np.zeros((len(LEVELS), origins[-1] + horizon - self.first, _BINS))
        truth = replace(truth, last_step_only=False)
        for batch in truth.batches(origins):
            errors, mask = truth.errors(forecasts, batch)
            sizes = np.log2(np.abs(errors) / spread(truth, batch, lookback) + 1e-12)
            step = np.arange(horizon)[:, None]
            rows = batch[:, None, None] - batch[0] + step
            start, span = batch[0] - self.first, batch[-1] - batch[0] + horizon
            for level, width in enumerate(widths):
                bins = ((sizes - np.log2(width)) / _OCTAVES + 0.5) * _BINS
                bins = np.nan_to_num(bins, nan=_BINS).clip(0, _BINS - 1).astype(int)
                self.by_row[level, start : start + span] += _count(rows, bins, mask, span)

    def chosen_bins(self, origins: np.ndarray) -> np.ndarray:
        """(levels, B): the bin whose upper edge is the factor at each origin, from earlier rows alone."""
        known = np.pad(self.by_row, ((0, 0), (1, 0), (0, 0))).cumsum(1).cumsum(2)
        end = np.clip(origins - self.first, 0, known.shape[1] - 1)
        recent = known[:, end] - known[:, np.maximum(end - RECENT_ROWS, 0)]
        wanted = recent[..., -1:] * np.array(LEVELS)[:, None, None] / 100
        enough = (end >= _LEAST_RECENT_ROWS) & (recent[..., -1] >= _LEAST_RECENT_ROWS)
        return np.where(enough, (recent >= wanted).argmax(2), _BINS // 2 - 1)


def _count(rows: np.ndarray, bins: np.ndarray, mask: np.ndarray, length: int) -> np.ndarray:
    return np.bincount((rows * _BINS + bins)[mask], minlength=length * _BINS).reshape(length, _BINS)


def recent_factors(
    truth: Truth, forecasts: Forecasts, first: int, origin: int, widths: np.ndarray, lookback: int
) -> np.ndarray:
    """(levels,): the factors for a forecast at `origin`, from windows that start at `first` or later."""
    origins = np.arange(max(first, origin - RECENT_ROWS - truth.horizon + 1), origin)
    if len(origins) < _LEAST_RECENT_ROWS:
        return np.ones(len(LEVELS))
    origins = thinned(origins, max(_SERIES_TO_ADAPT // truth.table.values.shape[1], 48))
    return _UPPER_EDGES[
        _Tally(truth, forecasts, origins, widths, lookback).chosen_bins(np.array([origin]))[:, 0]
    ]
