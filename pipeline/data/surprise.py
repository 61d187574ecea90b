"""How surprising each value is: its distance from a robust one-step forecast, in units of the usual distance.

The forecast is exponential smoothing around a seasonal profile of medians. As in Gelper, Fried and Croux (2010), an
outlier must not move the level; here it is skipped altogether. Axes: B windows, L rows.
"""

from typing import NamedTuple

import numpy as np

from pipeline.data import masked

ODD = 4.0
"""A value is odd from this many standard deviations on."""
LEAST_CYCLES = 3
"""A median of fewer cycles would follow the very value that is being judged."""
_NORMAL_80 = 1.2816
"""Four fifths of normal errors are smaller than this many standard deviations."""


class Surprise(NamedTuple):
    """Each is (B, L). Amounts are compared by their square roots, on which a count's noise is even."""

    expected: np.ndarray
    """In the values' own units."""
    adjusted: np.ndarray
    """The values without their season and trend."""
    levels: np.ndarray
    """What `adjusted` was expected to be."""
    scores: np.ndarray
    """`errors` in standard deviations, and NaN where there is no value."""

    @property
    def errors(self) -> np.ndarray:
        return self.adjusted - self.levels


def window_length(season: int) -> int:
    """How many rows the judge reads: about eight seasons."""
    return max(112, min(8 * season, 1200), LEAST_CYCLES * season)


def reach(season: int) -> int:
    """How many of the latest rows can bend a forecast. A run that lasts longer is simply the series' level."""
    return max(28, 2 * season)


def surprise_of(past: np.ndarray, season: int) -> Surprise:
    is_amount = (_median(past) >= 0) & ((past < 0).sum(1) <= LEAST_CYCLES)
    values = np.where(is_amount[:, None], np.sign(past) * np.sqrt(np.abs(past)), past)
    pattern = _trend_and_season(values, season)
    adjusted = values - pattern
    deviation, weight = _noise_of(adjusted, _median(np.abs(values)))
    levels, deviations = _smoothed(adjusted, deviation, weight, reach(season))
    expected = levels + pattern
    expected = np.where(is_amount[:, None], expected.clip(min=0) ** 2, expected)
    return Surprise(expected, adjusted, levels, (adjusted - levels) / deviations)


def _median(cells: np.ndarray) -> np.ndarray:
    return masked.quantiles(cells, [0.5])[..., 0]


def _trend_and_season(values: np.ndarray, season: int) -> np.ndarray:
    length = values.shape[1]
    is_seasonal = masked.count(values) >= LEAST_CYCLES * season
    slope = _median(masked.changes(values, season)) / season if length > season else np.zeros(len(values))
    trend = np.where(is_seasonal, masked.zeroed(slope), 0)[:, None] * np.arange(-length, 0)
    if season == 1 or not is_seasonal.any():
        return trend
    cycles = masked.by_phase(values - trend, season)
    cycle_levels = _median(cycles.transpose(0, 2, 1))
    profile = masked.zeroed(_median(cycles - cycle_levels[:, None])) * is_seasonal[:, None]
    return trend + profile[:, np.arange(-length, 0) % season]


def _noise_of(adjusted: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(B,) each: the deviation of a one-step error, and the smoothing weight.

    Both come from changes, to which even a long run adds only its two ends. A change over two steps has the variance
    of one over a single step if the series is noise around a level, and twice that if it is a random walk.
    """
    changes = np.abs(masked.changes(adjusted, 1))
    one_step = masked.quantiles(changes, [0.8])[:, 0] / _NORMAL_80
    two_steps = masked.quantiles(np.abs(masked.changes(adjusted, 2)), [0.8])[:, 0] / _NORMAL_80
    weight = np.clip(masked.otherwise(masked.ratio(two_steps, one_step) ** 2, 2) - 1, 0.2, 1)
    deviation = one_step * np.sqrt((1 + weight) / 2)
    # Rare demand and listed prices mostly do not change at all.
    is_still = ~(deviation > 1e-9 * size)
    deviation[is_still] = np.sqrt(masked.mean(changes[is_still] ** 2))
    return np.fmax(np.fmax(deviation, 1e-4 * size), 1e-12), weight


def _smoothed(
    adjusted: np.ndarray, deviation: np.ndarray, weight: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """(B, L) each: the level before each row, and the deviation of its error, which grows while rows are skipped."""
    by_row = np.ascontiguousarray(adjusted.T)
    is_blank = np.isnan(by_row)
    levels = np.empty(by_row.shape)
    deviations = np.empty(by_row.shape)
    level = _median(np.take_along_axis(adjusted, np.argsort(is_blank.T, 1, kind="stable")[:, :5], 1))
    skipped = np.zeros(len(adjusted))
    has_begun = np.maximum.accumulate(~is_blank, 0)
    growth = weight**2
    for row, values in enumerate(by_row):
        levels[row] = level
        doubt = skipped * growth
        deviations[row] = deviation * np.sqrt(1 + doubt)
        error = values - level
        gives_up = skipped >= longest
        is_taken = (np.abs(error) < ODD * deviations[row]) | (gives_up & ~is_blank[row])
        gain = np.where(gives_up, 1, (weight + doubt) / (1 + doubt))
        level = np.where(is_taken, level + gain * error, level)
        skipped = np.where(is_taken, 0, skipped + has_begun[row])
    return levels.T, deviations.T


def pooled(past: np.ndarray) -> np.ndarray:
    """(..., series, L) -> (..., L): one series that moves when most of them move together, and else stays near 1.

    It is a trimmed mean across series, each relative to its own mean. So no one series can move it, and its own noise
    tells how much the series usually have in common. A median would jump about where most values are small counts.
    A row with under three values has none.
    """
    amounts = past.clip(min=0)
    relative = masked.ratio(amounts, masked.mean(amounts)[..., None])
    # A ratio means nothing for a series that changes its sign, such as a temperature.
    relative[(past < 0).sum(-1) > LEAST_CYCLES] = np.nan
    ordered = np.sort(np.swapaxes(relative, -1, -2), -1)
    counts = masked.count(ordered)[..., None]
    trimmed = np.ceil(counts / 8)
    ranks = np.arange(ordered.shape[-1])
    is_central = (ranks >= trimmed) & (ranks < counts - trimmed)
    return masked.mean(np.where(is_central, ordered, np.nan))
