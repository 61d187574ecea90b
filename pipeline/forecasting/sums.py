"""Sums over series and steps. The mean of a sum is the sum of the means, and its bands come from joint paths."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.config.sums import SERIES, Period, Sums
from pipeline.data.groups import require_columns
from pipeline.forecasting.joint import TOO_OLD, Joint, with_keys
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.tally import tally
from pipeline.predictors.base import LEVELS, Prediction
from pipeline.predictors.quantiles import BANDS, forecast_columns

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_DRAWS, _LEAST_PATHS, _MOST_PATHS = 100_000_000, 256, 4000
_SUMS_PER_PASS = 10_000


def summed(forecast: Forecast, sums: Sums) -> pd.DataFrame:
    """The forecast's rows as `sums` asks for them, with its notes. With no `by`, each level of a hierarchy is there."""
    rows, joint = forecast.rows, forecast.joint
    if not sums.adds_up:
        return rows
    require_columns(joint.panel, joint.roles, sums.by or [], "by")
    table, notes = _sum_rows(joint, [*joint.hierarchy, None] if sums.by is None else [sums.by], sums.every)
    if joint.dependence is None:
        notes.append(f"The sums have no bands, since {TOO_OLD}")
    if "version" in rows:
        table["version"] = rows["version"].max()
    table.attrs = rows.attrs | {"notes": list(dict.fromkeys([*rows.attrs.get("notes", []), *notes]))}
    return with_keys(table, joint, sums.by)


def with_upper_levels(rows: pd.DataFrame, joint: Joint) -> pd.DataFrame:
    """The series' rows after those of a hierarchy's levels, which are their sums."""
    if not joint.hierarchy:
        return rows
    upper, notes = _sum_rows(joint, [*joint.hierarchy], None)
    table = pd.concat(
        [upper, rows.assign(unique_id=rows["unique_id"].astype(str), level=SERIES)], ignore_index=True
    )
    table = table[[*rows.columns, "level"]]
    table.attrs = rows.attrs | {"notes": [*rows.attrs.get("notes", []), *notes]}
    return table


def _sum_rows(
    joint: Joint, levels: list[list[str] | None], every: Period | int | None
) -> tuple[pd.DataFrame, list[str]]:
    found = tally(joint, levels, every)
    mean, matrix = found.matrix @ joint.prediction.mean.ravel(), found.matrix
    if joint.dependence is None:
        names = [f"{side}_{level}" for level in BANDS for side in ("lo", "hi")]
        columns = dict.fromkeys(
            [*names, *(f"q_{level}" for level in joint.quantiles)], np.full(len(mean), np.nan)
        )
        columns = {"forecast": mean} | columns
    else:
        low, high = (matrix @ bound.repeat(joint.panel.horizon) for bound in joint.bounds)
        columns = forecast_columns(Prediction(mean, _quantiles(joint, matrix, mean)), joint.quantiles)
        columns = {name: cells.clip(low, high) for name, cells in columns.items()}
    columns |= {name: matrix @ cells.ravel() for name, cells in joint.beside.items()}
    table = found.labels[["unique_id", "ds"]].assign(
        **{name: cells + found.actual for name, cells in columns.items()}
    )
    if joint.hierarchy:
        table = table.assign(unique_id=table["unique_id"].astype(str), level=found.labels["level"])
    return table, found.notes


def _quantiles(joint: Joint, matrix: "csr_array", mean: np.ndarray) -> np.ndarray:
    """(R, Q). A sum of one forecast has that forecast's own."""
    from scipy.sparse import csc_array

    assert joint.prediction.quantiles is not None
    own, horizon = joint.prediction.quantiles.reshape(-1, len(LEVELS)), joint.panel.horizon
    quantiles, several = matrix @ own, np.flatnonzero(np.diff(matrix.indptr) > 1)
    if not len(several):
        return quantiles
    count = int(np.clip(_MOST_DRAWS // len(own), _LEAST_PATHS, _MOST_PATHS)) // 2 * 2
    by_cell, totals = matrix[several].T.tocsr(), np.zeros((len(several), count), np.float32)
    for part, distances in joint.distances(count, seed=0):
        block = by_cell[part.start * horizon : part.start * horizon + distances.shape[0] * horizon]
        touched, places = np.unique(block.indices, return_inverse=True)
        summing = csc_array((block.data, places, block.indptr), (len(touched), block.shape[0]))
        totals[touched] += summing @ distances.reshape(-1, count)
    for start in range(0, len(several), _SUMS_PER_PASS):
        rows, paths = several[start : start + _SUMS_PER_PASS], np.sort(totals[start : start + _SUMS_PER_PASS])
        offset = mean[rows] - paths.mean(1)
        quantiles[rows] = np.quantile(paths, LEVELS, 1, method="hazen").T + offset[:, None]
    return quantiles
