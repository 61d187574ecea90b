"""The routes."""

import json
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from importlib import metadata
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect

from pipeline.config.exclusions import parse_since
from pipeline.config.sums import Sums
from pipeline.errors import NightcastError, UserError, suggestion
from pipeline.monitoring.anomalies import anomalies
from pipeline.monitoring.track_record import as_records
from pipeline.serving.http.guard import ASSETS, Access, Guard
from pipeline.serving.http.live import COMPUTING, LiveModel, LiveModels
from pipeline.serving.http.messages import (
    Anomaly,
    Answer,
    ForecastRow,
    Health,
    Model,
    NotServed,
    Question,
    Refusal,
)
from pipeline.serving.http.metrics import Metered, Metrics
from pipeline.serving.http.questions import forecast_for, read_question
from pipeline.serving.http.report_routes import report_routes
from pipeline.serving.production import latest_panel

Horizon = Annotated[int | None, Query(ge=1, le=10**9, description="By default the shortest.")]
Version = Annotated[
    str | None, Query(description="A version's number, or `staging`. By default the one in production.")
]
Ids = Annotated[list[str] | None, Query(description="Only this series or sum. Repeat it for several.")]
By = Annotated[
    str | None,
    Query(description="Add up the series that share these columns, with commas. Empty for the total."),
]
Every = Annotated[str | None, Query(description="Add up each week, month, quarter, year or number of steps.")]
Since = Annotated[str | None, Query(max_length=40, description="Only the values from this date on.")]
_CAUSES = {
    400: "The body cannot be decoded.",
    401: "The token is missing or wrong.",
    403: "With no token, the service answers only to a loopback name.",
    404: "There is no model for this dataset, horizon and version, or no forecast of this `unique_id`.",
    408: "The body came too slowly.",
    409: "No model or no data is ready to forecast with.",
    413: "The body is too large.",
    422: "The request cannot be used, for the cause in `detail`.",
    429: "Too many requests are in progress.",
}


