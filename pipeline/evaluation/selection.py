"""Choosing on validation windows alone: the weights of the ensemble, and the challenger."""

import numpy as np

from pipeline.data.splits import thinned
from pipeline.evaluation.errors import Forecasts, Truth
from pipeline.evaluation.significance import compare

_SERIES_TO_WEIGH = 12_000
_BLOCKS, _RESAMPLES, _PICKS = 12, 50, 12
_LEAST_WEIGHT = 0.04
_CLEAR_GAIN, _LEVEL = 0.2, 0.05


def ensemble_weights(truth: Truth, members: list[Forecasts], origins: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, by bagged greedy selection (Caruana et al., 2004).

    The squared error of any average follows from the products of its members' errors. Those are summed by
    stretch of time, and the selection is averaged over resamples of the stretches, so that no single
    episode of the validation rows decides it.
    """
    origins = thinned(origins, max(_SERIES_TO_WEIGH // truth.table.values.shape[1], 48))
    blocks = np.array_split(origins, min(_BLOCKS, len(origins)))
    products = np.zeros((len(blocks), len(members), len(members)))
    for product, block in zip(products, blocks, strict=True):
        for batch in truth.batches(block):
            errors = np.stack([truth.errors(member, batch)[0].ravel() for member in members]).astype(float)
            product += errors @ errors.T
    resamples = np.random.default_rng(0).integers(len(blocks), size=(_RESAMPLES, len(blocks)))
    weights = np.mean([_greedy(products[resample].sum(0)) for resample in resamples], 0)
    # A member with a tiny weight costs a whole forward pass and changes nothing.
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def _greedy(products: np.ndarray) -> np.ndarray:
    picks = np.zeros(len(products))
    for _ in range(_PICKS):
        picks[np.argmin(2 * products @ picks + products.diagonal())] += 1
    return picks / _PICKS


def choose_challenger(losses: dict[str, np.ndarray], naive: str | None, overlapping: int) -> tuple[str, str]:
    """The model with the least validation error, and why; but the last value unless that model beats it soundly.

    On prices and other random walks, the best of many models beats the last value on validation by luck.
    """
    best = min(losses, key=lambda model: losses[model].mean())
    if naive is None or best == naive:
        return best, "It has the least validation error."
    result = compare(losses[best], losses[naive], overlapping)
    if result.gain >= _CLEAR_GAIN or result.is_significant(_LEVEL):
        return best, f"It has the least validation error, {result.gain:.0%} below the last value's."
    return (
        naive,
        f"The best model, {best}, is only {result.gain:.0%} better on validation, which may be luck.",
    )
