"""One model on one task: its fits at the cutoffs, its forecasts after them, and its refit."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.folds import Fold, targets_by_lot
from pipeline.data.splits import thinned
from pipeline.data.task import Task
from pipeline.files import fingerprint
from pipeline.forecasting.blend import Forecasts
from pipeline.predictors.base import LEAST_ORIGINS, LEVELS, Job, Prediction, Predictor, Unavailable, Unsuited
from pipeline.predictors.statistical.smoothing import ETS
from pipeline.predictors.table import predictor_class
from pipeline.training.observer import Diverged, Epoch

# An error this many times the last value's is a divergence that happened to stay finite.
_DIVERGED = 1000
_WINDOWS_TO_CHECK = 64
_GOLDEN_RATIO = 0.6180339887
# A refit may have this many times the scored fit's squared error on windows that it has now seen,
_WORSE = 2.0
# and three in four of its forecasts lie within this many of that fit's root mean squared errors of that fit's.
_FURTHER = 5.0

Fits = Mapping[str, "Fit"]
"""Earlier fits, by a hash of all that they were made from."""


@dataclass(frozen=True)
class Fit:
    """A fitted predictor, with what its fit had to report."""

    key: str
    predictor: Predictor
    seconds: float = 0.0
    history: list[Epoch] = field(default_factory=list)
    hardware: dict[str, str] = field(default_factory=lambda: Job().hardware)


@dataclass(frozen=True)
class Candidate:
    """A model that has been scored."""

    fits: list[Fit]
    """One for each cutoff that suited it, the latest last."""
    forecast: Prediction
    """Of the backtest's windows; NaN for those that a costly model has left out."""
    refit: Fit | None = None
    fault: str | None = None
    """Why the refit was set aside, if it was."""
    split_scores: dict[str, Any] | None = None
    """Under a split: the test origins' `losses`, and the scores of all test windows."""
    memo: dict[str, np.ndarray] = field(default_factory=dict)
    """What the next run may reuse; see `Memo`."""

    @property
    def scored(self) -> Predictor:
        return self.fits[-1].predictor

    @property
    def spec(self) -> RunSpec:
        return self.scored.spec

    @property
    def served(self) -> Predictor:
        return self.refit.predictor if self.refit else self.scored

    @property
    def seconds(self) -> float:
        return sum(fit.seconds for fit in (*self.fits, self.refit) if fit)


def fit_candidate(backtest: Backtest, spec: RunSpec, job: Job, earlier: Fits | None = None) -> Candidate:
    """Fit at each cutoff, unless `earlier` has that very fit, and forecast the windows after it.

    Raises `Unsuited` or `Diverged`.
    """
    task = backtest.task
    fits = list[Fit]()
    predictors = list[Predictor]()
    for fold in task.folds:
        try:
            if not (task.split and fits):
                fits.append(_fit_at(task, fold, spec, job, fits[-1] if fits else None, earlier))
            predictors.append(fits[-1].predictor)
        except Unsuited as reason:
            if task.split or fold is task.folds[-1] or isinstance(reason, Unavailable):
                raise
            predictors.append(ETS(RunSpec.plain("ets", spec.horizon)))
    started = time.perf_counter()
    chosen = affordable(backtest, predictors[-1].backtest_windows)
    parts = [
        backtest.forecast(one.predict, chosen & (backtest.fold == i)) for i, one in enumerate(predictors)
    ]
    forecast = as_stored(Prediction.joined([part for part in parts if len(part.mean)] or parts), chosen)
    if not predictors[-1].learns:  # forecasting is all the work that such a model has
        fits[-1] = replace(fits[-1], seconds=fits[-1].seconds + time.perf_counter() - started)
    error = backtest.squares(forecast.mean)[chosen]
    if len(error) and not (np.isfinite(error).all() and np.median(error) < _DIVERGED * (1 + backtest.usual)):
        raise Diverged(f"the scaled MSE is {error.mean():.3g}. Lower learning_rate, or set clip.")
    candidate = Candidate(fits, forecast)
    if task.split:
        from pipeline.backtest.splits import split_scores

        candidate = replace(candidate, split_scores=split_scores(task, [candidate.scored], np.ones(1)))
    return replace(candidate, memo=job.memo.close())


