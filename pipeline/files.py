"""Writing files whole or not at all, clearing away the drafts of killed writers, and fingerprinting files."""

import ctypes
import hashlib
import json
import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError, UserError

# renameat2's and renamex_np's flag for swapping two names, and the former's word for the current folder.
_EXCHANGE = 2
_HERE = -100
PARTIAL = ".partial-"
DISPLACED = ".old"
_NAME = re.compile(rf"{re.escape(PARTIAL)}[0-9a-f]{{8}}(?:_(?P<host>[0-9a-f]+)_(?P<pid>\d+))?-(?P<target>.+)")
# A writer on another machine, or in another container, cannot be asked whether it is alive.
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, which takes the target's place if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    sweep_beside(target)
    draft = draft_of(target)
    try:
        yield draft
        _flush(draft)
        if not (draft.is_dir() and target.exists()):
            draft.replace(target)
        elif not _exchange(draft, target):
            _replace_in_two_steps(draft, target)
    finally:
        remove(draft)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two names in one step, where the system can: Linux and macOS, on most local file systems."""
    if os.name != "posix":
        return False
    libc = ctypes.CDLL(None)
    first = os.fsencode(one)
    second = os.fsencode(other)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_HERE, first, _HERE, second, _EXCHANGE) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, _EXCHANGE) == 0


def _replace_in_two_steps(draft: Path, target: Path) -> None:
    """After a kill between the two, the next run or writer puts the old folder back."""
    displaced = draft.with_name(draft.name + DISPLACED)
    try:
        target.rename(displaced)
        draft.replace(target)
    finally:
        if displaced.exists() and not target.exists():
            displaced.rename(target)
    remove(displaced)


def _flush(path: Path) -> None:
    """Reach the disk before the rename does, so that a power cut cannot leave an empty file."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())


def copy_file(source: Path, target: Path) -> None:
    with replacing(target) as draft:
        shutil.copyfile(source, draft)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise NightcastError(f"{path} is damaged ({error}). Restore it from a backup.") from error


def check_format(found: int, supported: int, what: str) -> None:
    """Refuse a stored file that a later release wrote."""
    if found > supported:
        raise UserError(
            f"{what} has format version {found}, and this nightcast reads up to {supported}. "
            "Upgrade nightcast to open it."
        )


def read_if_whole(path: Path, supported: int) -> dict[str, Any] | None:
    """A small record that can be made anew. None if it is absent or damaged; one from a later release is refused."""
    try:
        content = read_json(path)
        version = content["format"]
    except (FileNotFoundError, NightcastError, KeyError, TypeError):
        return None
    check_format(version, supported, str(path))
    return content


def file_digest(path: Path) -> str:
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def fingerprint(*content: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def draft_of(target: Path) -> Path:
    """A name that no other writer takes, and that says whose it is."""
    return target.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}_{_host()}_{os.getpid()}-{target.name}")


def remove(path: Path) -> None:
    """Delete a file or folder if it is there. Of a link, only the link goes."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def sweep(folders: Iterable[Path]) -> None:
    """Clear up after killed writers, anywhere under these folders."""
    for folder in folders:
        for parent, subfolders, files in os.walk(folder):
            drafts = [name for name in subfolders + files if name.startswith(PARTIAL)]
            subfolders[:] = [name for name in subfolders if name not in drafts]
            for name in drafts:
                _settle(Path(parent, name))


def sweep_beside(target: Path) -> None:
    """Clear up after killed writers of this one file or folder."""
    for path in target.parent.glob(f"{PARTIAL}*"):
        if path.name.endswith((f"-{target.name}", f"-{target.name}{DISPLACED}")):
            _settle(path)


def _settle(path: Path) -> None:
    """Put back a folder that was moved aside for a successor that never came, and delete an abandoned draft."""
    if not (name := _NAME.fullmatch(path.name)):
        return
    with suppress(OSError):  # another process may be clearing up too
        ours = name["host"] == _host()
        dead = ours and not _exists(int(name["pid"]))
        target = path.with_name(name["target"].removesuffix(DISPLACED))
        if path.suffix == DISPLACED and path.is_dir() and not target.exists() and (dead or not ours):
            path.rename(target)
        elif dead or time.time() - path.lstat().st_ctime > _ABANDONED_SECONDS:
            remove(path)


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):x}"


def _exists(pid: int) -> bool:
    import psutil

    return psutil.pid_exists(pid)
