"""What each holiday with no fixed date has done to a daily series in earlier years.

A smoother's window of 16 weeks never holds last Easter, and its yearly cycle knows only fixed dates.
"""

import numpy as np

from pipeline.clock.holidays import NAME
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.statistical.decomposition import Cycle

WEEKS_AROUND = np.array([-3, -2, -1, 1, 2, 3])
_LEAST_SQUARED_T = 2.0
"""An effect keeps the share 1 - this / t^2 of its size, where t is its size in standard errors."""
_FACTORS = (0.05, 20.0)


def holiday_effects(panel: Panel, windows: WindowSet, rows: np.ndarray, _: np.ndarray) -> Cycle | None:
    """Factors at these rows (B, L + H): a holiday's mean ratio to the same weekday in the weeks around it."""
    inputs = {one.name: one.values for one in panel.holidays}
    if NAME not in inputs or not panel.clock.is_daily:
        return None
    names = inputs[NAME]
    clocks = panel.timeline_of[panel.series[windows.variables], None]
    wanted = names[clocks, rows]
    factor = np.ones(rows.shape)
    dates = panel.places.day_of_common_year
    for holiday in np.unique(wanted[wanted > 0]):
        repeats = np.unique(np.c_[np.nonzero(names == holiday)[0], dates[names == holiday]], axis=0)
        if len(repeats) <= 0.75 * (names == holiday).sum():  # it mostly keeps its date
            continue
        days = np.flatnonzero((names == holiday).any(0))
        places = np.c_[days, days[:, None] + panel.season * WEEKS_AROUND]
        values = panel.at(windows.variables, np.tile(places, (windows.size, 1, 1)), windows.origins)
        usual = masked.quantiles(values[..., 1:], [0.5])
        is_own = (names[clocks, days] == holiday)[..., None] & (usual > 0)
        changes = np.where(is_own, masked.ratio(values, usual) - 1, np.nan)
        factor = np.where(wanted == holiday, factor_of(changes)[:, None], factor)
    return Cycle(factor, np.zeros(rows.shape))


def shrunk_effect(changes: np.ndarray) -> np.ndarray:
    """(B,): the mean change on some days, as far as it stands out of those around them.

    `changes` (B, days, 7) has each such day first, and then its weekday in the `WEEKS_AROUND`.
    """
    effect = masked.mean(changes[..., 0])
    count = masked.count(changes[..., 0])
    noise = masked.mean(changes[..., 1:].reshape(len(changes), -1) ** 2)
    kept = (1 - _LEAST_SQUARED_T * masked.ratio(noise, count * effect**2)).clip(min=0)
    return masked.zeroed(kept * effect)


def factor_of(changes: np.ndarray) -> np.ndarray:
    """(B,): the `shrunk_effect` of relative changes, as a factor."""
    return (1 + shrunk_effect(changes)).clip(*_FACTORS)
