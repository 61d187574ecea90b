"""Exponential smoothing and Theta, run over B windows of L rows and many settings at once.

Nothing is optimised. Each window is smoothed under a fixed grid of G settings, and their forecasts are averaged
by likelihood. That takes one pass over the rows, and is steadier on short series than the best fit alone.
Both models smooth what the regression on the calendar and the known inputs leaves.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

from pipeline.data import masked
from pipeline.predictors.base import Prediction
from pipeline.predictors.statistical.decomposition import (
    SeasonalForm,
    moving_mean,
    seasonal_forms,
    undisrupted,
    without_season,
)
from pipeline.predictors.statistical.local import quantiles_around
from pipeline.predictors.statistical.regression import Regressed

# Likelihoods of nested settings are far from independent evidence, so their differences count for less.
_TEMPER = 0.3
_OUTLIER = 3.0
# A line often passes close to three values by chance.
_LEAST_FOR_TREND = 4


class Grid(NamedTuple):
    """Settings, each (G, 1), in the error-correction form of Hyndman et al. (2008).

    The level, the slope and the seasonal index move by `alpha`, `beta` and `gamma` times each error.
    """

    alpha: np.ndarray
    beta: np.ndarray
    phi: np.ndarray
    """The slope's damping. With 0 there is no trend."""
    gamma: np.ndarray

    @classmethod
    def of(cls, settings: list[tuple[float, float, float, float]]) -> Self:
        return cls(*np.array(settings, np.float32).T[..., None])

    def damping(self, horizon: int) -> np.ndarray:
        """(G, H): how many slopes have been added to the level by each step."""
        return np.cumsum(self.phi ** np.arange(1, horizon + 1), 1)


_ALPHAS = (0.02, 0.1, 0.25, 0.45, 0.7, 1.0)
_TRENDS = ((0.0, 0.0), (0.0, 1.0), (0.05, 0.97), (0.25, 0.88))
"""The slope's share of the level's correction, and its damping."""
_FIXED_SEASON = [(alpha, alpha * share, phi, 0.0) for alpha, (share, phi) in product(_ALPHAS, _TRENDS)]
_SLOW_SEASON = [
    (alpha, beta, phi, 0.2 * (1 - alpha))
    for alpha, beta, phi, _ in _FIXED_SEASON
    if alpha < 0.5 and phi in (0, 0.97)
]
_FAST_SEASON = [(alpha, 0.0, 0.0, 0.7 * (1 - alpha)) for alpha in _ALPHAS[:3]]
_PLAIN = Grid.of(_FIXED_SEASON)
_SEASONAL = Grid.of(_FIXED_SEASON + _SLOW_SEASON + _FAST_SEASON)
_LEVEL_ONLY = Grid.of([(alpha, 0, 0, 0) for alpha in (0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.99)])


class Smoothed(NamedTuple):
    """What a pass over the rows leaves for each setting and window, (G, B)."""

    grid: Grid
    form: SeasonalForm
    level: np.ndarray
    slope: np.ndarray
    indices: np.ndarray
    """(season, G, B)"""
    squares: np.ndarray
    """The weighted sum of the squared one-step errors. NaN where the form is not usable."""
    capped_squares: np.ndarray
    """The same with each square held below a limit, so that one step of level does not set the spread."""

    @property
    def n_parameters(self) -> np.ndarray:
        """The first level and alpha; the first slope; beta and phi; gamma; and the first indices."""
        grid = self.grid
        return 2 + (grid.phi > 0) + 2 * (grid.beta > 0) + (grid.gamma > 0) + self.form.n_parameters

    def mean(self, shares: np.ndarray, horizon: int) -> np.ndarray:
        """(B, H): the sum of the settings' forecasts, each times its share (G, B)."""
        damping = self.grid.damping(horizon)
        phases = np.arange(horizon) % len(self.indices)
        level = shares * np.nan_to_num(self.level)
        slope = shares * np.nan_to_num(self.slope)
        indices = np.nan_to_num(self.indices)
        if self.form.multiplicative:
            trend = np.einsum("gb,gh,hgb->bh", slope, damping, indices[phases])
            return np.einsum("gb,mgb->bm", level, indices)[:, phases] + trend
        seasonal = np.einsum("gb,mgb->bm", shares, indices)[:, phases]
        return level.sum(0)[:, None] + slope.T @ damping + seasonal

    def variance(self, one_step: np.ndarray, counts: np.ndarray, horizon: int) -> np.ndarray:
        """(B, H): the sum of what the settings' one-step variances (G, B) grow to."""
        grid = self.grid
        damping = grid.damping(horizon)
        phases = np.arange(horizon) % len(self.indices)
        passed_on = grid.alpha + grid.beta * damping + grid.gamma * (phases == len(self.indices) - 1)
        growth = 1 + np.cumsum(passed_on**2, 1) - passed_on**2
        # The slope is an estimate too, and its error grows with every step.
        variance = one_step.T @ growth + (one_step / counts).T @ (grid.alpha * damping) ** 2
        return variance * self.form.indices[:, phases] ** 1.5 if self.form.multiplicative else variance


