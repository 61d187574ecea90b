"""The processes that do a run's jobs, and the slots that limit how many do so at once. Each import is paid once.

multiprocessing's fork server does not serve here. It imports a list that is fixed before the first job, when nobody
knows yet whether a network will train: either every run pays 2.5 s and 450 MB for torch and LightGBM, or every
training does. And each of its children runs the caller's script again, which breaks one that just calls a flow.
"""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from pipeline.cores import JOBS_VARIABLE, VISIBLE, default_jobs, gpus, memory_bytes
from pipeline.errors import UserError
from pipeline.notices import RUNNER_VARIABLE
from pipeline.privacy import turn_off_usage_reports
from pipeline.stages.entry import INTERRUPTED, read_line

FORK = "NIGHTCAST_FORK"
"""Set to 0, it makes a run use long-lived workers where it would fork."""
# A long-lived worker that holds more than this share of the memory after a job is ended, which gives it back.
_MOST_IDLE_PERCENT = 12.0
_GPU_FILES = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")


def can_fork() -> bool:
    """GPU drivers and macOS's libraries do not survive a fork, and any import may have touched them."""
    has_gpu = bool(gpus()) or any(Path(file).exists() for file in _GPU_FILES)
    return sys.platform == "linux" and not has_gpu and os.environ.get(FORK) != "0"


class Processes:
    """`do` may be called from many threads. A process that dies fails its own job alone."""

    def __init__(self, root: Path, most_idle: int) -> None:
        self.root = root
        self.most_idle = most_idle
        self.forking = can_fork()
        self.lock = threading.Lock()
        self.stopped = False
        self.started: list[subprocess.Popen[str]] = []
        self.idle: list[tuple[str | None, subprocess.Popen[str]]] = []
        self.requests: socket.socket | None = None

    def do(
        self, job: str, arguments: list[Any], variables: dict[str, str], hear: Callable[[str], None]
    ) -> int:
        """Pass each line of a job's output to `hear`, and give its exit code, which is negative for a signal."""
        request = json.dumps({"job": job, "arguments": arguments, "variables": variables})
        if self.forking:
            return self._in_a_fork(request, hear)
        return self._in_a_worker(request, variables.get(VISIBLE), hear)

    def stop(self) -> None:
        """End every process, busy or not. No job starts after this."""
        with self.lock:
            self.stopped = True
            for process in self.started:
                _end(process)
            for _, worker in self.idle:
                _dismiss(worker)
            if self.requests:
                self.requests.close()
            self.started.clear()
            self.idle.clear()

    def _in_a_fork(self, request: str, hear: Callable[[str], None]) -> int:
        with self.lock:
            if self.stopped:
                return INTERRUPTED
            if self.requests is None or self.started[-1].poll() is not None:
                self._start_forking()
            assert self.requests
            parent = self.started[-1]
            reading, writing = os.pipe()
            with suppress(ConnectionError):  # it has just died, which the end of the pipe will show
                socket.send_fds(self.requests, [request.encode()], [writing])
            os.close(writing)
        with os.fdopen(reading, encoding="utf-8", errors="replace") as output:
            code = _listen(output, hear)
        return (parent.wait() or 1) if code is None else code

    def _start_forking(self) -> None:
        if self.requests:
            self.requests.close()
        self.requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._start({}, theirs.fileno())

    def _in_a_worker(self, request: str, gpu: str | None, hear: Callable[[str], None]) -> int:
        """CUDA reads its variable once, so a worker keeps to the GPU that it started with."""
        with self.lock:
            if self.stopped:
                return INTERRUPTED
            suited = [pair for pair in self.idle if pair[0] == gpu and pair[1].poll() is None]
            if suited:
                self.idle.remove(suited[-1])
                worker = suited[-1][1]
            else:
                worker = self._start({VISIBLE: gpu} if gpu else {})
            assert worker.stdin and worker.stdout
            with suppress(OSError):
                print(request, file=worker.stdin, flush=True)
        code = _listen(worker.stdout, hear)
        if code is None:
            code = worker.wait() or 1
        with self.lock:
            # After a failure CUDA may be left unusable.
            if code == 0 and not self.stopped and _memory_percent(worker) < _MOST_IDLE_PERCENT:
                self.idle.append((gpu, worker))
            else:
                _dismiss(worker)
            if len(self.idle) > self.most_idle:
                _dismiss(self.idle.pop(0)[1])
        return code

    def _start(self, variables: dict[str, str], *sockets: int) -> subprocess.Popen[str]:
        """Given a socket, the worker forks for each request on it. Otherwise it talks through its input and output."""
        turn_off_usage_reports()
        stream = subprocess.DEVNULL if sockets else subprocess.PIPE
        always = {
            RUNNER_VARIABLE: "1",
            # dvc.yaml says `python`, which has to be this one whether or not its venv is active.
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)]),
            "PYTHONIOENCODING": "utf-8",
        }
        process = subprocess.Popen(
            [sys.executable, "-m", "pipeline.runner.worker", *map(str, sockets)],
            cwd=self.root,
            env=os.environ | always | variables,
            pass_fds=sockets,
            stdin=stream,
            stdout=stream,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        self.started.append(process)
        return process


def _listen(output: Iterable[str], hear: Callable[[str], None]) -> int | None:
    """The job's exit code, or None if its worker died."""
    for line in output:
        topic, content = read_line(line)
        if topic == "exit":
            return content
        hear(line)
    return None


def _memory_percent(process: subprocess.Popen[str]) -> float:
    try:
        return 100 * psutil.Process(process.pid).memory_info().rss / memory_bytes()
    except psutil.Error:
        return 100.0


def _end(process: subprocess.Popen[str]) -> None:
    if process.poll() is not None:
        return
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                child.terminate()
    process.terminate()
    process.wait()


def _dismiss(worker: subprocess.Popen[str]) -> None:
    """End a worker whose output nobody is reading."""
    _end(worker)
    for stream in (worker.stdin, worker.stdout):
        with suppress(OSError):
            assert stream
            stream.close()


class Slots:
    """The stages that may run side by side, and the GPU of each."""

    def __init__(self, jobs: int | None) -> None:
        if jobs is not None and jobs < 1:
            raise UserError(f"jobs must be 1 or more, not {jobs}.")
        self.devices = gpus()
        self.count = jobs or default_jobs()
        self.free = set(range(self.count))
        self.returned = threading.Condition()

    @contextmanager
    def take(self, gpu: int | None = None, trains: bool = True) -> Iterator[dict[str, str]]:
        """Wait for a slot, and give the environment variables of a stage that runs in it.

        A training sees only its slot's GPU. One that names a GPU waits for a slot of that GPU and sees them all, so
        that `device: cuda:1` means what it does under `dvc repro`. So do the other stages, which run any model.
        """
        slots = set(range(self.count))
        suited = {slot for slot in slots if self.devices and slot % len(self.devices) == gpu} or slots
        with self.returned:
            self.returned.wait_for(lambda: suited & self.free)
            slot = min(suited & self.free)
            self.free.remove(slot)
        variables = {JOBS_VARIABLE: str(self.count)}
        if self.devices and self.count > 1 and gpu is None and trains:
            variables[VISIBLE] = self.devices[slot % len(self.devices)]
        try:
            yield variables
        finally:
            with self.returned:
                self.free.add(slot)
                self.returned.notify_all()
