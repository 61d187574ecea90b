"""The record of a dataset's latest run."""

from dataclasses import dataclass

from pipeline.monitoring import status  # BRIDGE
from pipeline.notices import Notice
from pipeline.project import Project


@dataclass(frozen=True)
class RunRecord:
    project: Project
    dataset: str

    def begin(self) -> None:
        status.note_start(self.project, self.dataset)

    def add_failure(self, stage: str, reason: str, model: str | None = None) -> None:
        status.note_fault(self.project, stage, reason, self.dataset, model)

    def alerts(self, with_staleness: bool = True) -> list[Notice]:
        return [Notice.from_json(one) for one in status.alerts_of(self.project, self.dataset, with_staleness)]

    def failures(self) -> list[Notice]:
        return [Notice.from_json(one) for one in status.failures_of(self.project, self.dataset)]

    def stage_failure(self) -> Notice | None:
        return self.failures()[0] if self.project.fault(self.dataset).exists() else None

    def why_training_failed(self, model: str) -> str | None:
        return status._text_of(self.project.fault(f"{self.dataset}.{model}")) or None

    def rows_were_turned_away(self) -> bool:
        return status.rows_were_turned_away(self.project, self.dataset)

    def events_at_start(self, horizon: int) -> int:
        return status.state_at_start(self.project, self.dataset, horizon)["events"]
