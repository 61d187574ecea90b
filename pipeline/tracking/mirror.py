"""What the stages tell W&B."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pipeline.project import Project


class Mirror:
    """One W&B run. No method raises."""

    run_id: str | None = None

    def epoch(self, record: dict[str, Any]) -> None: ...

    def failed(self, reason: str) -> None: ...

    def trained(self, metrics: dict[str, Any], example: dict[str, Any], bundle: Path, data: Path) -> None: ...

    def leaderboard(self, rows: list[dict[str, Any]]) -> None: ...

    def decision(self, horizon: int, event: dict[str, Any], aliased: dict[str, Path]) -> None: ...

    def monitoring(self, horizons: list[dict[str, Any]], alerts: list[dict[str, str]]) -> None: ...


@contextmanager
def mirror_for(
    project: Project, dataset: str, job: str, name: str, config: dict[str, Any] | None = None
) -> Iterator[Mirror]:
    yield Mirror()
