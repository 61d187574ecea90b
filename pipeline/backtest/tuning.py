"""Searching a model's settings on validation error, with Optuna."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.recipes import Recipe
from pipeline.config.training import RunSpec
from pipeline.config.tuning import SearchRange, SearchSpace
from pipeline.data.task import Task
from pipeline.errors import UserError
from pipeline.files import fingerprint
from pipeline.predictors.base import Job, Unsuited
from pipeline.predictors.table import predictor_class
from pipeline.training.fitting import is_closed_form
from pipeline.training.observer import Diverged, Epoch, Observer, is_out_of_memory

Choice = dict[str, Any]
"""The settings that a trial changes. That of the present settings is empty."""
SpecFor = Callable[[Choice], RunSpec]
_COMPLETE = optuna.trial.TrialState.COMPLETE
_MOST_COMBINATIONS_CHECKED = 100


class TrialObserver(Observer):
    """Hears how one trial goes."""

    def scored(self, val_mse: float) -> None:
        """At the end of a whole trial."""

    def stopped(self, reason: str) -> None:
        """At the end of one that was pruned, or could not work."""


Watch = Callable[[int, Choice], AbstractContextManager[TrialObserver]]
"""Opens an observer for a trial's number and choice."""


@dataclass(frozen=True)
class Best:
    choice: Choice
    val_mse: float
    present_val_mse: float | None
    """None if the present settings did not finish."""


def unscored_part(task: Task, horizons: list[int]) -> Task:
    """The task before the first row that the leaderboard scores at any horizon, which a tuned model must not know.

    A split needs no cut, since its leaderboard scores the test rows, and `val_mse` the validation rows alone.
    """
    if task.split:
        return task
    return task.until(min(fold.cutoff for horizon in horizons for fold in task.at(horizon).folds))


