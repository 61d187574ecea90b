"""The members' forecasts from cleaned rows, and their weighted average."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pipeline.data.cleaning import without_extra_weeks
from pipeline.data.judge import Marks
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.data.summer_time import at_fixed_offset, at_local_hours, follows_local_clock, offsets_in_rows
from pipeline.predictors.base import MEDIAN, Prediction
from pipeline.predictors.statistical.local import quantiles_around

Forecasts = Callable[[Panel, WindowSet], Prediction]

# A spread that is only read off the window counts for this much beside one that a model has learned.
_BORROWED_SPREAD = 0.1


@dataclass(frozen=True)
class ByVariable:
    """Numbers that some variables have for themselves. Any other takes the common ones."""

    common: np.ndarray
    """(K,)"""
    names: list[str]
    own: np.ndarray
    """(len(names), K)"""

    @classmethod
    def alike(cls, common: np.ndarray | list[float]) -> "ByVariable":
        return cls(np.array(common, float), [], np.zeros((0, len(common))))

    def of(self, panel: Panel) -> np.ndarray:
        """(N, K)"""
        return np.vstack([self.own, self.common])[pd.Index(self.names, dtype=object).get_indexer(panel.names)]


def blend(parts: list[Prediction], weights: np.ndarray, past: np.ndarray, season: int) -> Prediction:
    """With weights (B, M) that sum to 1, and the windows' recent rows (B, L)."""
    used = [(part, weight) for part, weight in zip(parts, weights.T[..., None], strict=True) if weight.any()]
    mean = median = total_share = offsets = np.zeros(1)
    for (part_mean, quantiles), weight in used:
        if np.isnan(part_mean[weight[:, 0] == 0]).any():  # windows that a costly member has left out
            part_mean = np.nan_to_num(part_mean)
            quantiles = None if quantiles is None else np.nan_to_num(quantiles)
        is_borrowed = quantiles is None
        if quantiles is None:
            quantiles = quantiles_around(part_mean, past, season)
        if len(used) == 1:
            return Prediction(part_mean.astype(float), quantiles.astype(float, copy=not is_borrowed))
        share = weight * _BORROWED_SPREAD if is_borrowed else weight
        mean = mean + weight * part_mean
        median = median + weight * quantiles[..., MEDIAN]
        total_share = total_share + share
        # In place, since the quantiles are the largest arrays of a backtest.
        distances = np.subtract(quantiles, quantiles[..., MEDIAN, None], dtype=float)
        distances *= share[..., None]
        distances += offsets
        offsets = distances
    return Prediction(mean, median[..., None] + offsets / total_share[..., None])


def forecast_cleaned(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    """From the rows as the cleaning step left them at each window's own origin. `marks` are those of these windows."""
    panel, factors = without_extra_weeks(panel)
    prediction = _with_marks_hidden(partial(_on_season_clock, forecasts), panel, windows, marks)
    if factors is None:
        return prediction
    rows = windows.origins[:, None] + np.arange(prediction.mean.shape[1])
    factors = factors[windows.variables[:, None], rows]
    quantiles = None if prediction.quantiles is None else prediction.quantiles * factors[..., None]
    return Prediction(prediction.mean * factors, quantiles)


def _with_marks_hidden(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    """Origins that hide the same values are forecast together."""
    hidden = marks.take(marks.reasons != Reason.NEW_LEVEL)
    if not len(hidden.rows):
        return forecasts(panel, windows)
    alike: dict[bytes, tuple[Marks, list[int]]] = {}
    for origin in np.unique(windows.origins):
        at_origin = hidden.take(windows.origins[hidden.windows] == origin)
        cells = at_origin.variables.tobytes() + at_origin.rows.tobytes()
        _, origins = alike.setdefault(cells, (at_origin, []))
        origins.append(origin)
    parts = []
    places = []
    for at_origins, origins in alike.values():
        places.append(np.flatnonzero(np.isin(windows.origins, origins)))
        parts.append(forecasts(at_origins.hidden_in(panel), windows.take(places[-1])))
    return Prediction.joined(parts).take(np.argsort(np.concatenate(places)))


def _on_season_clock(forecasts: Forecasts, panel: Panel, windows: WindowSet) -> Prediction:
    """On a clock that never changes, so that a season is the same whether a model counts rows or reads the hour."""
    offsets = offsets_in_rows(panel)
    if offsets is None or not windows.size:
        return forecasts(panel, windows)
    is_local = follows_local_clock(panel, windows, offsets)
    timelines = panel.timeline_of[panel.series[windows.variables]]
    # Where the season has not moved with the clocks, a model knows its hours best as they were some weeks ago.
    rows = np.where(is_local, windows.origins, windows.origins - 4 * panel.clock.steps_per_week).clip(min=0)
    groups = pd.Series(rows).groupby([is_local, offsets[timelines, rows]]).indices
    parts = []
    for (keeps_local_hours, offset), places in groups.items():
        part = windows.take(places)
        if not keeps_local_hours:
            parts.append(forecasts(at_fixed_offset(panel, int(offset)), part))
            continue
        mean, quantiles = forecasts(at_local_hours(panel, int(offset), offsets), part)
        steps = np.arange(panel.horizon)
        steps = steps + offsets[timelines[places, None], part.origins[:, None] + steps] - offset
        # When the clocks go forward, the horizon's last hour is one more than has been forecast.
        steps = np.where((steps >= panel.horizon) & (steps >= panel.season), steps - panel.season, steps)
        cells = np.arange(part.size)[:, None], steps.clip(0, panel.horizon - 1)
        parts.append(Prediction(mean[cells], None if quantiles is None else quantiles[cells]))
    return Prediction.joined(parts).take(np.argsort(np.concatenate(list(groups.values()))))
