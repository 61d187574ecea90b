"""Which forecasts and which actual values make up each row of a table of sums."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.clock.periods import periods_of
from pipeline.config.sums import SERIES, Period
from pipeline.data.groups import Groups, groups_of
from pipeline.data.labels import names_of, times_at, unique_ids
from pipeline.errors import count, listing
from pipeline.forecasting.joint import Joint

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Tally:
    """R sums."""

    labels: pd.DataFrame
    """`unique_id`, `ds` and `level`."""
    matrix: "csr_array"
    """(R, B * H): 1 for each forecast that is part of a sum."""
    actual: np.ndarray
    """(R,): the part that has already happened."""
    notes: list[str]


def tally(joint: Joint, levels: list[list[str] | None], every: Period | int | None) -> Tally:
    """A level is a list of columns, or None for the series themselves."""
    from scipy.sparse import csr_array, vstack

    panel = joint.panel
    # A series that has ended still counts in a period that has begun.
    ended = np.setdiff1d(np.flatnonzero(panel.is_target & (panel.last >= 0)), joint.variables)
    variables = np.r_[joint.variables, ended]
    pieces = _pieces(joint, variables, every, any(level is not None for level in levels))
    notes = _on_overrun(joint, variables, pieces[~pieces["is_whole"]], every)
    pieces = pieces[pieces["is_whole"]]
    is_forecast = pieces["member"].to_numpy() < len(joint.variables)
    pieces = pieces[is_forecast | ((pieces["actual"] != 0) & pieces["key"].isin(pieces["key"][is_forecast]))]
    member, start, stop, actual = (pieces[name].to_numpy() for name in ("member", "start", "stop", "actual"))
    is_forecast, period = member < len(joint.variables), pd.factorize(pieces["key"], sort=True)[0]
    first = np.maximum(start - panel.rows, 0)
    steps = np.where(is_forecast, stop - panel.rows - first, 0).clip(min=0)
    edges = np.r_[0, steps.cumsum()]
    cells = np.repeat(member * panel.horizon + first - edges[:-1], steps) + np.arange(edges[-1])
    of_pieces = csr_array(
        (np.ones(len(cells), np.float32), cells, edges), (len(member), joint.prediction.mean.size)
    )
    labels, matrices, actuals = [], [], []
    for columns in levels:
        groups = _groups(joint, variables, columns)
        group = groups.group_of[member]
        _, example, row = np.unique(group * (period.max(initial=0) + 1) + period, True, True)
        members = np.bincount(groups.group_of[: len(joint.variables)], minlength=len(groups.names))
        is_complete = np.bincount(row, is_forecast, len(example)) == members[group[example]]
        is_due = np.bincount(row, (steps > 0) | ~is_forecast, len(example)) > 0
        if (is_due & ~is_complete).any():
            apart = dict.fromkeys(groups.names[i] for i in group[example[is_due & ~is_complete]])
            notes.append(
                f"The series of {listing(apart)} end on different dates. Steps that not all of them reach are left out."
            )
        kept = np.flatnonzero(is_due & is_complete)
        summing = csr_array(
            (np.ones(len(row), np.float32), (row, np.arange(len(row)))), (len(example), len(row))
        )
        own = example[kept]
        times = times_at(panel, variables[member[own]], start[own])
        labels.append(
            pd.DataFrame(
                {"unique_id": pd.Index(groups.names)[group[own]], "ds": times, "level": groups.level}
            )
        )
        matrices.append(summing[kept] @ of_pieces)
        actuals.append(np.bincount(row, actual, len(example))[kept])
    notes += _on_holes(joint, variables, pieces[is_forecast & (pieces["holes"] > 0)])
    return Tally(
        pd.concat(labels, ignore_index=True), vstack(matrices, "csr"), np.concatenate(actuals), notes
    )


def _groups(joint: Joint, variables: np.ndarray, columns: list[str] | None) -> Groups:
    if columns is not None:
        return groups_of(joint.panel, joint.roles, columns, variables)
    ids = unique_ids(joint.panel, joint.roles, variables, pd.api.types.is_integer_dtype(joint.ids))
    return Groups(SERIES, ids.tolist(), np.arange(len(variables)))


def _pieces(
    joint: Joint, variables: np.ndarray, every: Period | int | None, across_series: bool
) -> pd.DataFrame:
    """A row for each of the variables and each period, with the `actual` sum of the rows that have come."""
    panel, parts = joint.panel, []
    actuals = panel.values if joint.actuals is None else joint.actuals
    clocks = panel.timeline_of[panel.series[variables]]
    # On clocks of their own, one series may have reached the dates that another is forecast for.
    since = panel.rows - panel.horizon * (across_series and not panel.shared_clock)
    for clock, members in pd.Series(clocks).groupby(clocks).indices.items():
        periods = periods_of(panel.clock, panel.timelines[clock], every, panel.rows, since)
        own, rows = variables[members], np.arange(periods.starts[0], panel.rows)
        values = actuals[own, periods.starts[0] :] - panel.offsets[own, None]
        is_hole = np.isnan(values) & (rows > panel.first[own, None])
        begun = periods.starts[periods.starts < panel.rows] - periods.starts[0]
        totals = np.zeros((2, len(own), len(periods.keys)))
        if len(begun):
            totals[..., : len(begun)] = np.add.reduceat([np.nan_to_num(values), is_hole], begun, -1)
        part = dict(zip(("start", "stop", "key", "is_whole"), periods, strict=True))
        part = {name: np.tile(cells, len(own)) for name, cells in part.items()}
        parts.append(
            part
            | {
                "member": members.repeat(len(periods.keys)),
                "actual": totals[0].ravel(),
                "holes": totals[1].ravel(),
            }
        )
    return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _on_overrun(
    joint: Joint, variables: np.ndarray, pieces: pd.DataFrame, every: Period | int | None
) -> list[str]:
    if pieces.empty:
        return []
    panel, (member, start) = joint.panel, pieces[["member", "start"]].to_numpy()[0]
    period = every if isinstance(every, str) else f"period of {every} steps"
    date = panel.timeline(variables[member])[[start]].astype(str)[0]
    return [
        f"The {period} from {date} is left out, since it runs past the horizon of {count(panel.horizon, 'steps')}."
    ]


def _on_holes(joint: Joint, variables: np.ndarray, pieces: pd.DataFrame) -> list[str]:
    if pieces.empty:
        return []
    names = names_of(joint.panel, joint.roles)[variables[pieces["member"].unique()]]
    return [
        f"The period that has begun lacks {count(int(pieces['holes'].sum()), 'values')} of {listing(names)}. "
        "A missing value counts as zero, so the sum may be too low."
    ]
