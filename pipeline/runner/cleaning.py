"""Freeing what retention allows. The caller holds the project's run lock."""

import stat
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from pipeline import dvc_cache
from pipeline.config.params import Params
from pipeline.errors import NightcastError
from pipeline.files import remove
from pipeline.project import Project
from pipeline.runner import repository
from pipeline.runner.retention import expendable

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
        for path in [] if self.dry_run else paths:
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
