# BRIDGE: the whole file. Use pipeline.notices.tell and has_runner, and pipeline.progress.Progress.
import json
from typing import Any

from pipeline.notices import RUNNER_VARIABLE, Notice, Severity, tell
from pipeline.notices import has_runner as has_runner
from pipeline.progress import Progress as Progress
from pipeline.progress import Step

VARIABLE = RUNNER_VARIABLE
_PREFIX = "@nightcast "
Event = dict[str, Any]


def line(kind: str, **fields: Any) -> str:
    return _PREFIX + json.dumps({"kind": kind, **fields})


def to_runner(message: Notice | Step) -> None:
    if isinstance(message, Step):
        fields = {"text": message.title, "done": message.done, "total": message.total}
        print(line("progress", **fields, left=message.seconds_left), flush=True)
    else:
        kind = "warning" if message.severity else "epoch" if message.kind == "epoch" else "note"
        print(line(kind, text=message.text), flush=True)


def emit(kind: str, **fields: Any) -> None:
    if kind in ("note", "epoch", "warning"):
        tell(Notice(kind, Severity.WARNING if kind == "warning" else Severity.NOTE, fields["text"]))
    elif has_runner():
        print(line(kind, **fields), flush=True)
    else:
        tell(Notice("failed", Severity.FAILURE, fields["text"]))


def parse(text: str) -> Event | None:
    try:
        return json.loads(text.removeprefix(_PREFIX)) if text.startswith(_PREFIX) else None
    except ValueError:
        return None
