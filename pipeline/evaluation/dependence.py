"""Fitting how errors go together, from the backtest's whole origins.

Across series, the sample correlation is shrunk towards one with a random effect for each group (Schäfer and Strimmer,
2005). Across steps it is a non-negative mix of a few kernels. Moments are taken about zero, so a bias counts as an
error that is shared and persists.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.groups import groups_of
from pipeline.data.splits import thinned
from pipeline.evaluation.backtest import Backtest
from pipeline.predictors.base import Prediction
from pipeline.predictors.blend import ByVariable
from pipeline.predictors.dependence import Dependence, kernels, step_correlation
from pipeline.predictors.marginals import even_scores, values_at

_PRIOR_STEPS, _PRIOR_CORRELATION = {"autoregressive 0.7": 0.3}, 0.1
"""What holds with no evidence. It counts as much as one independent origin."""
_LARGEST_ERROR = 4.0
"""In deviations. One wild value must not decide a correlation."""
_MOST_VARIABLES, _MOST_FACTORS, _MOST_GROUPINGS = 1000, 24, 8


def fit_dependence(backtest: Backtest, served: Prediction) -> Dependence:
    """`served` are the calibrated forecasts of the backtest's windows."""
    panel, variables = backtest.panel, backtest.windows.variables
    errors, attenuation = _standardised(backtest, served)
    usable = (backtest.counts > 0) & ~np.isnan(errors).all(1)
    present = thinned(np.unique(variables[usable]), _MOST_VARIABLES)
    usable &= np.isin(variables, present)
    if not usable.any():
        return Dependence(_PRIOR_STEPS, _PRIOR_STEPS, [([], _PRIOR_CORRELATION)], ByVariable.alike([1, 0]))
    errors, owner = errors[usable], np.searchsorted(present, variables[usable])
    errors, origins = _equally_large(errors, owner), backtest.independent_origins(1.0 * usable)
    pooled, pairs = _moments(errors)
    pooled = _latent(pooled, attenuation)
    groups: list[tuple[list[str], float]] = [([], _PRIOR_CORRELATION)]
    loadings, shared = np.zeros((len(present), 1)), pooled
    if len(present) > 1 and panel.shared_clock:
        _, when = np.unique(backtest.windows.origins[usable], return_inverse=True)
        grid = np.full((len(present), when.max() + 1, panel.horizon), np.nan, np.float32)
        grid[owner, when] = errors
        shared = _shared_across_steps(grid, pooled)
        evidence = origins * panel.horizon**2 / np.square(_smoothed(backtest, pooled, pairs)).sum()
        groups, loadings = _across_series(backtest, present, grid, attenuation, evidence)
    shared_steps = _kernel_weights(backtest, shared, pairs, origins)
    shared = step_correlation(shared_steps, panel.horizon, panel.season)
    share = min(sum(share for _, share in groups) + np.square(loadings[:, 0]).mean(), 0.95)
    own = _kernel_weights(backtest, (pooled - share * shared) / (1 - share), pairs, origins * len(present))
    usual = sum(own.values())
    own = {name: weight / usual for name, weight in own.items()} if usual else {}
    persistence = usual + _more_persistent(backtest, errors, owner, own, pooled, origins) / (1 - share)
    numbers = np.c_[persistence.clip(0, 1), loadings].astype(np.float32)
    common = np.r_[usual, loadings.mean(0)].astype(np.float32)
    return Dependence(
        shared_steps, own, groups, ByVariable(common, [panel.names[i] for i in present], numbers)
    )


def _standardised(backtest: Backtest, served: Prediction) -> tuple[np.ndarray, float]:
    """The errors (B, H) in deviations of their forecasts; and the share of the normal scores' correlation that shows
    in them, which is small for rare demand."""
    assert served.quantiles is not None
    scores = even_scores(24)
    values = values_at(served.quantiles, scores)
    deviations = values.std(-1)
    errors = masked.ratio(backtest.actual - served.mean, deviations).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    linear = masked.ratio(values @ scores / len(scores), deviations * scores.std())
    return errors, float(masked.otherwise(masked.mean(linear.ravel()), 1.0).clip(0.5, 1) ** 2)


