"""The record of a dataset's latest run. The summary, `doctor`, the report, the flows and `/health` all ask it.

It has three parts. What failed is in a file that each run starts anew. What a stage found is in that stage's
outputs, so that it still holds when DVC skips the stage or restores them. What can change between runs, such as a
hold, is looked up when asked for. Nothing here is slow to import, and no damaged file stops it.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pipeline.errors import NightcastError
from pipeline.files import read_json, remove, write_json
from pipeline.monitoring.freshness import stale_alerts
from pipeline.monitoring.reminders import hold_alerts
from pipeline.notices import ALERTS, Notice, distinct
from pipeline.project import Project
from pipeline.registry.store import all_versions

_UNREADABLE = (NightcastError, OSError, KeyError, TypeError)
# The runner's threads note failures side by side.
_WRITING = threading.Lock()


@dataclass
class _Stored:
    events_at_start: dict[str, int] = field(default_factory=dict)
    """By horizon, how many events the registry had when the run began."""
    restored_horizons: list[int] = field(default_factory=list)
    """Those whose index was damaged then."""
    failed_stages: dict[str, str] = field(default_factory=dict)
    """Reasons by stage. The first is the cause of any later one."""
    failed_models: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RunRecord:
    project: Project
    dataset: str

    def begin(self, stages: Collection[str] = ()) -> None:
        """Forget the last run's failures, and note the registry's state, to tell later what this run did.

        A run of only some `stages` leaves what is known of the others, so that an hourly forecast hides neither the
        night's decision nor its failed training. An index that is damaged is mended from its copy here, before
        anything else needs it.
        """
        remove(self.project.refusal(self.dataset))
        stored = _Stored()
        for store in all_versions(self.project.registry, self.dataset):
            with suppress(NightcastError):  # the stage that needs the index will say what is wrong
                was_damaged = store.index_is_damaged()
                stored.events_at_start[str(store.horizon)] = store.read().recorded()
                if was_damaged:
                    stored.restored_horizons.append(store.horizon)
                if was_damaged or not store.index_copy.exists():
                    with store.changing():
                        pass
        if stages and self.exists():
            earlier = self._read()
            failed = earlier.failed_stages
            stored.failed_stages = {stage: failed[stage] for stage in failed if stage not in stages}
            if "train" not in stages:
                stored.failed_models = earlier.failed_models
            if "promote" not in stages:
                stored.events_at_start = earlier.events_at_start
        write_json(self._file, asdict(stored))

    def add_failure(self, stage: str, reason: str, model: str | None = None) -> None:
        with self._failures_of_kind(model) as reasons:
            reasons[model or stage] = reason

    def drop_failure(self, stage: str, model: str | None = None) -> None:
        """For a stage that was tried again, and passed."""
        with self._failures_of_kind(model) as reasons:
            reasons.pop(model or stage, None)

    def exists(self) -> bool:
        return self._file.exists()

    def events_at_start(self, horizon: int) -> int:
        """How many events the registry had when the run began."""
        return self._read().events_at_start.get(str(horizon), 0)

    def rows_were_turned_away(self) -> bool:
        """Whether tonight's rows could not be read or were refused, so that the last good ones stand."""
        return self._was_refused() or bool({"ingest", "validate"} & set(self._read().failed_stages))

    def why_training_failed(self, model: str) -> str | None:
        return self._read().failed_models.get(model)

    def stage_failure(self) -> Notice | None:
        """The failure that stopped the dataset."""
        for stage, reason in self._read().failed_stages.items():
            if self._was_refused():
                return Notice.alert("refused", reason.removeprefix(f"{self.dataset}: "))
            return Notice.alert("failed", f"The {stage} stage failed: {reason}")
        return None

    def failures(self) -> list[Notice]:
        """The stage that stopped the dataset, and each model whose training failed."""
        stopped = self.stage_failure()
        failures = [stopped] if stopped else []
        for model, reason in sorted(self._read().failed_models.items()):
            failures.append(Notice.alert("failed", f"Training {model} failed: {reason}"))
        return failures

    def alerts(self, with_staleness: bool = True) -> list[Notice]:
        """The worst first. Staleness depends on the time of asking, so a stored page leaves it out."""
        project = self.project
        alerts = self.failures() + _unfinished_alerts(project) + _alerts_in(project.monitoring(self.dataset))
        if any(alert.kind == "output" for alert in alerts):  # the stage's failure says the same
            alerts = [alert for alert in alerts if not alert.text.startswith("The forecast stage failed")]
        with suppress(*_UNREADABLE):
            alerts += hold_alerts(project.registry, self.dataset)
        with suppress(*_UNREADABLE):
            alerts += self._index_alerts()
        if not self.rows_were_turned_away():  # or else the stored result is of an earlier delivery
            alerts += _alerts_in(project.validation_result(self.dataset))
        if with_staleness:
            with suppress(*_UNREADABLE):
                stale_after = project.planned_settings(self.dataset)["monitoring"]["stale_after"]
                alerts += stale_alerts(project.registry / self.dataset, stale_after)
        places = {kind: place for place, kind in enumerate(ALERTS)}
        return sorted(distinct(alerts), key=lambda alert: places.get(alert.kind, len(places)))

    def _index_alerts(self) -> Iterator[Notice]:
        for store in all_versions(self.project.registry, self.dataset):
            place = (store.folder / "index.json").relative_to(self.project.root).as_posix()
            if store.index_is_damaged():
                if store.index_copy.exists():
                    remedy = "Its copy is used, and the next run restores it."
                else:
                    remedy = "Restore it from a backup, or with `nightcast registry pull`."
                yield Notice.alert("damaged", f"{place} is damaged. {remedy}")
            elif store.horizon in self._read().restored_horizons:
                text = f"{place} was damaged, and has been restored from its copy. Check the disk."
                yield Notice.alert("changed", text)

    @property
    def _file(self) -> Path:
        return self.project.run_record(self.dataset)

    def _was_refused(self) -> bool:
        return self.project.refusal(self.dataset).exists()

    def _read(self) -> _Stored:
        with suppress(*_UNREADABLE):
            return _Stored(**read_json(self._file))
        return _Stored()

    @contextmanager
    def _failures_of_kind(self, model: str | None) -> Iterator[dict[str, str]]:
        """The reasons of the models, or else of the stages, to change in place."""
        with _WRITING:
            stored = self._read()
            yield stored.failed_models if model else stored.failed_stages
            with suppress(OSError):  # the disk may be the cause
                write_json(self._file, asdict(stored))


def mark_unfinished(project: Project, reason: str = "") -> None:
    """A run keeps this mark until it ends. With the mark there and the run's lock free, it never did."""
    with suppress(OSError):  # a full disk is for the stages to report
        project.unfinished_run.write_text(reason, encoding="utf-8")


def _unfinished_alerts(project: Project) -> list[Notice]:
    if not project.unfinished_run.exists():
        return []
    from filelock import FileLock

    with suppress(OSError), FileLock(project.run_lock, timeout=0):  # a Timeout is an OSError too
        reason = project.unfinished_run.read_text(encoding="utf-8", errors="replace")
        cause = reason.rstrip(".") or "It was interrupted or killed"
        return [Notice.alert("unfinished", f"The latest run did not finish. {cause}. Run it again.")]
    return []


def _alerts_in(output: Path) -> list[Notice]:
    with suppress(*_UNREADABLE):
        return [Notice.from_json(alert) for alert in read_json(output)["alerts"]]
    return []
