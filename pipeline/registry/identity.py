"""Which copy of a project this is: the one that runs production, a clone of it, or an experiment.

A registry's identity stays on its machine. `registry push` leaves it out, so no other copy can pass for this one.
"""

import os
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from pipeline.files import read_if_whole, write_json
from pipeline.project import Project
from pipeline.registry.store import all_versions

FORMAT = 1
IDENTITY_FILE = "identity.json"
CLAIM_COMMAND = "nightcast registry claim"


@dataclass
class Identity:
    """The content of identity.json."""

    id: str
    place: str
    """The registry's folder, by which a copy of the folder is told from the folder itself."""
    role: Literal["original", "clone", "replica"]
    """A `clone` began in a git clone of a project that had run elsewhere, and a `replica` was pulled from a remote.
    Neither publishes. A clone has versions of its own, and in a replica the gate moves no alias."""
    predates_marks: bool = False
    """Whether it had versions before it had an identity. Then the outputs that name no owner are its own."""
    outputs: list[str] = field(default_factory=list)
    """Those that it has taken. They stay its own where no mark can be written."""
    format: int = FORMAT


def is_experiment() -> bool:
    """`dvc exp run` sets this for its stages, in the workspace, a temporary folder or the queue."""
    return "DVC_EXP_BASELINE_REV" in os.environ


def production_registry(project: Project) -> Path:
    """An experiment's temporary folder has no registry, so DVC names the project that the experiment belongs to."""
    if is_experiment():
        return Project(Path(os.environ.get("DVC_ROOT", project.root))).registry
    return project.registry


def identity_of(project: Project) -> Identity:
    """Ask for it before a registry's first version is added, since a new registry gets its identity here."""
    with changing_identity(project) as identity:
        return identity


@contextmanager
def changing_identity(project: Project) -> Iterator[Identity]:
    """Yield the identity to change. It is stored if the block succeeds."""
    from filelock import FileLock

    project.registry.mkdir(parents=True, exist_ok=True)
    with FileLock(project.registry / ".lock"):
        stored = _stored(project.registry)
        before = stored and asdict(stored)
        identity = _in_this_place(stored, project.registry) if stored else _new_identity(project)
        yield identity
        if asdict(identity) != before:
            write_json(project.registry / IDENTITY_FILE, asdict(identity))


def _stored(registry: Path) -> Identity | None:
    """A damaged file counts as none. The outputs then name another owner, and an alert says how to claim them."""
    content = read_if_whole(registry / IDENTITY_FILE, FORMAT)
    return None if content is None else Identity(**content)


def _new_identity(project: Project) -> Identity:
    place = str(project.registry.resolve())
    if all_versions(project.registry):
        return Identity(uuid.uuid4().hex, place, "original", predates_marks=True)
    return Identity(uuid.uuid4().hex, place, "clone" if _has_run_elsewhere(project) else "original")


def _in_this_place(stored: Identity, registry: Path) -> Identity:
    """A registry that was moved or mounted elsewhere stays itself. A copy of one that is still there does not."""
    place = registry.resolve()
    if stored.place == str(place):
        return stored
    with suppress(
        OSError
    ):  # in a container, the host's path may lead into a folder that is closed to this user
        at_old_place = _stored(Path(stored.place))
        if at_old_place and at_old_place.id == stored.id and not place.samefile(stored.place):
            return Identity(uuid.uuid4().hex, str(place), stored.role)
    stored.place = str(place)
    return stored


def _has_run_elsewhere(project: Project) -> bool:
    """For a folder with no registry: whether it is a git clone whose commit holds the results of a run."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=project.root, capture_output=True, text=True).stdout

    try:
        return bool(git("remote")) and "promote@" in git("show", "HEAD:./dvc.lock")
    except FileNotFoundError:  # a container may have no git
        return False