def _equally_large(errors: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """With each variable's mean square near 1. One with few windows goes by the others'."""
    usual, weight = masked.mean(np.square(errors).ravel()) + 1e-12, 2 * errors.shape[1]
    squares = np.bincount(owner, masked.zeroed(np.square(errors)).sum(1)) + weight * usual
    return errors / np.sqrt(squares / (np.bincount(owner, masked.count(errors)) + weight))[owner, None]


def _moments(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation about zero of the columns, and the number of rows behind each entry."""
    seen, errors = (~np.isnan(errors)).astype(np.float32), masked.zeroed(errors).astype(np.float32)
    pairs = seen.T @ seen
    products = errors.T @ errors / np.maximum(pairs, 1)
    sizes = np.sqrt(np.diag(products)) + 1e-9
    return (products / sizes / sizes[:, None]).clip(-1, 1), pairs


def _latent(correlation: np.ndarray, attenuation: float) -> np.ndarray:
    """The normal scores' correlation r, from the errors' a r + (1 - a) r², a being the attenuation."""
    root = np.sqrt(attenuation**2 + 4 * (1 - attenuation) * correlation.clip(min=0))
    return 2 * correlation / (attenuation + root)


def _shared_across_steps(grid: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """(H, H): how one series' error at a step goes with another's at another step. Where the series share little,
    that is mostly chance, and the `pooled` correlation takes its place."""
    errors, counts = masked.zeroed(grid), (~np.isnan(grid)).sum(0).astype(np.float32)
    totals, flat = errors.sum(0), errors.reshape(-1, grid.shape[-1])
    between = (totals.T @ totals - flat.T @ flat) / np.maximum(counts.T @ counts, 1)
    excess = np.square(totals).sum() / max(np.square(flat).sum(), 1e-9) - 1
    if excess <= 0 or np.diag(between).mean() <= 0:
        return pooled
    sizes = np.sqrt(np.maximum(np.diag(between), np.diag(between).mean() / 2))
    trust = excess / (excess + 0.3)
    return trust * (between / sizes / sizes[:, None]).clip(-1, 1) + (1 - trust) * pooled


def _kernel_weights(
    backtest: Backtest, correlation: np.ndarray, pairs: np.ndarray, evidence: float
) -> dict[str, float]:
    shapes = kernels(backtest.panel.horizon, backtest.panel.season)
    weights = _least_squares(list(shapes.values()), correlation, pairs)
    prior, trust = np.array([_PRIOR_STEPS.get(name, 0) for name in shapes]), evidence / (evidence + 1)
    weights = trust * weights / max(weights.sum(), 1) + (1 - trust) * prior
    return {
        name: float(weight) for name, weight in sorted(zip(shapes, weights, strict=True)) if weight > 1e-5
    }


def _smoothed(backtest: Backtest, correlation: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    weights = _kernel_weights(backtest, correlation, pairs, 1e9)
    return step_correlation(weights, backtest.panel.horizon, backtest.panel.season)


def _least_squares(shapes: list[np.ndarray], target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The non-negative mix of the matrices that is nearest to the target."""
    from scipy.optimize import nnls

    roots = np.sqrt(weights / max(weights.sum(), 1)).ravel()
    design = np.stack([shape.ravel() * roots for shape in shapes]).astype(np.float32)
    gram = (design @ design.T).astype(float)
    factor = np.linalg.cholesky(gram + (1e-5 * np.trace(gram) + 1e-12) * np.eye(len(shapes)))
    return nnls(factor.T, np.linalg.solve(factor, design @ (target.ravel() * roots)), maxiter=1000)[0]


def _across_series(
    backtest: Backtest, present: np.ndarray, grid: np.ndarray, attenuation: float, evidence: float
) -> tuple[list[tuple[list[str], float]], np.ndarray]:
    """The groups' shares, and the loadings (N, K) that stand for the sample correlation."""
    panel, card, count = backtest.panel, backtest.task.card, len(present)
    flat, apart = grid.reshape(count, -1), ~np.eye(count, dtype=bool)
    sample, pairs = _moments(flat.T)
    pairs *= apart
    levels = [
        [],
        *([column.name] for column in panel.static),
        *(one for one in card.hierarchy if len(one) > 1),
    ]
    codes = [groups_of(panel, card.roles, columns, present).group_of for columns in levels]
    kept = [i for i, own in enumerate(codes) if i == 0 or 0 < own.max() < count / 2][:_MOST_GROUPINGS]
    alike = [codes[i] == codes[i][:, None] for i in kept]
    shares = _least_squares(alike, sample, pairs)
    structured = sum(share * shape for share, shape in zip(shares, alike, strict=True))
    misfit = (np.square(sample - structured) * pairs).sum() / max(pairs.sum(), 1)
    chance = (pairs > 0).sum() * pairs.max() / max(pairs.sum(), 1) / evidence
    trust = float(np.clip(1 - chance / (misfit + 1e-12), 0, 1)) * evidence / (evidence + 1) * pairs.any()
    # The variance of a total grows by 1 + (N - 1) r, so it is that factor which is shrunk, and on a log scale.
    shares = shares * _latent(shares.sum(keepdims=True), attenuation) / (shares.sum() + 1e-12)
    found, prior = (1 + (count - 1) * one for one in (shares[0], _PRIOR_CORRELATION))
    shares[0] = (found * (prior / found) ** (1 / (evidence + 1)) - 1) / (count - 1)
    shares *= (1 - trust) / max(shares.sum(), 1)
    groups = [(levels[i], float(share)) for i, share in zip(kept, shares, strict=True) if share > 1e-7]
    return groups, np.sqrt(trust) * _factors(flat) if trust > 0.02 else np.zeros((count, 1))


def _factors(errors: np.ndarray) -> np.ndarray:
    """(N, K): the main components of the rows' correlation, turned so that all but the first add up to zero."""
    errors = masked.zeroed(errors).astype(float)
    errors /= np.linalg.norm(errors, axis=1, keepdims=True) + 1e-12
    vectors, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    loadings = (vectors * sizes)[:, :_MOST_FACTORS]
    return loadings @ np.linalg.qr(loadings.sum(0)[:, None], "complete")[0]


def _more_persistent(
    backtest: Backtest,
    errors: np.ndarray,
    owner: np.ndarray,
    weights: dict[str, float],
    pooled: np.ndarray,
    origins: float,
) -> np.ndarray:
    """By variable: how much more of its errors persists than of the others', as far as chance cannot explain it."""
    shape = step_correlation(weights, backtest.panel.horizon, backtest.panel.season)
    reach, errors = np.square(shape).sum() / len(shape) - 1, masked.zeroed(errors)
    if reach < 1e-6 or not owner.max():
        return np.zeros(owner.max() + 1)
    along, sizes = (np.bincount(owner, (errors * other).sum(1)) + 1e-9 for other in (errors @ shape, errors))
    ratios, product = along / sizes, shape @ pooled
    chance = 2 * np.sum(product * product.T) / max(np.trace(product), 1e-9) ** 2 / origins
    trust = max(1 - chance / (np.log(ratios.clip(min=1e-3)).var() + 1e-12), 0)
    return trust * (ratios - ratios.mean()) / reach
