"""All that a run asks of DVC: the graph with its status, and commits. It runs in the project's folder."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from pipeline import dvc_cache
from pipeline.errors import NightcastError
from pipeline.files import copy_file, read_json, remove, write_json, write_text
from pipeline.notices import Notice, tell
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.runner.ledger import snapshot

PROGRAM = "python -m pipeline.stages"
# What opening a repository loads. Each of a run's four jobs in DVC would otherwise do so again.
_LOADED_ON_USE = (
    "dvc.repo.index",
    "dvc.repo.artifacts",
    "dvc.repo.datasets",
    "dvc.repo.metrics",
    "dvc.repo.params",
    "dvc.repo.plots",
    "dvc.repo.stage",
    "dvc.stage.loader",
    "dvc.data_cloud",
    "dvc.scm",
    "dvc.lock",
    "dvc_data.index",
    "dulwich.porcelain",
    "networkx",
)


def preload() -> None:
    turn_off_usage_reports()
    for module in _LOADED_ON_USE:
        import_module(module)


@contextmanager
def opened(project: Project) -> Iterator[Any]:
    """DVC's repository, once no other DVC command is at work in it."""
    turn_off_usage_reports()
    from dvc.exceptions import DvcException
    from dvc.repo import Repo

    try:
        with Repo(str(project.root)) as repo:
            _wait_for_lock(repo, project)
            yield repo
    except DvcException as error:
        cause = f": {error.__cause__}" if error.__cause__ else ""
        raise NightcastError(f"DVC cannot use the pipeline: {error}{cause}") from None


def _wait_for_lock(repo: Any, project: Project) -> None:
    from dvc.lock import LockError

    told = False
    while True:
        with suppress(LockError), repo.lock:
            mend_path_locks(project)
            return
        if not told:
            tell(Notice.warning("Waiting for another DVC command in this project to end."))
        told = True
        time.sleep(1)


def cache_of(repo: Any) -> Path:
    return Path(repo.cache.local_cache_dir)


def survey(project: Project) -> dict[str, Any]:
    """Every stage, each after those it depends on, and the state of their files."""
    from networkx import lexicographical_topological_sort

    _undo_broken_commit(project)
    with opened(project) as repo:
        graph = repo.index.graph
        # Stages stand in dvc.yaml's order wherever the graph leaves a choice.
        place = {node: i for i, node in enumerate(repo.index.stages)}
        order = list(lexicographical_topological_sort(graph.reverse(), key=place.get))
        nodes = [_describe(node, graph) for node in order if node.cmd]
        paths = {path for node in nodes if node["ours"] for path in node["deps"] + node["outs"]}
        files = {path: snapshot(path) for path in paths}
        status = repo.status(check_updates=False)
    for node in nodes:
        node["recorded"] = status.get(node["name"], []) in ([], ["always changed"])
    return {"nodes": nodes, "files": files}


def _describe(node: Any, graph: Any) -> dict[str, Any]:
    return {
        "name": node.addressing,
        "command": str(node.cmd),
        # A user's own stages are left to `dvc repro`.
        "ours": " -m pipeline.stages " in str(node.cmd),
        "deps": [dep.fs_path for dep in node.deps if dep.is_in_repo],
        "outs": [out.fs_path for out in node.outs],
        "upstream": [before.addressing for before in graph.successors(node)],
        "always": bool(node.always_changed),
        "frozen": bool(node.frozen),
    }


def commit(project: Project, targets: list[str]) -> None:
    """`dvc commit --force` for each target. DVC rewrites dvc.lock in place, so a copy is kept meanwhile."""
    if project.dvc_lock.exists():
        copy_file(project.dvc_lock, project.dvc_lock_copy)
    else:
        write_text(project.dvc_lock_copy, "")
    with opened(project) as repo:
        # With the default of copies, relinking would only write every output a second time.
        relink = bool(repo.config["cache"].get("type"))
        dvc_cache.sign_in(project, cache_of(repo))
        for target in targets:
            repo.commit(target, force=True, relink=relink)
    remove(project.dvc_lock_copy)
    dvc_cache.note_results(project)


def _undo_broken_commit(project: Project) -> None:
    """A kill or a full disk during a commit may have cut dvc.lock short. If DVC cannot read it, go back."""
    if not project.dvc_lock_copy.exists():
        return
    try:
        with opened(project) as repo:
            list(repo.index.stages)
    except NightcastError:
        project.dvc_lock_copy.replace(project.dvc_lock)
        if not project.dvc_lock.stat().st_size:
            remove(project.dvc_lock)
    remove(project.dvc_lock_copy)


def mend_path_locks(project: Project) -> None:
    """Call this while holding DVC's own lock.

    DVC rewrites its list of locked paths in place, and refuses every command once that was stopped halfway. It
    also takes any process with a holder's id for the holder, and after a reboot those ids belong to others.
    """
    file = project.root / ".dvc/tmp/rwlock"
    try:
        locks = read_json(file)
        live = {
            "write": {path: holder for path, holder in locks.get("write", {}).items() if _is_alive(holder)},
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
