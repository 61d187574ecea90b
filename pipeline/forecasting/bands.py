"""From a model's own spread to the quantiles that are served."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.judge import Marks
from pipeline.data.panel import Input, Panel, Reason, WindowSet
from pipeline.data.sizes import recent
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import MEDIAN, NORMAL, Prediction

_FEW_VALUES = 20
_HISTORY_ROWS = 1100
_CELLS_PER_PASS = 1_000_000
_UNSEEN_FROM = 0.25
"""A number is called unseen from this share of its range beyond that range. The band widens gradually before."""


@dataclass(frozen=True)
class Calibration:
    """Factors for each quantile's distance from the median. `backtest.calibration` fits them."""

    by_level: np.ndarray
    """(Q,)"""
    by_step: np.ndarray
    """(H,)"""
    by_variable: ByVariable
    deviations: dict[str, np.ndarray] = field(default_factory=dict)
    """By variable, a measured deviation (H,) in the user's units, which takes the place of the members' spread."""

    def apply(self, raw: Prediction, panel: Panel, windows: WindowSet) -> Prediction:
        """Calibrated, and no narrower than uncertain inputs, few values or a gap allow."""
        assert raw.quantiles is not None
        median = raw.quantiles[..., MEDIAN, None]
        distances = np.abs(raw.quantiles - median)
        for window, variable in enumerate(windows.variables if self.deviations else ()):
            deviation = self.deviations.get(panel.names[variable])
            if deviation is not None and np.isfinite(deviation).all():
                distances[window] = deviation[:, None] * np.abs(NORMAL)
        factors = self.by_variable.of(panel)[windows.variables] * self.by_step
        distances = distances * self.by_level * factors[..., None]
        distances = np.hypot(distances, _extra_deviation(panel, windows)[..., None] * NORMAL)
        return Prediction(raw.mean, np.sort(median + np.sign(NORMAL) * distances, -1))


def allowing_for_newest(prediction: Prediction, panel: Panel, marks: Marks) -> Prediction:
    """Where the newest value was set aside, the 95% band also holds a series that stays at that value's level.

    And where several stray values were believed, it also holds a series that comes back.
    """
    assert prediction.quantiles is not None
    uncertain = marks.take(np.isin(marks.reasons, (Reason.NEWEST_SPIKE, Reason.UNFINISHED, Reason.NEW_LEVEL)))
    windows, first = np.unique(uncertain.windows, return_index=True)
    _, variables, rows, reasons, _ = uncertain.take(first)
    before = masked.quantiles(recent(panel, WindowSet(variables, rows)), [0.5])[:, 0]
    other_level = np.where(reasons == Reason.NEW_LEVEL, before, panel.values[variables, rows])
    quantiles = prediction.quantiles.copy()
    shifts = masked.zeroed(other_level[:, None] - quantiles[windows, :, MEDIAN])
    quantiles[windows, :, 0] += shifts.clip(max=0)
    quantiles[windows, :, -1] += shifts.clip(min=0)
    return Prediction(prediction.mean, quantiles)


def _extra_deviation(panel: Panel, windows: WindowSet) -> np.ndarray:
    """(B, H): what the members' spreads know nothing of. Its sources are independent, so their variances add up."""
    deviation = np.zeros((windows.size, 1))
    for column in panel.known if windows.size else ():
        uncertainty = input_uncertainty(panel, windows, column)
        deviation = np.hypot(deviation, np.hypot(uncertainty.for_holes, uncertainty.for_novelty))
    past = recent(panel, windows)
    deviation = np.hypot(deviation, _for_few_values(past, panel.horizon))
    return np.hypot(deviation, _for_gaps(past, panel.gaps(windows), panel.season))


def _for_few_values(past: np.ndarray, horizon: int) -> np.ndarray:
    """(B, H): a deviation of (1 / n - 1 / 20) times the values' size, which is 15% for five of them.

    A few values that lie close together are no evidence that the next ones will.
    """
    count = np.maximum(masked.count(past), 1)[:, None]
    share = (1 / count - 1 / _FEW_VALUES).clip(min=0) * np.sqrt(1 + np.arange(horizon) / count)
    return share * masked.zeroed(masked.mean(np.abs(past)))[:, None]


