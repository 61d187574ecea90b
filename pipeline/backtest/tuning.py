"""Searching a model's settings on validation error, with Optuna."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.recipes import Recipe
from pipeline.config.training import RunSpec
from pipeline.data.task import Task
from pipeline.errors import UserError
from pipeline.predictors.base import Job, Unsuited
from pipeline.predictors.table import predictor_class
from pipeline.training.fitting import is_closed_form
from pipeline.training.observer import Diverged, Epoch, Observer, is_out_of_memory

Choice = dict[str, Any]
_COMPLETE = optuna.trial.TrialState.COMPLETE


class _Pruner(Observer):
    """Ends a trial that trails the others, or that runs past the deadline."""

    def __init__(self, trial: optuna.Trial, deadline: float) -> None:
        self.trial = trial
        self.deadline = deadline

    def step(self, done: int, total: int) -> None:
        if time.monotonic() > self.deadline:
            raise optuna.TrialPruned

    def epoch(self, record: Epoch) -> None:
        self.trial.report(math.inf if record["val_loss"] is None else record["val_loss"], record["epoch"])
        if self.trial.should_prune():
            raise optuna.TrialPruned


def search_space(spec: RunSpec, task: Task) -> dict[str, list[Any] | tuple[float, float]]:
    """Candidates around the present settings: a list to pick from, or the ends of a logarithmic range."""
    kind = predictor_class(spec)
    if not kind.learns and task.split is None:
        raise UserError(f"{spec.model} adapts to each window by itself, and has nothing to tune.")
    rows = int(np.diff(task.split.edges)[:, 0].max()) if task.split else task.folds[-1].cutoff
    usual = (
        spec.lookback
        if isinstance(spec.lookback, int)
        else max(4 * task.panel.season, 2 * spec.horizon, 56) // 16 * 16
    )
    roomy = {
        one
        for one in (usual * quarters // 4 for quarters in (2, 8, 14, 20))
        if 8 <= one <= (rows - spec.horizon) // 2
    }
    space: dict[str, list[Any] | tuple[float, float]] = {
        "lookback": [spec.lookback, *sorted(roomy - {spec.lookback})]
    }
    if rate := spec.settings.get("rate"):
        space["rate"] = (rate / 4, rate * 3)
    elif kind.continues and not is_closed_form(spec):
        space["learning_rate"] = (spec.training.learning_rate / 10, spec.training.learning_rate * 5)
    for size in ("width", "leaves"):
        if present := spec.settings.get(size):
            space[size] = sorted({max(present // 2, 2), present, 2 * present})
    if "dropout" in spec.settings:
        space["dropout"] = sorted({0.0, 0.1, 0.3, 0.5, 0.7, spec.settings["dropout"]})
    return space


def tune(
    task: Task,
    spec_for: Callable[[Choice], RunSpec],
    journal: Path,
    trials: int,
    seconds: float,
    report: Callable[[int, Choice, float | None], None],
) -> tuple[Choice, float, float | None]:
    """The best choice so far, its validation MSE, and that of the present settings, which go first.

    The journal keeps every trial, so a later call goes on until there are `trials` in all.
    """
    deadline = time.monotonic() + seconds
    base = spec_for({})
    backtest = Backtest.of(task)
    space = search_space(base, task)
    present = {"lookback": base.lookback, "learning_rate": base.training.learning_rate, **base.network}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    journal.parent.mkdir(parents=True, exist_ok=True)
    storage = JournalStorage(JournalFileBackend(str(journal)))
    pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=2)
    study = optuna.create_study(storage=storage, study_name=task.name, pruner=pruner, load_if_exists=True)
    # A resumed study with the first seed would propose its first trials again.
    study.sampler = optuna.samplers.TPESampler(n_startup_trials=5, seed=len(study.trials))
    if not study.get_trials(states=[_COMPLETE]):
        study.enqueue_trial({key: present[key] for key in space}, {"present": True})

    def objective(trial: optuna.Trial) -> float:
        choice = {
            key: trial.suggest_categorical(key, values)
            if isinstance(values, list)
            else trial.suggest_float(key, *values, log=True)
            for key, values in space.items()
        }
        error = None
        try:
            candidate = fit_candidate(backtest, spec_for(choice), Job(observer=_Pruner(trial, deadline)))
            error = Recipe.of(backtest, base.model, [candidate]).val_mse
        except (UserError, Diverged, Unsuited, RuntimeError, MemoryError) as fault:
            if isinstance(fault, RuntimeError) and not is_out_of_memory(fault):
                raise
            # A combination that cannot work only costs its trial.
            raise optuna.TrialPruned from None
        finally:
            report(trial.number + 1, choice, error)
        return error

    finished = sum(trial.state.is_finished() for trial in study.trials)
    study.optimize(objective, n_trials=max(trials - finished, 0), timeout=seconds)
    complete = study.get_trials(states=[_COMPLETE])
    if not complete:
        raise UserError("no trial finished within the time budget. Give it more time.")
    before = next((trial.value for trial in complete if trial.user_attrs.get("present")), None)
    return study.best_params, study.best_value, before
