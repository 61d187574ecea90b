"""A model under an explicit `split`, as the papers have it: one fit, and a forecast of every test window."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pipeline.backtest.naive2 import naive2
from pipeline.backtest.reversion import with_reversion
from pipeline.backtest.scores import Outcomes, Scores, score
from pipeline.config.models import BASELINES
from pipeline.config.training import RunSpec
from pipeline.data.folds import every_test_window
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import require_windows
from pipeline.data.stretches import TEST
from pipeline.data.task import Task
from pipeline.predictors.base import Job, Predictor, Unsuited
from pipeline.predictors.network import NetworkPredictor
from pipeline.predictors.table import predictor_class
from pipeline.training.fitting import device_for

# The models that are no networks work window by window and step by step, which takes minutes beyond this.
_MOST_CELLS = 6_000_000


def fit_on_split(task: Task, training: Panel, spec: RunSpec, job: Job) -> Predictor:
    split = task.split
    assert split
    model = predictor_class(spec)
    if model is NetworkPredictor:
        require_windows(task.panel, split.edges, spec.window, spec.horizon, task.name)
        network = NetworkPredictor.fit_on_split(task, training, spec, job)
        return replace(network, fitted=with_reversion(network, task))
    targets_by_stretch = task.panel.is_target[split.stretches.variables].sum(1)
    windows = int(targets_by_stretch[split.stretches.owner[split.origins(TEST, spec.horizon)]].sum())
    remedy = "Shorten split.test, or remove the split."
    if windows * spec.horizon > _MOST_CELLS and spec.architecture not in BASELINES:
        raise Unsuited(
            f"the test windows hold {windows * spec.horizon:,} values, and it scores at most {_MOST_CELLS:,}. "
            + remedy
        )
    predictor = model.fit(training, spec, job)
    budget = predictor.backtest_windows
    if budget and windows > budget:
        raise Unsuited(
            f"the split has {windows:,} test windows, and the `budget` allows it {budget:,}. {remedy}"
        )
    return predictor


def split_scores(task: Task, members: list[Predictor], weights: np.ndarray) -> Scores:
    """Of the members' weighted mean, over every test window."""
    for member in members:
        if isinstance(member, NetworkPredictor):
            member.fitted.network.to(device_for(member.spec))

    def forecast(windows: WindowSet) -> np.ndarray:
        # A network's quantiles of every test window would cost more than its forecasts, and nothing here reads them.
        means = (_without_quantiles(member).predict(task.panel, windows).mean for member in members)
        return np.sum([weight * mean for weight, mean in zip(weights, means, strict=True)], 0)

    return score(_test_batches(task, forecast))


def _without_quantiles(member: Predictor) -> Predictor:
    if isinstance(member, NetworkPredictor):
        return replace(member, fitted=replace(member.fitted, head=None))
    return member


def naive2_scores(task: Task) -> dict[str, float | None] | None:
    """The M4 competition's yardstick, for series that each have their own clock."""
    return None if task.panel.shared_clock else score(_test_batches(task, naive2(task)))["overall"]


def _test_batches(
    task: Task, forecast: Callable[[WindowSet], np.ndarray]
) -> Iterator[tuple[Outcomes, np.ndarray]]:
    assert task.split
    for fold in every_test_window(task.panel, task.split):
        outcomes = Outcomes.in_folds(task, [fold])
        mean = forecast(fold.windows) if fold.windows.size else outcomes.actual
        # Before its first value, a series stands at the mean of its training rows.
        training_mean = task.split.scaler.mean[fold.windows.variables, None]
        yield outcomes, np.where(np.isnan(mean), training_mean, mean)
