"""Seasonal indices of many windows at once."""

from typing import NamedTuple

import numpy as np

from pipeline.clock.steps import year_of
from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.base import Prediction

# A harmonic keeps 1 - this / (its power over the noise's) of its size: none unless it clearly stands out.
_SHRINKAGE = 1.5
# In median changes over a season: 3.4 deviations, if they are normal.
_DISRUPTED = 5.0


class Indices(NamedTuple):
    """A window's mean departure from its trend, by phase. Phase 0 is that of the first step to forecast."""

    additive: np.ndarray
    """(B, season), around 0."""
    multiplicative: np.ndarray
    """(B, season), around 1. All 1 for a window that is not positive."""
    parameters: np.ndarray
    """(2, B): how many numbers each of the two has in effect fitted."""
    usable: np.ndarray
    """(2, B): whether the window is long enough, and for the second positive."""


class Cycle(NamedTuple):
    """For windows of L rows and their horizons. A value is `factor * plain + offset`."""

    factor: np.ndarray
    offset: np.ndarray
    """Both (B, L + H)."""

    def removed(self, past: np.ndarray) -> np.ndarray:
        length = past.shape[1]
        return (past - self.offset[:, :length]) / self.factor[:, :length]

    def restored(self, plain: Prediction) -> Prediction:
        factor, offset = (one[:, -plain.mean.shape[1] :] for one in self)
        spread = None if plain.quantiles is None else plain.quantiles * factor[..., None] + offset[..., None]
        return Prediction(plain.mean * factor + offset, spread)


def short_season(panel: Panel) -> int:
    """The season, or 1 where that is a year of many rows, as in weekly data."""
    return (
        1 if panel.season > 24 and abs(panel.season - (year_of(panel.frequency) or 0)) < 2 else panel.season
    )


def seasonal_indices(past: np.ndarray, season: int) -> Indices:
    """The classical decomposition, with each harmonic shrunk by how little it stands out of the noise."""
    enough = masked.count(past) >= season + max(4, season // 3)
    trend = _trend(past, season)
    positive = enough & ~(past <= 0).any(1) & ~((trend <= 0) & ~np.isnan(past)).any(1)
    additive, first = _shrunk(masked.by_phase(past - trend, season))
    relative, second = _shrunk(masked.by_phase(masked.ratio(past, trend) - 1, season))
    positive &= relative.min(1) > -0.98
    return Indices(
        additive * enough[:, None],
        1 + relative * positive[:, None],
        np.stack([first, second]),
        np.stack([enough, positive]),
    )


def _trend(past: np.ndarray, season: int) -> np.ndarray:
    """The centred mean over a season, carried on to both ends at the slope from one season to the next."""
    length, rows = past.shape[1], np.arange(past.shape[1])
    slope = masked.zeroed(masked.mean(masked.changes(past, season)))[:, None] / season
    flat = past - slope * rows
    # A gap would tilt the mean towards the other phases, so it takes its own phase's mean.
    usual = masked.mean(masked.by_phase(flat, season))[:, (rows - length) % season]
    begun = np.maximum.accumulate(~np.isnan(past), 1)
    filled = np.where(begun, masked.otherwise(flat, usual, masked.mean(flat)[:, None]), 0)
    sums = np.pad(filled.cumsum(1), ((0, 0), (1, 0)))
    first, trend = begun.argmax(1)[:, None], 0
    for before in (season // 2, (season - 1) // 2):
        start = np.maximum(np.minimum(rows - before, length - season), first)
        stop = np.minimum(start + season, length)
        trend += (np.take_along_axis(sums, stop, 1) - np.take_along_axis(sums, start, 1)) / (stop - start) / 2
    return trend + slope * rows


def without_outliers(cycles: np.ndarray) -> np.ndarray:
    """(B, phases, cycles), held near each phase's median, which an outlier or a step of level would bend."""
    middle = masked.quantiles(cycles, [0.5])
    limit = 3 * masked.mean(np.abs(cycles - middle).reshape(len(cycles), -1))[:, None, None]
    return cycles.clip(middle - limit, middle + limit)


def _shrunk(cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From departures (B, season, cycles) to indices (B, season) and their effective number."""
    season, counts = cycles.shape[1], masked.count(cycles)
    cycles = without_outliers(cycles) if cycles.shape[2] > 4 else cycles
    means = masked.zeroed(masked.mean(cycles))
    squares = masked.zeroed(cycles - means[..., None]) ** 2
    variance = squares.sum((1, 2)) / np.maximum(counts.sum(1) - (counts > 0).sum(1) - 1, 1)
    noise = variance * (1 / np.maximum(counts, 1)).sum(1)
    spectrum = np.fft.rfft(means)
    kept = (1 - _SHRINKAGE * noise[:, None] / (np.abs(spectrum) ** 2 + 1e-30)).clip(min=0)
    # Where the season explains nearly all, the small harmonics are likely real too.
    overall = (1 - noise / (np.mean(np.abs(spectrum[:, 1:]) ** 2, 1) + 1e-30)).clip(min=0)[:, None]
    kept = np.maximum(kept, 0.5 * overall * (season <= 24))
    kept[:, 0] = 0
    return np.fft.irfft(spectrum * kept, season), np.minimum(2 * kept.sum(1), season - 1)


def undisrupted(past: np.ndarray, season: int) -> np.ndarray:
    """Windows (B, L) with each value that is far from the season before and after it set between those two.

    A change that lasts differs from only one of them.
    """
    if past.shape[1] <= 2 * season:
        return past
    changes = masked.changes(past, season)
    changes = changes - masked.quantiles(changes, [0.5])
    limit = _DISRUPTED * masked.quantiles(np.abs(changes), [0.5])
    there, back = changes[:, :-season], changes[:, season:]
    disrupted = (there * back < 0) & (np.minimum(np.abs(there), np.abs(back)) > limit) & (limit > 0)
    between = (past[:, : -2 * season] + past[:, 2 * season :]) / 2
    return np.c_[past[:, :season], np.where(disrupted, between, past[:, season:-season]), past[:, -season:]]
