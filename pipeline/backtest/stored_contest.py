"""The contest in parts, as a project holds it: each run is trained into its folder, and then all are evaluated."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.backtest import run_files
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, fit_candidate, refitted
from pipeline.backtest.charts import write_charts
from pipeline.backtest.leaderboard import Row, Selection, absent_row, for_bundle, scores_of, select
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.run_records import BUNDLE, RECORD, Run, runs_of
from pipeline.data.task import Task
from pipeline.data.task_files import load_task
from pipeline.errors import NightcastError
from pipeline.files import read_json, replacing, write_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.notices import Notice, tell
from pipeline.predictors.base import Job, Memo
from pipeline.project import Project

_COSTLY_SECONDS = 15


def train_run(
    task: Task, run: Run, job: Job, record: dict[str, Any], force: bool, is_served: bool
) -> tuple[Recipe, dict[str, Any]]:
    """Score a model, refit it and store it with its `record`. Give it as a recipe, and its scores.

    Unless forced, it reuses those of its last fits that were made from the same rows. With such a fit, or a costly
    refit, that waits for the contest's outcome unless it `is_served`. Raises `Unsuited` or `Diverged`.
    """
    spec = run.spec
    backtest = Backtest.of(task.at(spec.horizon))
    is_reusable = not force and run.record().get("made_by") == run.made_by
    earlier = run_files.earlier_fits(run.folder) if is_reusable else {}
    job.memo = Memo(run_files.earlier_memo(run.folder) if is_reusable else {}, used={})
    if spec.training.warm_start and not force:
        job.predecessors = [fit.predictor for fit in (earlier or run_files.earlier_fits(run.folder)).values()]

    candidate = fit_candidate(backtest, spec, job, earlier)
    is_reused = candidate.fits[-1].key in earlier
    is_costly = candidate.scored.serving_seconds(backtest.panel) > _COSTLY_SECONDS
    if is_served or not (is_reused or is_costly):
        candidate = refitted(backtest, candidate, job, earlier)
    recipe = Recipe.of(backtest, spec.model, [candidate])
    scores = scores_of(recipe)
    with replacing(run.folder) as draft:
        run_files.save_entrant(Finalist.of(recipe), scores, draft)
        run_files.save_candidate(candidate, draft)
        write_json(draft / RECORD, record | {"awaits_refit": recipe.awaits_refit})

    source = ", from the last run's scored fit" if is_reused else ""
    tell(Notice.note(f"{run.folder.name}: validation MSE {scores['val_mse']:.4f}{source}"))
    if candidate.fault:
        tell(_served_as_scored(candidate, run.folder))
    return recipe, scores


def evaluate(project: Project, dataset: str, why_unfinished: Callable[[str], str]) -> list[Row]:
    """Choose each horizon's challenger among the stored runs. Write the leaderboard and the plots, and give its rows.

    `why_unfinished` says of a model why its training left nothing.
    """
    plan = read_json(project.spec(dataset, "contest"))
    task = load_task(project.prepared(dataset))
    rows: list[Row] = []
    with (
        replacing(project.evaluation(dataset)) as evaluation,
        replacing(project.plots(dataset)) as plots,
        replacing(project.charts(dataset)) as charts,
    ):
        plots.mkdir()
        charts.mkdir()
        for horizon in plan["horizons"]:
            name = f"h{horizon}"
            runs, absent = _load_runs(project, dataset, list(plan["runs"]), horizon, why_unfinished)
            selection = select(Backtest.of(task.at(horizon)), runs, plan["ensemble"])
            challenger = selection.challenger.recipe
            folders = {model: project.trained(dataset, model) / name for model in runs}
            bundles = {model: _bundle_id(folder) for model, folder in folders.items()}
            needs_bundle = challenger.model not in runs or challenger.awaits_refit
            _save_challenger(selection, needs_bundle, evaluation / name)
            if needs_bundle:
                folders[challenger.model] = project.evaluation(dataset) / name
                bundles[challenger.model] = _bundle_id(evaluation / name)
            for row in selection.rows:
                rows.append({"dataset": dataset, **row})
                if folder := folders.get(row["model"]):  # a baseline that is not listed has none
                    rows[-1]["path"] = folder.relative_to(project.root).as_posix()
                    rows[-1]["bundle"] = bundles[row["model"]]
            rows += [{"dataset": dataset, **row} for row in absent]
            by_step = pd.DataFrame(selection.scores[challenger.model]["by_step"], range(1, horizon + 1))
            by_step.dropna(subset="mse").to_csv(plots / f"{name}.csv", index_label="step")
            write_charts(selection, charts, name)
            tell(Notice.note(f"{name}: the challenger is {challenger.model}"))
        write_json(evaluation / "leaderboard.json", rows)
    return rows


def _bundle_id(folder: Path) -> str:
    return read_json(folder / BUNDLE / MANIFEST)["id"]


def _served_as_scored(candidate: Candidate, folder: Path) -> Notice:
    return Notice.warning(
        f"{candidate.spec.model} {folder.name} is served as it was scored: {candidate.fault}"
    )


def _save_challenger(selection: Selection, with_bundle: bool, folder: Path) -> None:
    """What the report shows of the challenger; and its bundle, if no train stage has made that."""
    scored = selection.challenger.recipe
    finalist = selection.challenger.refitted()
    for before, after in zip(scored.members, finalist.recipe.members, strict=True):
        if after.fault != before.fault:
            tell(_served_as_scored(after, folder))
    if with_bundle:
        run_files.save_entrant(finalist, selection.scores[scored.model], folder, for_bundle(selection.rows))
    # The leaderboard may go by fewer windows than a model's own run has scored.
    errors = {model: run_files.without_losses(scores) for model, scores in selection.scores.items()}
    write_json(folder / "errors.json", errors)
    finalist.rows().to_parquet(folder / "backtest.parquet", index=False, compression="zstd")


def _load_runs(
    project: Project, dataset: str, models: list[str], horizon: int, why_unfinished: Callable[[str], str]
) -> tuple[dict[str, list[Candidate]], list[Row]]:
    """Each model's candidates at this horizon, and a leaderboard row for each model that has none to show."""
    candidates = {}
    absent = []
    for model in models:
        runs = [run for run in runs_of(project, dataset, model) if run.settings["horizon"] == horizon]
        # Outputs persist, so a training that crashed has left the last run's files.
        if not all(run.is_done() for run in runs):
            absent.append(absent_row(horizon, model, "failed", why_unfinished(model)))
        elif absences := [absence for run in runs if (absence := run.absence())]:
            absent.append(absent_row(horizon, model, *absences[0]))
        elif runs:
            candidates[model] = [run_files.load_candidate(run.folder) for run in runs]
    failed = [row for row in absent if row["status"] == "failed"]
    if failed and not candidates:
        raise NightcastError(f"every model of {dataset} failed at horizon {horizon}: {failed[0]['reason']}")
    return candidates, absent