def _for_gaps(past: np.ndarray, gaps: np.ndarray, season: int) -> np.ndarray:
    """(B, 1): the deviation that a variable gains while it is not seen, from how far it moves in so many rows."""
    deviation = np.zeros(len(past))
    longest = max(past.shape[1] // 2 // season, 1) * season
    lags = np.minimum(np.where(gaps < season, gaps, gaps // season * season), longest)
    for lag in np.unique(lags[lags > 0]):
        chosen = lags == lag
        gap = gaps[chosen]
        moved = masked.zeroed(masked.mean(np.abs(masked.changes(past[chosen], max(lag, season)))))
        deviation[chosen] = moved * np.sqrt(gap / (gap + season)) * (gap / lag) ** 0.25
    return deviation[:, None]


class InputUncertainty(NamedTuple):
    """The extra deviations where a known input is absent, or unlike any that the series has had. Each is (B, H)."""

    for_holes: np.ndarray
    for_novelty: np.ndarray
    is_unseen: np.ndarray


def input_uncertainty(panel: Panel, windows: WindowSet, column: Input) -> InputUncertainty:
    """From how each series has moved with the input, in the target's units."""
    length = min(_HISTORY_ROWS, panel.rows)
    parts = []
    for part in windows.parts(_CELLS_PER_PASS // length):
        rows = (part.origins[:, None] + np.arange(-length, panel.horizon)).clip(min=0)
        cells = column.values[panel.series[part.variables, None], rows]
        target = panel.history(part, length)
        before = np.where(np.isnan(target), np.nan, cells[:, :length]).astype(float)
        ahead = cells[:, length:]
        moves = _centred(np.where(np.isnan(before), np.nan, target))
        # With an input that has never varied, nothing tells its effect, and the target's own spread stands in.
        fallback = masked.zeroed(np.sqrt(masked.mean(_centred(target) ** 2)))[:, None]
        if column.labels is None:
            parts.append(_of_numbers(before, ahead, moves, fallback))
        else:
            parts.append(_of_labels(before, ahead, moves, fallback, len(column.labels)))
    return InputUncertainty(*map(np.concatenate, zip(*parts, strict=True)))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - masked.mean(values)[:, None]


def _of_labels(
    before: np.ndarray, ahead: np.ndarray, moves: np.ndarray, fallback: np.ndarray, n_labels: int
) -> InputUncertainty:
    """A hole, or a label never seen, may stand for any label: it adds the spread of their effects."""
    is_seen = ~np.isnan(before)
    slots = (np.arange(len(before))[:, None] * n_labels + masked.zeroed(before).astype(int))[is_seen]
    sums = np.bincount(slots, moves[is_seen], len(before) * n_labels).reshape(-1, n_labels)
    counts = np.bincount(slots, None, len(before) * n_labels).reshape(-1, n_labels)
    effects = masked.ratio(sums, counts + (counts > 0))
    spread = (np.fmax.reduce(effects, 1) - np.fmin.reduce(effects, 1))[:, None] / 2
    spread = np.where(spread > 0, spread, fallback)
    is_unseen = ~np.isnan(ahead) & (np.take_along_axis(counts, masked.zeroed(ahead).astype(int), 1) == 0)
    return InputUncertainty(spread * np.isnan(ahead), spread * is_unseen, is_unseen)


def _of_numbers(
    before: np.ndarray, ahead: np.ndarray, moves: np.ndarray, fallback: np.ndarray
) -> InputUncertainty:
    """By the slope of a straight line: a hole adds the effect of the input's spread, and a number beyond its range
    the effect of the part that lies beyond."""
    low = np.fmin.reduce(before, 1, keepdims=True)
    high = np.fmax.reduce(before, 1, keepdims=True)
    varies = high > low
    centred = _centred(before)
    variance = masked.mean(centred**2)[:, None]
    slope = masked.zeroed(np.abs(masked.ratio(masked.mean(centred * moves)[:, None], variance)))
    is_flag = ~((before > low) & (before < high)).any(1, keepdims=True)
    spread = np.where(varies, slope * np.where(is_flag, (high - low) / 2, np.sqrt(variance)), fallback)
    beyond = masked.zeroed(np.maximum(low - ahead, ahead - high)).clip(min=0)
    novelty = np.where(varies, slope * beyond, fallback * (beyond > 0))
    return InputUncertainty(spread * np.isnan(ahead), novelty, beyond > _UNSEEN_FROM * (high - low))
