"""The command that scores the challengers against production, and releases nothing."""

from typing import Any

import typer

from pipeline.cli.options import AnyDataset, AsJson, print_json
from pipeline.files import read_json
from pipeline.notices import Notice, tell
from pipeline.project import Project

_BEFORE_THE_GATE = ("ingest", "validate", "prepare", "train", "unlisted", "evaluate")
_FAILING_VERDICTS = ("unfit", "worse")
_FIGURES = ("windows", "challenger_mse", "champion_mse", "baseline_mse", "gain", "p_value")


def compare(dataset: AnyDataset = None, as_json: AsJson = False) -> None:
    """Train what is stale, and score the challenger against production. Nothing is released.

    It prints a Markdown table, and exits with 1 if a challenger is unfit or significantly worse.

    \b
    Examples:
      nightcast compare > comment.md
      nightcast compare sales --json
    """
    from pipeline.cli.watch import exit_on_failure, run_and_watch
    from pipeline.report.comparison import as_markdown
    from pipeline.runner.run import Request, sole_run

    project = Project.find()
    finished = run_and_watch(project, Request([dataset] if dataset else [], only=_BEFORE_THE_GATE))
    rows = []
    with sole_run(project):
        for name in project.planned_datasets():
            if finished.is_up_to_date("evaluate", name):
                rows += _compared(project, name)
    if as_json:
        print_json(rows)
    elif rows:
        print(as_markdown(rows))
    exit_on_failure(finished)
    if not all(row["passed"] for row in rows):
        raise typer.Exit(1)


def _compared(project: Project, dataset: str) -> list[dict[str, Any]]:
    """A row for each horizon."""
    from pipeline.registry.promotion import compare_challenger
    from pipeline.registry.store import ModelVersions

    policy = project.planned_settings(dataset)["promotion"]
    leaderboard = read_json(project.evaluation(dataset) / "leaderboard.json")
    rows = []
    for challenger in (row for row in leaderboard if row["selected"]):
        store = ModelVersions(project.registry, dataset, challenger["horizon"])
        production = store.read().production_in_brief()
        if production is None:
            advice = "In a clone, use `nightcast registry pull` first."
            tell(Notice.warning(f"{store} has nothing in production to compare with. {advice}"))
        outcome = compare_challenger(project, store, project.root / challenger["path"], policy)
        rows.append(
            {
                "dataset": dataset,
                "horizon": store.horizon,
                "challenger": challenger["model"],
                "production": production,
                "verdict": outcome.verdict,
                "passed": outcome.verdict not in _FAILING_VERDICTS,
                **{name: outcome.figures.get(name) for name in _FIGURES},
                "reason": outcome.reason,
            }
        )
    return rows
