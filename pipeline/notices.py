"""The one way to tell the user something.

A function that has something to tell returns Notices, or carries them on its result. A stage, a command or the API
passes them to `tell`, which logs them. Whoever faces the user chooses with `sent_to` where that log goes.
"""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastWarning, printable, shortened


class Severity(IntEnum):
    NOTE = 0
    """Something was assumed or changed, and there is nothing to do."""
    WARNING = 1
    """It is worth a look."""
    FAULT = 2
    """The forecast is not what a sound run would have made."""
    FAILURE = 3
    """The run, or a part of it, gave no result."""


ALERTS = {
    "refused": Severity.FAILURE,
    "failed": Severity.FAILURE,
    "unfinished": Severity.FAULT,
    "output": Severity.FAULT,
    "set aside": Severity.FAULT,
    "partial": Severity.FAULT,
    "misplaced": Severity.FAULT,
    "jump": Severity.FAULT,
    "behind": Severity.FAULT,
    "stale": Severity.FAULT,
    "plan": Severity.FAULT,
    "adjustment": Severity.FAULT,
    "member": Severity.FAULT,
    "damaged": Severity.FAULT,
    "shrunk": Severity.WARNING,
    "changed": Severity.WARNING,
    "ended": Severity.WARNING,
    "foreign": Severity.WARNING,
    "hold": Severity.WARNING,
    "settings": Severity.WARNING,
    "unseen": Severity.WARNING,
    "error": Severity.WARNING,
    "coverage": Severity.WARNING,
    "silent": Severity.WARNING,
    "drift": Severity.WARNING,
    "crashed": Severity.WARNING,
    "late": Severity.WARNING,
}
"""The kinds of notice that stand until a later run clears them, the worst first. docs/nightly.md explains each."""


@dataclass(frozen=True)
class Notice:
    """What happened, how grave it is, and which series and times it concerns."""

    kind: str
    severity: Severity
    text: str
    series: tuple[str, ...] = ()
    times: tuple[str, ...] = ()

    @classmethod
    def note(cls, text: str, series: Iterable[str] = ()) -> "Notice":
        return cls("note", Severity.NOTE, text, tuple(series))

    @classmethod
    def warning(cls, text: str, series: Iterable[str] = ()) -> "Notice":
        return cls("warning", Severity.WARNING, text, tuple(series))

    @classmethod
    def fault(cls, text: str) -> "Notice":
        """Something that the user has to mend. The text says how."""
        return cls("fault", Severity.FAULT, text)

    @classmethod
    def alert(cls, kind: str, text: str, series: Iterable[str] = (), times: Iterable[str] = ()) -> "Notice":
        """A notice of one of the kinds in `ALERTS`, which gives its severity."""
        return cls(kind, ALERTS[kind], text, tuple(series), tuple(times))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Notice":
        """Read what `to_json` or `brief` gave."""
        if "severity" in stored:
            severity = Severity[stored["severity"].upper()]
        else:
            severity = ALERTS.get(stored["kind"], Severity.WARNING)
        series = tuple(stored.get("series", ()))
        times = tuple(stored.get("times", ()))
        return cls(stored["kind"], severity, stored["text"], series, times)

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "severity": self.severity.name.lower(),
            "text": self.text,
            "series": list(self.series),
            "times": list(self.times),
        }

    def brief(self) -> dict[str, str]:
        """An alert as the commands' JSON, the monitoring files and `/health` show it."""
        return {"kind": self.kind, "text": self.text}

    @property
    def is_alert(self) -> bool:
        return self.kind in ALERTS

    @property
    def is_fault(self) -> bool:
        """Whether `doctor` and `/health` count it against the project."""
        return self.severity >= Severity.FAULT

    def __str__(self) -> str:
        return self.text


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    """The first notice of each kind and text, in their order."""
    firsts: dict[tuple[str, str], Notice] = {}
    for notice in notices:
        firsts.setdefault((notice.kind, notice.text), notice)
    return list(firsts.values())


log = logging.getLogger("nightcast.notices")
"""Each record's `msg` is a `Notice`, or a `Step` of pipeline/progress.py."""

LEVELS = {
    Severity.NOTE: logging.INFO,
    Severity.WARNING: logging.WARNING,
    Severity.FAULT: logging.WARNING,
    Severity.FAILURE: logging.ERROR,
}


def tell(*notices: Notice) -> None:
    for notice in notices:
        log.log(LEVELS[notice.severity], notice)


class _Handler(logging.Handler):
    """Passes each message to the latest listener."""

    def emit(self, record: logging.LogRecord) -> None:
        _listeners[-1](record.msg)


@contextmanager
def sent_to(listener: Callable[[Any], None]) -> Iterator[None]:
    """Within this block, all that the process tells goes to `listener` alone."""
    _listeners.append(listener)
    try:
        yield
    finally:
        # Not always the last, since the blocks of two threads may end in any order.
        places = [place for place, other in enumerate(_listeners) if other is listener]
        del _listeners[places[-1]]


RUNNER_VARIABLE = "NIGHTCAST_RUNNER"


def has_runner() -> bool:
    """Whether `nightcast run` or a flow listens to this process. Under `dvc repro` nothing does."""
    return RUNNER_VARIABLE in os.environ


def to_terminal(message: Any) -> None:
    """Print a notice, or on a terminal draw a step's bar, which the next line replaces."""
    is_terminal = sys.stderr.isatty()
    clear_line = "\r\x1b[K" if is_terminal else ""
    if isinstance(message, Notice):
        labels = {Severity.NOTE: "", Severity.FAILURE: "error: "}
        label = labels.get(message.severity, "warning: ")
        print(clear_line + label + printable(message.text), file=sys.stderr, flush=True)
    elif is_terminal:
        print(clear_line + str(message), end="", file=sys.stderr, flush=True)


def to_python(message: Any) -> None:
    """Where a Python caller hears: what a command would warn of is a `NightcastWarning`."""
    if isinstance(message, Notice) and message.severity > Severity.NOTE:
        warnings.warn(shortened(message.text, 1000), NightcastWarning, stacklevel=_callers_level())
    else:
        to_terminal(message)


def _callers_level() -> int:
    """The `stacklevel` of the user's own line, seen from the function that calls this one."""
    ours = (str(Path(__file__).parent) + os.sep, logging.__file__, inspect.getfile(contextmanager))
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level += 1
    return level


_listeners: list[Callable[[Any], None]] = [to_python]
log.setLevel(logging.DEBUG)
log.addHandler(_Handler())
log.propagate = False  # or a program that has set up logging would hear everything twice
