"""Whether a project, its pretrained weights and its DVC remote are fit for the next run.

Nothing is changed or downloaded. What is in order is a note, and what is not is a fault that says what to do.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from rich.filesize import decimal

from pipeline.config.addresses import redacted
from pipeline.config.catalog import lookup
from pipeline.config.dataset import Dataset
from pipeline.config.models import facts_of
from pipeline.config.params import ENSEMBLE, Params, listed_models, load_params
from pipeline.config.training import RunSpec
from pipeline.errors import NightcastError
from pipeline.files import read_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.io.database import is_database
from pipeline.io.fetch import local_files
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Notice
from pipeline.predictors.pretrained import checkpoints
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.report.tonight import what_happened
from pipeline.runner import repository
from pipeline.stages import plan

_LEAST_FREE_BYTES = 10**9


def diagnose_project(project: Project) -> Iterator[Notice]:
    params = load_params(project.params)
    plan.check(project)
    if params.datasets:
        yield Notice.note("params.yaml is valid.")
    else:
        yield Notice.fault("params.yaml has no dataset. Add one with `nightcast add FILE`.")
    for name, dataset in params.datasets.items():
        yield from _sources(project, name, dataset)
        served = [_production(ModelVersions(project.registry, name, horizon)) for horizon in dataset.horizons]
        yield from served
        yield from _latest_run(
            project, name, dataset, told_of_damage=any(notice.is_fault for notice in served)
        )
    if not os.access(project.root, os.W_OK):
        yield Notice.fault(f"You cannot write to {project.root}. Change its owner or its permissions.")
    free_bytes = shutil.disk_usage(project.root).free
    free = f"{decimal(free_bytes)} of the disk is free"
    if free_bytes < _LEAST_FREE_BYTES:
        yield Notice.fault(f"Only {free}. Try `nightcast clean`.")
    elif params.retention:
        yield Notice.note(f"{free}, and every run cleans.")
    else:
        yield Notice.note(f"{free}. For runs to clean, add `retention: {{}}` to params.yaml.")


def _sources(project: Project, name: str, dataset: Dataset) -> Iterator[Notice]:
    """Only files on this machine: reading another source may take long."""
    for source in filter(None, (dataset.source, dataset.future)):
        if "://" not in source.path and not lookup(source.path) and not is_database(source):
            try:
                local_files(source, project.root, project.cache)
            except NightcastError as error:
                yield Notice.fault(f"{name}: {error}")
    if (suite := dataset.validation.suite) and not (project.root / suite.path).is_file():
        yield Notice.fault(f"{name}: {suite.path} does not exist. Correct validation.suite.")


def _latest_run(project: Project, name: str, dataset: Dataset, told_of_damage: bool) -> Iterator[Notice]:
    """What the run's summary said."""
    record = RunRecord(project, name)
    if record.exists():
        for horizon in dataset.horizons:
            yield Notice.note(
                f"Latest run of {name} at horizon {horizon}: {what_happened(project, name, horizon)}"
            )
    for alert in record.alerts():
        if not (told_of_damage and alert.kind == "damaged"):
            yield replace(alert, text=f"Alert for {name}: {alert.text}")


def _production(store: ModelVersions) -> Notice:
    try:
        index = store.read()
        if PRODUCTION not in index.aliases:
            return Notice.note(f"{store} has no model in production yet.")
        entry = store.whole(index, index.aliases[PRODUCTION])
        return Notice.note(f"{store} serves version {entry['version']}.")
    except NightcastError as error:
        return Notice.fault(f"{store}: {error}")


def diagnose_weights(project: Project) -> list[Notice]:
    """Weights that are yet to be downloaded are a fault only if a version in production needs them."""
    try:
        params = load_params(project.params)
        wanted = dict.fromkeys(_competing_checkpoints(params))
    except NightcastError:
        return [Notice.note("Not checked until params.yaml is mended.")]
    notices = [_availability(name, revision) for name, revision in wanted]
    for name, dataset in params.datasets.items():
        for horizon in dataset.horizons:
            notices += _weights_in_production(ModelVersions(project.registry, name, horizon))
    return notices or [Notice.note("No model needs any.")]