def smooth(past: np.ndarray, weights: np.ndarray, grid: Grid, form: SeasonalForm) -> Smoothed:
    """One pass over the windows, whose errors have these weights (B, L).

    The loop writes into arrays made beforehand, since it is where nearly all the time goes.
    """
    season = form.indices.shape[1]
    level, slope = _first_states(form.removed(past), grid)
    indices = np.repeat(form.indices.T[:, None], len(grid.alpha), 1).astype(np.float32)
    observed = ~np.isnan(past)
    is_complete = observed.all(0)
    values = _by_row(masked.zeroed(past))
    seen = _by_row(observed)
    has_begun = _by_row(np.maximum.accumulate(observed, 1))
    row_weights = _by_row(weights)
    limit = _largest_square(past, weights, season)
    with_season = np.multiply if form.multiplicative else np.add
    season_adapts = grid.gamma.any()
    squares, capped_squares, error, change = np.zeros((4, *level.shape), np.float32)
    for row, phase in enumerate(np.arange(-past.shape[1], 0) % season):
        index = indices[phase]
        slope *= grid.phi if is_complete[row] else np.where(has_begun[row], grid.phi, 1)
        level += slope if is_complete[row] else slope * has_begun[row]
        with_season(level, index, out=error)
        np.subtract(values[row], error, out=error)
        if not is_complete[row]:
            error *= seen[row]
        np.multiply(error, error, out=change)
        change *= row_weights[row]
        squares += change
        capped_squares += np.minimum(change, limit, out=change)
        if form.multiplicative:
            error /= index
        level += np.multiply(grid.alpha, error, out=change)
        slope += np.multiply(grid.beta, error, out=change)
        if season_adapts:
            np.multiply(grid.gamma, error, out=change)
            if form.multiplicative:
                change /= np.maximum(level, 1e-3)
                change.clip(-0.5, 1, out=change)
                change *= index
            index += change
    return Smoothed(grid, form, level, slope, indices, np.where(form.usable, squares, np.nan), capped_squares)


def _by_row(cells: np.ndarray) -> np.ndarray:
    """(B, L) -> (L, B), with each row's cells side by side in memory."""
    return np.ascontiguousarray(cells.T, np.float32)


def _largest_square(past: np.ndarray, weights: np.ndarray, season: int) -> np.ndarray:
    """(B,): the weighted square of an error well beyond nine in ten of the changes over a season."""
    lag = season if past.shape[1] > 2 * season else 1
    if past.shape[1] <= lag:
        return np.full(len(past), np.inf, np.float32)
    large = masked.quantiles(masked.changes(past, lag) ** 2 * weights[:, lag:], [0.9])[:, 0]
    return np.where(large > 0, _OUTLIER**2 * large, np.inf).astype(np.float32)


