"""One dataset's files as the report reads them: each once, and none assumed to be there or of one age."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from pipeline.config.dataset import Dataset
from pipeline.data.arranging import with_roles
from pipeline.data.extent import without_plan
from pipeline.data.panel import Panel
from pipeline.data.panel_files import rows_fingerprint
from pipeline.data.roles import Roles
from pipeline.files import read_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.io.forecast_files import read_forecast
from pipeline.migrations.tables import load_panel
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.report import results
from pipeline.report.results import Row

T = TypeVar("T")
OTHER_COLUMNS = "The last forecast was made from data with other columns than the data has now."


class Absent(Exception):
    """There is nothing to show here, for the ordinary reason that the message gives."""


def if_readable(read: Callable[[], T]) -> T | None:
    """For a detail that a section can do without. The section that needs the same file reports its fault."""
    try:
        return read()
    except Exception:
        return None


@dataclass(frozen=True)
class Entrant:
    """A row of the leaderboard, with the files that it was made from."""

    row: Row
    folder: Path
    errors: dict[str, Any]
    """Its scores on the leaderboard's windows."""

    @property
    def model(self) -> str:
        return self.row["model"]

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return read_json(self.folder / "bundle" / MANIFEST)

    @cached_property
    def scores(self) -> dict[str, Any]:
        return read_json(self.folder / "scores.json") | self.errors

    @property
    def spec(self) -> dict[str, Any]:
        return self.manifest["members"][0]["spec"]

    @property
    def architecture(self) -> str | None:
        """None for the ensemble."""
        return None if "members" in self.row else self.spec["architecture"]

    def is_intact(self) -> bool:
        """Whether its files can be read, and are still those that the leaderboard scored."""
        return bool(if_readable(lambda: self.scores and self.manifest["id"] == self.row["bundle"]))

    def by_variable(self, measure: str) -> pd.Series:
        """A test error of each variable that was scored."""
        return pd.Series(self.scores["by_variable"][measure], self.scores["names"], float).dropna()


class Outputs:
    """What the stages have left for one dataset."""

    def __init__(self, project: Project, name: str) -> None:
        self.project = project
        self.name = name
        self._entrants: dict[int, list[Entrant]] = {}
        self._forecasts: dict[int, pd.DataFrame] = {}

    @cached_property
    def settings(self) -> dict[str, Any]:
        return self.project.planned_settings(self.name)

    @property
    def horizons(self) -> list[int]:
        return if_readable(lambda: self.settings["horizons"]) or []

    @property
    def has_results(self) -> bool:
        return self.project.evaluation(self.name).exists() or (self.project.registry / self.name).exists()

    @property
    def source_file(self) -> Path | None:
        """The validated data; or, if none has ever passed, the data as it was read."""
        files = (self.project.validated(self.name), self.project.ingested(self.name))
        return next((file for file in files if file.exists()), None)

    @cached_property
    def source(self) -> Panel:
        """The panel as read."""
        if self.source_file is None:
            raise Absent("The data is not here. The next run reads it.")
        return load_panel(self.source_file)

    @cached_property
    def history(self) -> Panel:
        """The source without the rows that only hold a plan: their targets are to come, not missing."""
        return without_plan(self.source, self.inputs)

    @cached_property
    def inputs(self) -> list[str]:
        return if_readable(lambda: Dataset.model_validate(self.settings).inputs) or []

    @cached_property
    def roles(self) -> Roles:
        settings = Dataset.model_validate(self.settings)
        return Roles.of(self.source, settings, separate=settings.separate)

    @cached_property
    def panel(self) -> Panel:
        return with_roles(self.source, self.roles, max(self.horizons, default=1))

    def forecast(self, horizon: int) -> pd.DataFrame:
        """The rows that were published, with their ids as text."""
        if horizon not in self._forecasts:
            file = self.project.forecast_file(self.name, horizon)
            if not file.exists():
                raise Absent("No forecast has been issued.")
            rows = read_forecast(file, self.panel.by_unique_id())
            if self.source.clock.is_dated == pd.api.types.is_integer_dtype(rows["ds"]):
                raise Absent(OTHER_COLUMNS)
            if self.source.clock.is_dated:
                zone = self.source.timelines[0].tz
                rows["ds"] = pd.to_datetime(rows["ds"], utc=True, format="ISO8601").dt.tz_convert(zone)
            self._forecasts[horizon] = rows
        return self._forecasts[horizon]

    def explanation(self, horizon: int) -> pd.DataFrame:
        """What each input adds to each step of the forecast."""
        file = self.project.explanation(self.name, horizon)
        if file.exists():
            return pd.read_parquet(file)
        if self.panel.known or self.panel.holidays:
            raise Absent("The forecast has not been explained yet. The next run does that.")
        raise Absent("The dataset has no inputs over the horizon. Name them under known, holidays or events.")

    @cached_property
    def fingerprint(self) -> str:
        return rows_fingerprint(self.history)

    @cached_property
    def refusal(self) -> dict[str, Any] | None:
        """The result of the latest validation, if that stopped the dataset."""
        file = self.project.refusal(self.name)
        return read_json(file) if file.exists() else None

    @cached_property
    def monitoring(self) -> dict[str, Any]:
        file = self.project.monitoring(self.name)
        return read_json(file) if file.exists() else {"horizons": [], "alerts": []}

    def status(self, horizon: int) -> dict[str, Any] | None:
        """What monitoring found at this horizon."""
        return next((status for status in self.monitoring["horizons"] if status["horizon"] == horizon), None)

    def store(self, horizon: int) -> ModelVersions:
        return ModelVersions(self.project.registry, self.name, horizon)

    def champion(self, horizon: int) -> dict[str, Any] | None:
        """The registry's entry for the version in production."""
        return self.store(horizon).read().aliased(PRODUCTION)

    def rows(self, horizon: int) -> list[Row]:
        rows = [row for row in results.leaderboard(self.project, self.name) if row["horizon"] == horizon]
        if not rows:
            raise Absent("No model has been evaluated at this horizon.")
        return rows

    def entrants(self, horizon: int) -> list[Entrant]:
        """The models whose files match their rows: the challenger, then the rest by validation error."""
        if horizon not in self._entrants:
            rows = sorted(self.rows(horizon), key=lambda row: not row["selected"])
            file = self.project.evaluation(self.name) / f"h{horizon}" / "errors.json"
            errors = if_readable(lambda: read_json(file)) or {}
            trained = (
                Entrant(row, self.project.root / row["path"], errors.get(row["model"], {}))
                for row in rows
                if "path" in row
            )
            self._entrants[horizon] = [entrant for entrant in trained if entrant.is_intact()]
        return self._entrants[horizon]

    def serving(self, horizon: int) -> Entrant | None:
        """The entrant that is the very model in production, if the leaderboard has it."""
        champion = if_readable(lambda: self.champion(horizon)) or {}
        entrants = if_readable(lambda: self.entrants(horizon)) or []
        return next((entrant for entrant in entrants if entrant.manifest["id"] == champion.get("id")), None)

    def explain(self, fault: object) -> str:
        """A fault as text, with its paths relative to the project."""
        return str(fault).replace(str(self.project.root / "_")[:-1], "")
