"""Forecasting from the rows of a request."""

import json
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from starlette.exceptions import HTTPException

from pipeline.config.dataset import Dataset
from pipeline.config.params import Params, load_params
from pipeline.config.source import ReadOptions
from pipeline.data.panel import Panel
from pipeline.errors import NightcastError, UserError
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.forecast import Forecast
from pipeline.io.reading import read_frame
from pipeline.project import Project
from pipeline.serving.http.live import explained, stamp
from pipeline.serving.http.messages import EXPECTED_BODY, Question, Rows, frame_of
from pipeline.serving.on_demand import Reader, as_source, forecast_from, read_for, with_readers_warnings
from pipeline.serving.production import latest_rows, stored_adjustments

MAX_FORECAST_ROWS = 1_000_000
MAX_NEW_SERIES = 1_000


def read_question(body: bytes, content_type: str) -> Question:
    """The checked rows of a request."""
    # A web page may POST other types to any address without the browser asking the service first.
    if not body or not re.match(r"(?i)\s*application/([\w.-]+\+)?json\s*(;|$)", content_type):
        raise UserError(EXPECTED_BODY)
    try:
        content = json.loads(body)
    except json.JSONDecodeError as error:
        raise UserError(f"The body is not JSON: {error.msg}, at character {error.pos}.") from None
    except (ValueError, RecursionError):
        detail = "The body cannot be decoded: it is not UTF-8, nests too deeply, or has an endless number."
        raise HTTPException(400, detail) from None
    return Question.from_json(content)


def forecast_for(question: Question, project: Project, dataset: str, bundle: Bundle) -> Forecast:
    """The service opens no source: the dataset's own `future` reaches it with the validated rows."""
    if question.history is None and question.future is None:
        raise UserError(
            "Send `history`, `future` or both. GET gives the forecast from the dataset's own rows."
        )
    settings = _settings(project, dataset)
    adjustments = stored_adjustments(project, dataset)
    future = None
    if question.future:
        future = _reader(question.future, "future", settings.future if settings else None)
    if question.history is None:
        source = _validated(project, dataset)
        return forecast_from(bundle, source, _with_few_launches(future, source)).adjusted(adjustments)
    source = read_for(bundle, _reader(question.history, "history", settings.source if settings else None))
    if len(source.names) * bundle.horizon > MAX_FORECAST_ROWS:
        raise UserError(
            f"The forecast would pass the limit of {MAX_FORECAST_ROWS:,} rows. Send fewer series."
        )
    # With no dates, the validated rows could not be matched to these.
    has_plan = settings and settings.future and source.clock.is_dated and project.validated(dataset).exists()
    plan = (lambda *_, **__: _validated(project, dataset)) if has_plan else None
    forecast = with_readers_warnings(
        forecast_from(bundle, source, _with_few_launches(future, source), plan), source
    )
    return forecast.adjusted(adjustments, on_callers_rows=True)


def _with_few_launches(future: Reader | None, source: Panel) -> Reader | None:
    """A series with no history costs far more than any other, so a request may have only so many."""
    if future is None:
        return None

    def read(*columns: Any, **options: Any) -> Panel:
        plan = future(*columns, **options)
        if (new := len(set(plan.ids) - set(source.ids))) > MAX_NEW_SERIES:
            raise UserError(
                f"`future` has {new:,} series with no history, and the limit for a request is {MAX_NEW_SERIES:,}."
            )
        return plan

    return read


def _reader(rows: Rows, what: str, source: ReadOptions | None) -> Reader:
    return as_source(source or ReadOptions(), partial(read_frame, frame_of(rows, what)))


def _validated(project: Project, dataset: str) -> Panel:
    try:
        return latest_rows(project, dataset)
    except Exception as error:  # however it is damaged, the request is not at fault
        raise HTTPException(409, explained(error, project)) from None


def _settings(project: Project, dataset: str) -> Dataset | None:
    try:
        return _params(project.params, stamp(project.params)).datasets.get(dataset)
    except (NightcastError, OSError) as error:
        detail = f"The service cannot tell how to read these rows: {explained(error, project)}"
        raise HTTPException(409, detail) from None


@lru_cache(maxsize=1)
def _params(file: Path, state: object) -> Params:
    return load_params(file)
