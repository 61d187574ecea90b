"""A model of the leaderboard as it would be served."""

from pathlib import Path
from typing import Any

from pipeline.backtest import run_files
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.run_records import RECORD, planned_runs
from pipeline.data.task_files import load_task
from pipeline.errors import UserError
from pipeline.files import read_json
from pipeline.project import Project


def served_bundle(project: Project, row: dict[str, Any]) -> Path:
    """The folder of a row's bundle. A model whose refit the last night left out gets it now."""
    folder, dataset = project.root / row["path"], row["dataset"]
    if not (folder / RECORD).exists() or not read_json(folder / RECORD).get("awaits_refit"):
        return folder / run_files.BUNDLE
    if not planned_runs(project, dataset).get(folder, (None, False))[1]:
        raise UserError(
            f"{row['model']} is not trained on the present data. Start with `nightcast run {dataset}`."
        )
    backtest = Backtest.of(load_task(project.prepared(dataset)).at(row["horizon"]))
    recipe = Recipe.of(backtest, row["model"], [run_files.load_candidate(folder)]).refitted()
    refit = project.scratch / "refits" / dataset / row["model"] / folder.name
    recipe.bundle().save(refit)
    return refit
