"""The classical seasonal decomposition, of B windows of L rows at once.

A phase is a row's place in the season. Phase 0 is that of the first step to forecast.
"""

from typing import NamedTuple, Self

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel

# A harmonic keeps 1 - this / (its power over the noise's) of its size: none unless it clearly stands out.
_SHRINKAGE = 1.5
# In median changes over a season: 3.4 deviations, if they are normal.
_DISRUPTED = 5.0


class SeasonalForm(NamedTuple):
    """Each window's mean departure from its trend, by phase."""

    indices: np.ndarray
    """(B, season): around 1 if they multiply, and otherwise around 0. Neutral where the form is not usable."""
    multiplicative: bool
    n_parameters: np.ndarray
    """(B,): how many numbers it has in effect fitted."""
    usable: np.ndarray
    """(B,): whether the window is long enough, and positive if the indices multiply."""

    @classmethod
    def none(cls, windows: int) -> Self:
        return cls(np.zeros((windows, 1)), False, np.zeros(windows), np.ones(windows, bool))

    def removed(self, past: np.ndarray) -> np.ndarray:
        indices = repeated_back(self.indices, past.shape[1])
        return past / indices if self.multiplicative else past - indices

    def restored(self, forecast: np.ndarray) -> np.ndarray:
        indices = self.indices[:, np.arange(forecast.shape[1]) % self.indices.shape[1]]
        return forecast * indices if self.multiplicative else forecast + indices


def short_season(panel: Panel) -> int:
    """The season, or 1 where that is a year of many rows, as in weekly data."""
    is_year = abs(panel.season - panel.clock.steps_per_year) < 2
    return 1 if is_year and panel.season > 24 else panel.season


def repeated_back(by_phase: np.ndarray, length: int) -> np.ndarray:
    """(B, season) -> (B, length): the value of each row's phase, for the rows before the origin."""
    return by_phase[:, np.arange(-length, 0) % by_phase.shape[1]]


def moving_mean(cells: np.ndarray, before: int, after: int) -> np.ndarray:
    """(..., L): the mean of the values from `before` rows earlier up to, but without, `after` rows later."""
    rows = np.arange(cells.shape[-1])
    start = (rows - before).clip(min=0)
    stop = (rows + after).clip(max=len(rows))

    def total(terms: np.ndarray) -> np.ndarray:
        sums = np.insert(terms.cumsum(-1), 0, 0, -1)
        return sums[..., stop] - sums[..., start]

    return masked.ratio(total(masked.zeroed(cells)), total(~np.isnan(cells)))


def seasonal_forms(past: np.ndarray, season: int) -> tuple[SeasonalForm, SeasonalForm]:
    """The additive and the multiplicative form. Each harmonic is shrunk by how little it stands out of the noise."""
    is_long = masked.count(past) >= season + max(4, season // 3)
    trend = _trend(past, season)
    added, n_added = _shrunk(masked.by_phase(past - trend, season))
    relative, n_relative = _shrunk(masked.by_phase(masked.ratio(past, trend) - 1, season))
    reaches_zero = ((past <= 0) | (trend <= 0)) & ~np.isnan(past)
    can_multiply = is_long & ~reaches_zero.any(1) & (relative.min(1) > -0.98)
    return (
        SeasonalForm(added * is_long[:, None], False, n_added, is_long),
        SeasonalForm(1 + relative * can_multiply[:, None], True, n_relative, can_multiply),
    )


def without_season(past: np.ndarray, season: int) -> tuple[np.ndarray, SeasonalForm, SeasonalForm]:
    """The adjusted windows, and their two forms. A season adds only where it cannot multiply."""
    added = multiplied = SeasonalForm.none(len(past))
    if season > 1:
        added, multiplied = seasonal_forms(past, season)
        added = added._replace(indices=added.indices * ~multiplied.usable[:, None])
    return multiplied.removed(added.removed(past)), added, multiplied


def _trend(past: np.ndarray, season: int) -> np.ndarray:
    """The centred mean over a season, carried on to both ends at the slope from one season to the next."""
    length = past.shape[1]
    rows = np.arange(length)
    slope = masked.zeroed(masked.mean(masked.changes(past, season)))[:, None] / season
    flat = past - slope * rows
    # A gap would tilt the mean towards the other phases, so it takes its own phase's mean.
    usual = repeated_back(masked.mean(masked.by_phase(flat, season)), length)
    has_begun = np.maximum.accumulate(~np.isnan(past), 1)
    filled = np.where(has_begun, masked.otherwise(flat, usual, masked.mean(flat)[:, None]), 0)
    sums = np.pad(filled.cumsum(1), ((0, 0), (1, 0)))
    first = has_begun.argmax(1)[:, None]

    def mean_from(before: int) -> np.ndarray:
        start = np.maximum(np.minimum(rows - before, length - season), first)
        stop = np.minimum(start + season, length)
        return (np.take_along_axis(sums, stop, 1) - np.take_along_axis(sums, start, 1)) / (stop - start)

    # An even season has no middle row, so the two spans that come closest share the work.
    return (mean_from(season // 2) + mean_from((season - 1) // 2)) / 2 + slope * rows


def _without_outliers(cycles: np.ndarray) -> np.ndarray:
    """(B, phases, cycles), held near each phase's median, which an outlier or a step of level would bend."""
    middle = masked.quantiles(cycles, [0.5])
    limit = 3 * masked.mean(np.abs(cycles - middle).reshape(len(cycles), -1))[:, None, None]
    return cycles.clip(middle - limit, middle + limit)


def _shrunk(cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From departures (B, season, cycles) to indices (B, season) and their effective number."""
    season = cycles.shape[1]
    counts = masked.count(cycles)
    if cycles.shape[2] > 4:
        cycles = _without_outliers(cycles)
    means = masked.zeroed(masked.mean(cycles))
    squares = masked.zeroed(cycles - means[..., None]) ** 2
    variance = squares.sum((1, 2)) / np.maximum(counts.sum(1) - (counts > 0).sum(1) - 1, 1)
    noise = (variance * (1 / np.maximum(counts, 1)).sum(1))[:, None]
    spectrum = np.fft.rfft(means)
    power = np.abs(spectrum) ** 2
    kept = (1 - _SHRINKAGE * noise / (power + 1e-30)).clip(min=0)
    if season <= 24:
        # Where the season explains nearly all, the small harmonics are likely real too.
        explained = 1 - noise / (power[:, 1:].mean(1, keepdims=True) + 1e-30)
        kept = np.maximum(kept, explained / 2)
    kept[:, 0] = 0
    return np.fft.irfft(spectrum * kept, season), np.minimum(2 * kept.sum(1), season - 1)


def undisrupted(past: np.ndarray, season: int) -> np.ndarray:
    """The windows with each value that is far from the season before and after it set between those two.

    A change that lasts differs from only one of them. Where no season came before, the one after next stands in.
    """
    if past.shape[1] <= 2 * season:
        return past
    changes = masked.changes(past, season)
    drift = masked.quantiles(changes, [0.5])
    limit = _DISRUPTED * masked.quantiles(np.abs(changes - drift), [0.5])
    padded = np.pad(past, ((0, 0), (season, 2 * season)), constant_values=np.nan)

    def seasons_later(count: int) -> np.ndarray:
        start = (count + 1) * season
        return padded[:, start : start + past.shape[1]] - count * drift

    before = masked.otherwise(seasons_later(-1), seasons_later(2))
    after = seasons_later(1)
    is_high = past > np.maximum(before, after) + limit
    is_low = past < np.minimum(before, after) - limit
    return np.where((is_high | is_low) & (limit > 0), (before + after) / 2, past)
