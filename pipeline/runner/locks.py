"""The lock that lets one run work in a project at a time, and the locks that a killed DVC command leaves."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from filelock import FileLock, Timeout

from pipeline.errors import NightcastError
from pipeline.files import read_json, remove, write_json
from pipeline.project import Project


@contextmanager
def sole_run(project: Project, warn: Callable[[str], None]) -> Iterator[None]:
    project.scratch.mkdir(exist_ok=True)
    lock = FileLock(project.run_lock)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        warn("Waiting for another run in this project to end.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def mend_path_locks(project: Project) -> None:
    """Call this while holding DVC's own lock.

    DVC rewrites its list of locked paths in place, and refuses every command once that was stopped halfway. It
    also takes any process with a holder's id for the holder, and after a reboot those ids belong to others.
    """
    file = project.root / ".dvc/tmp/rwlock"
    try:
        locks = read_json(file)
        live = {
            "write": {path: one for path, one in locks.get("write", {}).items() if _is_alive(one)},
            "read": {path: list(filter(_is_alive, many)) for path, many in locks.get("read", {}).items()},
        }
    except FileNotFoundError:
        return
    except (NightcastError, AttributeError, KeyError, TypeError):
        remove(file)
        return
    if any(live[mode] != locks.get(mode, {}) for mode in live):
        write_json(file, live | {"read": {path: many for path, many in live["read"].items() if many}})


def _is_alive(holder: dict[str, Any]) -> bool:
    """`cmd` is the holder's `sys.argv`, whose program may differ from the one on its command line."""
    if holder["pid"] == os.getpid():
        return False
    try:
        words = psutil.Process(holder["pid"]).cmdline()
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
    if not any("python" in word.lower() or "dvc" in word.lower() for word in words[:2]):
        return False
    endings = (" ".join(words[first:]) for first in range(1, len(words)))
    return any(f" {holder['cmd']}".endswith(f" {ending}") for ending in endings) or holder["cmd"] == "-c"