def affordable(backtest: Backtest, most: int | None) -> np.ndarray:
    """(B,): about this many windows, at origins that overlap as little as they can.

    Each origin has the same series. With too many of those for the fewest origins, it has a sample of them.
    """
    if most is None or most >= backtest.windows.size or backtest.task.split:
        return backtest.every
    variables = targets_by_lot(backtest.panel)
    variables = variables[np.isin(variables, backtest.windows.variables)]
    if not backtest.task.card.hierarchy:  # its levels need all their series
        variables = variables[: max(most // LEAST_ORIGINS, 1)]
    origins = _origins_apart(backtest, max(most // len(variables), LEAST_ORIGINS))
    return np.isin(backtest.windows.origins, origins) & np.isin(backtest.windows.variables, variables)


def _origins_apart(backtest: Backtest, count: int) -> list[int]:
    """Up to `count` origins, the more likely the more they count. They lie a horizon apart where there is room.

    An origin's lot comes from the golden ratio, which spreads them evenly and keeps most of them from night to night.
    """
    origins, place = np.unique(backtest.windows.origins, return_inverse=True)
    lots = (origins * _GOLDEN_RATIO % 1 + 0.1) / (np.bincount(place, backtest.recency) + 1e-12)
    span = backtest.panel.rows - backtest.task.folds[-1].cutoff
    distance = min(backtest.panel.horizon, span // (count + 1))
    chosen: list[int] = []
    for origin in origins[np.argsort(lots)]:
        if all(abs(origin - other) >= distance for other in chosen):
            chosen.append(origin)
    return chosen[:count]


def _fit_at(task: Task, fold: Fold, spec: RunSpec, job: Job, before: Fit | None, earlier: Fits | None) -> Fit:
    kind = predictor_class(spec)
    panel = task.training_panel(fold)
    key = ""
    before = before if kind.continues else None
    if kind.learns and earlier is not None:
        key = fingerprint(
            task.key() if task.split else panel.fingerprint(), task.refit, task.budget, before and before.key
        )
        if key in earlier:
            return earlier[key]
    checkpoint = job.checkpoint and job.checkpoint.with_name(f"{job.checkpoint.name}-{key}.safetensors")
    job = Job(
        final=not task.refit or task.split is not None,
        observer=job.observer,
        checkpoint=checkpoint,
        memo=job.memo,
        seconds=task.seconds_for_a_model,
        predecessors=job.predecessors,
    )
    started = time.perf_counter()
    if task.split:
        from pipeline.backtest.splits import fit_on_split

        predictor = fit_on_split(task, panel, spec, job)
    else:
        predictor = before.predictor.refit(panel, job) if before else kind.fit(panel, spec, job)
    # A resumed run's earlier epochs count too.
    seconds = max(time.perf_counter() - started, sum(epoch["seconds"] for epoch in job.history))
    return Fit(
        key,
        predictor,
        seconds,
        *((before.history, before.hardware) if before else (job.history, job.hardware)),
    )


def as_stored(prediction: Prediction, chosen: np.ndarray) -> Prediction:
    """Over all windows, and rounded as on disk, so that the stages and the API go on from the same numbers."""
    mean = np.full((len(chosen), prediction.mean.shape[1]), np.nan)
    mean[chosen] = prediction.mean
    if prediction.quantiles is None:
        return Prediction(mean)
    offsets = np.zeros((*mean.shape, len(LEVELS)), np.float32)
    offsets[chosen] = prediction.quantiles - mean[chosen, :, None]
    return Prediction(mean, mean[..., None] + offsets)


def awaits_refit(task: Task, candidate: Candidate) -> bool:
    return task.refit and candidate.scored.learns and not (candidate.refit or candidate.fault)


def refitted(backtest: Backtest, candidate: Candidate, job: Job, earlier: Fits | None = None) -> Candidate:
    """The candidate with a fit on all rows, if the task wants one and it passes the checks."""
    task = backtest.task
    scored = candidate.fits[-1]
    if not awaits_refit(task, candidate):
        return candidate
    panel = task.cleaned
    key = "" if earlier is None else fingerprint(panel.fingerprint(), scored.key, "refit")
    if earlier and key in earlier:
        return replace(candidate, refit=earlier[key])
    started = time.perf_counter()
    try:
        predictor = scored.predictor.refit(
            panel, Job(observer=job.observer, seconds=task.seconds_for_a_model)
        )
        fault = refit_fault(
            backtest, backtest.losses(candidate.forecast.mean), predictor.predict, scored.predictor.predict
        )
    except (Diverged, Unsuited) as error:
        fault = str(error)
    if fault:
        return replace(candidate, fault=f"its refit was set aside, since {fault}")
    return replace(candidate, refit=Fit(key, predictor, time.perf_counter() - started))


def refit_fault(
    backtest: Backtest, losses: np.ndarray, refit: Forecasts, scored: Forecasts | None = None
) -> str | None:
    """Why a refit cannot be trusted: it is not finite, or it is far from the scored fit, which had these losses."""
    panel = backtest.task.cleaned
    latest = panel.latest(thinned(np.flatnonzero(panel.is_target & (panel.last >= 0)), _WINDOWS_TO_CHECK))
    ahead = refit(panel, latest)
    if not all(np.isfinite(cells).all() for cells in ahead if cells is not None):
        return "its forecast is not finite."
    some = thinned(
        np.flatnonzero(backtest.newest & (backtest.counts > 0) & ~np.isnan(losses)), _WINDOWS_TO_CHECK
    )
    if not len(some):
        return None
    again = np.nan_to_num(backtest.actual)
    again[some] = backtest.forecast(refit, np.isin(np.arange(len(again)), some)).mean
    before, after = (
        np.average(one[some], weights=backtest.recency[some]) for one in (losses, backtest.losses(again))
    )
    # Under a split the errors are in deviations, of which a typical change is a small part.
    typical = min(backtest.usual, 1.0) if backtest.task.split else 1.0
    if not after <= _WORSE * before + 0.25 * typical:
        return f"its MSE on the latest windows is {after:.3g}, where the scored fit's is {before:.3g}."
    if scored is None:
        return None
    unit = backtest.task.error_scale(latest)[:, None]
    squares = masked.mean(np.square((ahead.mean - scored(panel, latest).mean) / unit))
    squares = squares[~np.isnan(squares)]  # under a split, a variable with no training rows has no scale
    distance = np.sqrt(np.quantile(squares, 0.75)) if len(squares) else 0.0
    if distance > _FURTHER * np.sqrt(before + typical):
        return f"its forecast lies {distance:.3g} times its scale from the scored fit's."
    return None
