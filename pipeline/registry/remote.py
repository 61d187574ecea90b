"""Copying the registry, which is no DVC output, to and from the folder `registry` of a DVC remote.

There a version's folder is named by its checksum, and the index is written last. So a copy that is cut short
leaves the old state, and no push can write over another model's files.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from pipeline.config.params import NAME
from pipeline.errors import NightcastError, UserError
from pipeline.files import replacing, write_json
from pipeline.forecasting.manifest import DamagedBundle, read_manifest
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import ARRIVAL_FILE, Project
from pipeline.registry.identity import changing_identity
from pipeline.registry.store import Index, ModelVersions, all_versions

_INDEX = re.compile(rf"({NAME.pattern})/h(\d+)/index\.json")
_ISSUED = re.compile(r"\d[\dT]*-v\d+\.parquet")
_VERSION = re.compile(r"[0-9a-f]{16}/.+")
# So many issued forecasts stay on the remote even if they are gone here, where they may have been lost.
_LEAST_ISSUED = 100
_FORECAST_FOLDERS = ("issued", "shadows")


class _Remote:
    """Files by their POSIX names under the remote's `registry`."""

    def __init__(self, remote: Any) -> None:
        self.fs = remote.fs
        self.root = remote.fs.join(remote.path, "registry")
        paths = self.fs.find(self.root) if self.fs.exists(self.root) else []
        self.names = {"/".join(self.fs.relparts(path, self.root)) for path in paths}

    def path(self, name: str) -> str:
        return self.fs.join(self.root, *name.split("/"))

    def put(self, file: Path, name: str) -> None:
        self.fs.makedirs(self.fs.parent(self.path(name)), exist_ok=True)
        self.fs.put_file(str(file), self.path(name))

    def get(self, name: str, file: Path) -> None:
        with replacing(file) as draft:
            self.fs.get_file(self.path(name), str(draft))

    def under(self, folder: str) -> set[str]:
        """The names in a folder, relative to it. In an object store a name can be anything, `..` too."""
        inside = (name.removeprefix(f"{folder}/") for name in self.names if name.startswith(f"{folder}/"))
        return {name for name in inside if not {"", ".."} & set(re.split(r"[/\\]", name))}

    def remove(self, name: str) -> None:
        self.fs.rm_file(self.path(name))
        if self.fs.protocol in ("local", "ssh"):  # an object store has no folders to leave empty
            with suppress(OSError):
                for folder in PurePosixPath(name).parents[:-3]:
                    self.fs.rmdir(self.path(str(folder)))

    def index(self, store: ModelVersions) -> Index:
        """As it is now, not as it was listed."""
        name = f"{_place(store)}/index.json"
        self.fs.fs.invalidate_cache()
        with TemporaryDirectory() as temporary:
            copy = ModelVersions(Path(temporary), store.dataset, store.horizon)
            if self.fs.exists(self.path(name)):
                self.get(name, copy.registry / name)
            try:
                return copy.read()
            except UserError:
                raise
            except (NightcastError, KeyError, TypeError):
                raise NightcastError(
                    f"{self.path(name)} on the remote is damaged. Remove it, and push."
                ) from None


def check(project: Project) -> None:
    """Fail now if there is no remote to push to later."""
    with _opened(project, None):
        pass


def push_outputs(project: Project) -> None:
    with _opened(project, None) as (repo, _):
        repo.push()


def push_registry(project: Project, name: str | None = None, force: bool = False) -> int:
    """Give the number of versions copied."""
    with _opened(project, name) as (_, place):
        remote = _Remote(place)
        return _each(all_versions(project.registry), lambda store: _push(remote, store, force))


def pull_registry(project: Project, name: str | None = None, force: bool = False) -> int:
    """Give the number of versions copied."""
    with _opened(project, name) as (_, place):
        remote = _Remote(place)
        matches = filter(None, map(_INDEX.fullmatch, sorted(remote.names)))
        stores = [ModelVersions(project.registry, match[1], int(match[2])) for match in matches]
        if not stores:
            raise UserError(f"the remote {place.name} has no registry. Use `nightcast registry push` first.")
        with changing_identity(project) as identity:
            if identity.role == "clone" or not all_versions(project.registry):
                identity.role = "replica"
        return _each(stores, lambda store: _pull(remote, store, force))


@contextmanager
def _opened(project: Project, name: str | None) -> Iterator[tuple[Any, Any]]:
    turn_off_usage_reports()
    from dvc.config import NoRemoteError, RemoteNotFoundError
    from dvc.repo import Repo

    try:
        with Repo(str(project.root), _wait_for_lock=True) as repo:
            yield repo, repo.cloud.get_remote(name)
    except (NoRemoteError, RemoteNotFoundError):
        what = f"remote {name!r}" if name else "default remote"
        raise UserError(f"DVC has no {what}. Add one with `dvc remote add --default NAME URL`.") from None
    except NightcastError:
        raise
    except Exception as error:  # each kind of storage has exceptions of its own
        raise NightcastError(f"could not use the DVC remote: {error}") from None


