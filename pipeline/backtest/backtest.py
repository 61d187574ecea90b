"""The backtest: the members' forecasts at rolling origins, beside what happened.

It is the one piece of evidence. Weights, bands, the leaderboard, the gate and the report are all computed from it.
Axes: M members, B windows (every sampled series at one origin, then at the next), H steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.backtest.scores import Outcomes
from pipeline.config.training import RunSpec
from pipeline.data.judge import Marks, find_marks
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.data.sizes import error_scale, recent
from pipeline.data.task import Task
from pipeline.forecasting.blend import Forecasts, forecast_cleaned
from pipeline.predictors.base import LEVELS, Prediction
from pipeline.predictors.statistical.local import LastSeason, LastValue

_HALF_LIFE = 0.4
"""A window's weight halves with each such share of the newest fold that follows it."""
_LAST_YEAR = 0.5
"""What last year's windows count for together, beside the newest ones."""
_BOUND = 25
"""Squared errors beyond this many times the usual one count only by their logarithm."""


@dataclass(frozen=True)
class Backtest(Outcomes):
    """The windows of a task's folds, the earliest fold first."""

    fold: np.ndarray
    """(B,)"""
    past: np.ndarray
    """(B, L): the latest rows before each origin, without those that were hidden from the models then."""
    marks: Marks
    """What the cleaning step found at each origin."""
    baselines: dict[str, Prediction]
    """The forecasts of `naive` and `seasonal_naive`, which are in every contest."""
    members: Sequence[Prediction] = ()
    """M forecasts. A costly member has NaN at the origins that it has left out."""

    @classmethod
    def of(cls, task: Task) -> Self:
        """With no members yet."""
        panel = task.panel
        outcomes = Outcomes.in_folds(task, task.folds)
        windows = outcomes.windows
        marks = find_marks(panel, windows.take(slice(0)) if task.split else windows)
        backtest = cls(
            **vars(outcomes),
            fold=np.repeat(np.arange(len(task.folds)), [fold.windows.size for fold in task.folds]),
            past=_recent_as_read(panel, windows, marks),
            marks=marks,
            baselines={},
        )
        baselines = {
            name: backtest.forecast(kind(RunSpec.plain(name, panel.horizon)).predict, backtest.every)
            for name, kind in (("naive", LastValue), ("seasonal_naive", LastSeason))
        }
        return replace(backtest, baselines=baselines)

    def forecast(self, forecasts: Forecasts, which: np.ndarray) -> Prediction:
        """Run a model on the windows that a mask (B,) picks, each from the cleaned rows before its origin."""
        if not which.any():
            return Prediction(
                np.zeros((0, self.panel.horizon)), np.zeros((0, self.panel.horizon, len(LEVELS)))
            )
        marks = self.marks.take(which[self.marks.windows])
        marks = marks._replace(windows=(which.cumsum() - 1)[marks.windows])
        return forecast_cleaned(forecasts, self.panel, self.windows.take(which), marks)

    def with_members(self, members: Sequence[Prediction]) -> Self:
        return replace(self, members=members)

    def only(self, which: np.ndarray) -> Self:
        """With only the windows that a mask (B,) picks counting. The arrays keep their shapes."""
        return self if which.all() else replace(self, scored=self.scored & which[:, None])

    def in_units_of_mase(self) -> Self:
        """Itself; or under a split, with the scale that rolling origins have."""
        return (
            replace(self, scale=error_scale(self.panel, self.windows)[:, None]) if self.task.split else self
        )

    @property
    def panel(self) -> Panel:
        return self.task.panel

    @property
    def every(self) -> np.ndarray:
        return np.ones(self.windows.size, bool)

    @property
    def newest(self) -> np.ndarray:
        """(B,): the windows of the last fold, which under a split are its test windows."""
        return self.fold == len(self.task.folds) - 1

    @cached_property
    def covered(self) -> np.ndarray:
        """(B, M): which members have forecast each window."""
        return ~np.isnan(np.stack([member.mean[:, 0] for member in self.members], 1))

    @cached_property
    def counts(self) -> np.ndarray:
        """(B,): each window's scored cells, as a share of a whole window's."""
        return self.scored.sum(1) / (1 if self.task.last_step_only else self.panel.horizon)

    @cached_property
    def recency(self) -> np.ndarray:
        """(B,): how much each window counts: the newer the more, and under a split all the same."""
        weights = self.counts.copy()
        newest = self.newest
        if self.task.split is None and newest.any():
            age = self.panel.rows - self.windows.origins[newest]
            weights[newest] *= 0.5 ** (age / max(_HALF_LIFE * age.max(), self.panel.horizon))
            weights[~newest] *= _LAST_YEAR * weights[newest].sum() / max(weights[~newest].sum(), 1e-9)
        return weights

    @cached_property
    def for_choosing(self) -> np.ndarray:
        """(B,): how much each window counts in choosing a model or its weights. A split's test windows never do."""
        return self.recency * ~self.newest if self.task.split else self.recency

    @cached_property
    def for_judging(self) -> np.ndarray:
        """(B,): how much each window counts at the gate, which under a split goes by the test windows."""
        return self.recency * self.newest if self.task.split else self.recency

    def independent_origins(self, weights: np.ndarray) -> float:
        """About how many of the origins with a weight have no target in common."""
        total = 0.0
        for fold in np.unique(self.fold[weights > 0]):
            variables, origins = self.windows.take((self.fold == fold) & (weights > 0))
            most = np.bincount(variables).max()
            # Under a split, series of different lengths are each cut at their own rows.
            span = np.ptp(origins) if self.panel.shared_clock or not self.task.split else most
            total += min((span + 1) / self.panel.horizon, most) + 0.25
        return total

    @cached_property
    def usual(self) -> float:
        """The median window's MSE under the last value."""
        losses = self.squares(self.baselines["naive"].mean)[self.counts > 0]
        return float(np.median(losses)) if len(losses) else 1.0

    def bound(self, squares: np.ndarray) -> np.ndarray:
        """So that no window and no series decides alone. A split has no bound."""
        return squares if self.task.split else bounded(squares, self.usual)

    def losses(self, forecast: np.ndarray) -> np.ndarray:
        """(B,): each window's MSE, bounded."""
        return self.bound(self.squares(forecast))

    def loss(self, forecast: np.ndarray, weights: np.ndarray) -> float:
        """The weighted mean of the windows' losses; 0 with no window."""
        return float(self.losses(forecast) @ weights / max(weights.sum(), 1e-12))


def _recent_as_read(panel: Panel, windows: WindowSet, marks: Marks) -> np.ndarray:
    past = recent(panel, windows)
    hidden = marks.take(marks.reasons != Reason.NEW_LEVEL)
    places = hidden.rows - panel.resumed(windows).origins[hidden.windows] + past.shape[1]
    is_inside = (places >= 0) & (places < past.shape[1])
    past[hidden.windows[is_inside], places[is_inside]] = np.nan
    return past


def bounded(squares: np.ndarray, usual: float) -> np.ndarray:
    limit = _BOUND * max(usual, 1.0)
    return np.where(squares > limit, limit * (1 + np.log(np.maximum(squares / limit, 1))), squares)
