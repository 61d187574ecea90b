"""The routes of the report: its page, its Data Docs, and what the open page asks for."""

import json
from email.utils import formatdate
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import HTMLResponse

from pipeline.forecasting.explanation import affordable, with_events_named
from pipeline.forecasting.forecast import Forecast
from pipeline.monitoring.track_record import TrackRecord
from pipeline.serving.http.guard import DATA_DOCS_PATH, REPORT_STATE_PATH, SERIES_PATH
from pipeline.serving.http.live import COMPUTING, LiveModel, LiveModels
from pipeline.serving.http.messages import NotServed
from pipeline.serving.series_views import Parts, SeriesViews

_NOT_KEPT = {"Cache-Control": "no-store"}


def report_routes(models: LiveModels) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    project = models.project
    on_request = _SeriesOnRequest()

    @router.get("/")
    def report() -> Response:
        if not project.report.is_file():
            raise HTTPException(
                409, "There is no report here. Use `nightcast run` or `dvc pull`. The API is at /docs."
            )
        return _page(project.report)

    @router.get(DATA_DOCS_PATH + "{dataset}/index.html")
    def data_docs(dataset: str) -> Response:
        if dataset not in project.planned_datasets() or not project.data_docs(dataset).is_file():
            raise NotServed(f"There are no Data Docs of {dataset[:100]!r} here. `nightcast run` writes them.")
        return _page(project.data_docs(dataset))

    @router.get(REPORT_STATE_PATH)
    def report_state() -> Response:
        """An open page asks this, to learn of a newer page, and of a version that it does not show."""
        state = {
            "written": str(project.report.stat().st_mtime_ns) if project.report.is_file() else None,
            "versions": [
                [model.store.dataset, model.store.horizon, model.current().version] for model in models.all()
            ],
        }
        return _as_json(state)

    @router.get(SERIES_PATH + "{dataset}")
    def series_for_report(dataset: str, unique_id: str, horizon: int | None = None) -> Response:
        return _as_json(on_request.answer(models.find(dataset, horizon), unique_id))

    return router


def _page(file: Path) -> Response:
    written = formatdate(file.stat().st_mtime, usegmt=True)
    return HTMLResponse(file.read_bytes(), headers=_NOT_KEPT | {"Last-Modified": written})


def _as_json(content: dict[str, Any]) -> Response:
    return Response(json.dumps(content, allow_nan=False), headers=_NOT_KEPT, media_type="application/json")


class _SeriesOnRequest:
    """The series that the report's file has no room for. A model's views are kept as long as its forecast stands."""

    def __init__(self) -> None:
        self._views: dict[LiveModel, tuple[Forecast, SeriesViews]] = {}

    def answer(self, model: LiveModel, name: str) -> dict[str, Any]:
        state = model.current()
        if (forecast := state.forecast) is None:
            raise HTTPException(409, state.fault)
        with COMPUTING:
            if model not in self._views or self._views[model][0] is not forecast:
                record = TrackRecord(model.store, forecast.panel, forecast.roles)
                self._views[model] = forecast, SeriesViews(model.project, record, forecast.rows)
            _, views = self._views[model]
            positions = np.flatnonzero(views.names == name)[:1].tolist()
            if not positions:
                raise NotServed(f"{model.store} has no series or total called {name[:100]!r}.")
            (view,) = views.views(positions, partial(_added_parts, forecast))
            return {"view": view, "clock": views.clock(view["clock"]) if "clock" in view else None}


def _added_parts(forecast: Forecast, variables: np.ndarray) -> Parts | None:
    """None for a sum of so many series that explaining it would hold up the service."""
    panel = forecast.panel
    if not (panel.known or panel.holidays) or len(variables) > affordable(forecast.bundle, panel):
        return None
    positions = np.flatnonzero(np.isin(forecast.variables, variables))
    parts = with_events_named(forecast.parts(positions), panel, forecast.variables[positions])
    return {name: part.sum(0) for name, part in parts.items()}
