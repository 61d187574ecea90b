"""Which stages are up to date as a run goes, and which results DVC may be told of.

DVC is asked once, after `plan`. From then on a stage is up to date for as long as its files hold what they held
when DVC said so, or when the stage ran. `dvc commit --force` accepts anything, so it is given no other stage.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.files import file_digest
from pipeline.runner.graph import Stage

Snapshot = dict[str, str]
"""Each file at or under a path, with a stamp that any write changes."""

State = dict[str, Snapshot]
"""A stage's inputs and outputs, by path."""


def snapshot(path: str | Path) -> Snapshot:
    root = Path(path)
    stamps = {}
    for file in root.rglob("*") if root.is_dir() else [root]:
        with suppress(FileNotFoundError):
            if file.is_file():
                stamps[str(file)] = _stamp(file)
    return stamps


def _stamp(file: Path) -> str:
    status = file.stat()
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ino}"


class Contents:
    """Knows a rewritten file for the same, if it was shown the file before. It reads only where times cannot tell."""

    def __init__(self) -> None:
        self.digests: dict[tuple[str, str], str] = {}

    def remember(self, files: Snapshot) -> None:
        for file, stamp in files.items():
            self._digest(file, stamp)

    def same(self, before: Snapshot, after: Snapshot) -> bool:
        return before.keys() == after.keys() and all(
            self._same_file(file, before[file], after[file]) for file in before
        )

    def _same_file(self, file: str, before: str, after: str) -> bool:
        known = self.digests.get((file, before))
        return before == after or (known is not None and known == self._digest(file, after))

    def _digest(self, file: str, stamp: str) -> str | None:
        if (file, stamp) not in self.digests:
            with suppress(FileNotFoundError):
                digest = file_digest(Path(file))
                if _stamp(Path(file)) == stamp:
                    self.digests[file, stamp] = digest
        return self.digests.get((file, stamp))


class Ledger:
    def __init__(self, survey: dict[str, Any]) -> None:
        self.nodes: dict[str, dict[str, Any]] = {node["name"]: node for node in survey["nodes"]}
        self.contents = Contents()
        self.recorded: dict[str, State] = {
            name: {path: survey["files"][path] for path in node["deps"] + node["outs"]}
            for name, node in self.nodes.items()
            if node["ours"] and node["recorded"] and not node["frozen"]
        }
        self.produced: dict[str, State] = {}

    def commands(self, stage: Stage) -> list[str]:
        return [self.nodes[name]["command"] for name in stage.targets]

    def is_frozen(self, stage: Stage) -> bool:
        return all(self.nodes[name]["frozen"] for name in stage.targets)

    def is_stale(self, stage: Stage) -> bool:
        return any(self.nodes[name]["always"] or not self._is_current(name) for name in stage.targets)

    def begin(self, stage: Stage) -> State:
        """Note what the stage is about to replace, and give its inputs as they are now."""
        nodes = [self.nodes[name] for name in stage.targets]
        for path in (path for node in nodes for path in node["outs"]):
            self.contents.remember(snapshot(path))
        return {path: snapshot(path) for path in {path for node in nodes for path in node["deps"]}}

    def finish(self, stage: Stage, inputs: State) -> None:
        """The stage has made its outputs from these inputs."""
        for name in stage.targets:
            deps = self.nodes[name]["deps"]
            outs = self.nodes[name]["outs"]
            if all(Path(path).exists() for path in deps + outs):
                made = {path: snapshot(path) for path in outs}
                self.produced[name] = {path: inputs.get(path, {}) for path in deps} | made

    def to_commit(self) -> list[str]:
        """As few targets as cover the new results, since DVC reads all of dvc.lock again for each."""
        current = set(filter(self._is_current, self.nodes))
        new = [name for name in self.produced if name in current and not self._holds(self.recorded.get(name))]
        if new and current == set(self.nodes):
            return ["dvc.yaml"]
        mixed = {_group(name) for name in self.nodes.keys() - current}
        return list(dict.fromkeys(name if _group(name) in mixed else _group(name) for name in new))

    def _is_current(self, name: str) -> bool:
        return self._holds(self.produced.get(name)) or self._holds(self.recorded.get(name))

    def _holds(self, state: State | None) -> bool:
        return state is not None and all(self.contents.same(state[path], snapshot(path)) for path in state)


def _group(name: str) -> str:
    """DVC's name for all stages of one `foreach` or `matrix`."""
    return name.partition("@")[0]
