"""Running one stage, the same way for DVC's command and for the runner's workers, and the lines in which a stage
speaks to the runner."""

import json
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Notice, has_runner, sent_to, tell, to_terminal
from pipeline.privacy import turn_off_usage_reports
from pipeline.progress import Step
from pipeline.project import Project

STAGES = ("plan", "ingest", "validate", "prepare", "train", "evaluate", "promote", "forecast", "report")
ACCEPT_DATA = "NIGHTCAST_ACCEPT_DATA"
"""With this variable set, `validate` takes the rows without the nightly check."""
INTERRUPTED = 130
_PREFIX = "@nightcast "


def perform(stage: str, *names: str) -> int:
    """Run a stage in the current folder, and give its exit code. `names` are its dataset and its model."""
    turn_off_usage_reports()
    project = Project(Path.cwd())
    with sent_to(to_runner if has_runner() else to_terminal):
        try:
            import_module(f"pipeline.stages.{stage}").run(project, *names)
        except (NightcastError, OSError) as error:
            if names and not has_runner():  # the runner records failures itself, since it sees crashes too
                RunRecord(project, names[0]).add_failure(stage, str(error), *names[1:])
            return tell_failure(error)
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0


def tell_failure(error: Exception) -> int:
    """Tell why a job fails, and give its exit code."""
    tell(Notice.alert("failed", str(error)))
    return getattr(error, "exit_code", 1)


def to_runner(message: Notice | Step) -> None:
    if isinstance(message, Notice):
        print(runner_line("notice", message.to_json()), flush=True)
    else:
        print(runner_line("step", asdict(message)), flush=True)


def runner_line(topic: str, content: Any) -> str:
    """A line of output, since that also passes through a shell and from a worker on another machine."""
    return _PREFIX + json.dumps([topic, content])


def read_line(line: str) -> tuple[str, Any]:
    """The topic and the content. Any other line, or one that a kill cut short, has the topic `output`."""
    if line.startswith(_PREFIX):
        with suppress(ValueError):
            topic, content = json.loads(line.removeprefix(_PREFIX))
            return topic, content
    return "output", line
