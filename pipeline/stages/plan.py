"""plan: params.yaml -> a small JSON spec for each later stage, so that each reruns only when it must."""

import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.backtest.run_records import UNFINISHED
from pipeline.config.source import Source
from pipeline.dvc_cache import note_results
from pipeline.errors import NightcastError
from pipeline.files import file_digest, fingerprint, read_json, remove, write_json
from pipeline.fingerprints import code_fingerprint, model_fingerprint, package_fingerprint
from pipeline.io.fetch import source_fingerprint
from pipeline.monitoring.record import RunRecord
from pipeline.notices import has_runner
from pipeline.project import Project

DATASETS = "NIGHTCAST_DATASETS"
"""The datasets that this run is for, if not all. The others keep the faults of their own latest run."""
STAGES = "NIGHTCAST_STAGES"
"""Likewise the kinds of stage."""
_CONTENT_KEYS = {"source": "content", "future": "future_content", "events": "events_content"}
_INGEST_KEYS = (
    "source",
    "future",
    "known",
    "static",
    "targets",
    "holidays",
    "exclude",
    "events",
    "hierarchy",
    "like",
)
_VALIDATE_KEYS = (
    "validation",
    "split",
    "lookback",
    "horizons",
    "targets",
    "known",
    "static",
    "season",
    "holidays",
    "exclude",
    "hierarchy",
)


def run(project: Project) -> None:
    note_results(project)  # before this run replaces them in dvc.lock
    specs = _remembered_specs(project)
    asked_for = os.environ.get(DATASETS, "").split()
    stages = os.environ.get(STAGES, "").split()
    if not (asked_for or stages):
        remove(project.run_records)
    if not has_runner():
        remove(project.unfinished_run)
    for name in specs["index.json"]["datasets"]:
        if name in asked_for or not asked_for:
            RunRecord(project, name).begin(stages)
        source = specs[f"{name}/source.json"]
        for key, content in _CONTENT_KEYS.items():
            source[content] = source[key] and _content(project, Source.model_validate(source[key]))
        settings = specs[f"{name}/dataset.json"]
        if adjustments := settings["dataset"]["adjustments"]:
            settings["adjustments_content"] = _content(project, Source.model_validate(adjustments))
        rules = specs[f"{name}/rules.json"]
        if suite := rules["validation"]["suite"]:
            rules["suite_content"] = _content_of(project.root / suite["path"])
        for model in specs[f"{name}/contest.json"]["runs"]:
            if (unfinished := project.trained(name, model) / UNFINISHED).exists():
                specs[f"{name}/models/{model}.json"]["retry"] = file_digest(unfinished)
        _describe_guests(specs, name)
    files = {project.plan / name: spec for name, spec in specs.items()}
    for stale in set(project.plan.rglob("*.json")) - set(files):
        remove(stale)
    for file, spec in files.items():
        if _stored(file) != spec:
            write_json(file, spec)
    # The report depends on these folders, and has to be written even when no dataset got as far as them.
    for folder in ("evaluation", "decisions", "forecasts", "monitoring"):
        (project.root / "out" / folder).mkdir(exist_ok=True)


def _describe_guests(specs: dict[str, Any], dataset: str) -> None:
    """A stage that trains other models than its own must run again when their specs change."""
    for model in specs[f"{dataset}/contest.json"]["runs"]:
        spec = specs[f"{dataset}/models/{model}.json"]
        if "host" in spec:
            specs[f"{dataset}/models/{spec['host']}.json"].setdefault("guests", {})[model] = fingerprint(spec)


def check(project: Project) -> None:
    """Raise what planning would for wrong settings, and write nothing."""
    _specs(project, package="")


def is_remembered(project: Project) -> bool:
    """Checking the models' settings imports torch, which would double the time of a run with nothing to do."""
    remembered = _stored(project.cache / "plan.json")
    own = remembered.get("specs", {}).get("index.json", {}).get("own_files", {})
    return remembered.get("key") == _key(project) and own == _digests(project, own)


