"""The work of the train stage: each run with its progress, checkpoint and W&B record."""

from typing import Any

import numpy as np

from pipeline.backtest.bundling import backtest_rows
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.run_records import BUNDLE, RECORD, Run
from pipeline.backtest.stored_contest import train_run
from pipeline.config.training import RunSpec
from pipeline.data.task import Task
from pipeline.data.task_files import load_task
from pipeline.errors import NightcastError
from pipeline.files import replacing, write_json
from pipeline.notices import Notice, Severity, tell
from pipeline.predictors.base import Job, Unavailable, Unsuited
from pipeline.progress import Progress
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions
from pipeline.tracking.mirror import SERIES_SHOWN, Mirror, mirrors_for
from pipeline.training.observer import Diverged, Epoch, Observer, is_out_of_memory


class _Reporter(Observer):
    def __init__(self, label: str, mirror: Mirror) -> None:
        self.label = label
        self.mirror = mirror
        self.progress = Progress(label)

    def step(self, done: int, total: int) -> None:
        if done == 1:
            self.progress = Progress(self.label)
        self.progress.step(done, total)

    def epoch(self, record: Epoch) -> None:
        self.mirror.epoch(record)
        loss = "not finite" if record["val_loss"] is None else f"{record['val_loss']:.4f}"
        tell(Notice("epoch", Severity.NOTE, f"{self.label}: epoch {record['epoch']}, validation loss {loss}"))


def train_runs(project: Project, dataset: str, model: str, runs: list[Run], force: bool) -> None:
    task = load_task(project.prepared(dataset))
    with mirrors_for(project, dataset) as start_run:
        for run in runs:
            with start_run("train", f"{model}-{run.folder.name}", run.settings) as mirror:
                _train(project, task, run, force, mirror)


def _train(project: Project, task: Task, run: Run, force: bool, mirror: Mirror) -> None:
    spec = run.spec
    label = f"{spec.model} {run.folder.name}"
    record = {"key": run.key, "made_by": run.made_by, "wandb_run": mirror.run_id}
    checkpoint = project.checkpoints / task.name / spec.model / run.checkpoint_name
    for finished in checkpoint.parent.glob(f"{checkpoint.name}-*") if force else ():
        finished.unlink()
    job = Job(observer=_Reporter(label, mirror), checkpoint=checkpoint)
    try:
        recipe, scores = train_run(task, run, job, record, force, _is_served(project, task.name, spec))
    except Unsuited as reason:
        notice = Notice.warning if isinstance(reason, Unavailable) else Notice.note
        tell(notice(f"{run.folder.name}: skipped, since {reason}"))
        _leave_record(run, record | {"skipped": str(reason)})
        mirror.skipped(str(reason))
    except Diverged as error:
        tell(Notice.warning(f"{label} failed, and the other models go on: {error}"))
        _leave_record(run, record | {"failed": str(error)})
        mirror.failed(str(error))
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise NightcastError(f"{label} ran out of memory, and the next run tries again: {error}") from None
    else:
        hardware = recipe.members[0].fits[-1].hardware
        figures = (
            {"val_mse": scores["val_mse"], "train_seconds": recipe.seconds} | scores["overall"] | hardware
        )
        if mirror.run_id:
            _show_forecasts(mirror, recipe)
        mirror.trained(figures, run.folder / BUNDLE)


def _leave_record(run: Run, record: dict[str, Any]) -> None:
    with replacing(run.folder) as draft:
        write_json(draft / RECORD, record)


def _is_served(project: Project, dataset: str, spec: RunSpec) -> bool:
    """Whether the champion or the last challenger has this model. On an ordinary night only those are refitted here.

    It is only a guess at who will be needed, and bears on no result: whoever lacks a refit makes the same one.
    """
    try:
        index = ModelVersions(project.registry, dataset, spec.horizon).read()
    except NightcastError:
        return False
    recipes = [(index.aliased(alias) or {}).get("recipe") for alias in (PRODUCTION, STAGING)]
    return any(spec.model in recipe for recipe in recipes if recipe)


def _show_forecasts(mirror: Mirror, recipe: Recipe) -> None:
    """Rows are made only for the series that W&B gets, since a backtest may have millions."""
    variables = recipe.backtest.windows.variables
    if len(variables):
        shown = recipe.backtest.only(np.isin(variables, np.unique(variables)[:SERIES_SHOWN]))
        mirror.forecasts("forecasts", backtest_rows(shown, recipe.forecast))
