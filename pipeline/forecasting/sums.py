"""Sums over series and steps: which forecasts and actual values make up each, and its quantiles from joint paths."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.clock.periods import periods_of
from pipeline.config.sums import SERIES, Period, Sums
from pipeline.data.keys import AS_SUM, UNIQUE_ID, Groups, groups_of, names_of, times_at, unique_ids
from pipeline.errors import count, listing
from pipeline.forecasting.gaps import estimated
from pipeline.notices import Notice
from pipeline.predictors.base import LEVELS, NORMAL, band

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from pipeline.forecasting.forecast import Forecast

_MOST_DRAWS = 100_000_000
_LEAST_PATHS = 256
_MOST_PATHS = 4000
_SUMS_PER_PASS = 10_000


@dataclass(frozen=True)
class Summation:
    """R sums of a forecast's B series and H steps. Each is of one group of series over one period."""

    sums: Sums
    labels: pd.DataFrame
    """By sum: `unique_id`, `ds`, `level`, and its `group`."""
    keys: pd.DataFrame
    """By group: the keys that all of its series share."""
    matrix: "csr_array"
    """(R, B * H): 1 for each forecast that is part of a sum."""
    actual: np.ndarray
    """(R,): the part that has already happened, with an estimate for each value that is missing."""
    actual_deviation: np.ndarray
    """(R,): the standard deviation of those estimates' sum."""
    notices: list[Notice]


def summation_of(forecast: "Forecast", sums: Sums) -> Summation:
    """With neither `by` nor `every`, the sums are the upper levels of the forecast's hierarchy."""
    from scipy.sparse import csr_array, vstack

    panel = forecast.panel
    # A series that has ended still counts in a period that has begun.
    ended = np.setdiff1d(np.flatnonzero(panel.is_target & (panel.last >= 0)), forecast.variables)
    variables = np.r_[forecast.variables, ended]
    levels = _levels(forecast, variables, sums)
    pieces = _pieces(forecast, variables, sums.every, any(groups.level != SERIES for groups in levels))
    notices = _on_overrun(forecast, pieces[~pieces["is_whole"]], sums.every)
    pieces = pieces[pieces["is_whole"]]
    is_in_forecast_period = pieces["period"].isin(pieces["period"][pieces["is_forecast"]])
    pieces = pieces[pieces["is_forecast"] | ((pieces["actual"] != 0) & is_in_forecast_period)]
    cells_of_pieces = _cells_of(forecast, pieces)
    is_ahead = (np.diff(cells_of_pieces.indptr) > 0) | ~pieces["is_forecast"].to_numpy()

    labels = []
    keys: list[pd.DataFrame] = []
    matrices = []
    actuals = []
    variances = []
    for groups in levels:
        group_of_piece = groups.group_of[pieces["member"]]
        sum_of_piece = pieces.groupby([group_of_piece, "period"]).ngroup().to_numpy(int)
        first_piece = np.unique(sum_of_piece, return_index=True)[1]
        group = group_of_piece[first_piece]
        group_sizes = np.bincount(groups.group_of[: len(forecast.variables)], minlength=len(groups.names))
        is_complete = np.bincount(sum_of_piece, pieces["is_forecast"]) == group_sizes[group]
        is_due = np.bincount(sum_of_piece, is_ahead) > 0
        if (is_due & ~is_complete).any():
            names = listing(dict.fromkeys(groups.names[i] for i in group[is_due & ~is_complete]))
            text = f"The series of {names} end on different dates. Steps that not all of them reach are left out."
            notices.append(Notice.warning(text))
        kept = np.flatnonzero(is_due & is_complete)
        first = pieces.iloc[first_piece[kept]]
        level_labels = {
            UNIQUE_ID: pd.Index(groups.names)[group[kept]],
            "ds": times_at(panel, first["variable"].to_numpy(), first["start"].to_numpy()),
            "level": groups.level,
            "group": group[kept] + sum(map(len, keys)),
        }
        ones = np.ones(len(pieces), np.float32)
        summing = csr_array((ones, (sum_of_piece, np.arange(len(pieces)))), (len(group), len(pieces)))
        labels.append(pd.DataFrame(level_labels))
        keys.append(forecast.keys.shared(variables, groups.group_of))
        matrices.append(summing[kept] @ cells_of_pieces)
        actuals.append(np.bincount(sum_of_piece, pieces["actual"])[kept])
        variances.append(np.bincount(sum_of_piece, pieces["deviation"] ** 2)[kept])
    return Summation(
        sums=sums,
        labels=pd.concat(labels, ignore_index=True),
        keys=pd.concat(keys, ignore_index=True),
        matrix=vstack(matrices, "csr"),
        actual=np.concatenate(actuals),
        actual_deviation=np.sqrt(np.concatenate(variances)),
        notices=notices + _on_holes(forecast, pieces[pieces["is_forecast"] & (pieces["holes"] > 0)]),
    )


