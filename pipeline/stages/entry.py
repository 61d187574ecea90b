"""Running one stage, the same way for DVC's command and for the runner's workers."""

from importlib import import_module
from pathlib import Path

from pipeline import events
from pipeline.errors import NightcastError
from pipeline.monitoring.record import RunRecord
from pipeline.notices import sent_to, to_terminal
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project

STAGES = ("plan", "ingest", "validate", "prepare", "train", "evaluate", "promote", "forecast", "report")
ACCEPT_DATA = "NIGHTCAST_ACCEPT_DATA"
"""With this variable set, `validate` takes the rows without the nightly check."""


def perform(stage: str, *names: str) -> int:
    """Run a stage in the current folder, and give its exit code."""
    turn_off_usage_reports()
    project = Project(Path.cwd())
    try:
        with sent_to(events.to_runner if events.has_runner() else to_terminal):
            import_module(f"pipeline.stages.{stage}").run(project, *names)
    except (NightcastError, OSError) as error:
        code = getattr(error, "exit_code", 1)
        with sent_to(to_terminal):
            events.emit("error", text=str(error), code=code)
        if names and not events.has_runner():
            RunRecord(project, names[0]).add_failure(stage, str(error), *names[1:])
        return code
    except KeyboardInterrupt:
        return 130
    return 0
