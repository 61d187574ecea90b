"""Fitting how errors go together, from the backtest's whole origins.

Across series, the sample correlation is shrunk towards one with a random effect for each group (Schäfer and Strimmer,
2005). Across steps it is a non-negative mix of a few kernels, which for what the series share is fitted to their
total's errors. Moments are taken about zero, so a bias counts as an error that is shared and persists.
"""

from typing import NamedTuple

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.data import masked
from pipeline.data.keys import groups_of
from pipeline.data.splits import thinned
from pipeline.forecasting.blend import ByVariable
from pipeline.forecasting.copula import Dependence, even_scores, kernels, step_correlation, values_at
from pipeline.predictors.base import NORMAL, Prediction

_PRIOR_STEPS = {"autoregressive 0.7": 0.3}
_PRIOR_CORRELATION = 0.1
"""What holds with no evidence. It counts as much as one independent origin."""
_FEW_STEPS = 30
_LARGEST_ERROR = 4.0
"""In deviations. One wild value must not decide a correlation."""
_MOST_VARIABLES = 1000
_MOST_FACTORS = 24
_MOST_GROUPINGS = 8


Groups = list[tuple[list[str], float]]
"""As `Dependence.groups`."""


def fit_dependence(backtest: Backtest, served: Prediction) -> Dependence:
    """`served` are the calibrated forecasts of the backtest's windows."""
    panel = backtest.panel
    variables = backtest.windows.variables
    deviations, attenuation = _deviations(served)
    missed = masked.ratio(backtest.actual - served.mean, deviations)
    usable = (backtest.counts > 0) & ~np.isnan(missed).all(1)
    present = thinned(np.unique(variables[usable]), _MOST_VARIABLES)
    usable &= np.isin(variables, present)
    groups: Groups = [([], _PRIOR_CORRELATION)]
    if not usable.any():
        return Dependence(_PRIOR_STEPS, _PRIOR_STEPS, groups, ByVariable.alike([1, 0]))
    owner = np.searchsorted(present, variables[usable])
    origins = backtest.independent_origins(1.0 * usable)
    errors = _equally_large(missed[usable].clip(-_LARGEST_ERROR, _LARGEST_ERROR), owner)
    pooled, pairs = _moments(errors)
    pooled = _latent(pooled, attenuation)
    shared = overall = _kernel_weights(backtest, pooled, pairs)
    loadings = np.zeros((len(present), 1))

    def steps(weights: dict[str, float]) -> float:
        """About how many independent ones the backtest has."""
        return origins * panel.horizon**2 / np.square(_correlation(backtest, weights)).sum()

    def on_grid(cells: np.ndarray) -> np.ndarray:
        """(N, origins, H)"""
        _, when = np.unique(backtest.windows.origins[usable], return_inverse=True)
        grid = np.full((len(present), when.max() + 1, panel.horizon), np.nan)
        grid[owner, when] = cells
        return grid

    if len(present) > 1 and panel.shared_clock:
        sizes = masked.zeroed(on_grid(np.where(np.isnan(errors), 0, deviations[usable])))
        apart = np.linalg.norm(sizes, axis=0)
        totals = masked.ratio((masked.zeroed(on_grid(missed[usable])) * sizes).sum(0), apart)
        shared = _kernel_weights(backtest, *_moments(totals))
        groups, loadings = _across_series(backtest, present, on_grid(errors), attenuation, steps(overall))
        total = _TotalErrors(
            totals[apart > 0], sizes[:, apart > 0] / apart[apart > 0], attenuation, steps(shared)
        )
        groups, loadings = _holding_the_total(backtest, present, groups, loadings, total)
    share = min(sum(share for _, share in groups) + np.square(loadings[:, 0]).mean(), 0.9)
    own = _kernel_weights(backtest, (pooled - share * _correlation(backtest, shared)) / (1 - share), pairs)
    own = _mixed(own, _PRIOR_STEPS, origins * len(present) / (origins * len(present) + 1))
    shared = _allowing_for_few_steps(shared, steps(shared))
    usual = sum(own.values())
    own = {name: weight / usual for name, weight in own.items()}
    persistence = usual + _more_persistent(backtest, errors, owner, own, pooled, origins) / (1 - share)
    numbers = np.c_[persistence.clip(0, 1), loadings].astype(np.float32)
    common = np.r_[usual, loadings.mean(0)].astype(np.float32)
    return Dependence(shared, own, groups, ByVariable(common, [panel.names[i] for i in present], numbers))


