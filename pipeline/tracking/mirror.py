"""What the stages tell W&B, as JSON messages. Paths in them are relative to the project."""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from pipeline.config.policies import Tracking
from pipeline.notices import Notice, distinct
from pipeline.project import Project
from pipeline.tracking.account import choose_mode
from pipeline.tracking.uploader import Message, delivering, queue_for

POSTPONE = "NIGHTCAST_POSTPONE_TRACKING"
"""Set on a cluster's worker: all runs are queued, for `replay` on the project's own machine."""
QUEUE = "NIGHTCAST_QUEUE_TRACKING"
"""Set by a process that will call `record_queued`: offline runs then wait for that."""


class Mirror:
    """One W&B run. No method raises or waits."""

    def __init__(self, project: Project, run_id: str | None, send: Callable[[Message], None]) -> None:
        self.project = project
        self.run_id = run_id
        self.send = send

    def start(self, dataset: str, job: str, name: str, config: dict[str, Any] | None = None) -> None:
        self.call("start", run_id=self.run_id, dataset=dataset, job=job, name=name, config=config or {})

    def epoch(self, record: dict[str, Any]) -> None:
        self.call("epoch", record=record)

    def failed(self, reason: str) -> None:
        self.call("failed", reason=reason)

    def skipped(self, reason: str) -> None:
        self.call("skipped", reason=reason)

    def trained(
        self, metrics: dict[str, Any], example: dict[str, Any] | None, bundle: Path, data: Path
    ) -> None:
        self.call("trained", metrics=metrics, example=example, bundle=bundle, data=data)

    def leaderboard(self, rows: list[dict[str, Any]]) -> None:
        self.call("leaderboard", rows=rows)

    def decision(self, horizon: int, event: dict[str, Any], aliased: dict[str, Path]) -> None:
        self.call("decision", horizon=horizon, event=event, aliased=aliased)

    def monitoring(self, horizons: list[dict[str, Any]], alerts: list[Notice]) -> None:
        self.call("monitoring", horizons=horizons, alerts=[alert.brief() for alert in distinct(alerts)])

    def accuracy(self, horizon: int, summary: dict[str, Any]) -> None:
        self.call("accuracy", horizon=horizon, summary=summary)

    def call(self, method: str, **arguments: Any) -> None:
        """Have `Recorder` run this method."""
        self.send(json.dumps([method, arguments], default=self._plain))

    def _plain(self, value: Any) -> Any:
        if isinstance(value, Path):
            return Path(os.path.relpath(value, self.project.root)).as_posix()
        return value.tolist() if hasattr(value, "tolist") else str(value)


@contextmanager
def mirror_for(
    project: Project, dataset: str, job: str, name: str, config: dict[str, Any] | None = None
) -> Iterator[Mirror]:
    """A run in the dataset's group. It ends as failed if the block raises."""
    settings = tracking_settings(project, dataset)
    run_id = uuid.uuid4().hex[:12]
    if POSTPONE in os.environ:
        is_queued = settings.mode != "disabled"
    else:
        is_queued = QUEUE in os.environ and choose_mode(project, settings) == "offline"
    outlet = nullcontext(queue_for(project, settings, run_id)) if is_queued else delivering(project, settings)
    with outlet as send:
        mirror = Mirror(project, run_id if send else None, send or (lambda message: None))
        mirror.start(dataset, job, name, config)
        try:
            yield mirror
        except BaseException as error:
            mirror.failed(str(error) or type(error).__name__)
            raise
        finally:
            mirror.call("finish")


def replay(project: Project, dataset: str, messages: list[Message]) -> None:
    """Record a postponed run, once the files that it names are in this project."""
    with delivering(project, tracking_settings(project, dataset)) as send:
        if send:
            for message in messages:
                send(message)


def tracking_settings(project: Project, dataset: str) -> Tracking:
    """A registry that was pulled into a fresh clone has no plan yet, and nothing to say where its runs go."""
    if not project.spec(dataset, "dataset").exists():
        return Tracking.model_validate({"mode": "disabled"})
    return Tracking.model_validate(project.planned_settings(dataset)["tracking"])
