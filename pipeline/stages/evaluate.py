"""evaluate: a dataset's trained models -> its ensemble, leaderboard and challengers, and DVC metrics and plots."""

from typing import Any

import pandas as pd

from pipeline.backtest.run_records import UNFINISHED
from pipeline.backtest.stored_contest import evaluate
from pipeline.files import write_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.tracking.mirror import mirror_for


def run(project: Project, dataset: str) -> None:
    def why_unfinished(model: str) -> str:
        if reason := RunRecord(project, dataset).why_training_failed(model):
            return reason
        if (unfinished := project.trained(dataset, model) / UNFINISHED).exists():
            return unfinished.read_text(encoding="utf-8").partition("\n")[2]
        return "its training did not finish."

    rows = evaluate(project, dataset, why_unfinished)
    metrics: dict[str, dict[str, Any]] = {}
    for row in rows:
        errors = {name: row[name] for name in ("val_mse", "mse", "mae")}
        metrics.setdefault(f"h{row['horizon']}", {})[row["model"]] = errors
    write_json(project.metrics(dataset), metrics)
    _track(project, dataset, rows)


def _track(project: Project, dataset: str, rows: list[dict[str, Any]]) -> None:
    with mirror_for(project, dataset, "evaluate", "leaderboard") as mirror:
        mirror.leaderboard(rows)
        if mirror.run_id:
            for file in sorted(project.evaluation(dataset).glob("h*/backtest.parquet")):
                mirror.forecasts(f"{file.parent.name}/forecasts", pd.read_parquet(file))
