"""From a recipe to the bundle that serves it: calibrated bands, the errors' dependence, and a hierarchy's weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.calibration import calibrate, coverage
from pipeline.backtest.dependence import fit_dependence
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.reconciling import UpperBacktest
from pipeline.data.keys import times_at, unique_ids
from pipeline.forecasting.blend import ByVariable
from pipeline.forecasting.bundle import Bundle
from pipeline.predictors.base import Prediction, forecast_columns, within

INTERNAL = ["step", "scale", "baseline"]
"""Further columns for measures of accuracy: the step from 1, MASE's divisor, and the seasonal naive's forecast."""


@dataclass(frozen=True)
class Finalist:
    """A recipe that may be served."""

    recipe: Recipe
    upper: UpperBacktest | None
    """With a hierarchy, the backtest of its upper levels."""

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        return cls(recipe, UpperBacktest.of(recipe))

    @property
    def backtest(self) -> Backtest:
        return self.recipe.backtest

    def refitted(self) -> Self:
        return replace(self, recipe=self.recipe.refitted())

    def bundle(self) -> Bundle:
        bundle = self._calibrated(self.backtest.recency)
        base = self._finished_by(bundle)
        if self.upper is None:
            return replace(bundle, dependence=fit_dependence(self.backtest, base))
        dependence = fit_dependence(self.backtest, self.upper.reconciled(base))
        return replace(bundle, dependence=dependence, reconciliation=self.upper.fitted(base))

    def with_bands(self, band_weights: np.ndarray) -> Prediction:
        """The backtest's forecasts with bands that are set on windows of these weights (B,)."""
        return self._finished_by(self._calibrated(band_weights))

    @cached_property
    def _held_out(self) -> Prediction:
        """The forecasts before any reconciliation, each with bands that its own values did not set.

        The earlier and the later half of the newest windows set each other's. Under a split, validation sets them.
        """
        backtest = self.backtest
        is_later = backtest.newest & (backtest.counts > 0)
        if backtest.task.split or not is_later.any():
            return self.with_bands(backtest.for_choosing)
        origins = backtest.windows.origins
        is_later &= origins >= np.median(origins[is_later])
        earlier = self.with_bands(backtest.recency * is_later)
        later = self.with_bands(backtest.recency * ~is_later)
        assert earlier.quantiles is not None and later.quantiles is not None
        mean = np.where(is_later[:, None], later.mean, earlier.mean)
        return Prediction(mean, np.where(is_later[:, None, None], later.quantiles, earlier.quantiles))

    @cached_property
    def served(self) -> Prediction:
        """The backtest's forecasts as they would have been served."""
        return self.upper.reconciled(self._held_out) if self.upper else self._held_out

    def rows(self) -> pd.DataFrame:
        """The served forecasts of the backtest beside the actuals; see `backtest_rows`."""
        return backtest_rows(self.backtest, self.served)

    def coverage(self) -> dict[str, float]:
        """Of those rows; under a split, of its test windows among them."""
        backtest = self.backtest
        counted = backtest.newest if backtest.task.split else backtest.every
        return coverage(backtest, self.served, counted & (backtest.counts > 0))

    def errors_by_level(self) -> dict[str, Any]:
        """With a hierarchy, the `levels` of its leaderboard row."""
        if self.upper is None:
            return {}
        return {"levels": self.upper.errors_by_level(self._held_out)}

    def _calibrated(self, band_weights: np.ndarray) -> Bundle:
        recipe = self.recipe
        task = self.backtest.task
        bounds = task.card.bounds(task.panel)[:, self.backtest.windows.variables, None]
        lacks_a_refit = any(member.scored.learns and member.refit is None for member in recipe.members)
        return Bundle(
            model=recipe.model,
            members=[member.served for member in recipe.members],
            weights=ByVariable.alike(recipe.weights),
            calibration=calibrate(
                self.backtest, within(recipe.forecast, *bounds), band_weights, recipe.present
            ),
            data=task.scored_card() if lacks_a_refit else task.card,
            val_mse=recipe.val_mse,
            backtest=self._expected_errors(),
            competitors=recipe.competitors,
        )

    def _expected_errors(self) -> dict[str, Any]:
        """Monitoring compares tonight's errors with these, in the unit that it can work out from the rows."""
        backtest = self.backtest.in_units_of_mase()
        weights = self.backtest.for_judging
        return {
            "mse": backtest.loss(self.recipe.forecast.mean, weights),
            "baselines": {
                name: backtest.loss(forecast.mean, weights) for name, forecast in backtest.baselines.items()
            },
            "windows": int((weights > 0).sum()),
        }

    def _finished_by(self, bundle: Bundle) -> Prediction:
        backtest = self.backtest
        if not backtest.windows.size:
            return self.recipe.forecast
        return bundle.finish(self.recipe.forecast, backtest.panel, backtest.windows, backtest.marks)


def backtest_rows(backtest: Backtest, served: Prediction) -> pd.DataFrame:
    """A row for each scored value: `unique_id`, `cutoff`, `ds`, `y`, `forecast`, the bands, any quantiles, and
    `INTERNAL`. The cutoff is the last row that the forecast has seen."""
    task = backtest.task
    panel = backtest.panel
    windows, steps = np.nonzero(backtest.scored)
    variables, origins = backtest.windows.take(windows)
    values = {"y": backtest.actual, **forecast_columns(served, task.card.quantiles)}
    # A counter that has restarted is forecast as if it had not. Its rows are given at its present reading.
    offsets = panel.offsets[variables]
    rows = pd.DataFrame(
        {
            "unique_id": unique_ids(panel, task.card.roles, variables),
            "cutoff": times_at(panel, variables, origins - 1),
            "ds": times_at(panel, variables, origins + steps),
            **{name: cells[windows, steps] - offsets for name, cells in values.items()},
            "step": steps + 1,
            "scale": backtest.seasonal_errors[windows],
            "baseline": backtest.baselines["seasonal_naive"].mean[windows, steps] - offsets,
        }
    )
    return rows.sort_values(["unique_id", "cutoff", "ds"], ignore_index=True)