def _deviations(served: Prediction) -> tuple[np.ndarray, float]:
    """The forecasts' standard deviations (B, H); and the share of the normal scores' correlation that shows in the
    values, which is small for rare demand."""
    assert served.quantiles is not None
    scores = even_scores(24)
    values = values_at(served.quantiles, scores)
    deviations = values.std(-1) / scores.std()
    linear = masked.ratio(values @ scores / (scores @ scores), deviations)
    return deviations, float(masked.otherwise(masked.mean(linear.ravel()), 1.0).clip(0.5, 1) ** 2)


def _equally_large(errors: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """With each variable's mean square near 1. One with few windows goes by the others'."""
    usual = masked.mean(np.square(errors).ravel()) + 1e-12
    weight = 2 * errors.shape[1]
    squares = np.bincount(owner, masked.zeroed(np.square(errors)).sum(1)) + weight * usual
    return errors / np.sqrt(squares / (np.bincount(owner, masked.count(errors)) + weight))[owner, None]


def _moments(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation about zero of the columns, and the number of rows behind each entry."""
    seen = (~np.isnan(errors)).astype(np.float32)
    errors = masked.zeroed(errors).astype(np.float32)
    pairs = seen.T @ seen
    products = errors.T @ errors / np.maximum(pairs, 1)
    sizes = np.sqrt(np.diag(products)) + 1e-9
    return (products / sizes / sizes[:, None]).clip(-1, 1), pairs


def _latent(correlation: np.ndarray, attenuation: float) -> np.ndarray:
    """The normal scores' correlation r, from the errors' a r + (1 - a) r², a being the attenuation."""
    root = np.sqrt(attenuation**2 + 4 * (1 - attenuation) * correlation.clip(min=0))
    return 2 * correlation / (attenuation + root)


def _unseen_share(evidence: float) -> float:
    """How much more the series share than so many independent steps have shown: as much again at 19, and 11% at 75.

    What moves a whole panel, such as a season's turn or a slump, is rare, and a short backtest has mostly missed it.
    """
    return _FEW_STEPS**2 / (evidence * (evidence + _FEW_STEPS))


def _allowing_for_few_steps(weights: dict[str, float], evidence: float) -> dict[str, float]:
    """The kernels' weights, with less left to white noise the fewer independent steps have shown them."""
    persistent = min(sum(weights.values()), 1)
    raised = 1 - (1 - persistent) ** (1 + _unseen_share(evidence))
    return {
        name: float(weight * raised / persistent) for name, weight in sorted(weights.items()) if weight > 0
    }


def _kernel_weights(backtest: Backtest, correlation: np.ndarray, pairs: np.ndarray) -> dict[str, float]:
    """No weight can be negative, so chance would only ever add to them. They are held to the correlations' sum."""
    shapes = kernels(backtest.panel.horizon, backtest.panel.season)
    weights = _least_squares(list(shapes.values()), correlation, pairs)
    observed, fitted = (
        np.triu(one * pairs, 1).sum() for one in (correlation, np.tensordot(weights, [*shapes.values()], 1))
    )
    weights *= np.clip(observed / (fitted + 1e-12), 0, 1)
    return dict(zip(shapes, (weights / max(weights.sum(), 1)).tolist(), strict=True))


def _mixed(fitted: dict[str, float], prior: dict[str, float], trust: float) -> dict[str, float]:
    weights = {name: trust * fitted[name] + (1 - trust) * prior.get(name, 0) for name in sorted(fitted)}
    return {name: float(weight) for name, weight in weights.items() if weight > 0}


def _correlation(backtest: Backtest, weights: dict[str, float]) -> np.ndarray:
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
) -> tuple[Groups, np.ndarray]:
    """The groups' shares, and the loadings (N, K) that stand for the sample correlation."""
    panel = backtest.panel
    card = backtest.task.card
    count = len(present)
    flat = grid.reshape(count, -1)
    apart = ~np.eye(count, dtype=bool)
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
    shares = shares * _latent(shares.sum(keepdims=True), attenuation) / (shares.sum() + 1e-12)
    shares *= (1 - trust) / max(shares.sum(), 1)
    groups = [
        (levels[i], float(share)) for i, share in zip(kept, shares, strict=True) if i == 0 or share > 1e-6
    ]
    return groups, np.sqrt(trust) * _factors(flat) if trust > 0.02 else np.zeros((count, 1))


class _TotalErrors(NamedTuple):
    """Of the total's C cells, in units of the deviation that it would have if its series were independent."""

    errors: np.ndarray
    """(C,)"""
    deviations: np.ndarray
    """(N, C): the series' own."""
    attenuation: float
    evidence: float
    """About how many independent steps there are."""


def _holding_the_total(
    backtest: Backtest, present: np.ndarray, groups: Groups, loadings: np.ndarray, total: _TotalErrors
) -> tuple[Groups, np.ndarray]:
    """With more or less shared by all series, so that the total's 80% band would have held in the backtest.

    Correlations alone fall short where a few series at a time leap far beyond their bands, as in promotions.
    """
    deviations = total.deviations

    def covariance(summed: np.ndarray, squared: float) -> float:
        """What pairs of series add to the total's variance, which is 1 for independent ones."""
        return total.attenuation * (np.square(summed).sum(0).mean() - squared)

    card = backtest.task.card
    most = covariance(deviations.sum(0, keepdims=True), 1)
    first, others = (
        covariance(one.T @ deviations, (np.square(one).sum(1) @ deviations**2).mean())
        for one in (loadings[:, :1], loadings[:, 1:])
    )
    for columns, share in groups:
        summing = groups_of(backtest.panel, card.roles, columns, present).summing_matrix()
        first += share * covariance(summing @ deviations, 1)
    # With many series a small correlation multiplies the variance, so it is shrunk on a log scale: towards 1 as far as
    # chance explains the difference, and towards the prior's where there is little evidence.
    seen = np.log(max(np.square(np.quantile(np.abs(total.errors), 0.8) / NORMAL[-2]), 1e-3))
    seen *= seen**2 / (seen**2 + 3 / total.evidence)
    wanted = np.exp(seen + (np.log1p(_PRIOR_CORRELATION * most) - seen) / (total.evidence + 1)) - 1
    wanted += max(wanted, 0) * _unseen_share(total.evidence)
    if wanted < first + others:
        kept = float(np.clip((wanted - others) / max(first, 1e-9), 0, 1))
        loadings = np.c_[loadings[:, :1] * np.sqrt(kept), loadings[:, 1:]]
        return [(columns, share * kept) for columns, share in groups], loadings
    more = float(np.clip((wanted - first - others) / max(most - first - others, 1e-9), 0, 1))
    groups = [(columns, share * (1 - more) + more * (not columns)) for columns, share in groups]
    return groups, loadings * np.sqrt(1 - more)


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
    reach = np.square(shape).sum() / len(shape) - 1
    errors = masked.zeroed(errors)
    if reach < 1e-6 or not owner.max():
        return np.zeros(owner.max() + 1)
    along, sizes = (np.bincount(owner, (errors * other).sum(1)) + 1e-9 for other in (errors @ shape, errors))
    ratios = along / sizes
    product = shape @ pooled
    chance = 2 * np.sum(product * product.T) / max(np.trace(product), 1e-9) ** 2 / origins
    trust = max(1 - chance / (np.log(ratios.clip(min=1e-3)).var() + 1e-12), 0)
    shrunk = ratios.clip(min=1e-3) ** trust
    return (shrunk / shrunk.mean() - 1) * ratios.mean() / reach
