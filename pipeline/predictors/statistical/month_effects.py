"""What the days of the month that stand out have done to each series. `positions` are those of `MonthDays`."""

from dataclasses import replace

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.base import MEDIAN, NORMAL, Prediction
from pipeline.predictors.statistical.decomposition import Cycle
from pipeline.predictors.statistical.holiday_effects import WEEKS_AROUND, factor_of, shrunk_effect

_MONTHS = 12


def without_days(panel: Panel, positions: np.ndarray) -> Panel:
    """The panel with those days missing, so that they bend neither its level nor its seasons.

    A series keeps them until it has had a value on another day, since it would have nothing else to go by.
    """
    is_taken = positions[:, : panel.rows] >= 0
    has_begun = np.arange(panel.rows) >= panel.first[:, None]
    has_others = np.maximum.accumulate(has_begun & ~np.isnan(panel.values) & ~is_taken, 1)
    return replace(panel, values=np.where(is_taken & has_others, np.nan, panel.values))


def with_days(
    plain: Prediction, panel: Panel, ordinary: Panel, windows: WindowSet, positions: np.ndarray
) -> Prediction:
    """The `plain` forecast of the `ordinary` panel, which is `without_days`, with their effects put back."""
    ahead = positions[windows.variables[:, None], windows.origins[:, None] + np.arange(panel.horizon)]
    factor, offset, variance = effects = np.zeros((3, *ahead.shape))
    factor += 1
    for position in np.unique(ahead[ahead >= 0]):
        rows = _rows_in_last_year(panel, windows, positions == position)[..., None]
        own = panel.at(windows.variables, rows, windows.origins)
        around = ordinary.at(windows.variables, rows + panel.season * WEEKS_AROUND, windows.origins)
        effect = _effect(np.where(np.isnan(own), np.nan, np.concatenate([own, around], -1, dtype=float)))
        np.copyto(effects, effect[..., None], where=ahead == position)
    return _widened(Cycle(factor, offset).restored(plain), variance)


def _widened(prediction: Prediction, variance: np.ndarray) -> Prediction:
    """With an independent normal error of this variance (B, H) added."""
    if prediction.quantiles is None:
        return prediction
    middle = prediction.quantiles[..., MEDIAN, None]
    distances = np.hypot(prediction.quantiles - middle, NORMAL * np.sqrt(variance)[..., None])
    return Prediction(prediction.mean, middle + np.sign(NORMAL) * distances)


def _rows_in_last_year(panel: Panel, windows: WindowSet, is_day: np.ndarray) -> np.ndarray:
    """(B, months): the rows of such a day in the year before each origin, newest first, and then -1."""
    starts = windows.variables * is_day.shape[1]
    places = np.r_[-1, np.flatnonzero(is_day)]
    latest = places.searchsorted(starts + windows.origins)[:, None] - np.arange(1, _MONTHS + 1)
    rows = places[latest.clip(min=0)] - starts[:, None]
    return np.where(windows.origins[:, None] - rows <= panel.clock.steps_per_year, rows.clip(min=-1), -1)


def _effect(values: np.ndarray) -> np.ndarray:
    """(3, B): a factor, an offset, and the variance that the day has beyond that of the others.

    `values` (B, months, 7) has each day's value, and then its weekday's in the weeks around.
    Each series takes the form that fits its months best. A sale multiplies the day's usual value, a payment is
    added to it, and a payment that has been raised or stopped repeats its latest amount.
    """
    usual = masked.mean(values[..., 1:])
    changes = values - usual[..., None]
    own = changes[..., 0]
    factor = factor_of(masked.ratio(changes, masked.mean(usual)[:, None, None]))
    mean = shrunk_effect(changes)
    latest = shrunk_effect(changes[np.arange(len(own)), (~np.isnan(own)).argmax(1), None])
    errors = (own - mean[:, None], own - (factor[:, None] - 1) * usual, masked.changes(own, 1))
    squares = np.stack([masked.mean(error**2) for error in errors])
    form = masked.otherwise(squares, np.inf).argmin(0)
    factor = np.where(form == 1, factor, 1)
    noise = masked.mean(changes[..., 1:].reshape(len(own), -1) ** 2)
    variance = masked.zeroed(np.choose(form, squares) - factor**2 * noise).clip(min=0)
    return np.stack([factor, np.choose(form, (mean, np.zeros_like(mean), latest)), variance])
