"""Fitting and scoring under an explicit `split`, as the papers do: every test window, on the training rows' scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.backtest.backtest import scored_cells
from pipeline.backtest.naive2 import naive2
from pipeline.backtest.reversion import with_reversion
from pipeline.backtest.scores import Scorer
from pipeline.config.training import RunSpec
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import require_windows
from pipeline.data.task import Task
from pipeline.predictors.base import Job, Predictor, Unsuited
from pipeline.predictors.network import NetworkPredictor
from pipeline.predictors.table import BASELINES, predictor_class
from pipeline.training.devices import reproducibly
from pipeline.training.member import device_for

# The models that are no networks work window by window and step by step, which takes minutes beyond this.
_MOST_CELLS = 6_000_000
_CELLS_PER_BATCH = 2_000_000


def fit_on_split(task: Task, training: Panel, spec: RunSpec, job: Job) -> Predictor:
    assert task.split
    prepared, kind = task.split.prepared, predictor_class(spec)
    if kind is NetworkPredictor:
        require_windows(prepared.table, prepared.edges, spec.window, spec.horizon, task.name)
        network = NetworkPredictor.fit_on_split(task.panel, training, task.split, spec, job)
        with reproducibly(device_for(spec), spec.training.threads):
            member = with_reversion(prepared, network.member, network.on_split(task.panel, task.split))
        return replace(network, member=member)
    origins = prepared.origins("test", spec.horizon)
    windows = len(origins) * task.split.view.windows(task.panel, origins[:1]).size
    if windows * spec.horizon > _MOST_CELLS and spec.architecture not in BASELINES:
        raise Unsuited(
            f"the test windows hold {windows * spec.horizon:,} values, and it scores at most {_MOST_CELLS:,}. "
            "Shorten split.test, or remove the split."
        )
    predictor = kind.fit(training, spec, job)
    if windows > (predictor.backtest_windows or windows):
        raise Unsuited(
            f"the split has {windows:,} test windows, and its budget allows {predictor.backtest_windows:,}. "
            "Shorten split.test, or remove the split."
        )
    return predictor


def split_scores(task: Task, members: list[Predictor], weights: np.ndarray) -> dict[str, Any]:
    """Of the members' weighted mean: the scores of every test window, and the `losses` of each test origin."""
    for member in members:
        if isinstance(member, NetworkPredictor):
            member.member.network.to(device_for(member.spec))

    def forecast(windows: WindowSet) -> np.ndarray:
        return np.sum(
            [w * one.predict(task.panel, windows).mean for w, one in zip(weights, members, strict=True)], 0
        )

    return _scores(task, forecast)


def naive2_scores(task: Task) -> dict[str, float | None] | None:
    """The M4 competition's yardstick, for series that each have their own clock."""
    return None if task.panel.shared_clock else _scores(task, naive2(task))["overall"]


def _scores(task: Task, forecast: Callable[[WindowSet], np.ndarray]) -> dict[str, Any]:
    assert task.split
    panel, split, scorer, losses = task.panel, task.split, Scorer(task), []
    origins = split.prepared.origins("test", panel.horizon)
    size = max(_CELLS_PER_BATCH // (panel.horizon * split.prepared.table.values.shape[1]), 1)
    for batch in np.split(origins, range(size, len(origins), size)):
        windows, place = split.view.windows_by_origin(panel, batch)
        # A variable with no training rows has no scale, and a window at the panel's end nothing to score.
        usable = np.isfinite(split.deviations[windows.variables]) & (windows.origins < panel.rows)
        (variables, starts), place = windows.take(usable), place[usable]
        rows = starts[:, None] + np.arange(panel.horizon)
        actual = np.where(
            rows < panel.rows, panel.values[variables[:, None], rows.clip(max=panel.rows - 1)], np.nan
        )
        scored, scale = scored_cells(task, actual), split.deviations[variables]
        mean = forecast(WindowSet(variables, starts)) if len(starts) else actual
        # Before its first value, a series stands at the mean of its training rows.
        mean = np.where(np.isnan(mean), split.means[variables, None], mean)
        scorer.add(variables, mean, actual, scored, scale, split.seasonal_errors[variables])
        squares = np.where(scored, (mean - actual) ** 2, 0).sum(1) / scale**2
        sums, counts = (np.bincount(place, cells, len(batch)) for cells in (squares, scored.sum(1)))
        losses.append(sums[counts > 0] / counts[counts > 0])
    return {"losses": np.concatenate(losses), **scorer.scores()}
