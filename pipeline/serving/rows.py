"""Reading later rows as a model's own were read, and forecasting from them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pipeline.config.source import ReadOptions
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.forecasting.model import Forecast, Model
from pipeline.io.reading import read_future
from pipeline.serving.what_if import within_horizon

Reader = Callable[..., Table]
"""`read_frame` or `read_source`, with the arguments before `inputs` given."""

_WHERE_THEY_FIT = ("time", "id", "columns", "kind", "resample", "decimal", "time_format", "across", "lines")


def as_source(source: ReadOptions, read: Callable[..., Table]) -> Reader:
    """Reads other rows with a source's options. `read` takes the options first.

    The rows may be long where the source is wide, go by other names, and spell their dates in ISO 8601.
    """
    own = source.model_dump(include=set(_WHERE_THEY_FIT) - {"kind"}, exclude_none=True)
    loose = source.model_copy(update=dict.fromkeys(_WHERE_THEY_FIT))

    def reader(*columns: Any, like: ReadOptions, **more: Any) -> Table:
        return read(loose, *columns, like=like.model_copy(update=own), **more)

    return reader


def forecast_from(bundle: Model, table: Table, future: Reader | None, plan: Reader | None) -> Forecast:
    """The known inputs over the horizon come from `future`, else from the table, and only then from `plan`."""
    arguments = bundle.arguments()
    launches = arguments.get("static") or arguments.get("like") or len(table.id_columns) > 1
    if future is not None and not (bundle.known or launches):
        raise UserError("this model was trained with no known inputs, so `future` cannot bear on it.")
    read = partial(read_future, table, bundle.known, static=arguments.get("static", ()))
    given, planned = None if future is None else read(future), None if plan is None else partial(read, plan)
    forecast = bundle.forecast(table, given, planned)
    return forecast._replace(rows=within_horizon(given if bundle.known else None, forecast.rows))
