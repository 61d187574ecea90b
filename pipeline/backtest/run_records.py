"""Which of a model's runs are finished: a run is one horizon and seed. Nothing here is slow to import."""

from pathlib import Path
from typing import Any

from pipeline.config.default_models import DataShape, default_models
from pipeline.errors import NightcastError
from pipeline.files import fingerprint, read_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.project import Project

RECORD = "run.json"
"""Has the run's `key`, and an `error` or a reason why it was `skipped` if it left no model."""
UNFINISHED = "unfinished.txt"
"""Says why a model's training stopped under plain `dvc repro`. It makes the next run try again."""


def model_plan(project: Project, dataset: str, model: str) -> dict[str, Any]:
    """A model's `runs` by folder, and its `code`. An optional one that is no default for this data has no runs."""
    plan = read_json(project.spec(dataset, f"models/{model}"))
    if plan.pop("optional", False):
        shape = DataShape(*read_json(project.prepared(dataset) / "prepared.json")["shape"])
        if model not in default_models(shape, next(iter(plan["runs"].values()))["training"]["device"]):
            plan["runs"] = {}
    return plan


def pending_runs(
    project: Project, dataset: str, model: str, force: bool = False
) -> dict[str, tuple[str, Any]]:
    """The key and spec of each run that is still to do, by the name of its folder."""
    spec = model_plan(project, dataset, model)
    data = spec["runs"] and read_json(project.prepared(dataset) / "prepared.json")["key"]
    keys = {folder: fingerprint(one, spec["code"], data) for folder, one in spec["runs"].items()}
    return {
        folder: (key, spec["runs"][folder])
        for folder, key in keys.items()
        if force or not _is_done(project.trained(dataset, model) / folder, key)
    }


def planned_runs(project: Project, dataset: str) -> dict[Path, tuple[Any, bool]]:
    """By its folder: each run's spec, and whether it is done on the present data."""
    runs = {}
    for model in read_json(project.spec(dataset, "contest"))["runs"]:
        pending = pending_runs(project, dataset, model)
        for name, spec in model_plan(project, dataset, model)["runs"].items():
            runs[project.trained(dataset, model) / name] = spec, name not in pending
    return runs


def _is_done(folder: Path, key: str) -> bool:
    try:
        record = read_json(folder / RECORD)
        return record["key"] == key and bool(
            {"error", "skipped"} & set(record) or read_manifest(folder / "bundle")
        )
    except (NightcastError, OSError, KeyError, TypeError):
        return False
