"""The runs in wandb/: uploading them, setting W&B's aliases afterwards, and choosing what may be removed.

`wandb sync` uploads runs side by side, and each promotion in them moves the aliases as it arrives. Alone, it can
therefore leave `production` on any version that ever had it.
"""

import subprocess
import sys
import time
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from pipeline.config.policies import Tracking
from pipeline.errors import NightcastError, UserError
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions, all_versions
from pipeline.tracking.account import account_of, resume
from pipeline.tracking.mirror import Mirror, tracking_settings
from pipeline.tracking.uploader import LABEL, UPLOAD_TIMEOUTS, Message, client_environment, deliver

_OFFLINE_RUNS = "wandb/offline-run-*"
# In a run's folder: the copies of its bundles and tables, and the client's logs.
_LARGE_PARTS = ("artifacts", "files", "logs", "tmp")


@dataclass
class Synced:
    """How many runs went up, the aliases that were set, and what failed."""

    runs: int = 0
    aliases: dict[ModelVersions, dict[str, int]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def sync(project: Project) -> Synced:
    """The aliases are set even if some runs failed, since those that arrived may have moved them."""
    from pipeline.serving.outputs import runs_production

    if fault := account_of(project).login_fault:
        raise UserError(f"nothing can be uploaded, since {fault}.")
    settings = {name: tracking_settings(project, name) for name in project.planned_datasets()}
    if not settings:
        raise UserError(
            "no run has been planned here, so there is nothing to sync. Start with `nightcast run`."
        )
    result = Synced()
    if waiting := [run for run in sorted(project.root.glob(_OFFLINE_RUNS)) if _awaits_upload(run)]:
        reason = _upload(project, waiting, max(tracking.timeout for tracking in settings.values()))
        result.runs = sum(map(is_synced, waiting))
        if result.runs < len(waiting):
            result.faults.append(f"W&B took {result.runs} of {len(waiting)} offline runs ({reason}).")
    for store in all_versions(project.registry):
        if not runs_production(project, store.dataset):  # a clone's versions are not production's
            continue
        if store.dataset in settings and settings[store.dataset].mode != "disabled":
            try:
                result.aliases[store] = _set_aliases(project, store, settings[store.dataset])
            except NightcastError as fault:
                result.faults.append(f"the aliases of {store} are not set in W&B: {fault}")
    if not result.faults:
        resume(project)
    return result


def _awaits_upload(run: Path) -> bool:
    return any(run.glob("*.wandb")) and not is_synced(run)


def _upload(project: Project, runs: list[Path], timeout: float) -> str:
    """Give the client's last words. It would try a dead server for hours, so it has to keep finishing runs."""
    turn_off_usage_reports()
    seconds = UPLOAD_TIMEOUTS * timeout
    done = 0
    with subprocess.Popen(
        [sys.executable, "-m", "wandb", "sync", "--yes"],
        cwd=project.root,
        env=client_environment(project, "online"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    lines = process.communicate(timeout=seconds)[0].splitlines() or ["it gave no reason"]
                    errors = [line for line in lines if "ERROR" in line]
                    return (errors or lines)[-1].removeprefix("wandb: ")
                before = done
                done = sum(map(is_synced, runs))
                if done == before:
                    return f"none more in {seconds:g} s"
        finally:
            process.kill()


def _set_aliases(project: Project, store: ModelVersions, settings: Tracking) -> dict[str, int]:
    """One online run, which also uploads an aliased version that W&B lacks."""
    index = store.read()
    aliased = {alias: store.path(store.whole(index, v)["version"]) for alias, v in index.aliases.items()}
    event = {
        "action": "sync",
        "version": index.aliases.get(PRODUCTION),
        "reason": "As in the local registry.",
    }
    messages: list[Message] = []
    mirror = Mirror(project, uuid.uuid4().hex[:12], messages.append)
    mirror.start(store.dataset, "promote", f"sync-h{store.horizon}", {"horizon": store.horizon})
    mirror.decision(store.horizon, event, aliased)
    mirror.call("finish")
    if fault := deliver(project, settings, "online", messages):
        raise NightcastError(fault)
    return index.aliases


def is_synced(run: Path) -> bool:
    return any(run.glob("*.wandb.synced"))


def expendable(project: Project, keep: timedelta) -> list[Path]:
    """Runs that W&B has, the large files of old ones that it has not, and the client's old logs and cache.

    A run that was never uploaded keeps its settings and metrics for good. Of the runs of one name, such as
    a model's at one horizon, one stays whole for each day of `keep`, however often the project runs.
    Only runs that carry nightcast's label are named, never a user's own.
    """
    folder = project.root / "wandb"
    now = time.time()
    started = {label: label.stat().st_mtime for label in folder.glob(f"*run-*/{LABEL}")}
    seen: Counter[bytes] = Counter()
    paths = []
    for label in sorted(started, key=started.__getitem__, reverse=True):
        name = label.read_bytes()
        seen[name] += 1
        is_old = now - started[label] > keep.total_seconds() or seen[name] > max(keep.days, 1)
        run = label.parent
        was_online = not run.match(_OFFLINE_RUNS)
        if is_synced(run) or (was_online and is_old):
            paths.append(run)
        elif is_old:
            paths += [run / part for part in _LARGE_PARTS if (run / part).exists()]
    # The client that recorded the newest run may still be at work.
    newest = max(started.values(), default=now)
    cached = (file for file in (folder / "cache").rglob("*") if file.is_file())
    return paths + [file for file in cached if file.stat().st_mtime < newest]
