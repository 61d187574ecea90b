"""Reading later rows as a model's own were read, and forecasting from them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from pipeline.config.source import ReadOptions
from pipeline.data.future import KnownAbsent, with_future
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.io.reading import read_future
from pipeline.predictors.bundle import Bundle
from pipeline.serving.predict import predict
from pipeline.serving.production import Model
from pipeline.serving.what_if import within_horizon

Reader = Callable[..., Table]
"""`read_frame` or `read_source`, with the arguments before `inputs` given."""

_WHERE_THEY_FIT = ("time", "id", "columns", "kind", "resample", "decimal", "time_format", "across", "lines")


def read_history(bundle: Model, read: Reader) -> Table:
    if not isinstance(bundle, Bundle):
        return read(like=ReadOptions(kind=bundle.data.kind))
    card = bundle.data
    keep = card.roles.measured if len(card.roles.measured) < 1000 else []
    return read(card.roles.inputs, keep, like=ReadOptions.model_validate(card.read_options), words=card.words)


def as_source(source: ReadOptions, read: Callable[..., Table]) -> Reader:
    """Reads other rows with a source's options. `read` takes the options first.

    The rows may be long where the source is wide, go by other names, and spell their dates in ISO 8601.
    """
    own = source.model_dump(include=set(_WHERE_THEY_FIT) - {"kind"}, exclude_none=True)
    loose = source.model_copy(update=dict.fromkeys(_WHERE_THEY_FIT))

    def reader(*columns: Any, like: ReadOptions, **more: Any) -> Table:
        return read(loose, *columns, like=like.model_copy(update=own), **more)

    return reader


def forecast_from(bundle: Model, table: Table, future: Reader | None, plan: Reader | None) -> pd.DataFrame:
    """The known inputs over the horizon come from `future`, else from the table, and only then from `plan`."""
    if not isinstance(bundle, Bundle) or not bundle.data.roles.known:
        if future is not None:
            raise UserError("this model was trained with no known inputs, so `future` cannot bear on it.")
        return predict(bundle, table)
    roles = bundle.data.roles
    given = None if future is None else read_future(table, roles.known, future)
    try:
        return within_horizon(given, predict(bundle, table, given))
    except KnownAbsent as absent:
        if plan is None:
            raise
        planned = read_future(table, roles.known, plan)
        try:
            filled = with_future(table, planned, roles, blanks_only=True)
        except UserError:  # the plan is for other series
            raise absent from None
    return within_horizon(given, predict(bundle, replace(filled, warnings=table.warnings), given))
