"""The versions of one dataset at one horizon, their aliases and their history.

Every change happens under a lock and takes effect in one step, when index.json is replaced. A version's
files are written before that step and removed after it, so a kill at any point leaves the old state or the new.
"""

import getpass
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError, UserError, listing
from pipeline.files import PARTIAL, check_format, read_json, remove, replacing, write_json
from pipeline.forecasting.manifest import DamagedBundle, read_manifest
from pipeline.migrations.records import upgraded_index
from pipeline.notices import Notice, tell
from pipeline.project import Project

FORMAT = 3
PRODUCTION = "production"
STAGING = "staging"
_LOCK_SECONDS = 600
_INDEX_COPY = "index.copy.json"
# The gate adds an event every night, so its events are counted apart and cannot push out what a person did.
_MOST_GATE_EVENTS = 100
_MOST_MANUAL_EVENTS = 1000


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class Index:
    """The content of index.json."""

    versions: list[dict[str, Any]] = field(default_factory=list)
    aliases: dict[str, int] = field(default_factory=dict)
    earlier_production: list[int] = field(default_factory=list)
    """What `rollback` returns to, the latest last."""
    history: list[dict[str, Any]] = field(default_factory=list)
    """Events in order, each with its `number`. The gate's have a `case`."""
    next_version: int = 1
    hold: dict[str, str] | None = None
    """`who` stopped automatic promotion, `when` and `why`."""
    format: int = FORMAT

    def find(self, **wanted: Any) -> dict[str, Any] | None:
        """The newest version with these values."""
        matches = (entry for entry in reversed(self.versions) if wanted.items() <= entry.items())
        return next(matches, None)

    def aliased(self, alias: str) -> dict[str, Any] | None:
        return self.find(version=self.aliases.get(alias))

    def production_in_brief(self) -> dict[str, Any] | None:
        champion = self.aliased(PRODUCTION)
        return champion and {key: champion[key] for key in ("version", "model", "id")}

    def decision(self, case: str) -> dict[str, Any] | None:
        """What the gate last decided on this challenger under this policy."""
        return next((event for event in reversed(self.history) if event.get("case") == case), None)

    def recorded(self) -> int:
        """How many events there have been, including those that were forgotten."""
        return self.history[-1]["number"] if self.history else 0

    def record(self, action: str, version: int | None, reason: str, **more: Any) -> dict[str, Any]:
        event = {
            "number": self.recorded() + 1,
            "time": now(),
            "who": _user(),
            "action": action,
            "version": version,
            "reason": reason,
            **more,
        }
        self.history.append(event)
        return event

    def put_in_production(self, version: int) -> int | None:
        """Move the alias, and give the version that it left."""
        previous = self.aliases.get(PRODUCTION)
        if previous not in (None, version):
            self.earlier_production.append(self.aliases[PRODUCTION])
        self.earlier_production = [earlier for earlier in self.earlier_production if earlier != version]
        self.aliases[PRODUCTION] = version
        return previous

    def prune(self, keep: int) -> None:
        """Drop all but the newest versions, the aliased ones, and the last `keep` that were in production.

        So the challengers that gather during a hold displace neither the held version nor those before it.
        """
        kept = {entry["version"] for entry in self.versions[-keep:]}
        kept |= {*self.aliases.values(), *self.earlier_production[-max(keep - 1, 1) :]}
        self.versions = [entry for entry in self.versions if entry["version"] in kept]
        self.earlier_production = [version for version in self.earlier_production if version in kept]

    def forget_old_events(self) -> None:
        """Bound the history. The first event stays, and so do the last moves of each version that is kept."""
        by_gate = [event for event in self.history if "case" in event]
        by_hand = [event for event in self.history if "case" not in event]
        moves = [event for event in self.history if event["action"] in ("promote", "rollback")]
        kept = [*self.history[:1], *by_gate[-_MOST_GATE_EVENTS:], *by_hand[-_MOST_MANUAL_EVENTS:]]
        for role in ("version", "previous"):
            last = {event.get(role): event for event in moves}
            kept += [last[entry["version"]] for entry in self.versions if entry["version"] in last]
        numbers = {event["number"] for event in kept}
        self.history = [event for event in self.history if event["number"] in numbers]

    def extends(self, older: "Index") -> bool:
        """Whether this is a later state of `older`: it has each of its events, or has forgotten it."""
        kept = {event["number"]: event for event in self.history}
        by_hand = [event["number"] for event in self.history if "case" not in event]
        remembered_from = by_hand[-_MOST_MANUAL_EVENTS] if len(by_hand) >= _MOST_MANUAL_EVENTS else 0

        def is_accounted_for(event: dict[str, Any]) -> bool:
            if event["number"] in kept:
                return kept[event["number"]] == event
            return event["number"] < (self.recorded() if "case" in event else remembered_from)

        return all(map(is_accounted_for, older.history))

    def start_hold(self, event: dict[str, Any]) -> dict[str, Any]:
        self.hold = {"who": event["who"], "when": event["time"], "why": event["reason"]}
        return event


