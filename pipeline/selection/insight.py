"""What the report tells of a recipe: which inputs it needs, and how its forecasts went. All from the scored fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.panel import Input, Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.predictors.bundle import Bundle
from pipeline.predictors.quantiles import band
from pipeline.selection.recipes import Recipe

_MOST_CELLS = 6000
_MOST_INPUTS = 16
_VARIABLES_TO_SHOW, _FORECASTS_TO_SHOW = 4, 6


def importance(recipe: Recipe) -> dict[str, float]:
    """By input, the largest first: by which share the error grows when it gets the values of other rows."""
    backtest, panel = recipe.backtest, recipe.backtest.panel
    some = thinned(
        np.flatnonzero(backtest.newest & (backtest.counts > 0)), max(_MOST_CELLS // panel.horizon, 48)
    )
    windows, counting = backtest.windows.take(some), np.zeros(backtest.windows.size)
    shares, counting[some] = recipe.weights, backtest.counts[some]

    def loss(changed: Panel | None) -> float:
        forecast = recipe.forecast.mean.copy()
        forecast[some] = sum(
            share
            * (
                one.scored.predict(changed, windows).mean
                if changed and one.scored.reads_inputs and not one.scored.backtest_windows
                else one.forecast.mean[some]
            )
            for share, one in zip(shares, recipe.members, strict=True)
        )
        return backtest.loss(forecast, counting)

    if not len(some) or not (plain := loss(None)):
        return {}
    rises = {
        name: loss(changed) / plain - 1
        for (name, changed), _ in zip(_scrambled(panel), range(_MOST_INPUTS), strict=False)
    }
    return dict(sorted(rises.items(), key=lambda pair: -pair[1]))


def _scrambled(panel: Panel) -> Iterator[tuple[str, Panel]]:
    # Whole seasons keep what the calendar would tell anyway.
    shift = max(panel.rows // 3 // panel.season, 1) * panel.season

    def moved(column: Input) -> Input:
        if column.values.ndim == 1:
            return replace(column, values=np.random.default_rng(0).permutation(column.values))
        return replace(column, values=np.roll(column.values, shift, 1))

    if panel.holidays:
        yield "holidays", replace(panel, holidays=list(map(moved, panel.holidays)))
    for column in panel.known:
        yield column.name, replace(panel, known=[moved(one) if one is column else one for one in panel.known])
    for column in panel.static:
        yield (
            column.name,
            replace(panel, static=[moved(one) if one is column else one for one in panel.static]),
        )
    columns = np.array(panel.columns, object)
    for name in sorted({*columns[~panel.is_target]} - {*columns[panel.is_target]}):
        values = panel.values.copy()
        values[columns == name] = np.roll(values[columns == name], shift, 1)
        yield name, replace(panel, values=values)


def past_forecasts(recipe: Recipe, bundle: Bundle) -> pd.DataFrame:
    """One forecast after another since the last cutoff, for the largest variables, with what happened."""
    backtest, panel = recipe.backtest, recipe.backtest.panel
    variables, place = np.unique(backtest.windows.variables[backtest.newest], return_index=True)
    sizes = masked.mean(np.abs(backtest.past[backtest.newest][place]))
    variables = variables[np.argsort(-sizes, kind="stable")[:_VARIABLES_TO_SHOW]]
    stride = panel.horizon
    count = max(_FORECASTS_TO_SHOW, 36 // stride)
    origins = np.unique(
        np.maximum(panel.rows - stride * np.arange(1, count + 1), backtest.task.folds[-1].cutoff)
    )
    windows = WindowSet(np.repeat(variables, len(origins)), np.tile(origins, len(variables)))
    windows = windows.take(
        (panel.first[windows.variables] < windows.origins) & (windows.origins < panel.rows)
    )
    if not windows.size:
        return pd.DataFrame()
    prediction = replace(bundle, members=[one.scored for one in recipe.members]).predict(panel, windows)
    rows, clocks = (
        windows.origins[:, None] + np.arange(panel.horizon),
        panel.clock_of[panel.series[windows.variables]],
    )
    times = [panel.clocks[clock][own] for clock, own in zip(clocks, rows, strict=True)]
    cells = dict(zip(("lo_80", "hi_80"), band(prediction, 80), strict=True))
    cells |= {"forecast": prediction.mean, "actual": panel.actual(windows), "row": rows}
    frame = pd.DataFrame({name: values.ravel() for name, values in cells.items()})
    names = np.array(panel.names, object)[windows.variables]
    frame = frame.assign(
        name=names.repeat(stride), origin=windows.origins.repeat(stride), ds=times[0].append(times[1:])
    )
    return frame[frame["row"] < panel.rows].drop_duplicates(["name", "row"], keep="last")
