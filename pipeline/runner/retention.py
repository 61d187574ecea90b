"""What retention lets go, outside DVC's cache. Nothing here deletes, and no version of the registry is named."""

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path

from pipeline.config import catalog
from pipeline.config.durations import parse_duration
from pipeline.config.params import NAME, Params
from pipeline.config.policies import Monitoring
from pipeline.config.retention import Retention
from pipeline.files import fingerprint
from pipeline.monitoring.issued import on_record
from pipeline.project import Project
from pipeline.registry.store import ModelVersions, is_own_folder
from pipeline.tracking import retention as tracking


def expendable(project: Project, params: Params) -> dict[str, list[Path]]:
    """Files and folders, by what they are."""
    policy = params.retention or Retention.model_validate({})
    keep = parse_duration(policy.keep)
    return {
        "outputs of removed datasets and models": list(_orphans(project, params)),
        "W&B runs": tracking.expendable(project, keep),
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
            if folder.name not in params.models and (folder / "runs.json").exists():
                yield folder


def _issued(project: Project, params: Params, least: int) -> Iterator[Path]:
    """The oldest first. A file is named by the end of its forecast and by the version that made it."""
    for folder in sorted(project.registry.glob("*/h*/issued")):
        if not is_own_folder(folder.parent):
            continue
        dataset = params.datasets.get(folder.parent.parent.name)
        monitoring = dataset.monitoring if dataset else Monitoring.model_validate({})
        # The newest has nothing to be scored against yet.
        count = max(least, monitoring.forecasts + 1)
        files = sorted(folder.glob("[0-9]*.parquet"))
        ends = sorted({file.name.partition("-")[0] for file in files})[-count:]
        # After the data has moved back in time, the latest forecasts are not the last by name.
        latest = sorted(files, key=lambda file: file.stat().st_mtime_ns)[-count:]
        kept = {
            *latest,
            *on_record(ModelVersions(project.registry, folder.parts[-3], int(folder.parent.name[1:]))),
        }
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
