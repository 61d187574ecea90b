"""Scoring one variant on one case. Members are fitted once and kept, so that most variants cost seconds."""

import pickle
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.ablation.suite import CONFIRM, DEVELOP
from benchmarks.ablation.variants import Variant
from pipeline.backtest import recipes
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, fit_candidate, refitted
from pipeline.config.dataset import Problem
from pipeline.config.models import ALWAYS
from pipeline.config.params import Params
from pipeline.config.source import ReadOptions
from pipeline.data import masked
from pipeline.data.folds import Fold
from pipeline.data.panel import WindowSet
from pipeline.data.task import Task
from pipeline.forecasting.blend import blend
from pipeline.io.reading import read_frame
from pipeline.predictors.base import LEVELS, Job, Prediction, Unsuited
from pipeline.predictors.specs import resolve
from pipeline.predictors.table import predictor_class


class Member(NamedTuple):
    candidate: Candidate
    test: Prediction
    """Its refit's forecasts of the test windows."""


class Errors(NamedTuple):
    point: float
    """The RMSE of `forecast` over MASE's divisor, as a mean over the series."""
    quantile: float
    """Twice the pinball loss at the levels 0.1 to 0.9 over that divisor, likewise."""
    inside_80: float


@cache
def _set_up(name: str) -> tuple[Problem, Backtest, Backtest]:
    """The backtest of the rows before the test, and the test's windows."""
    case = (DEVELOP | CONFIRM)[name]
    problem = Problem.parse({"horizons": [case.horizon], **case.settings}, "")
    table = read_frame(case.rows(), ReadOptions.parse({"id": "id", "time": "ds"}, ""), problem.inputs)
    whole = Task.of(table, problem, name)
    panel = whole.panel
    origins = panel.rows - case.horizon * np.arange(case.origins, 0, -1)
    windows = WindowSet.grid(np.flatnonzero(panel.is_target & (panel.first < origins[0] - 3)), origins)
    test = Backtest.of(whole.with_folds([Fold.rolling(panel, origins[0], windows)]))
    # A series that has never changed from one season to the next has no scale, and would outweigh all the others.
    has_scale = test.scale[:, 0] > 2e-4 * masked.mean(np.abs(test.past))
    return problem, Backtest.of(whole.until(origins[0])), test.only(has_scale)


def _member(name: str, model: str, seed: int, variant: Variant, folder: Path) -> Member | None:
    """None if the data does not suit it."""
    problem, backtest, test = _set_up(name)
    spec = resolve(Params({"seed": seed}, {model: {}}, {}), name, problem, model)[0]
    is_changed = model in variant.members and variant.applies(backtest.panel)
    seed = seed if "seed" in predictor_class(spec).training_keys else 1
    file = folder / f"{name}-{model}-{seed}-{variant.name if is_changed else 'default'}.pickle"
    if not file.exists():
        try:
            candidate = refitted(backtest, fit_candidate(backtest, spec, Job()), Job())
            member = Member(candidate, test.forecast(candidate.served.predict, test.every))
        except Unsuited:
            member = None
        file.write_bytes(pickle.dumps(member))
    return _loaded(file)


@cache
def _loaded(file: Path) -> Member | None:
    return pickle.loads(file.read_bytes())


def errors_of(name: str, seed: int, variant: Variant, pretrained: bool, folder: Path) -> Errors:
    _, backtest, test = _set_up(name)
    models = [
        model for model in ALWAYS if (pretrained or model != "chronos") and model not in variant.without
    ]
    members = {
        model: _member(name, model, seed, variant, folder) for model in models if model not in variant.members
    }
    with ExitStack() as patches:
        for patch in variant.patches() if variant.applies(backtest.panel) else ():
            patches.enter_context(patch)
        members |= {
            model: _member(name, model, seed, variant, folder) for model in models if model not in members
        }
        found = {model: one for model in models if (one := members[model])}
        recipe = recipes.ensemble(backtest, [one.candidate for one in found.values()])
        forecasts = [found[one.spec.model].test for one in recipe.members]
        raw = blend(forecasts, np.tile(recipe.weights, (test.windows.size, 1)), test.past, test.panel.season)
        served = (
            Finalist.of(recipe)
            .bundle()
            .finish(variant.combine(raw, forecasts), test.panel, test.windows, test.marks)
        )
    return _errors(test, served)


def _errors(test: Backtest, served: Prediction) -> Errors:
    _, series = np.unique(test.windows.variables, return_inverse=True)
    counts = np.bincount(series, test.scored.sum(1))

    def by_series(cells: np.ndarray) -> np.ndarray:
        return np.bincount(series, cells.sum(1))[counts > 0] / counts[counts > 0]

    missed = [-test.errors(served.quantiles[..., i]) for i in range(1, len(LEVELS) - 1)]
    pinball = np.mean(
        [2 * one * (level - (one < 0)) for one, level in zip(missed, LEVELS[1:-1], strict=True)], 0
    )
    return Errors(
        float(np.sqrt(by_series(test.errors(served.mean) ** 2)).mean()),
        float(by_series(pinball).mean()),
        float(((missed[0] >= 0) & (missed[-1] <= 0))[test.scored].mean()),
    )