def _competing_checkpoints(params: Params) -> Iterator[tuple[str, str | None]]:
    """The name and the revision of each."""
    from pipeline.predictors.specs import resolve

    for name, dataset in params.datasets.items():
        for model in listed_models(params, name):
            if model == ENSEMBLE:
                continue
            for spec in resolve(params, name, dataset, model):
                if facts_of(spec.architecture).is_pretrained:
                    yield spec.settings["checkpoint"], spec.settings["revision"]


def _availability(name: str, revision: str | None) -> Notice:
    try:
        return Notice.note(f"{name} is in {checkpoints.find(name, revision, download=False).folder}.")
    except checkpoints.TurnedOff as reason:
        return Notice.note(f"{name} is left out, since {reason}")
    except checkpoints.NotDownloaded:
        return Notice.note(
            f"{name} is not downloaded yet. The next run downloads it, or goes on without it. {checkpoints.REMEDY}"
        )
    except checkpoints.NoWeights as reason:
        return Notice.fault(f"{name} cannot be used, since {reason}")


def _weights_in_production(store: ModelVersions) -> Iterator[Notice]:
    members: list[dict[str, Any]] = []
    with suppress(NightcastError, OSError, KeyError):  # a damaged registry is told under Project
        version = store.read().aliases[PRODUCTION]
        manifest = read_json(store.path(version) / MANIFEST)
        members = [
            member for member in manifest["members"] if facts_of(member["spec"]["architecture"]).is_pretrained
        ]
    for member in members:
        name = RunSpec.model_validate(member["spec"]).settings["checkpoint"]
        try:
            checkpoints.find(name, member["state"]["revision"], False, member["state"]["sha256"])
            continue
        except checkpoints.NoWeights as error:
            reason = str(error)
        yield Notice.fault(
            f"Version {version} of {store} needs {name}, but {reason} Until it gets those weights, it forecasts "
            "from its other models."
        )


def diagnose_dvc(project: Project) -> Iterator[Notice]:
    if not shutil.which("git"):
        yield Notice.fault("git is not installed, and a project needs it.")
    turn_off_usage_reports()
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    try:
        with Repo(str(project.root)) as repo:
            commands = [str(stage.cmd) for stage in repo.index.graph]
    except DvcException as error:
        yield Notice.fault(f"DVC cannot read the pipeline: {error}")
        return
    if any(repository.PROGRAM in command for command in commands):
        yield Notice.note(f"DVC reads {len(commands)} stages.")
    else:
        yield Notice.fault(
            "dvc.yaml lacks nightcast's stages. Copy it from a project made by `nightcast init`."
        )


def diagnose_remote(project: Project) -> Iterator[Notice]:
    turn_off_usage_reports()
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    with Repo(str(project.root)) as repo:
        if not (name := repo.config["core"].get("remote")):
            yield Notice.note(
                "There is none, so registry/ has no copy. Add one with `dvc remote add --default NAME URL`."
            )
            return
        address = redacted(repo.config["remote"].get(name, {}).get("url", name))
        try:
            remote = repo.cloud.get_remote(name)
            # Unlike `exists`, this raises when the store cannot be reached.
            remote.fs.ls(remote.path)
        except FileNotFoundError:
            yield Notice.fault(
                f"{address} is empty or does not exist. Check the address, then use `dvc push`."
            )
        except Exception as error:  # each kind of storage has exceptions of its own, which may quote secrets
            reason = error if isinstance(error, DvcException) else type(error).__name__
            yield Notice.fault(
                f"{address} cannot be read ({reason}). Check the address and your credentials."
            )
        else:
            yield Notice.note(f"{address} answers.")