def _levels(forecast: "Forecast", variables: np.ndarray, sums: Sums) -> list[Groups]:
    """The groups of these variables, at each level that is asked for."""
    panel = forecast.panel
    hierarchy = forecast.bundle.data.hierarchy
    # A hierarchy's sums stand in one table with its series, where no two may have the same id.
    taken = set(names_of(panel, forecast.roles)[variables]) if hierarchy else set()
    levels = []
    for columns in hierarchy if sums.by is None else [sums.by]:
        groups = groups_of(panel, forecast.roles, columns, variables)
        names = [name + AS_SUM if name in taken else name for name in groups.names]
        levels.append(groups._replace(names=names))
    if sums.by is None and sums.every is not None:
        ids = unique_ids(panel, forecast.roles, variables)
        levels.append(Groups(SERIES, ids.tolist(), np.arange(len(variables))))
    return levels


def _pieces(
    forecast: "Forecast", variables: np.ndarray, every: Period | int | None, across_series: bool
) -> pd.DataFrame:
    """A row for each of the variables and each period, with the `actual` sum of the rows that have come."""
    panel = forecast.panel
    timelines = panel.timeline_of[panel.series[variables]]
    since = panel.rows
    if across_series and not panel.shared_clock:
        # One series may have reached the dates that another is forecast for.
        since -= panel.horizon
    parts = []
    for timeline, members in pd.Series(timelines).groupby(timelines).indices.items():
        periods = periods_of(panel.clock, panel.timelines[timeline], every, panel.rows, since)
        first_row = periods.starts[0]
        chosen = variables[members]
        values = forecast.actuals[chosen, first_row : panel.rows] - panel.offsets[chosen, None]
        is_hole = np.isnan(values) & (np.arange(first_row, panel.rows) > panel.first[chosen, None])
        begun = periods.starts[periods.starts < panel.rows] - first_row
        actual, holes, deviation = np.zeros((3, len(members), len(periods.keys)))
        if len(begun):
            # A series that has ended owes no values.
            places, rows = np.nonzero(is_hole & (members < len(forecast.variables))[:, None])
            deviations = np.zeros(values.shape)
            if len(rows):
                estimates = estimated(forecast, chosen[places], first_row + rows)
                low, high = band(estimates, 80)
                values[places, rows] = estimates.mean[:, 0]
                deviations[places, rows] = (high - low)[:, 0] / (NORMAL[-2] - NORMAL[1])
            # Added as they are, since the errors of one series' estimates tend to go the same way.
            deviation[:, : len(begun)] = np.add.reduceat(deviations, begun, -1)
            actual[:, : len(begun)] = np.add.reduceat(np.nan_to_num(values), begun, -1)
            holes[:, : len(begun)] = np.add.reduceat(is_hole, begun, -1, dtype=int)
        parts.append(
            {
                "member": members.repeat(len(periods.keys)),
                "period": np.tile(periods.keys, len(members)),
                "start": np.tile(periods.starts, len(members)),
                "stop": np.tile(periods.stops, len(members)),
                "is_whole": np.tile(periods.is_whole, len(members)),
                "actual": actual.ravel(),
                "holes": holes.ravel(),
                "deviation": deviation.ravel(),
            }
        )
    pieces = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    pieces["variable"] = variables[pieces["member"]]
    pieces["is_forecast"] = pieces["member"] < len(forecast.variables)
    return pieces


