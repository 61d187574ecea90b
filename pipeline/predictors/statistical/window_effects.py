"""What known inputs and holidays have done within each window, by a regression that drops the idle ones.

It needs no other series and no long history, so it serves where the step models have too little to learn from.
I is the number of terms: one for a flag or a label, and two for any other number, whose effect may bend.
"""

import numpy as np

from pipeline.clock.holidays import COUNT, MOVING
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.predictors.statistical.decomposition import Cycle, moving_mean, repeated_back, short_season

_MOST_COLUMNS = 24
_MOST_LABELS = 12
_LEAST_VALUES = 12
_ROUNDS = 6
# A term is dropped unless its squared t statistic passes this.
_LEAST_SQUARED_T = 1.5
# Beyond the window's range, an input is followed for this share of that range.
_REACH = 0.3
# Factors compound, so together they pass the largest in the window by no more than this, in logarithms.
_BEYOND = 0.1
_SEASONS = 4
"""A row is set against the mean of this many seasons around it."""


def window_effects(panel: Panel, windows: WindowSet, rows: np.ndarray, past: np.ndarray) -> Cycle | None:
    """For windows (B, L), over their rows and horizons (B, L + H). It multiplies a window that stays clear of zero."""
    length = past.shape[1]
    terms = _terms(panel, windows, rows, ~np.isnan(past))
    if not terms:
        return None
    design = np.stack(terms, 1)
    logs = ~(past <= 0.02 * masked.mean(np.abs(past))[:, None]).any(1, keepdims=True)
    values = np.where(logs, np.log(np.where(past > 0, past, np.nan)), past)
    cells = np.concatenate([design[..., :length], values[:, None]], 1)
    cells = _departures(np.where(np.isnan(past)[:, None], np.nan, cells), short_season(panel))
    slopes = _slopes(cells[:, :-1], cells[:, -1], masked.count(past))
    slopes *= ((masked.count(past) >= _LEAST_VALUES) & ~is_sparse(past, panel.season))[:, None]
    effect = np.einsum("bi,bit->bt", slopes, design)
    most = np.where(np.isnan(past), 0, effect[:, :length]).max(1, keepdims=True) + _BEYOND
    return Cycle(np.exp(effect.clip(-4, most) * logs), effect * ~logs)


def _terms(panel: Panel, windows: WindowSet, rows: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """Each (B, L + H): in deviations from its mean over the window, and 0 where it is absent."""
    series = panel.series[windows.variables, None]
    length = seen.shape[1]
    sources = [(one, series) for one in sorted(panel.known, key=lambda one: one.name)[:_MOST_COLUMNS]]
    sources += [(one, panel.timeline_of[series]) for one in panel.holidays if one.name in (COUNT, MOVING)]

    def standard(cells: np.ndarray) -> np.ndarray:
        past = np.where(seen, cells[:, :length], np.nan)
        low = np.fmin.reduce(past, 1, keepdims=True)
        high = np.fmax.reduce(past, 1, keepdims=True)
        centre = masked.mean(past)[:, None]
        spread = np.sqrt(masked.mean((past - centre) ** 2))[:, None] * (high - low > 1e-6 * np.abs(high))
        cells = cells.clip(low - _REACH * (high - low), high + _REACH * (high - low))
        return masked.zeroed(masked.ratio(cells - centre, spread))

    lines = []
    bends = []
    for column, owners in sources:
        cells = column.values[owners, rows.clip(min=0)].astype(float)
        if column.labels is None:
            lines.append(standard(cells))
            # The size of a flag's deviation is that flag again, and is left at zero.
            bend = standard(np.abs(lines[-1]))
            alike = np.abs(masked.mean(np.where(seen, (bend * lines[-1])[:, :length], np.nan))) > 0.95
            bends.append(bend * ~alike[:, None])
        else:
            lines += map(standard, _flags(cells, seen))
    return [term for term in (*lines, *bends) if term.any()]


def _flags(codes: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """(B, L + H) for each window's first label, for its second, and so on. NaN for a label that it lacks."""
    left = np.where(seen, codes[:, : seen.shape[1]], np.nan)
    flags = list[np.ndarray]()
    while len(flags) < _MOST_LABELS and not np.isnan(left).all():
        flags.append(codes == np.fmin.reduce(left, 1, keepdims=True))
        left[flags[-1][:, : seen.shape[1]]] = np.nan
    usable = np.any(flags, 0) & np.isnan(left).all(1, keepdims=True)
    return [np.where(usable, flag, np.nan) for flag in flags]


def _departures(cells: np.ndarray, season: int) -> np.ndarray:
    """(..., L) less the level around each row and what is usual at its phase, which smoothing follows by itself."""
    length = cells.shape[-1]
    reach = _SEASONS * max(season, 7) // 2
    cells = cells - moving_mean(cells, reach, reach)
    if season > 1:
        cycles = masked.by_phase(cells.reshape(-1, length), season)
        usual = masked.mean(cycles) * (masked.count(cycles) >= 3)
        cells = cells - repeated_back(usual, length).reshape(cells.shape)
    return masked.zeroed(cells)


def _slopes(design: np.ndarray, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(B, I), from (B, I, L) and (B, L): ridge regression with a penalty for each term (MacKay, 1992).

    Rows that resemble their neighbours, in the term and in the errors, count as fewer.
    """

    def persistence(cells: np.ndarray) -> np.ndarray:
        return ((cells[..., 1:] * cells[..., :-1]).sum(-1) / ((cells**2).sum(-1) + 1e-30)).clip(0, 0.99)

    size = np.sqrt((values**2).sum(1) / np.maximum(counts, 1))[:, None]
    values = masked.zeroed(masked.ratio(values, size))
    gram = design @ design.transpose(0, 2, 1)
    cross = design @ values[..., None]
    own = persistence(design)
    eye = np.eye(design.shape[1])
    penalty = np.ones(own.shape)
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(gram + penalty[:, None] * eye)
        slopes = (inverse @ cross)[..., 0]
        errors = values - (slopes[:, None] @ design)[:, 0]
        fitted = 1 - penalty * np.einsum("bii->bi", inverse)
        noise = (errors**2).sum(1) / np.maximum(0.85 * counts - fitted.sum(1), 1)
        shared = own * persistence(errors)[:, None]
        penalty = (
            _LEAST_SQUARED_T * noise[:, None] * (1 + shared) / (1 - shared) * fitted / (slopes**2 + 1e-12)
        )
        penalty = penalty.clip(1e-2, 1e9)
    return slopes * size
