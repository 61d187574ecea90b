"""From a model's own spread to the quantiles that are served."""

from dataclasses import dataclass, field

import numpy as np

from pipeline.data import masked
from pipeline.data.cleaning import Marks, Reason
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import recent
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import MEDIAN, NORMAL, Prediction

_FEW_VALUES = 20


@dataclass(frozen=True)
class Calibration:
    """Factors for each quantile's distance from the median. `evaluation.calibration` fits them."""

    by_level: np.ndarray
    """(Q,)"""
    by_step: np.ndarray
    """(H,)"""
    by_variable: ByVariable
    deviations: dict[str, np.ndarray] = field(default_factory=dict)
    """By variable, a measured deviation (H,) in the user's units, which takes the place of the members' spread."""

    def apply(self, raw: Prediction, panel: Panel, windows: WindowSet, doubt: np.ndarray) -> Prediction:
        """Calibrated, and no narrower than few values, a gap or a further deviation `doubt` (B, H) allow."""
        assert raw.quantiles is not None
        past = recent(panel, windows)
        median, factors = (
            raw.quantiles[..., MEDIAN, None],
            self.by_variable.of(panel)[windows.variables] * self.by_step,
        )
        sizes = np.abs(raw.quantiles - median)
        for window, variable in enumerate(windows.variables if self.deviations else ()):
            deviation = self.deviations.get(panel.names[variable])
            if deviation is not None and np.isfinite(deviation).all():
                sizes[window] = deviation[:, None] * np.abs(NORMAL)
        sizes = sizes * self.by_level * factors[..., None]
        doubt = np.hypot(doubt, _for_few_values(past, panel.horizon))
        doubt = np.hypot(doubt, _for_gaps(past, panel.gaps(windows), panel.season))
        sizes = np.hypot(sizes, doubt[..., None] * NORMAL)
        return Prediction(raw.mean, np.sort(median + np.sign(NORMAL) * sizes, -1))


def allowing_for_newest(prediction: Prediction, panel: Panel, marks: Marks) -> Prediction:
    """Where the newest value was set aside, the 95% band also holds a series that stays at that value's level.

    And where several stray values were believed, it also holds a series that comes back.
    """
    assert prediction.quantiles is not None
    doubtful = marks.take(np.isin(marks.reasons, (Reason.NEWEST_SPIKE, Reason.UNFINISHED, Reason.NEW_LEVEL)))
    windows, first = np.unique(doubtful.windows, return_index=True)
    _, variables, rows, reasons = doubtful.take(first)
    before = masked.quantiles(recent(panel, WindowSet(variables, rows)), [0.5])[:, 0]
    other_level = np.where(reasons == Reason.NEW_LEVEL, before, panel.values[variables, rows])
    quantiles = prediction.quantiles.copy()
    shifts = masked.zeroed(other_level[:, None] - quantiles[windows, :, MEDIAN])
    quantiles[windows, :, 0] += shifts.clip(max=0)
    quantiles[windows, :, -1] += shifts.clip(min=0)
    return Prediction(prediction.mean, quantiles)


def _for_few_values(past: np.ndarray, horizon: int) -> np.ndarray:
    """(B, H): a deviation of (1 / n - 1 / 20) times the values' size, which is 15% for five of them.

    A few values that lie close together are no evidence that the next ones will.
    """
    count = np.maximum(masked.count(past), 1)[:, None]
    share = (1 / count - 1 / _FEW_VALUES).clip(min=0) * np.sqrt(1 + np.arange(horizon) / count)
    return share * masked.zeroed(masked.mean(np.abs(past)))[:, None]


def _for_gaps(past: np.ndarray, gaps: np.ndarray, season: int) -> np.ndarray:
    """(B, 1): the deviation that a variable gains while it is not seen, from how far it moves in so many rows."""
    doubt = np.zeros(len(past))
    longest = max(past.shape[1] // 2 // season, 1) * season
    lags = np.minimum(np.where(gaps < season, gaps, gaps // season * season), longest)
    for lag in np.unique(lags[lags > 0]):
        own = lags == lag
        moved = masked.mean(np.abs(masked.changes(past[own], lag if lag >= season else season)))
        doubt[own] = (
            masked.zeroed(moved) * np.sqrt(gaps[own] / (gaps[own] + season)) * (gaps[own] / lag) ** 0.25
        )
    return doubt[:, None]
