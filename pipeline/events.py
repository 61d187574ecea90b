# BRIDGE: the whole file. Use pipeline.notices.tell and has_runner, and pipeline.progress.Progress.
from pipeline.notices import Notice, Severity, tell
from pipeline.notices import has_runner as has_runner
from pipeline.progress import Progress as Progress


def emit(kind: str, text: str) -> None:
    tell(Notice(kind, Severity.WARNING if kind == "warning" else Severity.NOTE, text))
