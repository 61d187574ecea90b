"""The work of the train stage: each run with its progress, checkpoint and W&B record."""

from pathlib import Path
from typing import Any

import numpy as np

from pipeline import events
from pipeline.backtest import run_files
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import Fits, fit_candidate, refitted
from pipeline.backtest.leaderboard import scores_of
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.run_records import RECORD
from pipeline.config.training import RunSpec
from pipeline.data.task_files import load_task
from pipeline.errors import NightcastError
from pipeline.files import fingerprint, read_json, replacing, write_json
from pipeline.predictors.base import Job, Unavailable, Unsuited
from pipeline.predictors.memo import Memo
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions
from pipeline.tracking.mirror import Mirror, mirror_for
from pipeline.training.observer import Diverged, Epoch, Observer, is_out_of_memory


class _Reporter(Observer):
    def __init__(self, label: str, mirror: Mirror) -> None:
        self.label, self.mirror, self.progress = label, mirror, events.Progress(label)

    def step(self, done: int, total: int) -> None:
        self.progress = events.Progress(self.label) if done == 1 else self.progress
        self.progress.step(done, total)

    def epoch(self, record: Epoch) -> None:
        self.mirror.epoch(record)
        loss = "not finite" if record["val_loss"] is None else f"{record['val_loss']:.4f}"
        events.emit("epoch", text=f"{self.label}: epoch {record['epoch']}, validation loss {loss}")


def train_runs(
    project: Project, dataset: str, model: str, pending: dict[str, tuple[str, Any]], force: bool
) -> None:
    """Unless forced, a run reuses those of its last fits that were made from the same rows."""
    task, code = (
        load_task(project.prepared(dataset)),
        read_json(project.spec(dataset, f"models/{model}"))["code"],
    )
    for folder, (key, settings) in pending.items():
        spec, output = RunSpec.model_validate(settings), project.trained(dataset, model) / folder
        record: dict[str, Any] = {"key": key, "made_by": fingerprint(settings, code)}
        label = f"{model} {folder}"
        is_reusable = not force and _made_by(output) == record["made_by"]
        earlier = run_files.earlier_fits(output) if is_reusable else {}
        with mirror_for(project, dataset, "train", f"{model}-{folder}", settings) as mirror:
            record["wandb_run"] = mirror.run_id
            job = Job(
                observer=_Reporter(label, mirror),
                checkpoint=project.checkpoints / dataset / model / record["made_by"],
                memo=Memo(run_files.earlier_memo(output) if is_reusable else {}, used={}),
            )
            try:
                _run(project, Backtest.of(task.at(spec.horizon)), spec, job, earlier, output, record, mirror)
            except Unsuited as reason:
                events.emit(
                    "warning" if isinstance(reason, Unavailable) else "note",
                    text=f"{folder}: skipped, since {reason}",
                )
                _leave(output, record | {"skipped": str(reason)})
                mirror.skipped(str(reason))
            except Diverged as error:
                events.emit("warning", text=f"{label} failed, and the other models go on: {error}")
                _leave(output, record | {"error": str(error)})
                mirror.failed(str(error))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                raise NightcastError(
                    f"{label} ran out of memory, and the next run tries again: {error}"
                ) from None


def _made_by(output: Path) -> str | None:
    """A hash of the settings and the code of the last run in this folder."""
    try:
        return read_json(output / RECORD).get("made_by")
    except (NightcastError, OSError):
        return None


def _leave(output: Path, record: dict[str, Any]) -> None:
    with replacing(output) as draft:
        write_json(draft / RECORD, record)


def _run(
    project: Project,
    backtest: Backtest,
    spec: RunSpec,
    job: Job,
    earlier: Fits,
    output: Path,
    record: dict[str, Any],
    mirror: Mirror,
) -> None:
    candidate = fit_candidate(backtest, spec, job, earlier)
    is_reused = candidate.fits[-1].key in earlier
    if not is_reused or _may_serve(project, backtest.task.name, spec):
        candidate = refitted(backtest, candidate, job, earlier)
    recipe = Recipe.of(backtest, spec.model, [candidate])
    scores = scores_of(recipe)
    with replacing(output) as draft:
        run_files.save_entrant(recipe, scores, draft)
        run_files.save_candidate(candidate, draft)
        write_json(draft / RECORD, record | {"awaits_refit": recipe.awaits_refit})
    reused = ", from the last run's scored fit" if is_reused else ""
    events.emit("note", text=f"{output.name}: validation MSE {scores['val_mse']:.4f}{reused}")
    if candidate.fault:
        events.emit(
            "warning", text=f"{spec.model} {output.name} is served as it was scored: {candidate.fault}"
        )
    figures = {"val_mse": scores["val_mse"], "train_seconds": candidate.seconds, **scores["overall"]}
    data = project.prepared(backtest.task.name)
    mirror.trained(figures | candidate.fits[-1].hardware, _example(recipe), output / run_files.BUNDLE, data)


def _may_serve(project: Project, dataset: str, spec: RunSpec) -> bool:
    """Whether the champion or the last challenger has this model. On an ordinary night only those are refitted here.

    It is only a guess at who will be needed, and bears on no result: whoever lacks a refit makes the same one.
    """
    try:
        index = ModelVersions(project.registry, dataset, spec.horizon).read()
    except NightcastError:
        return True
    recipes = [(index.aliased(alias) or {}).get("recipe") for alias in (PRODUCTION, STAGING)]
    return not any(recipes) or any(spec.model in recipe for recipe in recipes if recipe)


def _example(recipe: Recipe) -> dict[str, Any] | None:
    """The latest of the fullest windows, to plot."""
    backtest = recipe.backtest
    if not backtest.windows.size:
        return None
    i = np.lexsort((-backtest.windows.variables, backtest.windows.origins, backtest.counts))[-1]
    actual = np.r_[backtest.past[i, -max(2 * backtest.panel.horizon, 24) :], backtest.actual[i]]
    name = backtest.panel.names[backtest.windows.variables[i]]
    return {"variable": name, "actual": actual.tolist(), "forecast": recipe.forecast.mean[i].tolist()}
