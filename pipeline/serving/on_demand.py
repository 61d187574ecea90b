"""A forecast on request, outside the pipeline: from a caller's own rows, or under another plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import catalog
from pipeline.config.addresses import is_database_url, redacted, variable_in
from pipeline.config.exclusions import exclusion_columns
from pipeline.config.params import load_params
from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel import Panel, ticks_of
from pipeline.errors import UserError
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.forecast import Forecast
from pipeline.io.reading import read_future, read_source
from pipeline.io.reading.finding.published import options_for
from pipeline.notices import Notice, Severity
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.serving.production import issue, latest_rows, production_bundle, stored_adjustments

Reader = Callable[..., Panel]
"""`read_frame` or `read_source`, with the arguments before `inputs` given."""

_WHERE_THEY_FIT = ("time", "id", "columns", "kind", "resample", "decimal", "time_format", "across", "lines")
_MOST_NAMED_COLUMNS = 1000


@dataclass(frozen=True)
class Plan:
    """The known inputs that a forecast assumed."""

    origin: Any
    values: list[np.ndarray]
    """(series, H) for each input."""

    @classmethod
    def of(cls, forecast: Forecast) -> "Plan":
        panel = forecast.panel
        return cls(forecast.origin, [column.values[:, panel.rows :].copy() for column in panel.known])

    def contradicts(self, other: "Plan") -> bool:
        """Whether the two assume different things of the same steps."""
        pairs = zip(self.values, other.values, strict=False)
        return self.origin == other.origin and not all(
            np.array_equal(*pair, equal_nan=True) for pair in pairs
        )


def as_source(source: ReadOptions, read: Callable[..., Panel]) -> Reader:
    """Reads other rows with a source's options. `read` takes the options first.

    The rows may be long where the source is wide, go by other names, and spell their dates in ISO 8601.
    """
    preferred = source.model_dump(include=set(_WHERE_THEY_FIT) - {"kind"}, exclude_none=True)
    binding = source.model_copy(update=dict.fromkeys(_WHERE_THEY_FIT))

    def reader(*columns: Any, like: ReadOptions, **more: Any) -> Panel:
        return read(binding, *columns, like=like.model_copy(update=preferred), **more)

    return reader


def read_for(bundle: Bundle, read: Reader) -> Panel:
    """Later rows, read as the model's own were."""
    card = bundle.data
    keep = card.roles.measured if len(card.roles.measured) < _MOST_NAMED_COLUMNS else []
    inputs = list(dict.fromkeys([*card.roles.inputs, *exclusion_columns(card.exclude)]))
    return read(inputs, keep, like=ReadOptions.model_validate(card.read_options), words=card.words)


def forecast_from(
    bundle: Bundle, source: Panel, future: Reader | None, plan: Reader | None = None
) -> Forecast:
    """The known inputs over the horizon come from `future`, else from the rows, and only then from `plan`."""
    roles = bundle.data.roles
    can_launch = roles.static or bundle.data.like or len(source.id_columns) > 1
    if future is not None and not (roles.known or can_launch):
        raise UserError("this model was trained with no known inputs, so `future` cannot bear on it.")
    read = partial(read_future, source, roles.known, static=roles.static)
    given = None if future is None else read(future)
    forecast = bundle.forecast(source, given, None if plan is None else partial(read, plan))
    if given is not None and roles.known:
        _require_within_horizon(given, forecast)
    return forecast.with_notices(*_on_hindsight(forecast))


def _on_hindsight(forecast: Forecast) -> list[Notice]:
    """A forecast of steps that the model has learned from would pass for a fair test of it."""
    seen_until = forecast.bundle.data.seen_until[0]
    if not (isinstance(seen_until, str) and isinstance(forecast.origin, pd.Timestamp)):
        return []
    if forecast.origin.tz_localize(None) > pd.Timestamp(seen_until).tz_localize(None):
        return []
    start, end = (str(pd.Timestamp(time)).removesuffix(" 00:00:00") for time in (forecast.origin, seen_until))
    text = (
        f"The forecast starts at {start}, and the model has learned from rows up to {end}. "
        "It may look better than a real forecast would have: to judge the model, use its backtest."
    )
    return [Notice.warning(text)]


