"""Whether a project and its DVC remote are fit for the next run. Nothing is changed."""

import os
import shutil
from collections.abc import Iterator

from rich.filesize import decimal

from pipeline.config.addresses import redacted
from pipeline.config.catalog import lookup
from pipeline.config.dataset import Dataset
from pipeline.config.params import load_params
from pipeline.errors import NightcastError
from pipeline.io.database import is_database
from pipeline.io.fetch import local_files
from pipeline.monitoring.record import RunRecord
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.report.tonight import what_happened
from pipeline.runner import repository
from pipeline.stages import plan

Findings = Iterator[tuple[bool, str]]
"""Whether all is well, and one line, which for a fault says what to do."""

_LEAST_FREE_BYTES = 10**9


def diagnose_project(project: Project) -> Findings:
    params = load_params(project.params)
    plan.check(project)
    if params.datasets:
        yield True, "params.yaml is valid."
    else:
        yield False, "params.yaml has no dataset. Add one with `nightcast add FILE`."
    for name, dataset in params.datasets.items():
        yield from _sources(project, name, dataset)
        served = [_production(ModelVersions(project.registry, name, horizon)) for horizon in dataset.horizons]
        yield from served
        yield from _latest_run(project, name, dataset, told_of_damage=not all(ok for ok, _ in served))
    if not os.access(project.root, os.W_OK):
        yield False, f"You cannot write to {project.root}. Change its owner or its permissions."
    free = shutil.disk_usage(project.root).free
    if free < _LEAST_FREE_BYTES:
        yield False, f"Only {decimal(free)} of the disk is free. Try `nightcast clean`."
    elif params.retention:
        yield True, f"{decimal(free)} of the disk is free, and every run cleans."
    else:
        yield (
            True,
            f"{decimal(free)} of the disk is free. For runs to clean, add `retention: {{}}` to params.yaml.",
        )


def _sources(project: Project, name: str, dataset: Dataset) -> Findings:
    """Only files on this machine: reading another source may take long."""
    for source in filter(None, (dataset.source, dataset.future)):
        if "://" not in source.path and not lookup(source.path) and not is_database(source):
            try:
                local_files(source, project.root, project.cache)
            except NightcastError as error:
                yield False, f"{name}: {error}"
    if (suite := dataset.validation.suite) and not (project.root / suite.path).is_file():
        yield False, f"{name}: {suite.path} does not exist. Correct validation.suite."


def _latest_run(project: Project, name: str, dataset: Dataset, told_of_damage: bool) -> Findings:
    """What the run's summary said. An alert that leaves nothing to mend is shown, and is no fault."""
    record = RunRecord(project, name)
    if record.exists():
        for horizon in dataset.horizons:
            yield True, f"Latest run of {name} at horizon {horizon}: {what_happened(project, name, horizon)}"
    for alert in record.alerts():
        if not (told_of_damage and alert.kind == "damaged"):
            yield not alert.is_fault, f"Alert for {name}: {alert.text}"


def _production(versions: ModelVersions) -> tuple[bool, str]:
    try:
        index = versions.read()
        if PRODUCTION not in index.aliases:
            return True, f"{versions} has no model in production yet."
        return (
            True,
            f"{versions} serves version {versions.whole(index, index.aliases[PRODUCTION])['version']}.",
        )
    except NightcastError as error:
        return False, f"{versions}: {error}"


def diagnose_dvc(project: Project) -> Findings:
    if not shutil.which("git"):
        yield False, "git is not installed, and a project needs it."
    turn_off_usage_reports()
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    try:
        with Repo(str(project.root)) as repo:
            commands = [str(stage.cmd) for stage in repo.index.graph]
    except DvcException as error:
        yield False, f"DVC cannot read the pipeline: {error}"
        return
    if any(repository.PROGRAM in command for command in commands):
        yield True, f"DVC reads {len(commands)} stages."
    else:
        yield False, "dvc.yaml lacks nightcast's stages. Copy it from a project made by `nightcast init`."


def diagnose_remote(project: Project) -> Findings:
    turn_off_usage_reports()
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    with Repo(str(project.root)) as repo:
        if not (name := repo.config["core"].get("remote")):
            yield (
                True,
                "There is none, so registry/ has no copy. Add one with `dvc remote add --default NAME URL`.",
            )
            return
        address = redacted(repo.config["remote"].get(name, {}).get("url", name))
        try:
            remote = repo.cloud.get_remote(name)
            # Unlike `exists`, this raises when the store cannot be reached.
            remote.fs.ls(remote.path)
        except FileNotFoundError:
            yield False, f"{address} is empty or does not exist. Check the address, then use `dvc push`."
        except Exception as error:  # each kind of storage has exceptions of its own, which may quote secrets
            reason = error if isinstance(error, DvcException) else type(error).__name__
            yield False, f"{address} cannot be read ({reason}). Check the address and your credentials."
        else:
            yield True, f"{address} answers."