def _each(stores: list[ModelVersions], copy: Callable[[ModelVersions], int]) -> int:
    """One store's conflict holds up no other."""
    copied = 0
    faults = []
    for store in stores:
        try:
            copied += copy(store)
        except NightcastError as fault:
            faults.append(str(fault))
    if faults:
        raise NightcastError("\n".join(faults))
    return copied


def _push(remote: _Remote, store: ModelVersions, force: bool) -> int:
    """The lock is not held, so that a slow remote cannot hold up a rollback."""
    index = store.read()
    remote_index = remote.index(store)
    place = _place(store)
    if not (force or index.extends(remote_index)):
        raise _conflict(store, behind=remote_index.extends(index))
    new = [
        entry
        for entry in index.versions
        if not remote_index.find(id=entry["id"])
        or _files(store, entry) - remote.under(f"{place}/{entry['id']}")
    ]
    for entry in new:
        store.whole(index, entry["version"])
        for name in sorted(_files(store, entry)):
            remote.put(store.path(entry["version"]) / name, f"{place}/{entry['id']}/{name}")
    forecasts = {folder: _forecasts_in(store.folder / folder) for folder in _FORECAST_FOLDERS}
    for folder, names in forecasts.items():
        for name in names - remote.under(f"{place}/{folder}"):
            remote.put(store.folder / folder / name, f"{place}/{folder}/{name}")
    arrival = store.folder.parent / ARRIVAL_FILE
    if arrival.exists():
        remote.put(arrival, f"{store.dataset}/{ARRIVAL_FILE}")
    if remote.index(store) != remote_index:
        raise NightcastError(f"the remote's registry of {store} changed during this push. Push again.")
    with TemporaryDirectory() as temporary:
        snapshot = Path(temporary, "index.json")
        write_json(snapshot, vars(index))
        remote.put(snapshot, f"{place}/index.json")
    _prune(remote, place, index, forecasts)
    return len(new)


def _forecasts_in(folder: Path) -> set[str]:
    return {file.name for file in folder.glob("*") if _ISSUED.fullmatch(file.name)}


def _prune(remote: _Remote, place: str, index: Index, forecasts: dict[str, set[str]]) -> None:
    """Follow the pruning here, and remove the versions of pushes that were cut short."""
    for name in filter(_VERSION.fullmatch, remote.under(place)):
        if not index.find(id=name.partition("/")[0]):
            remote.remove(f"{place}/{name}")
    for folder, names in forecasts.items():
        everything = names | set(filter(_ISSUED.fullmatch, remote.under(f"{place}/{folder}")))
        for name in set(sorted(everything)[:-_LEAST_ISSUED]) - names:
            remote.remove(f"{place}/{folder}/{name}")


def _pull(remote: _Remote, store: ModelVersions, force: bool) -> int:
    remote_index = remote.index(store)
    place = _place(store)
    with store.changing() as index:
        if force or remote_index.extends(index):
            vars(index).update(vars(remote_index))
        elif not index.extends(remote_index):
            raise _conflict(store, behind=False)
        lacking = [
            entry for entry in index.versions if store.damage(entry) and remote_index.find(id=entry["id"])
        ]
        for entry in lacking:
            with replacing(store.path(int(entry["version"]))) as draft:
                _fetch(remote, store, entry, draft)
    names = [f"{store.dataset}/{ARRIVAL_FILE}"]
    for folder in _FORECAST_FOLDERS:
        forecasts = filter(_ISSUED.fullmatch, remote.under(f"{place}/{folder}"))
        names += [f"{place}/{folder}/{name}" for name in forecasts]
    for name in names:
        if name in remote.names and not (store.registry / name).exists():
            remote.get(name, store.registry / name)
    return len(lacking)


def _fetch(remote: _Remote, store: ModelVersions, entry: dict[str, Any], folder: Path) -> None:
    place = f"{_place(store)}/{entry['id']}"
    for name in remote.under(place):
        remote.get(f"{place}/{name}", folder / name)
    try:
        whole = read_manifest(folder)["id"] == entry["id"]
    except DamagedBundle:
        whole = False
    if not whole:
        raise DamagedBundle(
            f"version {entry['version']} of {store} is damaged on the remote, and was not taken."
        )


def _conflict(store: ModelVersions, behind: bool) -> NightcastError:
    if behind:
        return NightcastError(f"the remote has a newer registry of {store}. Use `nightcast registry pull`.")
    return NightcastError(
        f"the registry of {store} has changed both here and on the remote. Keep this one with "
        "`nightcast registry push --force`, or the remote's with `nightcast registry pull --force`."
    )


def _place(store: ModelVersions) -> str:
    return store.folder.relative_to(store.registry).as_posix()


def _files(store: ModelVersions, entry: dict[str, Any]) -> set[str]:
    """The names of the files in a version's folder."""
    folder = store.path(entry["version"])
    return {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}
