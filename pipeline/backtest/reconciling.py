"""What a hierarchy's upper levels have to add, by the backtest: their forecasts, their weights, and each level's error.

The recipe's members forecast the nodes as they would any new series, at the same origins, and are weighed anew there.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import Candidate, Fit, affordable, as_stored
from pipeline.backtest.recipes import BLOCKS, Recipe, ensemble
from pipeline.config.params import ENSEMBLE
from pipeline.config.sums import SERIES, level_name
from pipeline.data import masked
from pipeline.data.folds import Fold
from pipeline.data.upper_levels import UpperLevels
from pipeline.forecasting.reconciliation import Reconciliation, moved, reconciled, simple_model, variances
from pipeline.predictors.base import Prediction, Predictor, Unavailable

# The weight of a level's own forecasts, against the sums of its series.
_PRIOR_WEIGHT = 0.3
_PRIOR_DEVIATION = 0.25
_MOST_WEIGHT = 0.8
_FOR_SMOOTH_SERIES = ("ets", "theta")
"""These compete for the nodes even if they got no weight for the series, which are often far noisier."""
_COSTLY_SHARE = 4
"""A costly model forecasts this many times fewer windows of the nodes than of the series."""


@dataclass(frozen=True)
class UpperBacktest:
    """The nodes above a backtest's N variables, and their forecasts at its O origins. K is O * H."""

    backtest: Backtest
    upper: UpperLevels
    variables: np.ndarray
    origins: np.ndarray
    forecasts: np.ndarray
    """(U, O, H), and NaN where a node has none."""
    scales: np.ndarray
    """(U, O, 1)"""
    models: dict[str, float]

    @classmethod
    def of(cls, recipe: Recipe) -> Self | None:
        """None where the hierarchy is only added up: with no windows, or with rows that are no common dates."""
        backtest = recipe.backtest
        task = backtest.task
        if not task.card.hierarchy or task.split or not task.panel.shared_clock or not backtest.windows.size:
            return None
        variables = np.unique(backtest.windows.variables)
        origins = np.unique(backtest.windows.origins)
        upper = UpperLevels.of(
            task.panel, task.card.roles, task.card.hierarchy, variables, task.folds[-1].cutoff
        )
        folds = [
            Fold.rolling(upper.panel, fold.cutoff, upper.windows(np.unique(fold.windows.origins)))
            for fold in task.folds
        ]
        shape = (len(upper.levels), len(origins))
        forecasts = np.full((*shape, task.panel.horizon), np.nan)
        scales = np.ones((*shape, 1))
        models: dict[str, float] = {}
        if any(fold.windows.size for fold in folds):
            nodes = Backtest.of(replace(task, panel=upper.panel).with_folds(folds))
            cells = nodes.windows.variables, origins.searchsorted(nodes.windows.origins)
            forecasts[cells], models = _forecast(recipe, nodes)
            scales[cells] = nodes.scale
        return cls(backtest, upper, variables, origins, forecasts, scales, models)

    def fitted(self, base: Prediction) -> Reconciliation:
        """From all origins. `base` is the served forecast of the series' windows."""
        return self._fitted(*self._gaps_and_errors(base), np.ones(len(self.origins), bool))

    def reconciled(self, base: Prediction) -> Prediction:
        """Each origin has the weights that the other origins chose."""
        gaps, errors = self._gaps_and_errors(base)
        weights = np.zeros_like(gaps)
        for block in np.array_split(np.arange(len(self.origins)), BLOCKS):
            others = self._fitted(gaps, errors, ~np.isin(np.arange(len(self.origins)), block))
            scaled = (gaps / self.scales)[:, block]
            weights[:, block] = others.weights_of(self.upper.levels, _flat(scaled)).reshape(scaled.shape)
        bounds = self.backtest.task.card.bounds(self.backtest.panel)[..., None]
        means = self._on_grid(base.mean)
        variance = self._on_grid(variances(base))
        coherent = reconciled(
            self.upper.summing,
            _flat(means),
            _flat(variance),
            _flat(gaps),
            _flat(weights),
            bounds[:, self.variables],
        )
        return moved(
            base, coherent.reshape(means.shape)[self._cells], bounds[:, self.backtest.windows.variables]
        )

    def errors_by_level(self, base: Prediction) -> list[dict[str, Any]]:
        """Each level's WAPE: of its own forecasts `before`, of the series' sums `bottom_up`, and `after`."""
        backtest = self.backtest
        summing = self.upper.summing
        gaps, errors = self._gaps_and_errors(base)
        sizes, before, after = (
            self._on_grid(np.where(backtest.scored, backtest.actual - forecast, 0))
            for forecast in (0.0, base.mean, self.reconciled(base).mean)
        )

        def row(level: str, actual: np.ndarray, *missed: np.ndarray) -> dict[str, Any]:
            wapes = [
                float(np.abs(one).sum() / np.abs(actual).sum()) if actual.any() else None for one in missed
            ]
            return {
                "level": level,
                "series": len(actual),
                **dict(zip(("before", "bottom_up", "after"), wapes, strict=True)),
            }

        is_scored = summing @ _flat(self._on_grid(backtest.scored)) > 0
        by_node = (
            summing @ _flat(sizes),
            _flat(errors - masked.zeroed(gaps)) * is_scored,
            _flat(errors),
            summing @ _flat(after),
        )
        levels = map(level_name, backtest.task.card.hierarchy)
        rows = [row(level, *(cells[self.upper.levels == level] for cells in by_node)) for level in levels]
        return [*rows, row(SERIES, sizes, before, before, after)]

    @property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        windows = self.backtest.windows
        return self.variables.searchsorted(windows.variables), self.origins.searchsorted(windows.origins)

    def _on_grid(self, cells: np.ndarray) -> np.ndarray:
        """(B, H) -> (N, O, H), with zeros where a variable has no window."""
        grid = np.zeros((len(self.variables), len(self.origins), cells.shape[1]))
        grid[self._cells] = cells
        return grid

    def _gaps_and_errors(self, base: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Each (U, O, H): the nodes' forecasts and the actuals, less the sums of the series' forecasts.

        A node's forecast is of all its series, and counts for the share of them that has a window.
        """
        backtest = self.backtest
        upper = self.upper
        missed = np.where(backtest.scored, backtest.actual - base.mean, 0)
        present = upper.sizes[self._cells[0], None] * np.ones_like(missed)
        sums, errors, sizes = (
            (upper.summing @ _flat(self._on_grid(cells))).reshape(self.forecasts.shape)
            for cells in (base.mean, missed, present)
        )
        shares = np.where(sizes > 0, sizes, np.nan) / (upper.summing @ upper.sizes)[:, None, None]
        return self.forecasts * shares - sums, errors

    def _fitted(self, gaps: np.ndarray, errors: np.ndarray, counting: np.ndarray) -> Reconciliation:
        """From the origins that the mask `counting` (O,) picks."""
        backtest = self.backtest
        origin_of = self._cells[1]
        recency = backtest.recency * counting[origin_of]
        by_origin = np.bincount(origin_of, recency, len(self.origins))[:, None]
        is_seen = (self._on_grid(backtest.scored).any(0) * by_origin > 0) & ~np.isnan(gaps)
        weights = {}
        usual_gaps = {}
        for level in dict.fromkeys(self.upper.levels):
            cells = is_seen & (self.upper.levels == level)[:, None, None]
            if not cells.any():
                continue
            gap = (gaps / self.scales)[cells]
            error = (errors / self.scales)[cells]
            nodes = cells.any((1, 2)).sum()
            evidence = backtest.independent_origins(recency) * (backtest.panel.horizon * nodes) ** 0.4
            weights[level] = _shrunk_slope(
                gap, error, np.broadcast_to(by_origin, cells.shape)[cells], evidence
            )
            usual_gaps[level] = float(np.quantile(np.abs(gap), 0.95))
        return Reconciliation(self.models, weights, usual_gaps)


def _shrunk_slope(gap: np.ndarray, error: np.ndarray, recency: np.ndarray, evidence: float) -> float:
    """A level's weight: the slope of the sums' errors on the gaps, shrunk towards the prior by its variance."""
    # No window counts for more than one whose gap and error are a few times the usual.
    sizes = gap**2 + error**2
    mass = recency / np.maximum(sizes / (10 * np.median(sizes) + 1e-12), 1)
    precision = evidence / (mass @ np.square(error - _PRIOR_WEIGHT * gap) + 1e-12)
    prior_precision = 1 / _PRIOR_DEVIATION**2
    covariance = precision * mass @ (gap * error) + prior_precision * _PRIOR_WEIGHT
    variance = precision * mass @ gap**2 + prior_precision
    return float(np.clip(covariance / variance, 0, _MOST_WEIGHT))


def _flat(cells: np.ndarray) -> np.ndarray:
    return cells.reshape(len(cells), -1)


def _forecast(recipe: Recipe, nodes: Backtest) -> tuple[np.ndarray, dict[str, float]]:
    """The means of the nodes' windows, and the models' shares as `Reconciliation.models` holds them."""
    horizon = nodes.panel.horizon
    models = {}
    for position, member in enumerate(recipe.members):
        # A model that did not suit last year's fold has no fit there, and ets stands in.
        lacking = len(nodes.task.folds) - len(member.fits) if member.scored.learns else 0
        stand_ins = [simple_model("ets", horizon)] * lacking
        models[str(position)] = stand_ins + [fit.predictor for fit in member.fits]
    if recipe.model == ENSEMBLE:
        present = {member.spec.architecture for member in recipe.members}
        models |= {name: [simple_model(name, horizon)] for name in _FOR_SMOOTH_SERIES if name not in present}
    candidates = {name: candidate for name, fits in models.items() if (candidate := _candidate(nodes, fits))}
    if not candidates:
        return np.full(nodes.actual.shape, np.nan), {}
    if recipe.model != ENSEMBLE:
        return candidates["0"].forecast.mean, {"0": 1.0}
    mixed = ensemble(nodes, list(candidates.values()))
    names = {id(candidate): name for name, candidate in candidates.items()}
    shares = {
        names.get(id(member), member.spec.architecture): share
        for member, share in zip(mixed.members, mixed.weights.tolist(), strict=True)
    }
    return mixed.forecast.mean, dict(sorted(shares.items()))


def _candidate(nodes: Backtest, fits: list[Predictor]) -> Candidate | None:
    """None for a model that cannot run here, or whose forecasts of the nodes are not finite."""
    most = fits[-1].backtest_windows
    chosen = affordable(nodes, most and most // _COSTLY_SHARE)
    try:
        parts = [
            nodes.forecast(fits[min(fold, len(fits) - 1)].predict, chosen & (nodes.fold == fold))
            for fold in np.unique(nodes.fold[chosen])
        ]
    except Unavailable:
        return None
    forecast = Prediction.joined(parts)
    if not np.isfinite(forecast.mean).all():
        return None
    return Candidate([Fit("", fits[-1])], as_stored(forecast, chosen))