def _read_index(file: Path) -> Index:
    content = read_json(file)
    try:
        check_format(content["format"], FORMAT, str(file))
        return Index(**upgraded_index(content))
    except (KeyError, TypeError):
        raise NightcastError(f"{file} is damaged: it is no index. Restore it from a backup.") from None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


@dataclass(frozen=True)
class ModelVersions:
    """The part of the registry for one dataset and horizon."""

    registry: Path
    dataset: str
    horizon: int

    @property
    def folder(self) -> Path:
        return self.registry / self.dataset / f"h{self.horizon}"

    def __str__(self) -> str:
        return f"{self.dataset} at horizon {self.horizon}"

    def path(self, version: int) -> Path:
        return self.folder / f"v{version}"

    @property
    def shadows(self) -> Path:
        """The forecasts that staged versions made beside production, stored as the issued ones are."""
        return self.folder / "shadows"

    @property
    def index_copy(self) -> Path:
        """A second index.json, written just after the first, which serves if that one is damaged or lost."""
        return self.folder / _INDEX_COPY

    def read(self) -> Index:
        file = self.folder / "index.json"
        if self.index_copy.exists():
            try:
                return _read_index(file)
            except UserError:  # it is whole, and from a later release
                raise
            except (NightcastError, FileNotFoundError):
                with suppress(NightcastError):
                    return _read_index(self.index_copy)
        return _read_index(file) if file.exists() else Index()

    def index_is_damaged(self) -> bool:
        try:
            _read_index(self.folder / "index.json")
        except FileNotFoundError:
            return self.index_copy.exists()
        except NightcastError as error:
            return not isinstance(error, UserError)
        return False

    @contextmanager
    def changing(self) -> Iterator[Index]:
        """Yield the index to change. It is stored if the block succeeds."""
        from filelock import FileLock, Timeout

        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(self.folder / ".lock", timeout=_LOCK_SECONDS):
                index = self.read()
                if not (self.folder / "index.json").exists() and not index.versions:
                    self._start(index)
                try:
                    yield index
                    index.forget_old_events()
                    write_json(self.folder / "index.json", vars(index))
                    self._copy(index)
                finally:
                    self._sweep()
        except Timeout:
            raise NightcastError(f"another process has held the registry of {self} for 10 minutes.") from None
        except OSError as error:
            raise NightcastError(
                f"could not write the registry of {self}, which is unchanged: {error}"
            ) from None

    def _start(self, index: Index) -> None:
        """Write an index before any version, so that versions without one can only mean a lost file."""
        if any(self.folder.glob("v[0-9]*")):
            raise NightcastError(f"{self.folder} has versions but no index.json. Restore it from a backup.")
        write_json(self.folder / "index.json", vars(index))

    def _copy(self, index: Index) -> None:
        """The change has taken effect, so a full disk must not fail it, nor leave a copy that would undo it."""
        try:
            write_json(self.index_copy, vars(index))
        except OSError:
            remove(self.index_copy)

    def _sweep(self) -> None:
        """Remove pruned versions, and what a killed process left."""
        listed = {self.path(entry["version"]) for entry in self.read().versions}
        for path in self.folder.iterdir():
            if path.name.startswith(PARTIAL) or (re.fullmatch(r"v\d+", path.name) and path not in listed):
                remove(path)

    def register(self, index: Index, bundle: Path, lineage: dict[str, Any]) -> dict[str, Any]:
        """The version that holds this bundle, which is copied in unless a whole copy is there already."""
        manifest = read_manifest(bundle)
        entry = index.find(id=manifest["id"])
        if entry is None:
            entry = {
                "version": index.next_version,
                "model": manifest["model"],
                "id": manifest["id"],
                "created": now(),
                "val_mse": manifest["val_mse"],
                "data_fingerprint": manifest["data"]["fingerprint"],
                "trained_until": max(manifest["data"]["trained_until"]),
                "seen_until": max(manifest["data"]["seen_until"]),
                "recipe": manifest.get("recipe"),
                "gate": None,
                "first_staged": index.next_version,
                **lineage,
            }
            index.versions.append(entry)
            index.next_version += 1
        if self.damage(entry):
            with replacing(self.path(entry["version"])) as draft:
                shutil.copytree(bundle, draft, copy_function=shutil.copyfile)
        return entry

    def damage(self, entry: dict[str, Any]) -> str | None:
        """What is wrong with a version's files, if anything."""
        folder = self.path(entry["version"])
        try:
            if read_manifest(folder)["id"] != entry["id"]:
                return f"the model in {folder} is damaged: it is not the one that was registered."
        except DamagedBundle as error:
            return str(error)
        return None

    def whole(self, index: Index, version: int) -> dict[str, Any]:
        """A version that exists and matches its checksums."""
        entry = index.find(version=version)
        if entry is None:
            known = listing((entry["version"] for entry in reversed(index.versions)), 12)
            raise UserError(f"{self} has no version {version}. It has: {known or 'none'}.")
        if fault := self.damage(entry):
            raise DamagedBundle(
                f"{fault} Promote another version (`nightcast registry list`), or restore it."
            )
        return entry

    def number_of(self, index: Index, version: int | str) -> int:
        """The version that a user names: by its number, as in `3` or `v3`, or by an alias."""
        if version in (PRODUCTION, STAGING):
            if version not in index.aliases:
                remedy = "Choose one with `nightcast registry promote`."
                if version == STAGING:
                    remedy = "The next run stages its challenger."
                raise UserError(f"{self} has no model in {version}. {remedy}")
            return index.aliases[str(version)]
        if not re.fullmatch(r"v?[0-9]{1,12}", str(version)):
            raise UserError(
                f"{str(version)[:100]!r} is no version. Give a number from `nightcast registry list`, "
                f"{PRODUCTION} or {STAGING}."
            )
        return int(str(version).removeprefix("v"))

    def rollback(self, reason: str) -> dict[str, Any]:
        """Return `production` to the version that it last left, and hold it there."""
        with self.changing() as index:
            if not index.earlier_production:
                raise UserError(f"{self} has no earlier production version to roll back to.")
            version = self.whole(index, index.earlier_production.pop())["version"]
            previous = index.aliases[PRODUCTION]
            index.aliases[PRODUCTION] = version
            return index.start_hold(index.record("rollback", version, reason, previous=previous))

    def hold(self, reason: str) -> dict[str, Any]:
        """Stop the gate from moving `production`. A person still can."""
        with self.changing() as index:
            if PRODUCTION not in index.aliases:
                raise UserError(f"{self} has no version in production to hold.")
            return index.start_hold(index.record("hold", index.aliases[PRODUCTION], reason))

    def release(self, reason: str) -> dict[str, Any]:
        """Let the gate move `production` again."""
        with self.changing() as index:
            if index.hold is None:
                raise UserError(f"{self} is not held, so there is nothing to release.")
            index.hold = None
            return index.record("release", index.aliases[PRODUCTION], reason)


