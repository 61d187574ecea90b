"""What a worker process can be asked to do, in its project's folder, and what each job will import."""

import subprocess
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from pipeline.config.models import MODELS, facts_of
from pipeline.config.params import ENSEMBLE, Params, listed_models, load_params
from pipeline.project import Project
from pipeline.runner import cleanup, repository
from pipeline.stages import entry
from pipeline.tracking import uploader

_FEW_VALUES = 160


def stages(commands: list[str]) -> int:
    """Run stages' commands up to the first failure. One that a user has changed goes to a shell, as in DVC."""
    for command in commands:
        words = _plain_words(command)
        code = entry.perform(*words) if words else subprocess.call(command, shell=True)
        if code:
            return code
    return 0


def survey() -> int:
    print(entry.runner_line("result", repository.survey(Project(Path.cwd()))), flush=True)
    return 0


def commit(targets: list[str]) -> int:
    repository.commit(Project(Path.cwd()), targets)
    return 0


def upkeep() -> int:
    """Record the offline W&B runs that the stages have queued, and clean if retention is on."""
    project = Project(Path.cwd())
    uploader.record_queued(project)
    params = load_params(project.params)
    if params.retention:
        cleanup.clean(project, params)
    return 0


JOBS: dict[str, Callable[..., int]] = {job.__name__: job for job in (stages, survey, commit, upkeep)}


def preload(job: str, arguments: list[Any], variables: dict[str, str]) -> None:
    """Import what the job is going to, so that later jobs inherit it. Nothing here may start torch's threads."""
    if job != "stages":
        repository.preload()
    else:
        for words in filter(None, map(_plain_words, arguments[0])):
            _preload_stage(Project(Path.cwd()), variables, *words)


def _preload_stage(project: Project, variables: dict[str, str], kind: str, *names: str) -> None:
    stage = import_module(f"pipeline.stages.{kind}")
    if kind == "plan":
        if not stage.is_remembered(project):
            _preload_models(load_params(project.params))
    elif kind != "train":
        import_module("pyarrow.dataset")
    elif pending := stage.pending_runs(project, *names, force=stage.FORCE in variables):
        _preload_training(project, names[0], next(iter(pending.values())).settings)


def _preload_models(params: Params) -> None:
    """Checking a network's settings imports torch."""
    listed = {model for name in params.datasets for model in listed_models(params, name)} - {ENSEMBLE}
    architectures = [str(params.models[model].get("architecture", model)) for model in listed]
    if not all(facts_of(architecture).predictor for architecture in architectures):
        import_module("pipeline.models")


def _preload_training(project: Project, dataset: str, settings: dict[str, Any]) -> None:
    from pipeline.config.training import RunSpec
    from pipeline.predictors.table import predictor_class

    for module in ("pyarrow.dataset", "pipeline.stages.training_runs"):
        import_module(module)
    spec = RunSpec.model_validate(settings)
    if spec.architecture not in MODELS:
        return  # the user's own code is imported in the stage's process alone, where it may fail
    predictor_class(spec)
    fits_with = MODELS[spec.architecture].fits_with
    if fits_with == "lightgbm":
        import_module(fits_with)
    elif fits_with == "gradient descent" and _has_rows_for_networks(project, dataset):
        import torch

        # The first optimiser imports torch's compiler, which takes as long as torch itself.
        torch.optim.SGD([torch.empty(1, requires_grad=True)])


def _has_rows_for_networks(project: Project, dataset: str) -> bool:
    """A guess, which costs only time if it is wrong: with no split, they are skipped on very little data."""
    from pyarrow.parquet import read_metadata

    settings = project.planned_settings(dataset)
    if settings["split"] or settings["lookback"] != "auto":
        return True
    return read_metadata(project.prepared(dataset) / "panel.parquet").num_rows > _FEW_VALUES


def _plain_words(command: str) -> list[str]:
    """The stage and its names, if the command is as nightcast's dvc.yaml has it."""
    words = command.split()
    plain = words[:3] == repository.PROGRAM.split() and all(word.isidentifier() for word in words[3:])
    return words[3:] if plain else []
