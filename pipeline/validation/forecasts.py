"""The check of a forecast before it is published: it is whole, it starts on time, and it has not jumped.

A forecast that fails is still published, since it is the best there is, but never without an alert.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel
from pipeline.errors import count, listing
from pipeline.validation.delivery.series import ticks_of

Alert = dict[str, str]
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
) -> list[Alert]:
    """`previous` is the last forecast that was issued, and `replanned` the ids whose known inputs changed since."""
    new = _by_variable(rows, panel)
    old = new[:0] if previous is None else _by_variable(previous, panel)
    return [
        *_missing(new, horizon, panel),
        *_dropped(rows, previous, new, panel),
        *_misplaced(new, panel),
        *_jumps(new, old, panel, replanned),
    ]


def _series_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["level"] == "series"] if "level" in rows else rows


def _by_variable(rows: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """The rows of the panel's variables, with `ds` as ticks."""
    rows = _series_rows(rows)
    variables = rows["unique_id"].astype(str).map(panel.by_unique_id())
    ticks = ticks_of(pd.Index(rows["ds"]))
    return rows.assign(variable=variables, tick=ticks).dropna(subset="variable").astype({"variable": int})


def _names(panel: Panel, variables: Collection[int]) -> str:
    has_one_each = panel.is_target.sum() == len(panel.ids)
    return listing(repr((has_one_each and panel.ids[panel.series[i]]) or panel.names[i]) for i in variables)


def _reporting(panel: Panel) -> np.ndarray:
    """The targets that have a value in the newest row, and so are certainly alive."""
    return np.flatnonzero(panel.is_target & (panel.last == panel.rows - 1))


def _missing(new: pd.DataFrame, horizon: int, panel: Panel) -> list[Alert]:
    steps = new[np.isfinite(new["forecast"])].groupby("variable")["tick"].nunique()
    due = np.union1d(_reporting(panel), new["variable"])
    lacking = due[steps.reindex(due, fill_value=0).to_numpy() < horizon]
    if not len(lacking):
        return []
    text = (
        f"The forecast at horizon {horizon} is missing or incomplete for {count(len(lacking), 'series')} with "
        f"current rows: {_names(panel, lacking)}. Check their rows and their known inputs."
    )
    return [{"kind": "partial", "text": text}]


def _dropped(
    rows: pd.DataFrame, previous: pd.DataFrame | None, new: pd.DataFrame, panel: Panel
) -> list[Alert]:
    """Told once, on the night that a series which has fallen silent leaves the forecast."""
    if previous is None:
        return []
    before, now = (set(_series_rows(one)["unique_id"].astype(str)) for one in (previous, rows))
    variables, forecast, alive = panel.by_unique_id(), set(new["variable"]), set(_reporting(panel).tolist())
    accounted_for = forecast | alive
    gone = sorted(name for name in before - now if variables.get(name) not in accounted_for)
    if not gone:
        return []
    text = (
        f"No longer forecast, for want of recent rows: {listing(map(repr, gone))}. "
        "A series is forecast again as soon as it has new rows."
    )
    return [{"kind": "ended", "text": text}]


def _misplaced(new: pd.DataFrame, panel: Panel) -> list[Alert]:
    """A forecast starts after its series' last value. Where most series end together, it starts just after them."""
    starts = new.groupby("variable")["tick"].min()
    variables, clocks = starts.index.to_numpy(), np.array([ticks_of(clock) for clock in panel.timelines])
    own_clock = panel.timeline_of[panel.series[variables]]
    last_values = clocks[own_clock, panel.last[variables]]
    is_wrong = (starts.to_numpy() <= last_values) | (starts.to_numpy() > clocks[own_clock, panel.rows])
    if panel.shared_clock and len(variables):
        # With most series silent for a whole horizon, a few rows have carried the start past the others' future.
        silence = panel.silence[variables]
        is_behind = (silence >= panel.horizon) & ~ended(panel)[variables] & (silence == np.median(silence))
        is_wrong |= is_behind & (is_behind.mean() > 0.5) & (is_behind.sum() > 1)
    if not is_wrong.any():
        return []
    first = variables[is_wrong][0]
    start = new.loc[new["variable"] == first, "ds"].min()
    text = (
        f"The forecast of {_names(panel, variables[is_wrong])} does not start just after the last value: the first "
        f"of them starts at {_when(start)} and has values up to {_when(panel.timeline(first)[panel.last[first]])}. "
        "Check the dates of the newest rows."
    )
    return [{"kind": "misplaced", "text": text}]


def _when(moment: object) -> str:
    return str(moment).removesuffix(" 00:00:00")


def _jumps(new: pd.DataFrame, old: pd.DataFrame, panel: Panel, replanned: Collection[str]) -> list[Alert]:
    """Compare the means over the steps that both forecasts have; with none, the new mean with all of history."""
    both = new.merge(old, on=["variable", "tick"], suffixes=("", "_old"))
    means = both.groupby("variable")[["forecast", "forecast_old", "lo_95_old", "hi_95_old"]].mean()
    jumps = means["forecast"] - means["forecast_old"]
    larger = np.maximum(means["forecast"].abs(), means["forecast_old"].abs())
    is_large = (jumps.abs() > _LEAST_JUMP * larger) & (jumps.abs() > means["hi_95_old"] - means["lo_95_old"])
    large = jumps[is_large]
    earlier = old[old["variable"].isin(large.index)].groupby("variable")
    found = {
        variable: f"{means['forecast'][variable]:,.4g} where the last had {means['forecast_old'][variable]:,.4g}"
        for variable, jump in large.items()
        if panel.ids[panel.series[variable]] not in replanned
        and not _follows_new_rows(earlier.get_group(variable), jump, panel, variable)
    }
    alone = new[~new["variable"].isin(means.index)].groupby("variable")["forecast"].mean()
    values = panel.values[alone.index.to_numpy(int)] - panel.offsets[alone.index.to_numpy(int), None]
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    span = np.maximum(high - low, np.maximum(np.abs(low), np.abs(high)))
    for place in np.flatnonzero(np.maximum(alone - high, low - alone) > 2 * span):
        found[alone.index[place]] = (
            f"{alone.iloc[place]:,.4g} where its values lie between {low[place]:,.4g} and {high[place]:,.4g}"
        )
    if not found:
        return []
    text = (
        f"The forecast of {_names(panel, list(found))} has jumped, with no cause in the new rows or the known "
        f"inputs: the first of them averages {next(iter(found.values()))}. Look at the report; "
        "`nightcast registry rollback` returns to the earlier models."
    )
    return [{"kind": "jump", "text": text}]


def _follows_new_rows(old: pd.DataFrame, jump: float, panel: Panel, variable: int) -> bool:
    values = pd.Series(panel.values[variable], ticks_of(panel.timeline(variable)[: panel.rows])).dropna()
    misses = values.reindex(old["tick"]).to_numpy() - panel.offsets[variable] - old["forecast"].to_numpy()
    return bool((misses / jump > _EXPLAINED).any())