def _first_states(adjusted: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The level and slope (G, B) before the first value: a line through the rows that each setting would remember."""
    rows = np.arange(adjusted.shape[1])
    # Each window is moved up to start with its first value.
    places = (~np.isnan(adjusted)).argmax(1)[:, None] + rows
    early = np.take_along_axis(adjusted, places.clip(max=len(rows) - 1), 1)
    early[places >= len(rows)] = np.nan
    seen = (~np.isnan(early)).T.astype(float)
    even = masked.without_jumps(early)

    # Weighted least squares of the values, y, on the rows, x.
    memory = (1 - np.sqrt(grid.beta, dtype=float).clip(max=0.3)) ** rows
    n, x, xx = (memory * rows**power @ seen for power in range(3))
    y, xy = (memory * rows**power @ masked.zeroed(even).T for power in range(2))
    slope = masked.zeroed(masked.ratio(n * xy - x * y, n * xx - x * x - 1e-9)) * (grid.phi > 0)

    # With a level that follows the values closely, a slope that never adapts is their mean change.
    mean_change = masked.zeroed(masked.mean(masked.changes(even, 1)))
    mean_change[np.isnan(early[:, :2]).any(1)] = 0
    is_steady = (grid.beta == 0) & (grid.phi > 0)
    slope = np.where(is_steady, slope + grid.alpha**2 * (mean_change - slope), slope)

    memory = (1 - grid.alpha.astype(float)) ** rows
    detrended = memory @ masked.zeroed(early).T - slope * (memory * (rows + 1) @ seen)
    level = masked.ratio(detrended, memory @ seen)
    return level.astype(np.float32), slope.astype(np.float32)


def _normalised(past: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Windows that float32 can hold, with what was taken off (B, 1) and what they were divided by."""
    centre = masked.mean(past)[:, None]
    # A level far from zero would leave the changes no digits, and then adding a season equals multiplying by one.
    shift = np.where(masked.mean(np.abs(past - centre))[:, None] < 1e-3 * np.abs(centre), centre, 0)
    size = masked.mean(np.abs(past - shift))[:, None]
    size = np.where(size > 0, size, 1)
    return (past - shift) / size, shift, size


def _error_weights(past: np.ndarray, season: int) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each row's error (B, L), and how many rows that makes in effect (B,).

    Later rows count for more. In a positive window, so do those at a low level, whose errors vary less.
    """
    rows = np.arange(past.shape[1])
    recency = 0.5 ** (rows[::-1] / max(6 * season, 72)) * ~np.isnan(past)
    reach = max(season, 6) // 2
    level = moving_mean(past, reach, reach + 1)
    relative = masked.otherwise(masked.ratio(level, masked.latest(level)[:, None]), 1.0).clip(0.1, 10)
    variance = np.where((past <= 0).any(1, keepdims=True), 1, relative**1.5)
    return recency / variance, recency.sum(1) + 1e-9


def _akaike_weights(
    squares: np.ndarray, effective_rows: np.ndarray, n_parameters: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """(G, B): each setting's share of the forecast, by the criterion that is corrected for small samples (AICc)."""
    correction = counts / np.maximum(counts - n_parameters - 1, 0.5)
    penalty = 2 * n_parameters * correction * np.sqrt(effective_rows / counts)
    misfit = effective_rows * np.log(squares + 1e-12 * effective_rows)
    criterion = masked.otherwise(misfit + penalty, np.inf)
    shares = np.exp(_TEMPER * (criterion.min(0).clip(max=1e30) - criterion))
    return masked.zeroed(masked.ratio(shares, shares.sum(0)))


class ETS(Regressed):
    """Exponential smoothing with no trend, a steady or a damped one, and no season, an added or a multiplied one."""

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        values, shift, size = _normalised(undisrupted(past, season))
        weights, effective_rows = _error_weights(values, season)
        counts = np.maximum(masked.count(values), 1)
        fits = [smooth(values, weights, _PLAIN, SeasonalForm.none(len(past)))]
        if season > 1:
            forms = [form for form in seasonal_forms(values, season) if form.usable.any()]
            fits += [smooth(values, weights, _SEASONAL, form) for form in forms]

        # The settings of all the forms compete with one another.
        n_parameters = np.concatenate([fit.n_parameters for fit in fits])
        squares = np.concatenate([fit.squares for fit in fits])
        squares[(counts < _LEAST_FOR_TREND) & (n_parameters > 2)] = np.nan
        shares = _akaike_weights(squares, effective_rows, n_parameters, counts)
        mean_squares = masked.zeroed(np.concatenate([fit.capped_squares for fit in fits])) / effective_rows
        variances = shares * mean_squares * counts / np.maximum(counts - n_parameters, 1)

        mean, variance = np.zeros((2, len(past), horizon))
        start = 0
        for fit in fits:
            settings = slice(start, start + len(fit.level))
            mean += fit.mean(shares[settings], horizon)
            variance += fit.variance(variances[settings], counts, horizon)
            start = settings.stop
        mean = mean * size + shift
        mean[masked.count(past) == 0] = np.nan
        return Prediction(mean, quantiles_around(mean, past, season, np.sqrt(variance) * size))


class Theta(Regressed):
    """Simple smoothing of the seasonally adjusted window, plus half of its trend.

    Assimakopoulos and Nikolopoulos (2000), in the form of Hyndman and Billah (2003).
    """

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        values, shift, size = _normalised(undisrupted(past, season))
        adjusted, added, multiplied = without_season(values, season)
        weights, effective_rows = _error_weights(adjusted, season)
        counts = np.maximum(masked.count(values), 1)
        fit = smooth(adjusted, weights, _LEVEL_ONLY, SeasonalForm.none(len(past)))
        shares = _akaike_weights(fit.squares, effective_rows, np.zeros(1), counts)
        level = (shares * fit.level).sum(0)
        # A smoothed level trails a trend by this many rows.
        lag = (shares * (1 - (1 - _LEVEL_ONLY.alpha) ** counts) / _LEVEL_ONLY.alpha).sum(0)
        slope = np.where(counts >= _LEAST_FOR_TREND, _slope_without_jumps(adjusted), 0)
        line = level[:, None] + slope[:, None] / 2 * (lag[:, None] + np.arange(horizon))
        return Prediction(added.restored(multiplied.restored(line)) * size + shift)


def _slope_without_jumps(past: np.ndarray) -> np.ndarray:
    """(B,): the least-squares slope once steps of level are taken out, held between zero and the slope with them."""
    rows = np.where(np.isnan(past), np.nan, np.arange(past.shape[1]))
    rows -= masked.mean(rows)[:, None]
    variance = masked.mean(rows**2)
    with_jumps = masked.ratio(masked.mean(rows * past), variance)
    slope = masked.ratio(masked.mean(rows * masked.without_jumps(past)), variance)
    return masked.zeroed(slope.clip(np.minimum(with_jumps, 0), np.maximum(with_jumps, 0)))
