"""Conformal intervals that follow the data.

A band's half-width is the product of three things: a quantile of the validation errors at that step and
variable, how much the window itself moves, and a factor that makes the band cover its level on the latest
errors already known. The last two keep the level when the data grows calmer or wilder than in validation.
"""

from dataclasses import replace

import numpy as np

from pipeline.data.splits import thinned
from pipeline.evaluation.errors import Forecasts, Truth

LEVELS = (80, 95)
RECENT_ROWS = 720
_LEAST_RECENT_ROWS = 100
_SPREAD_FLOOR = 0.2
_CELLS_TO_CALIBRATE = 10_000_000
_SERIES_TO_ADAPT = 20_000
# Errors relative to the band are counted in bins 2% apart, which needs no memory per window.
_BINS, _OCTAVES = 320, 10
_UPPER_EDGES = 2 ** ((np.arange(_BINS) + 1) * _OCTAVES / _BINS - _OCTAVES / 2)


def spread(truth: Truth, origins: np.ndarray, lookback: int) -> np.ndarray:
    """(B, 1, C): the standard deviation of each window's past, plus a floor for windows that are flat."""
    return truth.table.past(origins, lookback).std(1, keepdims=True) + _SPREAD_FLOOR


def calibrate(truth: Truth, forecasts: Forecasts, origins: np.ndarray, lookback: int) -> np.ndarray:
    """(levels, H, C): half-widths, in units of a window's spread, from these validation windows."""
    truth = replace(truth, last_step_only=False)
    cells = truth.horizon * truth.table.values.shape[1]
    parts = []
    for batch in truth.batches(thinned(origins, max(_CELLS_TO_CALIBRATE // cells, 64))):
        errors, mask = truth.errors(forecasts, batch)
        parts.append(np.where(mask, np.abs(errors) / spread(truth, batch, lookback), np.nan))
    sizes = np.concatenate(parts)
    counts = np.isfinite(sizes).sum(0)
    # One step of one variable has few independent errors. So it sets only the size, and the shape of the
    # distribution is pooled over the steps.
    typical = np.nansum(sizes, 0) / np.maximum(counts, 1)
    typical = np.where(counts > 0, typical, np.nanmean(sizes)).clip(min=1e-6)
    shapes = [_quantiles(sizes[..., c] / typical[:, c]) for c in range(sizes.shape[2])]
    return (np.stack(shapes, 1)[:, None] * typical).clip(min=1e-6).astype(np.float32)


def _quantiles(sizes: np.ndarray) -> np.ndarray:
    """The conformal quantile at each level; a normal distribution's for a variable with no errors to go by."""
    sizes = sizes[np.isfinite(sizes)]
    if not len(sizes):
        return np.array([1.61, 2.46])
    ranks = np.minimum(np.ceil((len(sizes) + 1) * np.array(LEVELS) / 100), len(sizes)).astype(int) - 1
    return np.partition(sizes, ranks)[ranks]


class _Tally:
    """Errors relative to the calibrated bands, counted by the row that revealed them and by their origin."""

    def __init__(
        self, truth: Truth, forecasts: Forecasts, origins: np.ndarray, widths: np.ndarray, lookback: int
    ) -> None:
        self.first, horizon = int(origins[0]), truth.horizon
        self.by_row = np.zeros((len(LEVELS), origins[-1] + horizon - self.first, _BINS))
        by_origin = []
        truth = replace(truth, last_step_only=False)
        for batch in truth.batches(origins):
            errors, mask = truth.errors(forecasts, batch)
            sizes = np.log2(np.abs(errors) / spread(truth, batch, lookback) + 1e-12)
            window, step = np.arange(len(batch))[:, None, None], np.arange(horizon)[:, None]
            rows = batch[:, None, None] - batch[0] + step
            start, span = batch[0] - self.first, batch[-1] - batch[0] + horizon
            counts = []
            for level, width in enumerate(widths):
                bins = ((sizes - np.log2(width)) / _OCTAVES + 0.5) * _BINS
                bins = np.nan_to_num(bins, nan=_BINS).clip(0, _BINS - 1).astype(int)
                self.by_row[level, start : start + span] += _count(rows, bins, mask, span)
                counts.append(_count(window, bins, mask, len(batch)))
            by_origin.append(counts)
        self.by_origin = np.concatenate(by_origin, 1)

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


def coverage(
    truth: Truth, forecasts: Forecasts, first: int, origins: np.ndarray, widths: np.ndarray, lookback: int
) -> dict[int, float]:
    """The share of values inside each band, had a forecast been issued at each of these origins."""
    if truth.table.kind == "independent":
        inside, total = np.zeros(len(LEVELS)), 0
        for batch in truth.batches(origins):
            errors, mask = truth.errors(forecasts, batch)
            inside += ((np.abs(errors) <= widths[:, None] * spread(truth, batch, lookback)) & mask).sum(
                (1, 2, 3)
            )
            total += mask.sum()
        return dict(zip(LEVELS, (inside / total).tolist(), strict=True))
    start = max(first, int(origins[0]) - RECENT_ROWS - truth.horizon + 1)
    tally = _Tally(truth, forecasts, np.arange(start, origins[-1] + 1), widths, lookback)
    below = tally.by_origin[:, origins - start].cumsum(2)
    inside = np.take_along_axis(below, tally.chosen_bins(origins)[..., None], 2).sum((1, 2))
    return dict(zip(LEVELS, (inside / below[0, :, -1].sum()).tolist(), strict=True))
