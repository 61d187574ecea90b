"""evaluate: a dataset's trained models -> its ensemble, leaderboard and challengers, and DVC metrics and plots."""

from pathlib import Path
from typing import Any

import pandas as pd

from pipeline import events
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import Candidate
from pipeline.backtest.leaderboard import Row, Selection, absent_row, for_bundle, select
from pipeline.backtest.run_files import BUNDLE, load_candidate, save_entrant
from pipeline.backtest.run_records import RECORD, UNFINISHED, model_plan, pending_runs
from pipeline.data.task_files import load_task
from pipeline.errors import NightcastError
from pipeline.files import read_json, replacing, write_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.project import Project
from pipeline.tracking.mirror import mirror_for


def run(project: Project, dataset: str) -> None:
    spec, task = read_json(project.spec(dataset, "contest")), load_task(project.prepared(dataset))
    rows: list[Row] = []
    with replacing(project.evaluation(dataset)) as evaluation, replacing(project.plots(dataset)) as plots:
        plots.mkdir()
        for horizon in spec["horizons"]:
            runs, absent = _load_runs(project, dataset, spec["runs"], horizon)
            selection, name = select(Backtest.of(task.at(horizon)), runs, spec["ensemble"]), f"h{horizon}"
            is_new = selection.challenger not in runs or selection.entrants[selection.challenger].awaits_refit
            _save(selection, is_new, evaluation / name)
            by_step = pd.DataFrame(selection.scores[selection.challenger]["by_step"]).set_axis(
                range(1, horizon + 1)
            )
            by_step.dropna(subset="mse").to_csv(plots / f"{name}.csv", index_label="step")
            for row in selection.rows:
                if row["model"] in runs or row["selected"]:
                    is_here = row["selected"] and is_new
                    folder = (
                        project.evaluation(dataset) if is_here else project.trained(dataset, row["model"])
                    ) / name
                    manifest = read_json((evaluation / name if is_here else folder) / BUNDLE / MANIFEST)
                    place = {"path": folder.relative_to(project.root).as_posix(), "bundle": manifest["id"]}
                    rows.append({"dataset": dataset, **row, **place})
            rows += [{"dataset": dataset, **row} for row in absent]
            events.emit("note", text=f"{name}: the challenger is {selection.challenger}")
        write_json(evaluation / "leaderboard.json", rows)
    metrics: dict[str, dict[str, Any]] = {}
    for row in rows:
        errors = {name: row[name] for name in ("val_mse", "mse", "mae")}
        metrics.setdefault(f"h{row['horizon']}", {})[row["model"]] = errors
    write_json(project.metrics(dataset), metrics)
    with mirror_for(project, dataset, "evaluate", "leaderboard") as mirror:
        mirror.leaderboard(rows)


def _save(selection: Selection, is_new: bool, folder: Path) -> None:
    """What the report shows of the challenger; and its bundle, if no train stage has made that."""
    recipe, scores = selection.entrants[selection.challenger], selection.scores[selection.challenger]
    before, recipe = recipe, recipe.refitted()
    for old, new in zip(before.members, recipe.members, strict=True):
        if new.fault != old.fault:
            events.emit(
                "warning", text=f"{new.spec.model} {folder.name} is served as it was scored: {new.fault}"
            )
    if is_new:
        save_entrant(recipe, scores, folder, for_bundle(selection.rows))
    # The leaderboard may go by fewer windows than a model's own run has scored.
    errors = {
        model: {key: own[key] for key in own if key != "losses"} for model, own in selection.scores.items()
    }
    write_json(folder / "errors.json", errors)
    recipe.rows().to_parquet(folder / "backtest.parquet", index=False, compression="zstd")


def _load_runs(
    project: Project, dataset: str, planned: dict[str, dict[str, int]], horizon: int
) -> tuple[dict[str, list[Candidate]], list[Row]]:
    """Each model's runs at this horizon, and a leaderboard row for each model that has none to show."""
    runs, absent = {}, []
    for model, horizons in planned.items():
        if not model_plan(project, dataset, model)["runs"]:
            continue
        folders = [project.trained(dataset, model) / name for name, h in horizons.items() if h == horizon]
        # Outputs persist, so a training that crashed has left the last run's files.
        if set(pending_runs(project, dataset, model)) & {folder.name for folder in folders}:
            absent.append(absent_row(horizon, model, "failed", _crash(project, dataset, model)))
            continue
        records = [read_json(folder / RECORD) for folder in folders]
        reasons = [
            (status, one[key])
            for one in records
            for key, status in (("error", "failed"), ("skipped", "skipped"))
            if key in one
        ]
        if reasons:
            absent.append(absent_row(horizon, model, *reasons[0]))
        else:
            runs[model] = [load_candidate(folder) for folder in folders]
    if not runs and (failed := [row for row in absent if row["status"] == "failed"]):
        raise NightcastError(f"every model of {dataset} failed at horizon {horizon}: {failed[0]['reason']}")
    return runs, absent


def _crash(project: Project, dataset: str, model: str) -> str:
    if (fault := project.fault(f"{dataset}.{model}")).exists():
        return fault.read_text(encoding="utf-8")
    if (unfinished := project.trained(dataset, model) / UNFINISHED).exists():
        return unfinished.read_text(encoding="utf-8").partition("\n")[2]
    return "its training did not finish."
