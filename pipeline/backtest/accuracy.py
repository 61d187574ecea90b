"""Accuracy in a planner's terms, from rows of forecasts beside what happened.

With e = forecast - y: WAPE = sum |e| / sum |y|, and bias = sum e / sum |y|. MASE is the mean of |e| over the series'
mean absolute change across a season. Skill is the share of the seasonal naive's absolute error that is saved.
Each is a ratio of sums, so that rows which do not fit in memory together can be added up part by part.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.data.keys import UNIQUE_ID, SeriesKeys, key_column
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON
from pipeline.predictors.base import BANDS

PERIODS = {"week": "W", "month": "M"}


def error_sums(rows: pd.DataFrame, by: Sequence[str], panel: Panel, roles: Roles) -> pd.DataFrame:
    """The sums that `measures` needs, indexed by the groups of `by`.

    The rows are as `backtest_rows` gives them. They may also have a `weight`, and the columns of adjustments.
    """
    y = rows["y"]
    forecast = rows["forecast"]
    error = (forecast - y).abs()
    model_forecast = rows.get(MODEL_FORECAST, forecast).fillna(forecast)
    is_adjusted = model_forecast != forecast
    is_scaled = rows["scale"] > 0
    terms = {
        "weight": 1.0,
        "size": y.abs(),
        "error": error,
        "excess": forecast - y,
        "scaled_error": (error / rows["scale"]).where(is_scaled, 0),
        "scaled_weight": is_scaled,
        "compared_error": error.where(rows["baseline"].notna(), 0),
        "baseline_error": (rows["baseline"] - y).abs().fillna(0),
        **{f"in_{level}": y.between(rows[f"lo_{level}"], rows[f"hi_{level}"]) for level in BANDS},
        "adjusted_size": y.abs() * is_adjusted,
        "adjusted_error": error * is_adjusted,
        "model_error": (model_forecast - y).abs() * is_adjusted,
    }
    table = pd.DataFrame(terms, dtype=float).mul(rows.get("weight", 1.0), axis=0)
    table = table.assign(n=1, adjusted=is_adjusted)
    return table.groupby(_groups(rows, by, panel, roles) or np.zeros(len(rows), int), dropna=False).sum()


def added(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The sums of all these parts together."""
    joined = pd.concat(parts)
    return joined.groupby(level=joined.index.names if joined.index.names[0] else 0, dropna=False).sum()


def measures(sums: pd.DataFrame) -> pd.DataFrame:
    """A row for each group. If any value was adjusted, the last three columns tell of the adjusted values alone."""

    def ratio(above: str, below: str) -> pd.Series:
        return sums[above] / sums[below].where(sums[below] > 0)

    table = {
        "wape": ratio("error", "size"),
        "bias": ratio("excess", "size"),
        "mase": ratio("scaled_error", "scaled_weight"),
        "skill": 1 - ratio("compared_error", "baseline_error"),
        **{f"coverage_{level}": ratio(f"in_{level}", "weight") for level in BANDS},
        "n": sums["n"],
    }
    if sums["adjusted"].any():
        table |= {
            "adjusted": sums["adjusted"],
            "adjusted_wape": ratio("adjusted_error", "adjusted_size"),
            "model_wape": ratio("model_error", "adjusted_size"),
        }
    return pd.DataFrame(table).reset_index(drop=sums.index.names[0] is None)


def require_groups(by: Sequence[str], panel: Panel, roles: Roles) -> None:
    SeriesKeys(panel, roles).require(by, "by", ["step", "ds", *PERIODS, REASON])
    if twice := [name for name in by if by.count(name) > 1]:
        raise UserError(f"by: {twice[0]!r} is named twice.")


def _groups(rows: pd.DataFrame, by: Sequence[str], panel: Panel, roles: Roles) -> list[pd.Series]:
    keys = {*roles.id_columns, *(column.name for column in panel.static)} - {UNIQUE_ID}

    def group(name: str) -> pd.Series:
        if name in keys:
            return key_column(rows, panel, roles, name)
        if name == REASON:
            return rows.get(REASON, pd.Series("", rows.index)).fillna("")
        if name not in PERIODS:
            return rows[name]
        if not panel.clock.is_dated:
            raise UserError(f"by: the data has no dates, and so no {name}s. `ds` gives each of its steps.")
        return rows["ds"].dt.tz_localize(None).dt.to_period(PERIODS[name]).dt.start_time

    return [group(name).rename(name) for name in by]