def default_space(spec: RunSpec, task: Task) -> SearchSpace:
    """The lookback, learning rate, size and dropout, around their present values."""
    kind = predictor_class(spec)
    if not kind.learns and task.split is None:
        raise UserError(f"{spec.model} adapts to each window by itself, and has nothing to tune.")
    rows = int(np.diff(task.split.edges)[:, 0].max()) if task.split else task.folds[-1].cutoff
    if isinstance(spec.lookback, int):
        usual = spec.lookback
    else:
        usual = max(4 * task.panel.season, 2 * spec.horizon, 56) // 16 * 16
    lookbacks = {usual * quarters // 4 for quarters in (2, 8, 14, 20)} - {spec.lookback}
    roomy = [lookback for lookback in lookbacks if 8 <= lookback <= (rows - spec.horizon) // 2]
    space: SearchSpace = {"lookback": [spec.lookback, *sorted(roomy)]}
    if rate := spec.settings.get("rate"):
        space["rate"] = SearchRange(min=rate / 4, max=min(rate * 3, 1.0), log=True)
    elif kind.continues and not is_closed_form(spec):
        rate = spec.training.learning_rate
        space["learning_rate"] = SearchRange(min=rate / 10, max=rate * 5, log=True)
    for size in ("width", "leaves"):
        if present := spec.settings.get(size):
            space[size] = sorted({max(present // 2, 2), present, 2 * present})
    if "dropout" in spec.settings:
        space["dropout"] = sorted({0.0, 0.1, 0.3, 0.5, 0.7, spec.settings["dropout"]})
    return space


def check_space(space: SearchSpace, spec_for: SpecFor, where: str) -> None:
    """Refuse a key, a listed value or a range's end that the model takes in no combination with the others."""
    values = {
        key: [searched.min, searched.max] if isinstance(searched, SearchRange) else searched
        for key, searched in space.items()
    }
    for key in values:
        for value in values[key]:
            if fault := _refusal({key: value}, spec_for):
                combinations = product(*(values | {key: [value]}).values())
                choices = (dict(zip(values, combination, strict=True)) for combination in combinations)
                if all(_refusal(choice, spec_for) for choice in islice(choices, _MOST_COMBINATIONS_CHECKED)):
                    raise UserError(f"{where}.{key}: {fault}")


def _refusal(choice: Choice, spec_for: SpecFor) -> str | None:
    """Without the message's own key, which is that of the overrides."""
    try:
        spec_for(choice)
    except UserError as error:
        return str(error).partition(": ")[2] or str(error)
    return None


@dataclass(frozen=True)
class Search:
    """One model's search. Its trials are kept in a journal, so that the same search can go on later."""

    task: Task
    spec_for: SpecFor
    space: SearchSpace

    def key(self) -> str:
        """Changes whenever a trial's result could."""
        rows = self.task.key() if self.task.split else self.task.panel.fingerprint()
        return fingerprint(rows, self.task.last_step_only, self.spec_for({}).model_dump(), repr(self.space))

    def run(self, folder: Path, trials: int, seconds: float, watch: Watch | None = None) -> Best:
        """Go on until there are `trials` in all, or the time is up. The present settings go first."""
        deadline = time.monotonic() + seconds
        backtest = Backtest.of(self.task)
        study = self._open_study(folder)
        present = self.spec_for({})
        present_values = {"lookback": present.lookback, **present.training.model_dump(), **present.settings}

        def objective(trial: optuna.Trial) -> float:
            choice = {}
            if any(_has_tried_the_present(earlier) for earlier in study.trials):
                for key, searched in self.space.items():
                    choice[key] = _suggest(trial, key, searched, present_values.get(key))
            trial.set_user_attr("choice", choice)
            with watch(trial.number + 1, choice) if watch else nullcontext(TrialObserver()) as observer:
                try:
                    val_mse = self._score(backtest, choice, _Pruner(trial, deadline, observer))
                except _Stopped as stop:
                    trial.set_user_attr("stopped", str(stop))
                    observer.stopped(str(stop))
                else:
                    observer.scored(val_mse)
                    return val_mse
            raise optuna.TrialPruned

        finished = sum(trial.state.is_finished() for trial in study.trials)
        study.optimize(objective, n_trials=max(trials - finished, 0), timeout=seconds)
        return _best_of(study, present.model)

    def _open_study(self, folder: Path) -> optuna.Study:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        folder.mkdir(parents=True, exist_ok=True)
        storage = JournalStorage(JournalFileBackend(str(folder / f"{self.task.name}-{self.key()}.log")))
        pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=2)
        study = optuna.create_study(storage=storage, study_name="search", pruner=pruner, load_if_exists=True)
        # A resumed study with the first seed would propose its first trials again.
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=5, seed=len(study.trials))
        return study

    def _score(self, backtest: Backtest, choice: Choice, observer: Observer) -> float:
        try:
            spec = self.spec_for(choice)
            candidate = fit_candidate(backtest, spec, Job(observer=observer))
        except (UserError, Diverged, Unsuited, RuntimeError, MemoryError) as fault:
            if isinstance(fault, RuntimeError) and not is_out_of_memory(fault):
                raise
            # A combination that cannot work only costs its trial.
            raise _Stopped(str(fault)) from None
        return Recipe.of(backtest, spec.model, [candidate]).val_mse


class _Stopped(Exception):
    """Says why a trial has no score."""


_OUT_OF_TIME = "the time was up."


class _Pruner(Observer):
    """Ends a trial that trails the others, or that runs past the deadline."""

    def __init__(self, trial: optuna.Trial, deadline: float, observer: Observer) -> None:
        self.trial = trial
        self.deadline = deadline
        self.observer = observer

    def step(self, done: int, total: int) -> None:
        if time.monotonic() > self.deadline:
            raise _Stopped(_OUT_OF_TIME)

    def epoch(self, record: Epoch) -> None:
        self.observer.epoch(record)
        self.trial.report(math.inf if record["val_loss"] is None else record["val_loss"], record["epoch"])
        if self.trial.should_prune():
            raise _Stopped("it trailed the other trials.")


def _has_tried_the_present(trial: optuna.trial.FrozenTrial) -> bool:
    """One that was interrupted, or ran out of time, has to be tried again."""
    has_ended = trial.state == _COMPLETE or trial.user_attrs.get("stopped") not in (None, _OUT_OF_TIME)
    return has_ended and trial.user_attrs["choice"] == {}


def _suggest(trial: optuna.Trial, key: str, searched: list[Any] | SearchRange, present: Any) -> Any:
    if isinstance(searched, list):
        # By its place, since Optuna stores no value that is itself a list.
        return searched[trial.suggest_categorical(key, list(range(len(searched))))]
    if isinstance(searched.min, int) and isinstance(searched.max, int) and not isinstance(present, float):
        return trial.suggest_int(key, searched.min, searched.max, log=searched.log)
    # Three digits are all that matters, and all that params.yaml should get.
    value = float(f"{trial.suggest_float(key, searched.min, searched.max, log=searched.log):.3g}")
    return min(max(value, searched.min), searched.max)


def _best_of(study: optuna.Study, model: str) -> Best:
    complete = study.get_trials(states=[_COMPLETE])
    if not complete:
        reasons = [trial.user_attrs.get("stopped", _OUT_OF_TIME) for trial in study.trials]
        if reasons and _OUT_OF_TIME not in reasons:
            raise UserError(
                f"no trial of {model} could work on the rows before the scored ones: {reasons[0]}"
            )
        raise UserError(f"no trial of {model} finished within the time budget. Give it more time.")
    present = next((trial.value for trial in complete if not trial.user_attrs["choice"]), None)
    return Best(study.best_trial.user_attrs["choice"], study.best_value, present)
