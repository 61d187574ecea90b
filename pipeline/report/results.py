"""Reading what the stages have written. Nothing here is slow to import."""

from contextlib import suppress
from typing import Any

from pipeline.errors import NightcastError, UserError, suggestion
from pipeline.files import read_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, Index, ModelVersions

Row = dict[str, Any]


def _datasets(project: Project, dataset: str | None) -> list[str]:
    planned = project.planned_datasets()
    if dataset is not None and dataset not in planned:
        raise UserError(f"no run has included a dataset {dataset!r}. {suggestion(dataset, planned)}")
    return planned if dataset is None else [dataset]


def leaderboard(project: Project, dataset: str | None = None) -> list[Row]:
    """The latest rows of the models and horizons that are in the plan."""
    rows = []
    for name in _datasets(project, dataset):
        file = project.evaluation(name) / "leaderboard.json"
        planned = read_json(project.spec(name, "contest"))
        models = [*planned["runs"], "ensemble"] if planned["ensemble"] else planned["runs"]
        stored = read_json(file) if file.exists() else []
        # When the data suits none of the listed models, the challenger is one that stands in.
        stand_in = all(row["status"] == "skipped" for row in stored if row["model"] in models)
        members = [row for row in stored if planned["ensemble"] and row.get("weight") and "path" not in row]
        wanted = (
            row
            for row in stored
            if row["model"] in models or row in members or (stand_in and row["selected"])
        )
        rows += [row for row in wanted if row["horizon"] in planned["horizons"]]
    return rows


def left_out(rows: list[Row]) -> list[tuple[str, str, list[str]]]:
    """Each status and reason of the models that have no scores, with those models."""
    models: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row["status"] != "ok":
            models.setdefault((row["status"], row["reason"]), []).append(row["model"])
    return [(*key, names) for key, names in models.items()]


def dropped(rows: list[Row]) -> list[str]:
    """A sentence for each reason why the ensemble does without models that were scored."""
    models: dict[str, list[str]] = {}
    for row in rows:
        if row["status"] == "ok" and not row["selected"] and row.get("reason"):
            models.setdefault(row["reason"], []).append(row["model"])
    return [f"{', '.join(names)}: {reason}" for reason, names in models.items()]


def partly_scored(rows: list[Row]) -> list[str]:
    """A sentence for the models that have forecast only some of the windows."""
    scored = [row for row in rows if row["status"] == "ok"]
    most = max((row["windows"] for row in scored), default=0)
    by_windows: dict[int, list[Row]] = {}
    for row in scored:
        if row["windows"] < most:
            by_windows.setdefault(row["windows"], []).append(row)
    return [
        f"{', '.join(row['model'] for row in group)}: scored on {windows:,} of the {most:,} windows, to save time. "
        f"Errors there are {group[0]['difficulty']:.2f} times the usual, which the order allows for."
        for windows, group in by_windows.items()
    ]


def production(project: Project, dataset: str | None = None) -> list[Row]:
    """For each planned horizon: the `version` and `model` in production, `why`, the `latest` event, and the
    `forecast` file if that version wrote it. Those that do not exist are None."""
    rows = []
    for name in _datasets(project, dataset):
        versions = project.forecasts(name) / "versions.json"
        issued = read_json(versions) if versions.exists() else {}
        for horizon in project.planned_settings(name)["horizons"]:
            index = Index()
            with suppress(NightcastError):  # an index that cannot be read is among the alerts
                index = ModelVersions(project.registry, name, horizon).read()
            entry = index.aliased(PRODUCTION) or {}
            moves = [event for event in index.history if event["action"] in ("promote", "rollback")]
            current = entry and issued.get(f"h{horizon}") == entry["version"]
            file = project.forecast_file(name, horizon).relative_to(project.root).as_posix()
            rows.append(
                {
                    "dataset": name,
                    "horizon": horizon,
                    "version": entry.get("version"),
                    "model": entry.get("model"),
                    "seen_until": entry.get("seen_until"),
                    "why": moves[-1]["reason"] if moves else None,
                    "latest": index.history[-1] if index.history else None,
                    "forecast": file if current else None,
                }
            )
    return rows


def alerts(project: Project, dataset: str | None = None) -> list[Row]:
    """`dataset`, `kind` and `text` of each alert that stands after the latest run, a dataset's worst first."""
    return [
        {"dataset": name, **alert.brief()}
        for name in _datasets(project, dataset)
        for alert in RunRecord(project, name).alerts()
    ]
