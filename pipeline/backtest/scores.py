"""The one scorer: error measures overall, by step and by variable.

It takes windows batch by batch, since the test windows of a `split` can hold more values than memory does.
"""

from typing import Any

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.data import masked
from pipeline.data.scaling import numbers
from pipeline.data.task import Task

Scores = dict[str, Any]
"""The errors `overall`, `by_step` and `by_variable`, and the variables' `names`."""


class Scorer:
    """`mse` and `mae` are in units of each window's scale. The other measures come from the user's units."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._by_step: dict[str, np.ndarray] = {}
        self._by_variable: dict[str, np.ndarray] = {}

    def add(
        self,
        variables: np.ndarray,
        forecast: np.ndarray,
        actual: np.ndarray,
        scored: np.ndarray,
        scale: np.ndarray,
        seasonal_error: np.ndarray,
    ) -> None:
        """Windows (B, H), with each one's variable, its scale and its divisor for MASE (B,)."""
        absolute, counted = np.where(scored, np.abs(forecast - actual), 0), scored.astype(float)
        size, ones = np.abs(masked.zeroed(actual)), np.ones(len(scale))
        square, both = absolute**2, size + np.abs(masked.zeroed(forecast))
        terms = {
            "mse": (square, counted, scale**-2),
            "mae": (absolute, counted, 1 / scale),
            "mae_units": (absolute, counted, ones),
            "rmse_units": (square, counted, ones),
            "smape": (absolute / np.where(both > 0, both, np.inf), counted, 200 * ones),
            "mase": (absolute, counted, masked.zeroed(masked.ratio(ones, seasonal_error))),
        }
        if self.task.mape:
            terms["mape"] = (absolute / np.where(size > 0, size, np.inf), counted * (size > 0), 100 * ones)
        count, horizon = len(self.task.panel.names), forecast.shape[1]
        for name, (cells, mask, factor) in terms.items():
            by_step = self._by_step.setdefault(name, np.zeros((2, horizon)))
            by_variable = self._by_variable.setdefault(name, np.zeros((2, count)))
            # A factor of zero leaves a window out, as MASE does a series that has never changed.
            for row, (own, weight) in enumerate(((cells, factor), (mask, 1.0 * (factor > 0)))):
                by_step[row] += weight @ own
                by_variable[row] += np.bincount(variables, weight * own.sum(1), count)

    def scores(self) -> Scores:
        def means(name: str, sums: np.ndarray) -> list[float | None]:
            return numbers(masked.ratio(sums[0], sums[1]) ** (0.5 if name == "rmse_units" else 1))

        present = np.flatnonzero(self._by_variable["mse"][1] > 0)
        return {
            "overall": {
                name: means(name, sums.sum(1, keepdims=True))[0] for name, sums in self._by_step.items()
            },
            "by_step": {name: means(name, sums) for name, sums in self._by_step.items()},
            "by_variable": {name: means(name, sums[:, present]) for name, sums in self._by_variable.items()},
            "names": [self.task.panel.names[i] for i in present],
        }


def backtest_scores(backtest: Backtest, forecast: np.ndarray) -> Scores:
    """Of the backtest's windows. In `mse` and `mae`, a window whose loss is bounded has its scale raised to match."""
    scale, scorer = backtest.scale[:, 0], Scorer(backtest.task)
    excess = masked.otherwise(masked.ratio(backtest.squares(forecast), backtest.losses(forecast)), 1.0)
    scorer.add(
        backtest.windows.variables, forecast, backtest.actual, backtest.scored, scale * excess**0.5, scale
    )
    return scorer.scores()
