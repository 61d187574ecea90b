"""Getting a run's messages to the W&B client.

The client lives in a child process, which can be ended whatever it is waiting for. A run that it could not
deliver is recorded again, offline and under the same id. Under the runner, offline runs wait as files of messages
and are recorded together, since starting the client costs about thirty times as much as one more run with it.
"""

import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

import psutil

from pipeline.config.policies import Tracking
from pipeline.errors import count
from pipeline.notices import Notice, Severity, tell
from pipeline.project import Project
from pipeline.tracking.account import Destination, forget_account, home_of, pause

Message = str
"""One line of JSON: the name of a method of `Recorder`, and its arguments."""

LABEL = "nightcast.json"
"""The file in a run's folder that gives its dataset, job and name."""
WHEREABOUTS = "tracking"
"""The kind of notice that says where runs went, or why they stayed here."""
# A server that has answered gets this many timeouts to take the files.
UPLOAD_TIMEOUTS = 4
_OFFLINE_SECONDS = 600


@contextmanager
def delivering(
    project: Project, settings: Tracking, destination: Destination
) -> Iterator[Callable[[Message], None] | None]:
    """Yield a function that sends a message, or None if nothing is to be recorded. Faults become warnings."""
    client = None
    if destination.mode != "disabled":
        with _warning_of_faults():
            client = _Client(project, settings, destination.mode)
    try:
        yield client.send if client else None
    finally:
        with _warning_of_faults():
            if client:
                _conclude(project, settings, client)
                runs = sum(json.loads(message)[0] == "start" for message in client.sent)
                if runs and destination.mode == "offline":
                    _tell_of_offline(runs, destination.reason)


def deliver(project: Project, settings: Tracking, mode: str, messages: list[Message]) -> str | None:
    """Record whole runs through one process, and give the reason if that failed."""
    client = _Client(project, settings, mode)
    for message in messages:
        client.send(message)
    return client.close()


def _conclude(project: Project, settings: Tracking, client: "_Client") -> None:
    fault = client.close()
    if fault and client.mode == "online":
        _warn(
            f"W&B did not take a run ({fault}). "
            "Runs stay in wandb/ for the next hour, for `nightcast registry sync`."
        )
        pause(project)
        fault = deliver(project, settings, "offline", client.sent)
    if fault:
        raise ChildProcessError(fault)


def _tell_of_offline(runs: int, reason: str) -> None:
    text = f"{count(runs, 'W&B runs')} stayed offline in wandb/, since {reason}."
    tell(Notice(WHEREABOUTS, Severity.NOTE, text))


def client_environment(project: Project, mode: str) -> dict[str, str]:
    """By default the client's cache and logs would pile up in the user's home."""
    inherited = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    home = home_of(project)
    return (
        {"WANDB_CACHE_DIR": str(home / "wandb/cache")}
        | inherited
        | {"WANDB_MODE": mode, "WANDB_DIR": str(home)}
    )


class _Client:
    def __init__(self, project: Project, settings: Tracking, mode: str) -> None:
        self.mode = mode
        self.seconds = UPLOAD_TIMEOUTS * settings.timeout if mode == "online" else _OFFLINE_SECONDS
        self.sent: list[Message] = []
        (home_of(project) / "wandb").mkdir(exist_ok=True)
        self.said = TemporaryFile("w+", encoding="utf-8", errors="replace")  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, "-m", "pipeline.tracking.recorder", mode, settings.model_dump_json()],
            cwd=project.root,
            env=client_environment(project, mode) | {"WANDB_SILENT": "true"},
            stdin=subprocess.PIPE,
            stdout=self.said,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            # Ctrl-C must not reach the client, where it would look like an outage.
            start_new_session=True,
        )
        self.writer = ThreadPoolExecutor(1)

    def send(self, message: Message) -> None:
        """A full or broken pipe troubles the writer's thread alone."""
        assert self.process.stdin
        self.sent.append(message)
        self.writer.submit(self.process.stdin.write, f"{message}\n".encode())

    def close(self) -> str | None:
        """Wait for the end of the run, and give the reason if it was not recorded."""
        assert self.process.stdin
        self.writer.submit(self.process.stdin.close)
        with self.writer, self.said:
            try:
                code = self.process.wait(self.seconds)
            except subprocess.TimeoutExpired:
                return f"no answer in {self.seconds:g} s"
            finally:
                self._kill()
            self.said.seek(0)
            remarks = self.said.read().splitlines()
        if code:
            return remarks[-1] if remarks else f"its client ended with code {code}"
        for remark in remarks:
            with suppress(ValueError):  # not a line of the recorder's own
                tell(Notice.from_json(json.loads(remark)))
        return None

    def _kill(self) -> None:
        if self.process.poll() is None:
            with suppress(psutil.Error):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    child.kill()
            self.process.kill()
            self.process.wait()


@contextmanager
def _warning_of_faults() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        _warn(f"A W&B run was not recorded ({error}).")


def _warn(text: str) -> None:
    tell(Notice.warning(text))


def queue_for(project: Project, settings: Tracking, run_id: str, reason: str) -> Callable[[Message], None]:
    """A function that queues a message at once, so that a stage that is killed still leaves its run."""
    file = _queue_folder(project) / f"{run_id}.jsonl"
    writable = True

    def send(message: Message) -> None:
        nonlocal writable
        if writable:
            writable = False
            with _warning_of_faults():
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("a", encoding="utf-8") as queue:
                    queue.write(f"{message}\n")
                writable = True

    send(json.dumps(["configure", settings.model_dump() | {"reason": reason}]))
    return send


def queued_messages(project: Project) -> list[Message]:
    """Run by run, in the order of their ending."""
    files = sorted(_queue_folder(project).glob("*.jsonl"), key=lambda file: file.stat().st_mtime_ns)
    # What follows a file's last newline was cut short by a kill or a full disk.
    return [line for file in files for line in file.read_text("utf-8").split("\n")[:-1]]


def record_queued(project: Project) -> None:
    """Record the queued runs, while no stage runs. Faults become warnings."""
    with _warning_of_faults():
        forget_account(project)
        messages = queued_messages(project)
        try:
            if messages and (fault := deliver(project, Tracking(), "offline", messages)):
                raise ChildProcessError(fault)
            calls = map(json.loads, messages)
            reasons = Counter(arguments.get("reason", "") for call, arguments in calls if call == "configure")
            for reason, runs in reasons.items():
                _tell_of_offline(runs, reason)
        finally:
            # Also after a fault, which would otherwise recur every night with a longer queue.
            for file in _queue_folder(project).glob("*.jsonl"):
                file.unlink(missing_ok=True)


def _queue_folder(project: Project) -> Path:
    return project.scratch / "tracking"
