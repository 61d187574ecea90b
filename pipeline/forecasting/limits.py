"""States that a series' history has never left, and that its forecast does not leave either.

A model only comes close to such a rule: it forecasts a few sales on a closed day, and lets a meter run backwards.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.forecasting.closed import closed_steps, cycles_of
from pipeline.predictors.base import Prediction
from pipeline.predictors.quantiles import within

_ROWS, _CELLS_PER_PASS = 1100, 1_000_000
_LEAST_RISES = 30
_LEAST_VISITS, _CEILING_SHARE = 3, 0.05


def within_history(prediction: Prediction, panel: Panel, windows: WindowSet) -> Prediction:
    """Zero where the series has always been closed, no fall for a counter, and nothing above a ceiling."""
    length, parts, start = min(_ROWS, panel.rows + 1), [], 0
    cycles = cycles_of(panel)
    for part in windows.parts(_CELLS_PER_PASS // length):
        own, start = prediction.take(slice(start, start + part.size)), start + part.size
        past, open_end = panel.history(part, length), np.full((part.size, 1), np.nan)
        own = _never_falling(within(own, open_end, _ceiling(past, panel.season)[:, None]), past)
        zero = np.where(closed_steps(panel, part, past, cycles), 0, np.nan)
        parts.append(within(own, zero, zero))
    return Prediction.joined(parts) if parts else prediction


def _ceiling(past: np.ndarray, season: int) -> np.ndarray:
    """(B,), or NaN: a greatest value that the series keeps coming back to, as a full house is.

    Rare demand gets one too, at (1 + 4 / sqrt(sales)) times its largest sale. Its spread is learned in multiples of a
    mean that is near zero, and can come out at hundreds of times anything seen.
    """
    highest = np.fmax.reduce(past, 1)
    at_top = past == highest[:, None]
    visits = (at_top[:, 1:] & (past[:, :-1] < highest[:, None])).sum(1)
    # The largest of a few small counts is no ceiling, and is told from one by being rarer than the value below it.
    second = np.fmax.reduce(np.where(at_top, np.nan, past), 1)
    piled_up = at_top.sum(1) >= np.maximum(
        _CEILING_SHARE * masked.count(past), 3 * (past == second[:, None]).sum(1)
    )
    rare = highest * (1 + 4 / np.sqrt(np.maximum((past > 0).sum(1), 1)))
    is_ceiling = (visits >= _LEAST_VISITS) & piled_up & (at_top.sum(1) >= 2 * _LEAST_VISITS + 2)
    return np.where(is_ceiling, highest, np.where(is_sparse(past, season), rare, np.nan))


def _never_falling(prediction: Prediction, past: np.ndarray) -> Prediction:
    """A series that has risen in thirty rows and fallen in none goes on from its last value, and never falls."""
    counters = np.flatnonzero(~(past[:, 1:] < past[:, :-1]).any(1))
    changes = masked.changes(masked.carried(past[counters]), 1)
    counters = counters[~(changes < 0).any(1) & ((changes > 0).sum(1) >= _LEAST_RISES)]
    mean, quantiles = prediction
    assert quantiles is not None
    last = masked.latest(past[counters])[:, None]
    mean[counters] = np.maximum.accumulate(np.maximum(mean[counters], last), 1)
    quantiles[counters] = np.maximum.accumulate(np.maximum(quantiles[counters], last[..., None]), 1)
    return prediction
