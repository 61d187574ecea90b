"""Forecasting with the production model, and keeping what was issued."""

import pandas as pd

from pipeline.backtest.accuracy import REASON
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.files import replacing
from pipeline.forecasting.adjustments import Adjustment, adjusted, value_columns
from pipeline.forecasting.loading import load_model
from pipeline.forecasting.model import Forecast, Model
from pipeline.monitoring.issued import AGREED, FORMAT
from pipeline.monitoring.issued import issued_forecasts as issued_forecasts
from pipeline.registry.store import PRODUCTION, ModelVersions


def production_bundle(store: ModelVersions) -> tuple[Model, int]:
    """The production model and its version."""
    index = store.read()
    if PRODUCTION not in index.aliases:
        raise UserError(f"{store} has no model in production. Choose one with `nightcast registry promote`.")
    version = store.whole(index, index.aliases[PRODUCTION])["version"]
    return load_model(store.path(version)), version


def issue(
    store: ModelVersions,
    bundle: Model,
    version: int,
    table: Table,
    adjustments: list[Adjustment] | None = None,
) -> Forecast:
    """Forecast past the table's end, and keep a copy to score when the real values arrive.

    Monitoring judges the model, so the copy keeps the model's numbers, and has any adjusted ones beside them.
    """
    modelled = bundle.forecast(table)
    forecast = adjusted(modelled, adjustments)
    rows, scale, val_mse = forecast.rows.assign(version=version), forecast.scale, forecast.val_mse
    end = rows["ds"].max()
    # Names sort by time, and a repeated forecast replaces its own copy.
    stamp = f"{end:012d}" if table.times is None else pd.Timestamp(end.asm8).strftime("%Y%m%dT%H%M%S")
    kept = modelled.rows.assign(version=version, scale=scale)
    if adjustments and not rows["forecast"].equals(kept["forecast"]):
        kept = kept.assign(**{AGREED + name: rows[name] for name in (*value_columns(rows), REASON)})
    kept.attrs = {"format": FORMAT, "val_mse": val_mse}
    with replacing(store.folder / "issued" / f"{stamp}-v{version:06d}.parquet") as draft:
        kept.to_parquet(draft, index=False, compression="zstd")
    return forecast._replace(rows=rows)
