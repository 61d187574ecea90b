"""What the stages tell W&B, as JSON messages. Paths in them are relative to the project."""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.config.policies import Tracking
from pipeline.notices import Notice, distinct
from pipeline.project import Project
from pipeline.tracking.account import Destination, destination
from pipeline.tracking.uploader import Message, delivering, queue_for

if TYPE_CHECKING:
    import pandas as pd

POSTPONE = "NIGHTCAST_POSTPONE_TRACKING"
"""Set on a cluster's worker: all runs are queued, for `replay` on the project's own machine."""
QUEUE = "NIGHTCAST_QUEUE_TRACKING"
"""Set by a process that will call `record_queued`: offline runs then wait for that."""
SERIES_SHOWN = 10
"""How many series a table of forecasts has."""


class Mirror:
    """One W&B run. No method raises or waits."""

    def __init__(self, project: Project, run_id: str | None, send: Callable[[Message], None]) -> None:
        self.project = project
        self.run_id = run_id
        self.send = send

    def start(
        self,
        dataset: str,
        job: str,
        name: str,
        config: dict[str, Any] | None = None,
        group: str | None = None,
    ) -> None:
        """The recorder adds the dataset and the data's date to `name`, and their provenance to `config`."""
        self.call(
            "start", run_id=self.run_id, dataset=dataset, job=job, name=name, config=config or {}, group=group
        )

    def epoch(self, record: dict[str, Any]) -> None:
        self.call("epoch", record=record)

    def failed(self, reason: str) -> None:
        self.call("failed", reason=reason)

    def skipped(self, reason: str) -> None:
        self.call("skipped", reason=reason)

    def summary(self, figures: dict[str, Any]) -> None:
        self.call("summary", figures=figures)

    def trained(self, metrics: dict[str, Any], bundle: Path) -> None:
        self.call("trained", metrics=metrics, bundle=bundle)

    def forecasts(self, key: str, rows: "pd.DataFrame") -> None:
        """Of a backtest's rows: for each of the first series, the latest of its fullest windows."""
        rows = rows[rows["forecast"].notna()]
        rows = rows[rows["unique_id"].isin(rows["unique_id"].unique()[:SERIES_SHOWN])]
        if rows.empty:
            return
        windows = rows.groupby(["unique_id", "cutoff"], observed=True).size().reset_index(name="cells")
        chosen = windows.sort_values(["cells", "cutoff"]).drop_duplicates("unique_id", keep="last")
        shown = rows.merge(chosen).drop(columns=["cells", "scale", "baseline"])
        self.call("forecasts", key=key, rows=shown.to_dict("records"))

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
    with mirrors_for(project, dataset) as start_run, start_run(job, name, config) as mirror:
        yield mirror


@contextmanager
def mirrors_for(project: Project, dataset: str) -> Iterator[Callable[..., AbstractContextManager[Mirror]]]:
    """Yield a function that starts a run. Its runs follow each other, and share one client."""
    settings = tracking_settings(project, dataset)
    if POSTPONE in os.environ and settings.mode != "disabled":
        where = Destination("offline")
    else:
        where = destination(project, settings)
    is_queued = where.mode == "offline" and (POSTPONE in os.environ or QUEUE in os.environ)

    @contextmanager
    def start_run(
        job: str, name: str, config: dict[str, Any] | None = None, group: str | None = None
    ) -> Iterator[Mirror]:
        run_id = uuid.uuid4().hex[:12]
        send = queue_for(project, settings, run_id, where.reason) if is_queued else to_client
        mirror = Mirror(project, run_id if send else None, send or (lambda message: None))
        mirror.start(dataset, job, name, config, group)
        try:
            yield mirror
        except BaseException as error:
            mirror.failed(str(error) or type(error).__name__)
            raise
        finally:
            mirror.call("finish")

    with nullcontext() if is_queued else delivering(project, settings, where) as to_client:
        yield start_run


def replay(project: Project, dataset: str, messages: list[Message]) -> None:
    """Record a postponed run, once the files that it names are in this project."""
    settings = tracking_settings(project, dataset)
    with delivering(project, settings, destination(project, settings)) as send:
        if send:
            for message in messages:
                send(message)


def tracking_settings(project: Project, dataset: str) -> Tracking:
    """A registry that was pulled into a fresh clone has no plan yet, and nothing to say where its runs go."""
    if not project.spec(dataset, "dataset").exists():
        return Tracking.model_validate({"mode": "disabled"})
    return Tracking.model_validate(project.planned_settings(dataset)["tracking"])
