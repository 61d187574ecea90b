"""The report over HTTP, and the series that its file has no room for."""

from pathlib import Path
from typing import Any

import numpy as np
from starlette.exceptions import HTTPException

from pipeline.forecasting.explained import series_parts
from pipeline.forecasting.model import Forecast
from pipeline.monitoring.track_record import TrackRecord
from pipeline.project import Project
from pipeline.serving.http.live import COMPUTING, LiveModel, NotServed
from pipeline.serving.series_views import SeriesViews


def report_file(project: Project) -> Path:
    if not project.report.is_file():
        raise HTTPException(
            409, "There is no report here. Use `nightcast run` or `dvc pull`. The API is at /docs."
        )
    return project.report


class SeriesOnRequest:
    """Keeps each model's views for as long as its forecast stands."""

    def __init__(self) -> None:
        self._views: dict[LiveModel, tuple[Forecast, SeriesViews]] = {}

    def answer(self, model: LiveModel, name: str) -> dict[str, Any]:
        state = model.current()
        if state.bundle is None or (forecast := state.forecast) is None:
            raise HTTPException(409, state.fault)
        joint = forecast.joint
        with COMPUTING:
            if model not in self._views or self._views[model][0] is not forecast:
                record = TrackRecord(model.store, joint.panel, joint.roles)
                self._views[model] = forecast, SeriesViews(model.project, record, forecast.rows)
            views, parts = self._views[model][1], None
            if name not in views.names:
                raise NotServed(f"{model.store} has no forecast of {name[:100]!r}.")
            position = views.names.get_loc(name)
            if joint.panel.known or joint.panel.holidays:
                own = np.flatnonzero(joint.variables == views.variables[position])
                parts = {key: part[0] for key, part in series_parts(state.bundle, forecast, own).items()}
            view = views.view(position, parts)
        return {"view": view, "clock": views.clock(view["clock"])}
