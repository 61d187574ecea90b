"""The variants: each takes one rule out of the recipe, or puts another in its place."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np

from pipeline.backtest import weights
from pipeline.data.panel import Panel
from pipeline.forecasting.bands import Calibration
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import LEVELS, Prediction
from pipeline.predictors.pretrained.chronos import Chronos
from pipeline.predictors.statistical.decomposition import short_season
from pipeline.predictors.steps.leaders import find_leaders
from pipeline.predictors.steps.transforms import wants_logs

SMOOTHERS, STEP_MODELS = ("ets", "theta", "regression"), ("lightgbm", "step_mlp")


@dataclass(frozen=True)
class Variant:
    name: str
    patches: Callable[[], list[Any]] = list
    members: tuple[str, ...] = ()
    """The models that it changes, which are fitted anew."""
    applies: Callable[[Panel], bool] = lambda panel: True
    """Whether it can change anything on this data."""
    without: tuple[str, ...] = ()
    combine: Callable[[Prediction, list[Prediction]], Prediction] = lambda average, members: average


def _replacing(name: str, target: str, new: Any, *more: Any, **fields: Any) -> Variant:
    return Variant(name, lambda: [patch(f"pipeline.{target}", new)], *more, **fields)


def _with_evidence(name: str, factor: float) -> Variant:
    evidence = weights._evidence
    return _replacing(name, "backtest.weights._evidence", lambda *arguments: factor * evidence(*arguments))


def _nothing(*_: Any) -> None:
    return None


def _has_inputs(panel: Panel) -> bool:
    return bool(panel.known or panel.holidays)


def _has_leaders(panel: Panel) -> bool:
    return bool(find_leaders(panel, short_season(panel)))


def _greedy(
    backtest: Any, errors: weights.MemberErrors, priors: np.ndarray, counting: np.ndarray
) -> np.ndarray:
    """Ensemble selection with replacement (Caruana et al., 2004), as AutoGluon does it."""
    counts, best, picks = np.zeros(len(priors)), (np.inf, priors), np.eye(len(priors))
    for _ in range(12 if (counting > 0).any() else 0):
        losses = [errors.loss(errors.of_average(counts + pick + 1e-6 * priors), counting) for pick in picks]
        counts = counts + picks[np.argmin(losses)]
        best = min(best, (min(losses), counts / counts.sum()), key=lambda pair: pair[0])
    return best[1]


def _strong_alike(backtest: Any, predictors: list[Any]) -> np.ndarray:
    strong = (
        np.array([one.spec.model in ("ets", "lightgbm", "step_mlp", "chronos") for one in predictors]) + 1e-9
    )
    return strong / strong.sum()


def _priors_alone(backtest: Any, errors: Any, priors: np.ndarray, counting: np.ndarray) -> np.ndarray:
    return priors


def _strong_members() -> list[Any]:
    return [
        patch.object(weights, "prior_weights", _strong_alike),
        patch.object(weights, "choose_weights", _priors_alone),
    ]


def _median(average: Prediction, members: list[Prediction]) -> Prediction:
    return Prediction(*(np.median(cells, 0) for cells in zip(*members, strict=True)))


def _squared_errors() -> list[Any]:
    """The mean's squared error, with no cap on a series."""
    plain = weights.MemberErrors.of.__func__

    def squared(cls: Any, backtest: Any, priors: np.ndarray) -> weights.MemberErrors:
        return plain(cls, replace(backtest, task=replace(backtest.task, split=True)), priors)

    return [patch.object(weights.MemberErrors, "of", classmethod(squared))]


def _uncalibrated(backtest: Any, *_: Any) -> Calibration:
    return Calibration(np.ones(len(LEVELS)), np.ones(backtest.panel.horizon), ByVariable.alike([1.0]))


DEFAULT = Variant("default")
VARIANTS = [
    _replacing("weights by greedy selection", "backtest.weights.choose_weights", _greedy),
    Variant("weights by squared error", _squared_errors),
    _replacing("weights by quantile loss alone", "backtest.weights._MEAN_SHARE", 0.0),
    Variant("the mean of the strong members", _strong_members),
    Variant("the median of the strong members", _strong_members, combine=_median),
    _replacing("the prior weights alone", "backtest.weights.choose_weights", _priors_alone),
    _with_evidence("a third of the evidence", 1 / 3),
    _with_evidence("three times the evidence", 3),
    _replacing("no shrinkage of a learner's prior", "predictors.base._VALUES_TO_LEARN", 1e-9),
    _replacing(
        "no cap on a series",
        "backtest.weights.MemberErrors._capped_by_series",
        lambda own, _: own.importance,
    ),
    Variant("half the pretrained prior", lambda: [patch.object(Chronos, "prior", Chronos.prior / 2)]),
    Variant("twice the pretrained prior", lambda: [patch.object(Chronos, "prior", Chronos.prior * 2)]),
    _replacing("no band factor by series", "backtest.calibration._K_BY_VARIABLE", np.inf),
    _replacing("no calibration of the bands", "backtest.bundling.calibrate", _uncalibrated),
    _replacing(
        "no limits from the history", "forecasting.bundle.within_history", lambda forecast, *_: forecast
    ),
    *(
        Variant(f"no {model}", without=(model,))
        for model in ("drift", "theta", "regression", "croston", "step_mlp")
    ),
    _replacing(
        "no terms of the calendar",
        "predictors.statistical.regression.calendar_terms",
        lambda *_: [],
        SMOOTHERS,
    ),
    _replacing(
        "no terms of inputs",
        "predictors.statistical.regression.input_terms",
        lambda *_: [],
        SMOOTHERS,
        _has_inputs,
    ),
    _replacing(
        "no `undisrupted`", "predictors.statistical.smoothing.undisrupted", lambda past, _: past, SMOOTHERS
    ),
    _replacing("no `without_jumps`", "data.masked.without_jumps", lambda cells: cells, SMOOTHERS),
    _replacing(
        "no shared season",
        "predictors.statistical.regression._shared_season",
        lambda *_: np.zeros(0),
        SMOOTHERS,
    ),
    _replacing(
        "no local effects",
        "predictors.steps.input_features._local_effects",
        _nothing,
        STEP_MODELS,
        _has_inputs,
    ),
    _replacing(
        "no pooled effects",
        "predictors.steps.input_features._pooled_effects",
        _nothing,
        STEP_MODELS,
        _has_inputs,
    ),
    _replacing(
        "no logarithms", "predictors.steps.feature_set.wants_logs", lambda _: False, STEP_MODELS, wants_logs
    ),
    _replacing(
        "no leaders", "predictors.steps.feature_set.find_leaders", lambda *_: {}, STEP_MODELS, _has_leaders
    ),
]
