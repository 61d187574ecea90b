"""The forecast from a dataset's last rows that passed validation."""

from pathlib import Path

from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.forecasting.model import Forecast, Model
from pipeline.project import Project


def latest_inputs(project: Project, dataset: str) -> list[Path]:
    """The files that `latest_forecast` reads."""
    return [project.validated(dataset)]


def latest_table(project: Project, dataset: str) -> Table:
    if not project.validated(dataset).exists():
        raise UserError(
            f"{dataset} has no validated data here. Use `nightcast run` or `dvc pull`, or give the rows: "
            "with --input, or as `history` over HTTP."
        )
    return Table.load(project.validated(dataset))


def latest_forecast(project: Project, dataset: str, bundle: Model) -> Forecast:
    return bundle.forecast(latest_table(project, dataset))
