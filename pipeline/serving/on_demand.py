"""A forecast on request, outside the pipeline."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config import catalog
from pipeline.config.addresses import is_database_url, redacted, variable_in
from pipeline.config.outputs import Output
from pipeline.config.params import load_params
from pipeline.config.source import ReadOptions, Source
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.forecasting.adjustments import adjusted
from pipeline.forecasting.model import Forecast
from pipeline.io import database
from pipeline.io.reading import read_source
from pipeline.io.reading.finding.published import options_for
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.serving.agreed import as_agreed, stored_adjustments
from pipeline.serving.latest import latest_table
from pipeline.serving.production import issue, production_bundle
from pipeline.serving.rows import Reader, as_source, forecast_from


def forecast_now(
    project: Project, store: ModelVersions, path: str | None, future: str | None = None
) -> pd.DataFrame:
    """The rows of `forecast_on_request`."""
    return forecast_on_request(project, store, path, future).rows


def forecast_on_request(
    project: Project, store: ModelVersions, path: str | None, future: str | None
) -> Forecast:
    """From the file, read as the dataset's own is; or else from the last rows that passed validation.

    `future` has other values for the known inputs. Only the dataset's own forecast is kept for monitoring.
    """
    bundle, version = production_bundle(store)
    adjustments = stored_adjustments(project, store.dataset)
    if path is None and future is None:
        table = latest_table(project, store.dataset)
        try:
            return issue(store, bundle, version, table, adjustments)
        except OSError as error:  # a project that is read-only, or a full disk
            forecast = adjusted(bundle.forecast(table), adjustments)
            rows = forecast.rows.assign(version=version)
            unkept = f"Not kept for monitoring, since the registry cannot be written: {error.strerror}."
            rows.attrs["notes"] = [*rows.attrs.get("notes", []), unkept]
            return forecast._replace(rows=rows)
    dataset, plan = load_params(project.params).dataset(store.dataset), None
    if path is None:
        table = latest_table(project, store.dataset)
    else:
        table = bundle.read(_reader(project, dataset.source, path, "source"))
        plan = partial(read_source, dataset.future, project.root, project.cache) if dataset.future else None
    given = None if future is None else _reader(project, dataset.future, future, "future")
    forecast = as_agreed(forecast_from(bundle, table, given, plan), adjustments, bundle)
    rows = forecast.rows.assign(version=version)
    rows.attrs["notes"] = [*(table.warnings if path else []), *rows.attrs.get("notes", [])]
    return forecast._replace(rows=rows)


def _reader(project: Project, source: Source | None, path: str, key: str) -> Reader:
    """Reads another file or database with the options of the dataset's `key`."""
    entry = catalog.lookup(source.path) if source else None
    own = options_for(entry, source) if entry and source else source or ReadOptions()
    if not is_database_url(path) and not variable_in(path):
        own = own.model_copy(update={"table": None, "query": None})
    elif own.table is None and own.query is None:
        raise UserError(
            f"the dataset's `{key}` names no table or query, so there is none to read in {redacted(path)}. "
            "Give a file."
        )

    def read(options: ReadOptions, *columns: Any, **more: Any) -> Table:
        other = Source.parse(options.model_dump() | {"path": path, "sha256": None}, "")
        return read_source(other, Path.cwd(), project.cache, *columns, **more)

    return as_source(own, read)


def require_unpublished(project: Project, dataset: str, target: Output) -> None:
    """In a table of `outputs`, sums or a forecast from other rows would take the place of the real one."""
    address = redacted(database.from_root(target.path, project.root))
    for output in load_params(project.params).dataset(dataset).outputs:
        if target.table is not None and (redacted(output.path), output.table) == (address, target.table):
            raise UserError(
                f"{output} gets the nightly forecast, which this one would replace. Name another table."
            )