def _cells_of(forecast: "Forecast", pieces: pd.DataFrame) -> "csr_array":
    """(pieces, B * H): 1 for each forecast that lies in a piece."""
    from scipy.sparse import csr_array

    panel = forecast.panel
    first_step = np.maximum(pieces["start"].to_numpy() - panel.rows, 0)
    steps = np.where(pieces["is_forecast"], pieces["stop"] - panel.rows - first_step, 0).clip(min=0)
    edges = np.r_[0, steps.cumsum()]
    first_cell = pieces["member"].to_numpy() * panel.horizon + first_step
    cells = np.repeat(first_cell - edges[:-1], steps) + np.arange(edges[-1])
    shape = (len(pieces), forecast.prediction.mean.size)
    return csr_array((np.ones(len(cells), np.float32), cells, edges), shape)


def _on_overrun(forecast: "Forecast", pieces: pd.DataFrame, every: Period | int | None) -> list[Notice]:
    if pieces.empty:
        return []
    variable, start = pieces[["variable", "start"]].to_numpy()[0]
    period = every if isinstance(every, str) else f"period of {every} steps"
    date = forecast.panel.timeline(variable)[[start]].astype(str)[0]
    horizon = count(forecast.panel.horizon, "steps")
    return [
        Notice.warning(f"The {period} from {date} is left out, since it runs past the horizon of {horizon}.")
    ]


def _on_holes(forecast: "Forecast", pieces: pd.DataFrame) -> list[Notice]:
    if pieces.empty:
        return []
    names = names_of(forecast.panel, forecast.roles)[pieces["variable"].unique()]
    text = (
        f"The period that has begun lacks {count(int(pieces['holes'].sum()), 'values')} of {listing(names)}. "
        "The sum has the model's estimate in their place, and a wider band."
    )
    return [Notice.warning(text, names)]


def quantiles_of_sums(forecast: "Forecast", matrix: "csr_array", mean: np.ndarray) -> np.ndarray:
    """(R, Q), or NaN if the bundle cannot draw paths. A sum of one forecast has that forecast's own."""
    from scipy.sparse import csc_array

    if forecast.bundle.dependence is None or forecast.prediction.quantiles is None:
        return np.full((len(mean), len(LEVELS)), np.nan)
    horizon = forecast.panel.horizon
    quantiles = matrix @ forecast.prediction.quantiles.reshape(-1, len(LEVELS))
    of_several = np.flatnonzero(np.diff(matrix.indptr) > 1)
    if not len(of_several):
        return quantiles
    n_paths = int(np.clip(_MOST_DRAWS // forecast.prediction.mean.size, _LEAST_PATHS, _MOST_PATHS))
    n_paths -= n_paths % 2  # each draw comes with its opposite
    sums_of_cell = matrix[of_several].T.tocsr()
    totals = np.zeros((len(of_several), n_paths), np.float32)
    for part, distances in forecast.paths(n_paths, seed=0):
        block = sums_of_cell[part.start * horizon : (part.start + len(distances)) * horizon]
        touched, places = np.unique(block.indices, return_inverse=True)
        summing = csc_array((block.data, places, block.indptr), (len(touched), block.shape[0]))
        totals[touched] += summing @ distances.reshape(-1, n_paths)
    for start in range(0, len(of_several), _SUMS_PER_PASS):
        rows = of_several[start : start + _SUMS_PER_PASS]
        paths = np.sort(totals[start : start + _SUMS_PER_PASS])
        offset = mean[rows] - paths.mean(1)
        quantiles[rows] = np.quantile(paths, LEVELS, 1, method="hazen").T + offset[:, None]
    return quantiles
