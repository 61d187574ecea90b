"""One training as a parcel: packed in the project, trained on a machine that shares no disk, and unpacked."""

import io
import json
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from pipeline.backtest.run_records import model_plan
from pipeline.cores import JOBS_VARIABLE
from pipeline.errors import NightcastError, UserError
from pipeline.files import file_digest, read_json, replacing, write_json
from pipeline.fingerprints import package_fingerprint
from pipeline.notices import RUNNER_VARIABLE, Notice
from pipeline.project import Project
from pipeline.runner.outcomes import Message, Transcript
from pipeline.stages.train import FORCE
from pipeline.tracking.mirror import POSTPONE, replay
from pipeline.tracking.uploader import queued_messages


@dataclass(frozen=True)
class Order:
    """One model at one horizon and seed, called `run`: every fold of it, and its refit."""

    dataset: str
    model: str
    run: str
    spec: str
    code: str
    jobs: int
    forced: bool
    earlier: bytes
    """The model's whole output folder as a ZIP, for the training to reuse."""


@dataclass(frozen=True)
class Delivery:
    """A finished training: a ZIP of what it changed in the model's folder, what it said, and its messages for W&B."""

    output: bytes
    notices: list[Notice]
    tracking: list[str]


def make_order(
    project: Project, dataset: str, model: str, run: str, jobs: int, forced: bool = False
) -> Order:
    """A run's key does not depend on its neighbours, so the train stage will find this one finished."""
    spec = model_plan(project, dataset, model)
    spec["runs"] = {run: spec["runs"][run]}
    code = read_json(project.plan / "index.json")["code"]
    output = project.trained(dataset, model)
    return Order(
        dataset, model, run, json.dumps(spec), code, jobs, forced, _zipped(output, output.rglob("*"))
    )


def pack_dataset(project: Project, dataset: str) -> bytes:
    """With the project's files that define its own models. A package of the user's must be installed on the worker."""
    own_files = read_json(project.plan / "index.json").get("own_files", {})
    files = [project.root / name for name in own_files if not Path(name).is_absolute()]
    return _zipped(
        project.root, [*(project.plan / dataset).rglob("*"), *project.prepared(dataset).rglob("*"), *files]
    )


def train(order: Order, dataset: bytes, scratch: str | None = None) -> Delivery:
    """Run the train stage in a temporary project. A process of its own has its own seed, threads and GPU memory."""
    if (code := package_fingerprint()) != order.code:
        raise UserError(
            f"the worker on {socket.gethostname()} has other code ({code}) than this project ({order.code}). "
            "Install the same nightcast on every worker."
        )
    with TemporaryDirectory(dir=scratch) as temporary:
        project = Project(Path(temporary))
        ZipFile(io.BytesIO(dataset)).extractall(project.root)
        output = project.trained(order.dataset, order.model)
        ZipFile(io.BytesIO(order.earlier)).extractall(output)
        before = _contents(output)
        write_json(project.spec(order.dataset, f"models/{order.model}"), json.loads(order.spec))
        # The order comes from the user's own params.yaml, so the worker may import the class that it names.
        named = json.loads(order.spec)["runs"][order.run]["architecture"]
        write_json(project.params, {"models": {order.model: {"architecture": named}}})
        variables = {RUNNER_VARIABLE: "1", JOBS_VARIABLE: str(order.jobs), POSTPONE: "1"}
        if order.forced:
            variables[FORCE] = "1"
        result = subprocess.run(
            [sys.executable, "-m", "pipeline.stages", "train", order.dataset, order.model],
            cwd=project.root,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        said: list[Message] = []
        transcript = Transcript(said.append)
        for line in result.stdout.splitlines():
            transcript.hear(line)
        if result.returncode:
            reason = transcript.error or transcript.cause_of_crash()
            raise NightcastError(f"on the worker on {socket.gethostname()}: {reason}")
        changed = [entry for entry, files in _contents(output).items() if files != before.get(entry)]
        paths = [path for entry in changed for path in (entry, *entry.rglob("*"))]
        notices = [message for message in said if isinstance(message, Notice)]
        return Delivery(_zipped(output, paths), notices, queued_messages(project))


def unpack(project: Project, order: Order, delivery: Delivery) -> None:
    """Each file or folder that the training changed is replaced whole. The rest may be another order's by now."""
    with TemporaryDirectory() as temporary:
        ZipFile(io.BytesIO(delivery.output)).extractall(temporary)
        for entry in Path(temporary).iterdir():
            with replacing(project.trained(order.dataset, order.model) / entry.name) as draft:
                shutil.move(entry, draft)
    if delivery.tracking:
        replay(project, order.dataset, delivery.tracking)


def _contents(folder: Path) -> dict[Path, dict[Path, str]]:
    """For each entry of a folder, the checksums of its files."""
    return {
        entry: {file: file_digest(file) for file in (entry, *entry.rglob("*")) if file.is_file()}
        for entry in folder.glob("*")
    }


def _zipped(root: Path, paths: Iterable[Path]) -> bytes:
    buffer = io.BytesIO()
    with ZipFile(buffer, "w", strict_timestamps=False) as archive:
        for path in paths:
            archive.write(path, path.relative_to(root))
    return buffer.getvalue()
