"""The one scorer: error measures overall, by step and by variable, of any folds on their error scale.

It takes windows batch by batch, since the test windows of a `split` can hold more values than memory does.
Axes: B windows, H steps.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.data import masked
from pipeline.data.cleaning import as_it_happened
from pipeline.data.folds import Fold
from pipeline.data.panel import WindowSet
from pipeline.data.scaling import numbers
from pipeline.data.task import Task

Scores = dict[str, Any]
"""The errors `overall`, `by_step` and `by_variable`, the variables' `names`, and the `losses` that models are
compared by: of each window, or under a split of each origin."""


@dataclass(frozen=True)
class Outcomes:
    """What happened in some windows, and how the errors of their forecasts count."""

    task: Task
    windows: WindowSet
    actual: np.ndarray
    """(B, H), in the user's units."""
    scored: np.ndarray
    """(B, H): the cells that count."""
    scale: np.ndarray
    """(B, 1): the unit of the errors, as the folds have it."""

    @staticmethod
    def in_folds(task: Task, folds: list[Fold]) -> "Outcomes":
        windows = WindowSet.joined([fold.windows for fold in folds])
        scale = np.concatenate([fold.scale for fold in folds])[:, None]
        if task.split:  # the rows as they are, as in the papers
            rows = windows.origins[:, None] + np.arange(task.panel.horizon)
            actual = task.panel.values[windows.variables[:, None], rows]
        else:
            actual = as_it_happened(task.panel, np.unique(windows.variables)).actual(windows)
        scored = ~np.isnan(actual) & np.isfinite(scale)
        scored[:, :-1] &= not task.last_step_only
        return Outcomes(task, windows, actual, scored, np.nan_to_num(scale, nan=1.0))

    @property
    def seasonal_errors(self) -> np.ndarray:
        """(B,): MASE's divisor."""
        split = self.task.split
        return split.seasonal_errors[self.windows.variables] if split else self.scale[:, 0]

    def errors(self, forecast: np.ndarray) -> np.ndarray:
        """(B, H): scaled, and zero where a cell does not count."""
        return np.where(self.scored, (forecast - self.actual) / self.scale, 0)

    def squares(self, forecast: np.ndarray) -> np.ndarray:
        """(B,): each window's scaled MSE."""
        return np.square(self.errors(forecast)).sum(1) / np.maximum(self.scored.sum(1), 1)

    def bound(self, squares: np.ndarray) -> np.ndarray:
        """(B,): the windows' losses. Only a backtest knows the usual error, and so has a bound."""
        return squares


def score(batches: Iterable[tuple[Outcomes, np.ndarray]]) -> Scores:
    """Of one or more batches of windows, each with its forecasts (B, H).

    `mse` and `mae` are in units of each window's scale, which a bound on its loss raises to match. The other
    measures come from the user's units.
    """
    # By measure: the sum of its terms, and their number.
    by_step: dict[str, np.ndarray] = {}
    by_variable: dict[str, np.ndarray] = {}
    all_losses = []
    for outcomes, forecast in batches:
        panel = outcomes.task.panel
        squares = outcomes.squares(forecast)
        losses = outcomes.bound(squares)
        all_losses.append(_by_origin(outcomes, losses) if outcomes.task.split else losses)
        excess = masked.otherwise(masked.ratio(squares, losses), 1.0)
        scale = outcomes.scale[:, 0] * np.sqrt(excess)
        for name, (terms, counted, factor) in _terms(outcomes, forecast, scale).items():
            step_totals = by_step.setdefault(name, np.zeros((2, panel.horizon)))
            variable_totals = by_variable.setdefault(name, np.zeros((2, len(panel.names))))
            # A factor of zero leaves a window out, as MASE does a series that has never changed.
            for row, (cells, weight) in enumerate([(terms, factor), (counted, np.sign(factor))]):
                step_totals[row] += weight @ cells
                variable_totals[row] += np.bincount(
                    outcomes.windows.variables, weight * cells.sum(1), len(panel.names)
                )
    present = np.flatnonzero(by_variable["mse"][1] > 0)
    return {
        "losses": np.concatenate(all_losses),
        "overall": {name: _means(name, sums.sum(1, keepdims=True))[0] for name, sums in by_step.items()},
        "by_step": {name: _means(name, sums) for name, sums in by_step.items()},
        "by_variable": {name: _means(name, sums[:, present]) for name, sums in by_variable.items()},
        "names": [panel.names[i] for i in present],
    }


def _terms(
    outcomes: Outcomes, forecast: np.ndarray, scale: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """By measure: its terms (B, H), which of them count (B, H), and each window's factor (B,)."""
    absolute = np.where(outcomes.scored, np.abs(forecast - outcomes.actual), 0)
    square = absolute**2
    counted = outcomes.scored.astype(float)
    size = np.abs(masked.zeroed(outcomes.actual))
    both_sizes = size + np.abs(masked.zeroed(forecast))
    ones = np.ones(len(scale))
    terms = {
        "mse": (square, counted, scale**-2),
        "mae": (absolute, counted, 1 / scale),
        "mae_units": (absolute, counted, ones),
        "rmse_units": (square, counted, ones),
        "smape": (absolute / np.where(both_sizes > 0, both_sizes, np.inf), counted, 200 * ones),
        "mase": (absolute, counted, masked.zeroed(masked.ratio(ones, outcomes.seasonal_errors))),
    }
    if outcomes.task.mape:
        terms["mape"] = (absolute / np.where(size > 0, size, np.inf), counted * (size > 0), 100 * ones)
    return terms


def _means(measure: str, totals: np.ndarray) -> list[float | None]:
    means = masked.ratio(totals[0], totals[1])
    return numbers(np.sqrt(means) if measure == "rmse_units" else means)


def _by_origin(outcomes: Outcomes, losses: np.ndarray) -> np.ndarray:
    """The MSE over all variables of a shared clock at each origin that has something to score."""
    cells = outcomes.scored.sum(1)
    if not outcomes.task.panel.shared_clock:
        return losses[cells > 0]
    _, origin_of = np.unique(outcomes.windows.origins, return_inverse=True)
    sums = np.bincount(origin_of, losses * cells)
    counts = np.bincount(origin_of, cells)
    return sums[counts > 0] / counts[counts > 0]
