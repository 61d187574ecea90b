"""The check of a forecast before it is published: it is whole, it starts on time, and it has not jumped.

Each failure is an alert. For an incomplete or misplaced forecast, `serving.standing` keeps the last sound one.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel, ticks_of
from pipeline.errors import count, listing
from pipeline.notices import Notice
from pipeline.validation.newest_rows import labels_of, names_of, quoted_names, when

_LEAST_JUMP = 0.5
"""As a share of the larger forecast, so that it has at least doubled or halved."""
_EXPLAINED = 1 / 4
"""A jump has its cause in the new rows if one of them missed the last forecast by this share of it."""


def check_forecast(
    rows: pd.DataFrame,
    horizon: int,
    panel: Panel,
    previous: pd.DataFrame | None,
    replanned: Collection[str] = (),
) -> list[Notice]:
    """`previous` is the last forecast that was issued, and `replanned` the ids whose known inputs changed since."""
    new = _by_variable(rows, panel)
    old = new[:0] if previous is None else _by_variable(previous, panel)
    return [
        *_missing(new, horizon, panel),
        *_dropped(rows, previous, new, panel),
        *_misplaced(new, panel),
        *_jumps(new, old, panel, replanned),
    ]


def unsound_variables(rows: pd.DataFrame, horizon: int, panel: Panel) -> np.ndarray:
    """Those whose forecast is incomplete or misplaced."""
    new = _by_variable(rows, panel)
    variables = panel.by_unique_id()
    alerts = [*_missing(new, horizon, panel), *_misplaced(new, panel)]
    return np.array([variables[name] for alert in alerts for name in alert.series], int)


def _series_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["level"] == "series"] if "level" in rows else rows


def _by_variable(rows: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The rows of the panel's variables, with `ds` as ticks."""
    rows = _series_rows(rows)
    variables = rows["unique_id"].astype(str).map(panel.by_unique_id())
    ticks = ticks_of(pd.Index(rows["ds"]))
    return rows.assign(variable=variables, tick=ticks).dropna(subset="variable").astype({"variable": int})


def _reporting(panel: Panel) -> np.ndarray:
    """The targets that have a value in the newest row, and so are certainly alive."""
    return np.flatnonzero(panel.is_target & (panel.last == panel.rows - 1))


def _missing(new: pd.DataFrame, horizon: int, panel: Panel) -> list[Notice]:
    steps = new[np.isfinite(new["forecast"])].groupby("variable")["tick"].nunique()
    due = np.union1d(_reporting(panel), new["variable"])
    lacking = due[steps.reindex(due, fill_value=0).to_numpy() < horizon]
    if not len(lacking):
        return []
    text = (
        f"The forecast at horizon {horizon} is missing or incomplete for {count(len(lacking), 'series')} with "
        f"current rows: {quoted_names(panel, lacking)}. Check their rows and their known inputs."
    )
    return [Notice.alert("partial", text, names_of(panel, lacking))]


def _dropped(
    rows: pd.DataFrame, previous: pd.DataFrame | None, new: pd.DataFrame, panel: Panel
) -> list[Notice]:
    """Told once, on the night that a series which has fallen silent leaves the forecast."""
    if previous is None:
        return []
    left = set(_series_rows(previous)["unique_id"].astype(str)) - set(
        _series_rows(rows)["unique_id"].astype(str)
    )
    variables = panel.by_unique_id()
    accounted_for = {*new["variable"], *_reporting(panel)}
    gone = sorted(name for name in left if variables.get(name) not in accounted_for)
    if not gone:
        return []
    text = (
        f"No longer forecast, for want of recent rows: {listing(map(repr, gone))}. "
        "A series is forecast again as soon as it has new rows."
    )
    return [Notice.alert("ended", text, gone)]


def _misplaced(new: pd.DataFrame, panel: Panel) -> list[Notice]:
    """A forecast starts after its series' last value. Where most series end together, it starts just after them."""
    starts = new.groupby("variable")["tick"].min()
    variables = starts.index.to_numpy()
    last_values = panel.ticks_at(variables, panel.last[variables])
    next_rows = panel.ticks_at(variables, np.array(panel.rows))
    is_wrong = (starts.to_numpy() <= last_values) | (starts.to_numpy() > next_rows)
    if panel.shared_clock and len(variables):
        # With most series silent for a whole horizon, a few rows have carried the start past the others' future.
        silence = panel.silence[variables]
        is_behind = (silence >= panel.horizon) & ~ended(panel)[variables] & (silence == np.median(silence))
        is_wrong |= is_behind & (is_behind.mean() > 0.5) & (is_behind.sum() > 1)
    if not is_wrong.any():
        return []
    wrong = variables[is_wrong]
    text = (
        f"The forecast of {quoted_names(panel, wrong)} does not start just after the last value: the first of them "
        f"starts at {when(panel, starts[wrong[0]])} and has values up to {when(panel, last_values[is_wrong][0])}. "
        "Check the dates of the newest rows."
    )
    return [
        Notice.alert("misplaced", text, names_of(panel, wrong), labels_of(panel, starts[is_wrong].unique()))
    ]


def _jumps(new: pd.DataFrame, old: pd.DataFrame, panel: Panel, replanned: Collection[str]) -> list[Notice]:
    """Compare the means over the steps that both forecasts have; with none, the new mean with all of history."""
    both = new.merge(old, on=["variable", "tick"], suffixes=("", "_old"))
    means = both.groupby("variable")[["forecast", "forecast_old", "lo_95_old", "hi_95_old"]].mean()
    jumps = means["forecast"] - means["forecast_old"]
    larger = np.maximum(means["forecast"].abs(), means["forecast_old"].abs())
    is_large = (jumps.abs() > _LEAST_JUMP * larger) & (jumps.abs() > means["hi_95_old"] - means["lo_95_old"])
    large = jumps[is_large]
    earlier = old[old["variable"].isin(large.index)].groupby("variable")
    jumped = {
        variable: f"{means['forecast'][variable]:,.4g} where the last had {means['forecast_old'][variable]:,.4g}"
        for variable, jump in large.items()
        if panel.ids[panel.series[variable]] not in replanned
        and not _follows_new_rows(earlier.get_group(variable), jump, panel, variable)
    }
    alone = new[~new["variable"].isin(means.index)].groupby("variable")["forecast"].mean()
    values = panel.values[alone.index.to_numpy(int)] - panel.offsets[alone.index.to_numpy(int), None]
    low = np.fmin.reduce(values, 1)
    high = np.fmax.reduce(values, 1)
    span = np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)))
    for place in np.flatnonzero(np.maximum(alone - high, low - alone) > 2 * span):
        jumped[alone.index[place]] = (
            f"{alone.iloc[place]:,.4g} where its values lie between {low[place]:,.4g} and {high[place]:,.4g}"
        )
    if not jumped:
        return []
    text = (
        f"The forecast of {quoted_names(panel, jumped)} has jumped, with no cause in the new rows or the known "
        f"inputs: the first of them averages {next(iter(jumped.values()))}. Look at the report; "
        "`nightcast registry rollback` returns to the earlier models."
    )
    return [Notice.alert("jump", text, names_of(panel, jumped))]


def _follows_new_rows(old: pd.DataFrame, jump: float, panel: Panel, variable: int) -> bool:
    values = pd.Series(panel.values[variable], ticks_of(panel.timeline(variable)[: panel.rows])).dropna()
    misses = values.reindex(old["tick"]).to_numpy() - panel.offsets[variable] - old["forecast"].to_numpy()
    return bool((misses / jump > _EXPLAINED).any())
