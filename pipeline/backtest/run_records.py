"""Which of a model's runs are finished. A run is one horizon and seed. Nothing here is slow to import."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.config.models import DataShape, default_models
from pipeline.errors import NightcastError
from pipeline.files import fingerprint, read_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.project import Project

if TYPE_CHECKING:
    from pipeline.config.training import RunSpec

BUNDLE = "bundle"
RECORD = "run.json"
UNFINISHED = "unfinished.txt"
"""Says why a model's training stopped under plain `dvc repro`. It makes the next run try again."""


@dataclass(frozen=True)
class Run:
    """A training that the plan asks for."""

    folder: Path
    settings: dict[str, Any]
    made_by: str
    """A hash of the settings and the code."""
    key: str
    """A hash of those and the data."""
    code: str
    """A hash of the code alone."""

    @property
    def spec(self) -> "RunSpec":
        from pipeline.config.training import RunSpec

        return RunSpec.model_validate(self.settings)

    @property
    def can_go_on(self) -> bool:
        """Whether a longer training starts as this one did. Under other schedules, `epochs` sets every step's rate."""
        return self.settings["training"]["schedule"] in ("constant", "halving")

    @property
    def checkpoint_name(self) -> str:
        """What its checkpoints' names start with. Runs that differ only in how far they go share them."""
        training = self.settings["training"] | ({"epochs": None} if self.can_go_on else {})
        return fingerprint(self.settings | {"training": training}, self.code)

    def record(self) -> dict[str, Any]:
        """What the last training in this folder left, if it can be read.

        It has `key` and `made_by`; and if it left no model, why it `failed` or was `skipped`.
        """
        with suppress(NightcastError, OSError):
            return dict(read_json(self.folder / RECORD))
        return {}

    def absence(self) -> tuple[str, str] | None:
        """The status and the reason of a run that left no model."""
        record = self.record()
        return next(((status, record[status]) for status in ("failed", "skipped") if status in record), None)

    def is_done(self) -> bool:
        with suppress(NightcastError, OSError, KeyError, TypeError):
            is_current = self.record().get("key") == self.key
            return is_current and bool(self.absence() or read_manifest(self.folder / BUNDLE))
        return False


def model_plan(project: Project, dataset: str, model: str) -> dict[str, Any]:
    """A model's `runs` by folder, and its `code`. An optional one that is no default for this data has no runs."""
    plan = read_json(project.spec(dataset, f"models/{model}"))
    if plan.pop("optional", False):
        shape = DataShape(*read_json(project.prepared(dataset) / "prepared.json")["shape"])
        device = next(iter(plan["runs"].values()))["training"]["device"]
        if model not in default_models(shape, device):
            plan["runs"] = {}
    return plan


def runs_of(project: Project, dataset: str, model: str) -> list[Run]:
    plan = model_plan(project, dataset, model)
    if not plan["runs"]:
        return []
    data = read_json(project.prepared(dataset) / "prepared.json")["key"]
    runs = []
    for name, settings in plan["runs"].items():
        made_by = fingerprint(settings, plan["code"])
        runs.append(
            Run(
                project.trained(dataset, model) / name,
                settings,
                made_by,
                fingerprint(made_by, data),
                plan["code"],
            )
        )
    return runs


def planned_runs(project: Project, dataset: str) -> list[Run]:
    """Those of all the dataset's models."""
    models = read_json(project.spec(dataset, "contest"))["runs"]
    return [run for model in models for run in runs_of(project, dataset, model)]


def pending_runs(project: Project, dataset: str, model: str, force: bool = False) -> dict[str, Run]:
    """The runs that are still to do, by the names of their folders."""
    return {run.folder.name: run for run in runs_of(project, dataset, model) if force or not run.is_done()}
