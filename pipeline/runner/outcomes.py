"""How a stage ended, worked out from its output and its exit code."""

import signal
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pipeline.errors import NightcastError, UserError
from pipeline.notices import Notice
from pipeline.progress import Step
from pipeline.stages.entry import read_line

_LOG_LINES = 5000


@dataclass(frozen=True)
class Outcome:
    """`fresh` had nothing to do, and `blocked` came after a failure."""

    status: Literal["running", "ran", "fresh", "failed", "blocked"]
    seconds: float = 0.0
    message: str = ""
    exit_code: int = 0

    def error(self) -> NightcastError:
        return (UserError if self.exit_code == UserError.exit_code else NightcastError)(self.message)


Message = Notice | Step | Outcome
"""What a stage says, between an outcome of `running` and its last."""


class Transcript:
    """Passes a job's notices and steps on, and keeps its result, its error and the end of all else that it prints."""

    def __init__(self, listener: Callable[[Message], None]) -> None:
        self.listener = listener
        self.started = time.monotonic()
        self.lines: deque[str] = deque(maxlen=_LOG_LINES)
        self.error: str | None = None
        self.result: Any = None

    def hear(self, line: str) -> None:
        match read_line(line):
            case "notice", {"kind": "failed", "text": text}:
                self.error = text
            case "notice", notice:
                self.listener(Notice.from_json(notice))
            case "step", step:
                self.listener(Step(**step))
            case "result", result:
                self.result = result
            case _:
                self.lines.append(line)

    def close(self, code: int, name: str, log: Path, root: Path) -> Outcome:
        """Write the log, and give the outcome of a job that ended with this code."""
        with suppress(OSError):  # on a full disk the stage's own message matters more
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text("".join(self.lines) + (self.error or ""), encoding="utf-8")
        seconds = time.monotonic() - self.started
        if code == 0:
            return Outcome("ran", seconds)
        if self.error is not None:
            return Outcome("failed", seconds, self.error, max(code, 1))
        cause = _death_by(-code) if code < 0 else f"crashed: {self.cause_of_crash()}"
        return Outcome("failed", seconds, f"{name} {cause} See {log.relative_to(root).as_posix()}.", 1)

    def cause_of_crash(self) -> str:
        """The first line of the exception, or else the last thing that the job printed."""
        texts = [line.rstrip() for line in self.lines if line.strip()] or ["It gave no reason."]
        cause = texts[-1]
        if frames := [i for i, text in enumerate(texts) if text.startswith('  File "')]:
            cause = next((text for text in texts[frames[-1] :] if not text.startswith(" ")), cause)
        return cause.strip().rstrip(".") + "."


def _death_by(number: int) -> str:
    name = next((known.name for known in signal.Signals if known == number), f"signal {number}")
    hint = ", as happens when memory runs out. Try `--jobs 1`" if name == "SIGKILL" else ""
    return f"was killed by {name}{hint}."
