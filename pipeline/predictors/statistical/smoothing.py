"""Exponential smoothing and Theta, run over many windows and many settings at once.

Nothing is optimised. Each window is smoothed under a fixed grid of G settings, and their forecasts are averaged
by likelihood. That takes one pass over the rows, and is steadier on short series than the best fit alone.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.base import Job, Prediction, State
from pipeline.predictors.statistical.decomposition import seasonal_indices, undisrupted
from pipeline.predictors.statistical.holiday_effects import holiday_effects
from pipeline.predictors.statistical.local import Adjustment
from pipeline.predictors.statistical.long_cycle import long_cycle
from pipeline.predictors.statistical.month_days import MonthDays, days_that_stand_out
from pipeline.predictors.statistical.month_effects import with_days, without_days
from pipeline.predictors.statistical.shared_season import SeasonBorrower
from pipeline.predictors.statistical.spread import around
from pipeline.predictors.statistical.window_effects import window_effects

_ALPHAS = (0.02, 0.1, 0.25, 0.45, 0.7, 1.0)
_TRENDS = ((0.0, 0.0), (0.0, 1.0), (0.05, 0.97), (0.25, 0.88))
"""The slope's share of the level's correction, and its damping."""
# Likelihoods of nested settings are far from independent evidence, so their differences count for less.
_TEMPER = 0.3
_OUTLIER = 3.0
_LEAST_FOR_TREND = 4


class Grid(NamedTuple):
    """Each (G, 1), in the error-correction form of Hyndman et al. (2008)."""

    alpha: np.ndarray
    beta: np.ndarray
    phi: np.ndarray
    gamma: np.ndarray

    @classmethod
    def of(cls, settings: list[tuple[float, float, float, float]]) -> "Grid":
        return cls(*np.array(settings, np.float32).T[..., None])


_PLAIN = [(alpha, alpha * beta, phi, 0.0) for alpha, (beta, phi) in product(_ALPHAS, _TRENDS)]
_ADAPTING = [(a, b, phi, 0.2 * (1 - a)) for a, b, phi, _ in _PLAIN if a < 0.5 and phi in (0, 0.97)]
_SEASONAL = Grid.of([*_PLAIN, *_ADAPTING, *((alpha, 0, 0, 0.7 * (1 - alpha)) for alpha in _ALPHAS[:3])])
_LEVEL_ONLY = Grid.of([(alpha, 0, 0, 0) for alpha in (0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.99)])


class Smoothed(NamedTuple):
    """What a pass leaves for each setting and window."""

    level: np.ndarray
    slope: np.ndarray
    cycle: np.ndarray
    """(season, G, B)"""
    squares: np.ndarray
    """The weighted sum of the squared one-step errors."""
    usual: np.ndarray
    """The same with each square held below a limit, so that one step of level does not set the spread."""


def smooth(
    past: np.ndarray, weights: np.ndarray, grid: Grid, indices: np.ndarray, multiply: bool
) -> Smoothed:
    """Windows and their errors' weights (B, L), from first seasonal indices (B, season)."""
    length, season = past.shape[1], indices.shape[1]
    phases = (np.arange(length) - length) % season
    level, slope = _first_states(past / indices[:, phases] if multiply else past - indices[:, phases], grid)
    cycle = np.repeat(indices.T[:, None], len(grid.alpha), 1).astype(np.float32)
    observed = ~np.isnan(past)
    values, seen, begun, weighed = (
        np.ascontiguousarray(cells.T, np.float32)
        for cells in (masked.zeroed(past), observed, np.maximum.accumulate(observed, 1), weights)
    )
    complete, adapts = np.logical_and.reduce(seen, 1), grid.gamma.any()
    squares, usual, error, change = (np.zeros_like(level) for _ in range(4))
    limit = _largest_square(past, weights, season)
    for row, phase in enumerate(phases):
        index = cycle[phase]
        slope *= grid.phi if complete[row] else np.where(begun[row], grid.phi, 1)
        level += slope if complete[row] else slope * begun[row]
        (np.multiply if multiply else np.add)(level, index, out=error)
        np.subtract(values[row], error, out=error)
        if not complete[row]:
            error *= seen[row]
        np.multiply(error, error, out=change)
        change *= weighed[row]
        squares += change
        usual += np.minimum(change, limit, out=change)
        if multiply:
            error /= index
        level += np.multiply(grid.alpha, error, out=change)
        slope += np.multiply(grid.beta, error, out=change)
        if adapts:
            np.multiply(grid.gamma, error, out=change)
            if multiply:
                change /= np.maximum(level, 1e-3)
                change = (change.clip(-0.5, 1, out=change)) * index
            index += change
    return Smoothed(level, slope, cycle, squares, usual)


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
    places = (~np.isnan(adjusted)).argmax(1)[:, None] + rows
    early = np.where(
        places < len(rows), np.take_along_axis(adjusted, places.clip(max=len(rows) - 1), 1), np.nan
    )
    values, seen = masked.zeroed(early).T, (~np.isnan(early)).T.astype(float)
    memory = (1 - np.sqrt(grid.beta, dtype=float).clip(max=0.3)) ** rows
    n, x, xx = (memory * rows**power @ seen for power in range(3))
    even = masked.without_jumps(early)
    y, xy = (memory * rows**power @ masked.zeroed(even).T for power in range(2))
    slope = masked.zeroed(masked.ratio(n * xy - x * y, n * xx - x * x - 1e-9)) * (grid.phi > 0)
    # With a level that follows the values closely, the slope is their mean change.
    steady = (grid.beta == 0) & (grid.phi > 0)
    wandering = masked.zeroed(masked.mean(masked.changes(even, 1))) * (np.isnan(early[:, :2]).sum(1) == 0)
    slope = np.where(steady, slope + grid.alpha**2 * (wandering - slope), slope)
    memory = (1 - grid.alpha.astype(float)) ** rows
    level = masked.ratio(memory @ values - slope * (memory * (rows + 1) @ seen), memory @ seen)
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
    """(B, L): how much each row counts, the later the more; and that over the variance that its level suggests."""
    rows, span = np.arange(past.shape[1]), max(season, 6)
    recency = 0.5 ** (rows[::-1] / max(6 * season, 72)) * ~np.isnan(past)
    sums, counts = (
        np.pad(cells.cumsum(1), ((0, 0), (1, 0))) for cells in (masked.zeroed(past), ~np.isnan(past))
    )
    start, stop = (rows - span // 2).clip(min=0), (rows + span // 2 + 1).clip(max=len(rows))
    level = masked.ratio(sums[:, stop] - sums[:, start], counts[:, stop] - counts[:, start])
    relative = masked.otherwise(masked.ratio(level, masked.latest(level)[:, None]), 1.0).clip(0.1, 10)
    return recency, recency / np.where((past <= 0).any(1, keepdims=True), 1, relative**1.5)


def _shares(squares: np.ndarray, rows: np.ndarray, parameters: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(G, B): Akaike weights, corrected for small samples. `rows` is the sum of the recency weights."""
    penalty = 2 * parameters * counts / np.maximum(counts - parameters - 1, 0.5) * np.sqrt(rows / counts)
    criterion = masked.otherwise(rows * np.log(squares + 1e-12 * rows) + penalty, np.inf)
    shares = np.exp(_TEMPER * (criterion.min(0).clip(max=1e30) - criterion))
    return masked.zeroed(masked.ratio(shares, shares.sum(0)))


class _Smoother(SeasonBorrower):
    """Smooths what the known inputs leave."""

    reads_inputs = True
    month_days: MonthDays | None = None

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        self = super().fit(panel, spec, job)
        self.month_days = days_that_stand_out(panel)
        return self

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        if not self.month_days:
            return super().predict(panel, windows)
        positions = self.month_days.positions(panel)
        ordinary = without_days(panel, positions)
        return with_days(super().predict(ordinary, windows), panel, ordinary, windows, positions)

    def adjustments(self) -> list[Adjustment]:
        return [*super().adjustments(), holiday_effects, window_effects]

    def state(self) -> State:
        described, arrays = super().state()
        return described | ({"month_days": self.month_days} if self.month_days else {}), arrays

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        self = super().restore(spec, state)
        if "month_days" in state[0]:
            self.month_days = MonthDays.from_json(state[0]["month_days"])
        return self


class ETS(_Smoother):
    """Exponential smoothing with no trend, a steady or a damped one, and no season, an added or a multiplied one."""

    def adjustments(self) -> list[Adjustment]:
        return [long_cycle, *super().adjustments()]

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        values, shift, size = _normalised(undisrupted(past, season))
        recency, weights = _error_weights(values, season)
        counts, rows = np.maximum(masked.count(values), 1), recency.sum(1) + 1e-9
        forms = [(Grid.of(_PLAIN), np.zeros((len(past), 1)), False, 0 * rows, counts > 0)]
        if season > 1:
            found = seasonal_indices(values, season)
            for form, indices in enumerate((found.additive, found.multiplicative)):
                if found.usable[form].any():
                    forms.append((_SEASONAL, indices, bool(form), found.parameters[form], found.usable[form]))
        passes = [smooth(values, weights, grid, indices, multiply) for grid, indices, multiply, _, _ in forms]
        parameters = np.concatenate(
            [
                2 + (grid.phi > 0) + 2 * (grid.beta > 0) + (grid.gamma > 0) + own
                for grid, _, _, own, _ in forms
            ]
        )
        squares = np.concatenate(
            [np.where(form[4], one.squares, np.nan) for form, one in zip(forms, passes, strict=True)]
        )
        # A line often passes close to three values by chance.
        squares = np.where((counts < _LEAST_FOR_TREND) & (parameters > 2), np.nan, squares)
        shares = _shares(squares, rows, parameters, counts)
        usual = masked.zeroed(np.concatenate([one.usual for one in passes]))
        variances = shares * usual / rows * counts / np.maximum(counts - parameters, 1)
        mean, variance, start, steps = 0.0, 0.0, 0, np.arange(horizon)
        for (grid, indices, multiply, _, _), one in zip(forms, passes, strict=True):
            own, start = slice(start, start + len(grid.alpha)), start + len(grid.alpha)
            damping, phases = np.cumsum(grid.phi ** (steps + 1), 1), steps % indices.shape[1]
            level, slope = (shares[own] * np.nan_to_num(state) for state in (one.level, one.slope))
            cycle = np.nan_to_num(one.cycle)
            if multiply:
                trend = np.einsum("gb,gh,hgb->bh", slope, damping, cycle[phases])
                mean = mean + np.einsum("gb,mgb->bm", level, cycle)[:, phases] + trend
            else:
                seasonal = np.einsum("gb,mgb->bm", shares[own], cycle)[:, phases]
                mean = mean + level.sum(0)[:, None] + slope.T @ damping + seasonal
            passed_on = grid.alpha + grid.beta * damping + grid.gamma * (phases == indices.shape[1] - 1)
            # The slope is an estimate too, and its error grows with every step.
            growth = 1 + np.cumsum(passed_on**2, 1) - passed_on**2
            unsure = (variances[own] / counts).T @ (grid.alpha * damping) ** 2
            part = variances[own].T @ growth + unsure
            variance = variance + part * (indices[:, phases] ** 1.5 if multiply else 1)
        centre = np.where(masked.count(past)[:, None] > 0, mean * size + shift, np.nan)
        return Prediction(centre, around(centre, past, season, np.sqrt(variance) * size))


class Theta(_Smoother):
    """Simple smoothing of the seasonally adjusted window, plus half of its trend.

    Assimakopoulos and Nikolopoulos (2000), in the form of Hyndman and Billah (2003).
    """

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        values, shift, size = _normalised(undisrupted(past, season))
        length = values.shape[1]
        added, factor = np.zeros((len(past), 1)), np.ones((len(past), 1))
        if season > 1:
            found = seasonal_indices(values, season)
            added, factor = found.additive * ~found.usable[1][:, None], found.multiplicative
        phases = (np.arange(length + horizon) - length) % factor.shape[1]
        adjusted = (values - added[:, phases[:length]]) / factor[:, phases[:length]]
        recency, weights = _error_weights(adjusted, season)
        counts = np.maximum(masked.count(values), 1)
        one = smooth(adjusted, weights, _LEVEL_ONLY, np.zeros((len(past), 1)), False)
        shares = _shares(one.squares, recency.sum(1) + 1e-9, np.zeros(1), counts)
        rows = np.where(np.isnan(values), np.nan, np.arange(length))
        rows = rows - masked.mean(rows)[:, None]
        plain, even = (
            masked.ratio(masked.mean(rows * one), masked.mean(rows**2))
            for one in (adjusted, masked.without_jumps(adjusted))
        )
        slope = masked.zeroed(even.clip(np.minimum(plain, 0), np.maximum(plain, 0))) * (
            counts >= _LEAST_FOR_TREND
        )
        lag = (shares * (1 - (1 - _LEVEL_ONLY.alpha) ** counts) / _LEVEL_ONLY.alpha).sum(0)
        line = (shares * one.level).sum(0)[:, None] + slope[:, None] / 2 * (lag[:, None] + np.arange(horizon))
        return Prediction((line * factor[:, phases[length:]] + added[:, phases[length:]]) * size + shift)
