"""Freeing what retention allows. No version of the registry is touched. The caller holds the project's run lock."""

import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from pipeline import dvc_cache
from pipeline.config import catalog
from pipeline.config.base import parse_duration
from pipeline.config.params import NAME, Params
from pipeline.config.policies import Monitoring, Retention
from pipeline.errors import NightcastError
from pipeline.files import fingerprint, remove
from pipeline.monitoring.issued import on_record
from pipeline.project import Project
from pipeline.registry.store import ModelVersions, is_own_folder
from pipeline.runner import repository
from pipeline.tracking import offline_runs

CACHE = "DVC's cache"


@dataclass
class Cleaning:
    """What was removed, or would be."""

    dry_run: bool
    sizes: dict[str, dict[Path, int]] = field(default_factory=dict)
    """Bytes by path, under what the paths are."""
    unknown_bytes: int = 0
    """What stays in the cache, needed by nothing, because this project is not known to have made it."""
    cache_left_because: str | None = None

    def take(self, what: str, paths: list[Path]) -> None:
        self.sizes[what] = {path: _size(path) for path in paths}
        if self.dry_run:
            return
        for path in paths:
            try:
                remove(path)
            except PermissionError:  # Windows deletes no read-only file, which DVC's are
                path.chmod(path.stat().st_mode | stat.S_IWUSR)
                remove(path)


def clean(project: Project, params: Params, dry_run: bool = False, unknown: bool = False) -> Cleaning:
    """With `unknown`, cached files that nothing needs go whoever made them."""
    cleaning = Cleaning(dry_run)
    for what, paths in expendable(project, params).items():
        cleaning.take(what, paths)
    try:
        with repository.opened(project) as repo, repo.lock:
            _clean_cache(project, repository.cache_of(repo), cleaning, unknown)
    except NightcastError as error:
        cleaning.cache_left_because = str(error)
    return cleaning


def _clean_cache(project: Project, cache: Path, cleaning: Cleaning, unknown: bool) -> None:
    if not dvc_cache.is_own(project, cache):
        cleaning.cache_left_because = (
            f"it is in {cache.resolve()}, where other projects may need it. See `dvc gc --projects`."
        )
        return
    ours, others = dvc_cache.unneeded(project, cache)
    cleaning.take(CACHE, ours + others if unknown else ours)
    cleaning.unknown_bytes = 0 if unknown else sum(map(_size, others))
    if not cleaning.dry_run:
        dvc_cache.forget_removed(project, cache)


def _size(path: Path) -> int:
    total = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        with suppress(FileNotFoundError):
            total += 0 if file.is_dir() else file.lstat().st_size
    return total


def expendable(project: Project, params: Params) -> dict[str, list[Path]]:
    """Files and folders outside DVC's cache, by what they are."""
    policy = params.retention or Retention.model_validate({})
    keep = parse_duration(policy.keep)
    return {
        "outputs of removed datasets and models": list(_orphans(project, params)),
        "W&B runs": offline_runs.expendable(project, keep),
        "issued forecasts": list(_issued(project, params, policy.forecasts)),
        "downloads": _older(_unused_downloads(project, params), keep),
        "checkpoints": _older(project.checkpoints.glob("*/*/*"), keep),
        "logs": _older(project.logs.glob("*.log"), keep),
    }


def _older(paths: Iterable[Path], age: timedelta) -> list[Path]:
    return sorted(path for path in paths if time.time() - path.lstat().st_mtime > age.total_seconds())


def _orphans(project: Project, params: Params) -> Iterator[Path]:
    """A dataset is known by its plan's folder, so a user's own files among the outputs are never taken for one."""
    for name in sorted(folder.name for folder in project.plan.glob("*/") if NAME.fullmatch(folder.name)):
        if name not in params.datasets:
            yield from (path for path in project.outputs_of(name) if path.exists())
            continue
        for folder in sorted(project.models(name).glob("*/")):
            if folder.name not in params.entries and (folder / "runs.json").exists():
                yield folder


def _issued(project: Project, params: Params, least: int) -> Iterator[Path]:
    """The oldest first. A file is named by the end of its forecast and by the version that made it."""
    for folder in sorted(project.registry.glob("*/h*/issued")):
        if not is_own_folder(folder.parent):
            continue
        store = ModelVersions(project.registry, folder.parts[-3], int(folder.parent.name.removeprefix("h")))
        dataset = params.datasets.get(store.dataset)
        monitoring = dataset.monitoring if dataset else Monitoring.model_validate({})
        # The newest has nothing to be scored against yet.
        count = max(least, monitoring.forecasts + 1)
        files = sorted(folder.glob("[0-9]*.parquet"))
        ends = sorted({file.name.partition("-")[0] for file in files})[-count:]
        # After the data has moved back in time, the latest forecasts are not the last by name.
        latest = sorted(files, key=lambda file: file.stat().st_mtime_ns)[-count:]
        kept = {*latest, *on_record(store)}
        yield from (file for file in files if file.name.partition("-")[0] not in ends and file not in kept)


def _unused_downloads(project: Project, params: Params) -> Iterator[Path]:
    """A download is filed under a hash of its address. The checksums beside them only save time."""
    addresses = set()
    for dataset in params.datasets.values():
        for source in filter(None, (dataset.source, dataset.future, dataset.events, dataset.adjustments)):
            entry = catalog.lookup(source.path)
            addresses |= {source.path, *(download.url for download in (entry.files if entry else ()))}
    used = {fingerprint(address) for address in addresses}
    filed = [*project.cache.glob("downloads/*"), *(path.parent for path in project.cache.glob("*/downloads"))]
    yield from (path for path in filed if path.stem not in used)
    yield from project.cache.glob("digests/*.json")
