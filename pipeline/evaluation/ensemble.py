"""The weights of the ensemble, chosen on validation windows alone."""

import numpy as np

from pipeline.data.splits import thinned
from pipeline.evaluation.errors import Forecasts, Truth

_SERIES_TO_WEIGH = 12_000
_BLOCKS, _RESAMPLES, _PICKS = 12, 50, 12
_LEAST_WEIGHT = 0.04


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
