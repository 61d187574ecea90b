"""What tells one W&B run from another: its name, its tags, and the commit and data in its config."""

import os
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError
from pipeline.files import read_json
from pipeline.monitoring.freshness import last_arrival
from pipeline.project import Project

_LONGEST_TAG = 64


def provenance(project: Project, dataset: str, job: str) -> dict[str, Any]:
    """The config that every run has. What is not known, such as a commit outside git, is left out."""
    config = {"dataset": dataset, "experiment": os.environ.get("DVC_EXP_NAME"), **_commit(project.root)}
    with suppress(OSError, NightcastError, KeyError):
        prepared = read_json(project.prepared(dataset) / "prepared.json")
        config["data_fingerprint"] = prepared["fingerprint"]
        config["data_end"] = prepared["card"]["seen_until"][0]
    with suppress(OSError, NightcastError):
        arrival = last_arrival(project.registry / dataset) if job == "monitor" else None
        if arrival and arrival["end"] != config.get("data_end"):  # a forecast between two trainings
            config |= {"data_end": arrival["end"], "data_fingerprint": None}
    return {key: value for key, value in config.items() if value is not None}


def run_name(name: str, config: dict[str, Any]) -> str:
    """Such as `sales-timepro-h12-2024-03-01`, and then the name of a DVC experiment."""
    parts = [config["dataset"], name, _short(config.get("data_end")), config.get("experiment")]
    return "-".join(part for part in parts if part)


def run_tags(job: str, config: dict[str, Any]) -> list[str]:
    tags = [config["dataset"], job]
    if "model" in config:
        tags.append(config["model"])
    if "horizon" in config:
        tags.append(f"h{config['horizon']}")
    if "experiment" in config:
        tags.append("experiment")
    return [tag[:_LONGEST_TAG] for tag in tags]


def _short(end: str | int | None) -> str | None:
    """A date, with the time of day if it has one; or the number of a row."""
    if isinstance(end, str):
        return end[: len("2024-03-01T12:30")].removesuffix("T00:00")
    return None if end is None else f"row{end}"


@cache
def _commit(folder: Path) -> dict[str, Any]:
    """An experiment may run in a scratch copy, so DVC is the one to name the commit that it started from."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=folder, text=True, stderr=subprocess.DEVNULL)

    config: dict[str, Any] = {"commit": os.environ.get("DVC_EXP_BASELINE_REV")}
    with suppress(OSError, subprocess.CalledProcessError):
        config["commit"] = config["commit"] or git("rev-parse", "HEAD").strip()
        # Every run rewrites dvc.lock, so that file says nothing of the user's own changes.
        changed = git("diff", "--name-only", config["commit"], "--", "params.yaml", "dvc.yaml", "*.py")
        config["uncommitted_changes"] = bool(changed)
    return config