def _stored(file: Path) -> dict[str, Any]:
    """Empty if the file is absent or damaged, so that it is written anew."""
    with suppress(OSError, NightcastError):
        return read_json(file)
    return {}


def _digests(project: Project, files: Iterable[str | Path]) -> dict[str, str | None]:
    """Of the files that define the user's own models. Those in the project go by their paths within it."""
    paths = [project.root.resolve() / file for file in files]
    root = project.root.resolve()
    return {
        (path.relative_to(root) if path.is_relative_to(root) else path).as_posix(): _content_of(path)
        for path in paths
    }


def _key(project: Project) -> str:
    return fingerprint(file_digest(project.params), package_fingerprint())


def _remembered_specs(project: Project) -> dict[str, Any]:
    file = project.cache / "plan.json"
    if not is_remembered(project):
        write_json(file, {"key": _key(project), "specs": _specs(project, package_fingerprint())})
    return read_json(file)["specs"]


def _specs(project: Project, package: str) -> dict[str, Any]:
    from pipeline.config.params import ENSEMBLE, listed_models, load_params, optional_models
    from pipeline.predictors.specs import resolve
    from pipeline.predictors.table import modules_of, own_files

    params = load_params(project.params)
    specs: dict[str, Any] = {
        "index.json": {"datasets": list(params.datasets), "code": package, "own_files": {}}
    }
    for name, dataset in params.datasets.items():
        listed = listed_models(params, name)
        settings = dataset.model_dump(mode="json", exclude={"training", "overrides", "tuning"})
        contest: dict[str, Any] = {"horizons": dataset.horizons, "ensemble": ENSEMBLE in listed, "runs": {}}
        for model in dict.fromkeys([*params.entries, *listed]):
            spec: dict[str, Any] = {"runs": {}}
            if model in listed and model != ENSEMBLE:
                resolved = resolve(params, name, dataset, model)
                own = _digests(project, own_files(resolved[0]))
                specs["index.json"]["own_files"] |= own
                spec["code"] = fingerprint(model_fingerprint(modules_of(resolved[0])), list(own.values()))
                if model in optional_models(params, name):
                    spec["optional"] = True
                if model not in params.entries:
                    spec["host"] = ENSEMBLE
                for first in resolved:
                    for i, one in enumerate(first.by_seed()):
                        folder = f"h{one.horizon}" + (f"-seed{one.training.seed}" if i else "")
                        spec["runs"][folder] = one.model_dump(mode="json")
                contest["runs"] |= {model: {folder: one["horizon"] for folder, one in spec["runs"].items()}}
            specs[f"{name}/models/{model}.json"] = spec
        for file, content, stages in (
            ("source", {key: settings[key] for key in _INGEST_KEYS}, ["ingest"]),
            (
                "rules",
                {key: settings[key] for key in _VALIDATE_KEYS}
                | {"inputs": dataset.inputs, "reading": _reading(settings), "separate": dataset.separate},
                ["validate"],
            ),
            ("dataset", {"dataset": settings}, ["prepare", "forecast"]),
            ("contest", contest, ["evaluate"]),
        ):
            code = code_fingerprint(*(f"pipeline.stages.{stage}" for stage in stages))
            specs[f"{name}/{file}.json"] = {**content, "code": code}
    return specs


def _reading(settings: dict[str, Any]) -> str:
    """A fingerprint of the settings that decide which rows and columns are read, wherever the file lies."""
    options = {
        key: value for key, value in settings["source"].items() if value and key not in ("path", "sha256")
    }
    return fingerprint(options, settings["known"], settings["static"])


def _content_of(file: Path) -> str | None:
    """A file that cannot be read must fail in the stage that needs it, which stops its dataset alone."""
    try:
        return file_digest(file)
    except OSError:
        return None


def _content(project: Project, source: Source) -> str:
    """The source's fingerprint. A source that cannot be had must fail in `ingest`, which stops its dataset alone."""
    try:
        return source_fingerprint(source, project.root, project.cache)
    except (NightcastError, OSError):
        return f"?{uuid.uuid4().hex}"
