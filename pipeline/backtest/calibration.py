"""Fitting the factors that make a model's quantiles hold, on windows that it was not fitted to."""

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.data import masked
from pipeline.data.splits import thinned
from pipeline.forecasting.bands import Calibration
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import BANDS, LEVELS, MEDIAN, Prediction, band, quantile

# With no evidence a model's own spread is widened by this much, since it is fitted to rows that it has seen.
_PRIOR = 1.1
# k in the shrinkage weight n / (n + k) of a fitted factor, where n is about the number of independent windows.
_K_BY_LEVEL = 15.0
_K_BY_VARIABLE = 30.0
_FACTORS = (0.4, 4.0)
_NO_WIDTH = 1e-3
"""In units of the error scale. So narrow a band is rounding, as on the days when a monthly bill is surely zero."""
_MOST_CELLS = 250_000
"""A factor for each level is fitted on about this many values, of which a long horizon under a split has millions."""


def calibrate(backtest: Backtest, raw: Prediction, weights: np.ndarray, attended: np.ndarray) -> Calibration:
    """By variable, then by level. Each factor is shrunk by how little evidence there is for it.

    `attended` (B,) is the weight of the members that have forecast each window. Their errors say nothing of the others.
    """
    assert raw.quantiles is not None
    panel = backtest.panel
    median = raw.quantiles[..., MEDIAN]
    cells = ~np.isnan(backtest.actual) * (weights / np.maximum(backtest.counts, 1e-9))[:, None]
    errors = masked.zeroed(backtest.actual - median) / backtest.scale
    present, owner = np.unique(backtest.windows.variables, return_inverse=True)
    horizons = backtest.independent_origins(weights) * panel.horizon**0.3
    evidence = horizons * max(len(present), 1) ** 0.5

    # How each error compares with the width of its band. One wild error counts as a large one, and no more.
    width = (quantile(raw.quantiles, 0.9) - quantile(raw.quantiles, 0.1)) / (2 * backtest.scale)
    missed = np.minimum(np.abs(errors), 5 * width) * cells
    room = width * cells
    usual = (missed.sum() + 1e-12) / (room.sum() + 1e-12)
    seen = np.minimum(np.bincount(owner, weights > 0, len(present)) * panel.horizon**0.3, horizons)
    missed, room = (np.bincount(owner, terms.sum(1), len(present)) for terms in (missed, room))
    by_variable = np.log(masked.otherwise(masked.ratio(missed, usual * room), 1.0).clip(0.25, 4))
    by_variable = np.exp(
        (by_variable - (np.median(by_variable) if len(present) else 0)) * seen / (seen + _K_BY_VARIABLE)
    )
    some = thinned(np.flatnonzero(weights > 0), _MOST_CELLS // panel.horizon)
    sizes = np.abs(raw.quantiles[some] - median[some, :, None]) / backtest.scale[some, :, None]
    sizes *= by_variable[owner[some], None, None]
    both_ways = np.stack([-errors[some], errors[some]], -1)

    trust = evidence / (evidence + _K_BY_LEVEL) * masked.zeroed(masked.mean(attended, weights))
    by_level = np.ones(len(LEVELS))
    # A level shares its factor with its mirror image: a few windows show a bias far more often than a skew.
    for below in range(MEDIAN):
        pair = [below, -1 - below]
        fitted = _least_pinball(both_ways, sizes[..., pair], cells[some, :, None], LEVELS[below])
        by_level[pair] = fitted**trust * _PRIOR ** (1 - trust)
    names = [panel.names[i] for i in present] if len(present) > 1 else []
    return Calibration(
        by_level, np.ones(panel.horizon), ByVariable(np.ones(1), names, by_variable[: len(names), None])
    )


def _least_pinball(errors: np.ndarray, sizes: np.ndarray, weights: np.ndarray, beyond: float) -> float:
    """The factor for the sizes that leaves this share of the errors beyond them, and so has the least pinball loss."""
    real = sizes[sizes > _NO_WIDTH]
    mass = (np.minimum(sizes, 4 * np.median(real)) * weights).ravel() if len(real) else np.zeros(1)
    if not (mass > 0).any():
        return 1.0
    ratios = errors.ravel()[mass > 0] / sizes.ravel()[mass > 0]
    return float(
        np.clip(np.quantile(ratios, 1 - beyond, weights=mass[mass > 0], method="inverted_cdf"), *_FACTORS)
    )


def coverage(backtest: Backtest, prediction: Prediction, which: np.ndarray) -> dict[str, float]:
    """The share of these windows' values that lie inside each band."""
    observed = ~np.isnan(backtest.actual) & which[:, None]
    shares = {}
    for level in BANDS if observed.any() else ():
        low, high = band(prediction, level)
        shares[f"coverage_{level}"] = float(
            ((low <= backtest.actual) & (backtest.actual <= high))[observed].mean()
        )
    return shares
