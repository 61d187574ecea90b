"""The forecast from a dataset's last rows that passed validation."""

from pathlib import Path

from pipeline.config.dataset import Dataset
from pipeline.data.arranging import panel_of
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.forecasting.adjustments import adjusted
from pipeline.forecasting.model import Forecast, Model
from pipeline.project import Project
from pipeline.serving.agreed import stored_adjustments


def latest_inputs(project: Project, dataset: str) -> list[Path]:
    """The files that `latest_forecast` reads."""
    return [project.validated(dataset), project.adjustments(dataset)]


def latest_table(project: Project, dataset: str) -> Table:
    if not project.validated(dataset).exists():
        raise UserError(
            f"{dataset} has no validated data here. Use `nightcast run` or `dvc pull`, or give the rows: "
            "with --input, or as `history` over HTTP."
        )
    return Table.load(project.validated(dataset))


def latest_forecast(project: Project, dataset: str, bundle: Model) -> Forecast:
    return adjusted(bundle.forecast(latest_table(project, dataset)), stored_adjustments(project, dataset))


def latest_panel(project: Project, dataset: str, horizon: int) -> tuple[Panel, Roles]:
    """Those rows under the settings of the latest run, with no need of a model."""
    settings, table = (
        Dataset.model_validate(project.planned_settings(dataset)),
        latest_table(project, dataset),
    )
    roles = Roles.of(table, settings, f"datasets.{dataset}.", settings.separate)
    return panel_of(table, roles, horizon), roles