def is_own_folder(folder: Path) -> bool:
    """Whether this is DATASET/hH as nightcast names it, and not something like a user's copy `h7.bak`."""
    return bool(re.fullmatch(r"[a-z][a-z0-9_]*/h[1-9][0-9]*", f"{folder.parent.name}/{folder.name}"))


def all_versions(registry: Path, dataset: str | None = None) -> list[ModelVersions]:
    """The versions of every dataset and horizon that has an index, in order."""
    folders = {file.parent for name in ("index.json", _INDEX_COPY) for file in registry.glob(f"*/h*/{name}")}
    pairs = sorted((folder.parent.name, int(folder.name[1:])) for folder in folders if is_own_folder(folder))
    return [ModelVersions(registry, name, horizon) for name, horizon in pairs if dataset in (None, name)]


def is_retired(store: ModelVersions) -> bool:
    """Whether params.yaml no longer listed this horizon when the dataset's forecasts were last published."""
    with suppress(OSError, NightcastError, KeyError, TypeError):
        published = read_json(Project(store.registry.parent).monitoring(store.dataset))
        return store.horizon in published["retired_horizons"]
    return False


def served_versions(registry: Path, dataset: str | None = None) -> list[ModelVersions]:
    return [store for store in all_versions(registry, dataset) if not is_retired(store)]


def find_versions(registry: Path, dataset: str, horizon: int | None) -> ModelVersions:
    """The versions that a user means. With no horizon given, the shortest that is served."""
    candidates = all_versions(registry, dataset)
    if horizon is None:
        candidates = served_versions(registry, dataset) or candidates
    if not candidates:
        known = listing(dict.fromkeys(store.dataset for store in all_versions(registry)), 12)
        others = f" (only for {known})" if known else ""
        raise UserError(f"the registry has no model for {dataset!r}{others}. Train one with `nightcast run`.")
    for store in candidates:
        if horizon in (None, store.horizon):
            return store
    raise UserError(
        f"{dataset} has no model at horizon {horizon}, only at {listing(s.horizon for s in candidates)}."
    )


def readable_indexes(registry: Path, dataset: str | None = None) -> list[tuple[ModelVersions, Index]]:
    """One that cannot be read is left out with a warning, unless there is no other."""
    indexes = []
    faults = []
    for store in all_versions(registry, dataset):
        try:
            indexes.append((store, store.read()))
        except NightcastError as fault:
            faults.append(fault)
    if faults and not indexes:
        raise faults[0]
    for left_out in faults:
        tell(Notice.warning(str(left_out)))
    return indexes


def list_versions(registry: Path, dataset: str | None = None) -> list[dict[str, Any]]:
    rows = []
    for store, index in readable_indexes(registry, dataset):
        for entry in index.versions:
            aliases = sorted(alias for alias, version in index.aliases.items() if version == entry["version"])
            rows.append(
                {
                    "dataset": store.dataset,
                    "horizon": store.horizon,
                    **entry,
                    "verdict": entry["gate"] and entry["gate"]["verdict"],
                    "aliases": aliases,
                    "hold": index.hold if PRODUCTION in aliases else None,
                }
            )
    return rows


def list_history(registry: Path, dataset: str | None = None) -> list[dict[str, Any]]:
    return [
        {"dataset": store.dataset, "horizon": store.horizon, **event}
        for store, index in readable_indexes(registry, dataset)
        for event in index.history
    ]
