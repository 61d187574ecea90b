"""Dated future rows in the user's units, with intervals."""

import numpy as np
import pandas as pd

from pipeline.data.future import with_blank_rows
from pipeline.data.ranges import bounds_of
from pipeline.data.splits import least_history
from pipeline.data.table import Table
from pipeline.errors import NightcastError, UserError, listing
from pipeline.forecasting.first_format.bands import recent_factors, spread
from pipeline.forecasting.first_format.bundle import FirstBundle
from pipeline.forecasting.first_format.card import FirstCard
from pipeline.predictors.quantiles import BANDS


def forecast_first(bundle: FirstBundle, table: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """`unique_id`, `ds`, `forecast` and the bands; and each row's scale."""
    table, horizon = _until_last_target(bundle.data, bundle.data.conform(table)), bundle.horizon
    wanted = _wanted(bundle, table)
    padded = with_blank_rows(table, horizon)
    origins = padded.bounds[1:] - horizon
    truth, forecasts, scaler = bundle.standardised(padded)
    widths = bundle.widths
    if table.kind == "aligned":
        first = max(bundle.lookback, _first_unseen_row(bundle.data, table))
        widths = (
            widths
            * recent_factors(truth, forecasts, first, origins[0], widths, bundle.lookback)[:, None, None]
        )

    def by_name(cells: np.ndarray) -> np.ndarray:
        """(S, H, C) -> (names, H), in the user's units but for their mean."""
        return cells.transpose(0, 2, 1).reshape(-1, horizon)[wanted] * scaler.scale[wanted, None]

    centre = (by_name(forecasts(origins)) + scaler.mean[wanted, None]).ravel()
    if not np.isfinite(centre).all():
        raise NightcastError(f"{bundle.model} gave a forecast that is not finite. Check the latest rows.")
    starts = np.broadcast_to(origins, len(table.names))[wanted]
    rows = (starts[:, None] + np.arange(horizon)).ravel()
    columns = {
        "unique_id": np.repeat(np.array(table.names, object)[wanted], horizon),
        "ds": padded.index()[rows],
        "forecast": centre,
    }
    # The two bands adapt on their own, and the wider level must still hold the narrower.
    for level, width in zip(BANDS, np.maximum.accumulate(widths), strict=True):
        half = by_name(width * spread(truth, origins, bundle.lookback)).ravel()
        columns |= {f"lo_{level}": centre - half, f"hi_{level}": centre + half}
    forecast, values = pd.DataFrame(columns), list(columns)[2:]
    # What validation would mask as impossible is not forecast either.
    low, high = np.repeat(bounds_of(table, bundle.data.limits)[:, wanted], horizon, 1)[..., None]
    forecast[values] = np.fmin(np.fmax(forecast[values].to_numpy(), low), high)
    return forecast, np.repeat(scaler.scale[wanted], horizon)


def _until_last_target(data: FirstCard, table: Table) -> Table:
    """Without the rows at the end in which no target was observed."""
    last = table.last_rows()
    if table.kind == "aligned":
        last = last[np.isin(table.names, data.targets)].max(keepdims=True)
    starts, stops = table.bounds[:-1], np.where(last < 0, table.bounds[1:], last + 1)
    return (
        table if (stops == table.bounds[1:]).all() else table.only(np.arange(len(table.names)), starts, stops)
    )


def _wanted(bundle: FirstBundle, table: Table) -> np.ndarray:
    """Which names to forecast, once it is clear that there is enough history for them."""
    if len(table.values) < least_history(table, bundle.lookback):
        raise UserError(
            f"the data has {len(table.values):,} rows, and the model needs the last {bundle.lookback}."
        )
    names, data = np.array(table.names, object), bundle.data
    wanted = np.isin(names, data.targets) | ~np.isin(names, data.variables)
    empty = table.reduce(np.add, np.isfinite(table.values), int) == 0
    trained = np.isin(names, np.array(data.variables, object)[np.isfinite(data.scaler.mean)])
    if not (wanted & ~empty).any():
        raise UserError(f"the data has no observed value of {listing(map(repr, names[wanted]))}.")
    # With no value in training or now, there is nothing to base a forecast on.
    return wanted & (trained | ~empty)


def _first_unseen_row(data: FirstCard, table: Table) -> int:
    """Errors on training rows are too small to set a band by. With no clock, a short table counts as new."""
    first = int(data.first_rows_after(data.trained_until, table)[0])
    return 0 if data.frequency is None and first >= len(table.values) else first