def make_app(models: LiveModels, access: Access) -> FastAPI:
    app = FastAPIOffline(
        title="nightcast",
        version=metadata.version("nightcast"),
        summary="Forecasts from the production models of one project.",
        redoc_url=None,
        static_url=ASSETS,
        swagger_ui_parameters={"validatorUrl": None},  # it would send the schema's address to a public host
        generate_unique_id_function=lambda route: route.name,
    )
    metrics = Metrics()
    # Forecasts take turns. Those that wait hold no thread, which leaves the threads to GET.
    turn = CapacityLimiter(1)
    app.add_middleware(Guard, access=access)
    app.add_middleware(Metered, metrics=metrics)
    app.add_exception_handler(RequestValidationError, _refuse)
    app.add_exception_handler(NightcastError, _refuse)

    def refusing(*statuses: int) -> dict[str, Any]:
        """What the page says of a guarded route. `Guard` does the checking."""
        statuses = (*statuses, 401 if access.token else 403)
        return {
            "responses": {
                code: {"model": Refusal, "description": _CAUSES[code]} for code in sorted(statuses)
            },
            "dependencies": [Depends(HTTPBearer(auto_error=False))] if access.token else [],
        }

    def forecasting(*statuses: int) -> dict[str, Any]:
        route = refusing(*statuses)
        return route | {"dependencies": [*route["dependencies"], Depends(_refuse_unknown_parameters)]}

    @app.get("/forecast/{dataset}", response_model=list[ForecastRow], **forecasting(404, 409, 422, 429))
    def current_forecast(
        dataset: str,
        horizon: Horizon = None,
        unique_id: Ids = None,
        by: By = None,
        every: Every = None,
        version: Version = None,
    ) -> Response:
        """The production model's forecast past the dataset's last validated row."""
        sums = Sums.parse({"by": by, "every": every}, "")
        state = models.find(dataset, horizon).at_version(version)
        if state.answer is None or state.forecast is None:
            raise HTTPException(409, state.fault)
        if not (sums.adds_up or unique_id):
            return _sent(state.answer)
        with COMPUTING if sums.adds_up else nullcontext():
            return _sent(Answer.of(state.forecast.summed(sums), unique_id))

    @app.post(
        "/forecast/{dataset}",
        response_model=list[ForecastRow],
        # FastAPI would parse a declared body on the event loop, where a large one holds up every other request.
        openapi_extra={
            "requestBody": {
                "required": True,
                "content": {"application/json": {"schema": Question.model_json_schema()}},
            }
        },
        **forecasting(400, 404, 408, 409, 413, 422, 429),
    )
    async def forecast_from_rows(
        dataset: str,
        request: Request,
        horizon: Horizon = None,
        unique_id: Ids = None,
        by: By = None,
        every: Every = None,
        version: Version = None,
    ) -> Response:
        """The production model's forecast from these rows. Nothing is stored."""
        sums = Sums.parse({"by": by, "every": every}, "")
        try:
            body = await request.body()
        except ClientDisconnect:
            raise HTTPException(400, "The body was cut short.") from None

        def answer() -> Answer:
            question = read_question(body, request.headers.get("content-type", ""))
            model = models.find(dataset, horizon)
            state = model.at_version(version)
            if state.bundle is None or state.version is None:
                raise HTTPException(409, state.fault)
            forecast = forecast_for(question, models.project, dataset, model.copy_for_what_ifs(state.bundle))
            return Answer.of(replace(forecast, version=state.version).summed(sums), unique_id)

        return _sent(await to_thread.run_sync(answer, limiter=turn))

    @app.get("/anomalies/{dataset}", response_model=list[Anomaly], **refusing(404, 409, 422, 429))
    def listed_anomalies(dataset: str, request: Request, since: Since = None) -> Response:
        """The values that were far from what was expected, as `nightcast anomalies` lists them."""
        _require_known(request, ("since",))
        models.find(dataset, None)
        validated = models.project.validated(dataset)
        if not validated.exists():
            raise HTTPException(
                409, f"{dataset} has no validated data here. Use `nightcast run` or `dvc pull`."
            )
        return Response(
            anomalies_as_json(dataset, since, validated.stat().st_mtime_ns), media_type="application/json"
        )

    @lru_cache(maxsize=8)
    def anomalies_as_json(dataset: str, since: str | None, rows_written_at: int) -> str:
        first = parse_since(since, "since")
        return json.dumps(as_records(anomalies(*latest_panel(models.project, dataset, 1), first)))

    @app.get("/models", **refusing(429))
    def served_models() -> list[Model]:
        """What answers for each dataset and horizon."""
        return [_described(model) for model in models.all()]

    @app.get("/health")
    async def health() -> Health:
        """Answers at once, however busy the service is, and needs no token."""
        return Health(status="ok" if models.is_healthy() else "degraded")

    @app.get("/metrics", response_class=Response, **refusing())
    async def prometheus_metrics() -> Response:
        """Requests, their times and the versions served, in Prometheus' text format."""
        return Response(metrics.text(models.known.copy().values()), media_type=CONTENT_TYPE_LATEST)

    app.include_router(report_routes(models))
    return app


async def _refuse_unknown_parameters(request: Request) -> None:
    _require_known(request, ("horizon", "unique_id", "by", "every", "version"))


def _require_known(request: Request, known: tuple[str, ...]) -> None:
    """A misspelled filter would otherwise give every series, and pass for the one that was asked for."""
    if unknown := [name for name in request.query_params if name not in known]:
        raise UserError(f"{unknown[0][:100]!r} is not a parameter. {suggestion(unknown[0][:100], known)}")


def _sent(answer: Answer) -> Response:
    return Response(answer.body, headers=answer.headers, media_type="application/json")


def _described(model: LiveModel) -> Model:
    state = model.current()
    bundle = state.bundle
    return Model(
        dataset=model.store.dataset,
        horizon=model.store.horizon,
        version=state.version,
        production=state.production,
        model=bundle.model if bundle else None,
        frequency=bundle.data.frequency if bundle else None,
        fault=state.fault,
        alerts=model.look_at_run(),
    )


async def _refuse(request: Request, error: Exception) -> Response:
    detail = _invalid(error.errors()[0]) if isinstance(error, RequestValidationError) else str(error)
    status = 404 if isinstance(error, NotServed) else 422
    # In ASCII, since the cause may quote text that UTF-8 cannot hold.
    return Response(json.dumps({"detail": detail[:2000]}), status, media_type="application/json")


def _invalid(problem: dict[str, Any]) -> str:
    """One sentence on a parameter of the address."""
    return f"{problem['loc'][-1]}: {problem['msg']}."