def _require_within_horizon(future: Panel, forecast: Forecast) -> None:
    """A what-if must bear on the forecast, or its unchanged answer would pass for "it makes no difference"."""
    if not (future.clock.is_dated or future.numbered) or not len(forecast.variables):
        return  # rows with no dates start at the first step
    variables, rows = np.nonzero(np.isfinite(future.values))
    given = future.ticks_at(variables, rows)
    steps = ticks_of(forecast.times)
    if not len(given) or ((given >= steps.min()) & (given <= steps.max())).any():
        return
    times = [future.timeline(variables[cell])[rows[cell]] for cell in (given.argmin(), given.argmax())]
    times += [forecast.times.min(), forecast.times.max()]
    raise UserError(
        "`future` has values from {} to {}, and the forecast runs from {} to {}, so they would change nothing. "
        "Give values for steps of the forecast.".format(
            *(str(time).removesuffix(" 00:00:00") for time in times)
        )
    )


def with_readers_warnings(forecast: Forecast, source: Panel) -> Forecast:
    """For a forecast from a caller's own rows, of which no run has told."""
    warnings = [notice for notice in source.notices if notice.severity > Severity.NOTE]
    return replace(forecast, notices=[*warnings, *forecast.notices])


def forecast_on_request(
    project: Project,
    store: ModelVersions,
    path: str | None = None,
    future: str | None = None,
    wanted: int | str | None = None,
) -> Forecast:
    """From the file, read as the dataset's own is; or else from the last rows that passed validation.

    `future` has other values for the known inputs, and `wanted` names a version by its number or alias. Only the
    dataset's own forecast, with none of these, is kept for monitoring.
    """
    bundle, version = production_bundle(store, PRODUCTION if wanted is None else wanted)
    adjustments = stored_adjustments(project, store.dataset)
    if path is None and future is None and wanted is None:
        source = latest_rows(project, store.dataset)
        try:
            return issue(store, bundle, version, source, adjustments)
        except OSError as error:  # a project that is read-only, or a full disk
            text = f"Not kept for monitoring, since the registry cannot be written: {error.strerror}."
            forecast = bundle.forecast(source).adjusted(adjustments).with_notices(Notice.warning(text))
            return replace(forecast, version=version)
    dataset = load_params(project.params).dataset(store.dataset)
    given = None if future is None else _reader(project, dataset.future, future, "future")
    if path is None:
        forecast = forecast_from(bundle, latest_rows(project, store.dataset), given)
    else:
        source = read_for(bundle, _reader(project, dataset.source, path, "source"))
        plan = partial(read_source, dataset.future, project.root, project.cache) if dataset.future else None
        forecast = with_readers_warnings(forecast_from(bundle, source, given, plan), source)
    return replace(forecast.adjusted(adjustments, on_callers_rows=path is not None), version=version)


def _reader(project: Project, source: Source | None, path: str, setting: str) -> Reader:
    """Reads another file or database with the options of the dataset's `source` or `future`."""
    options: ReadOptions = source or ReadOptions()
    if source and (entry := catalog.lookup(source.path)):
        options = options_for(entry, source)
    if not is_database_url(path) and not variable_in(path):
        options = options.model_copy(update={"table": None, "query": None})
    elif options.table is None and options.query is None:
        raise UserError(
            f"the dataset's `{setting}` names no table or query, so there is none to read in {redacted(path)}. "
            "Give a file."
        )

    def read(options: ReadOptions, *columns: Any, **more: Any) -> Panel:
        other = Source.parse(options.model_dump() | {"path": path, "sha256": None}, "")
        return read_source(other, Path.cwd(), project.cache, *columns, **more)

    return as_source(options, read)
