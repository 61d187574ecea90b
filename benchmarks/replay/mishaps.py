"""A run's worker processes, kept from night to night and made to fail. This needs Linux."""

import resource
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from pipeline.runner.processes import Processes
from pipeline.stages.entry import INTERRUPTED

_STEPS = (
    "plan",
    "ingest",
    "validate",
    "prepare",
    "train",
    "evaluate",
    "promote",
    "forecast",
    "report",
    "commit",
)
_LATEST_KILL_SECONDS = 0.25
_LARGEST_FILE = 512


class Mishaps(Processes):
    """Every stage runs in a fork, as always. The process that is forked lasts, so the imports are paid once."""

    def __init__(self, root: Path, random: np.random.Generator) -> None:
        super().__init__(root, 1)
        self.forking, self.random = True, random
        self.arm(None)

    def arm(self, fault: str | None) -> None:
        """Mend the last fault, and have this one strike at a random step of the next run."""
        self.fault, self.dead = fault, False
        self.step = "train sales lightgbm" if fault == "crashed model" else str(self.random.choice(_STEPS))
        self._limit_files(resource.RLIM_INFINITY)

    def do(
        self, job: str, arguments: list[Any], variables: dict[str, str], hear: Callable[[str], None]
    ) -> int:
        if self.dead:
            return INTERRUPTED
        if job != self.step and f"pipeline.stages {self.step}" not in str(arguments):
            return super().do(job, arguments, variables, hear)
        if self.fault == "crashed model":
            # Another thread may take the signal, and the job must not end well in the meantime.
            arguments = [["ulimit -c 0; kill -SEGV $PPID; sleep 1"]]
        elif self.fault == "full disk":
            self._limit_files(_LARGEST_FILE)
        elif self.fault == "killed run":
            self.dead, timer = True, threading.Timer(self.random.uniform(0, _LATEST_KILL_SECONDS), self._kill)
            timer.start()
            code = super().do(job, arguments, variables, hear)
            timer.join()
            return code
        return super().do(job, arguments, variables, hear)

    def stop(self) -> None:
        """A run calls this as it ends."""

    def close(self) -> None:
        super().stop()

    def _kill(self) -> None:
        for job in psutil.Process(self.started[-1].pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                job.kill()

    def _limit_files(self, size: int) -> None:
        """Past this size a write fails halfway, as it does on a full disk."""
        if self.started:
            resource.prlimit(self.started[-1].pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
