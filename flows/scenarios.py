"""A forecast under other known values, which takes the place of nothing that the pipeline wrote."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.config.params import load_params
from pipeline.errors import UserError
from pipeline.project import Project
from pipeline.registry.store import ModelVersions


def scenario_dataset(project: Project, datasets: Sequence[str], future: str) -> str:
    """The dataset that the file is for, found before any stage runs."""
    names = list(datasets or load_params(project.params).datasets)
    if len(names) != 1:
        raise UserError("`future` holds the known values of one dataset. Name that one in `datasets`.")
    if "://" not in future and not (project.root / future).exists():
        raise UserError(f"there is no file {future} in {project.root}.")
    return names[0]


def forecast_scenario(project: Project, dataset: str, future: str) -> list[str]:
    """Write each horizon's forecast, and give the files."""
    from pipeline.io.forecast_files import write_forecast
    from pipeline.serving.on_demand import forecast_now

    source, files = future if "://" in future else str(project.root / future), []
    for horizon in project.planned_settings(dataset)["horizons"]:
        forecast = forecast_now(
            project, ModelVersions(project.registry, dataset, horizon), None, future=source
        )
        files.append(f"out/scenarios/{dataset}/{Path(future.partition('?')[0]).stem}-h{horizon}.csv")
        write_forecast(forecast, project.root / files[-1])
    return files
