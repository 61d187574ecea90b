"""The ensemble's weights: from prior shares towards those with the least loss, as far as the evidence goes.

They minimise  n * log(loss of the weighted average) + KL(weights, prior),  where n is about the number of independent
windows. That is the mode of a Gibbs posterior (Catoni, 2007). With n = 20, halving the loss is worth a move of 14 nats,
and saving 2% of it one of 0.4.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.data import masked
from pipeline.predictors.base import LEVELS, MEDIAN, Predictor

_LEVELS = [1, MEDIAN, len(LEVELS) - 2]
"""The quantile loss is taken at the 10%, 50% and 90% levels."""
_MEAN_SHARE = 0.75
"""What the mean's RMSE counts for beside them. For normal errors the three losses add up to 0.75 deviations."""
_MOST_STEPS = 12
_VALUES_TO_LEARN = 200
"""k in the shrinkage n / (n + k) of the prior of a model that has learned from n independent values."""
_MOST_TRIALS = 80
_SETTLED = 2e-4


def prior_weights(backtest: Backtest, predictors: list[Predictor]) -> np.ndarray:
    """(M,). A model that learns from little mostly learns chance, and the variants of one model share its prior."""
    values = np.array([model.evidence(backtest.panel) if model.learns else np.inf for model in predictors])
    architectures = [model.spec.architecture for model in predictors]
    priors = np.array([model.prior / architectures.count(model.spec.architecture) for model in predictors])
    priors /= 1 + _VALUES_TO_LEARN / values.clip(min=1)
    return priors / priors.sum()


class MemberErrors(NamedTuple):
    """The members' scaled errors, from which the loss of any weighted average follows."""

    errors: np.ndarray
    """(M, B, K, 1 + Q): the mean and the quantiles less the actual at K steps, and zero where a cell does not count."""
    covered: np.ndarray
    """(M, B)"""
    importance: np.ndarray
    """(B,): 1, or less for a series whose losses would outweigh the others'."""
    squared: bool
    """Whether the loss is only the RMSE of the mean, by which a split's leaderboard goes. Then Q is 0."""

    @classmethod
    def of(cls, backtest: Backtest, priors: np.ndarray) -> "MemberErrors":
        steps = np.flatnonzero(backtest.scored.any(0))
        # Every few steps will do. Each window starts at another, so that all are seen.
        stride = max(math.ceil(len(steps) / _MOST_STEPS), 1)
        starts = np.arange(backtest.windows.size)[:, None] % stride
        chosen = steps[(starts + np.arange(0, len(steps), stride)) % max(len(steps), 1)]
        cells = np.arange(len(chosen))[:, None], chosen
        squared = backtest.task.split is not None
        forecasts = np.stack([member.mean[cells][..., None] for member in backtest.members])
        if not squared:
            forecasts = np.concatenate([forecasts, _quantiles(backtest, priors, cells)], -1)
        errors = (forecasts - backtest.actual[cells][..., None]) / backtest.scale[..., None]
        errors = masked.zeroed(errors) * backtest.scored[cells][..., None]
        uncapped = cls(errors.astype(np.float32), backtest.covered.T, np.ones(backtest.windows.size), squared)
        if squared:
            return uncapped
        return uncapped._replace(importance=uncapped._capped_by_series(backtest))

    def _capped_by_series(self, backtest: Backtest) -> np.ndarray:
        """No series counts for more than the median one, by the loss of its average member. So one that is huge,
        wild or newly woken from a flat stretch cannot choose the others' models."""
        _, series = np.unique(backtest.windows.variables, return_inverse=True)
        losses = self.window_losses(self.errors)[0].sum(0) / self.covered.sum(0)
        sizes = masked.ratio(np.bincount(series, losses), np.bincount(series, backtest.counts))
        if not (sizes > 0).any():
            return self.importance
        return masked.otherwise(masked.ratio(np.median(sizes[sizes > 0]), sizes), 1.0).clip(max=1)[series]

    def window_losses(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of errors (..., B, K, 1 + Q): each window's loss, and its slope by each error.

        The quantile loss alone is blind to a mean that a long tail has pulled away, and the mean is the `forecast`.
        """
        if self.squared:
            return np.square(errors).sum((-2, -1)), 2 * errors
        means = errors[..., :1]
        rmse = np.sqrt(
            np.square(means).sum(-2, keepdims=True) / (means != 0).sum(-2, keepdims=True).clip(1, None)
        )
        by_mean = (_MEAN_SHARE * means / (rmse + 1e-30)).astype(np.float32)
        slopes = np.concatenate([by_mean, (errors[..., 1:] > 0) - LEVELS[_LEVELS].astype(np.float32)], -1)
        return np.einsum("...kq,...kq->...", slopes, errors), slopes

    def log_loss(self, weights: np.ndarray, counting: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of the average's loss, and its gradient. An absent member's weight is shared out."""
        shares = weights[:, None] * self.covered + 1e-30
        total = shares.sum(0)
        average = np.einsum("mb,mbkq->bkq", (shares / total).astype(np.float32), self.errors)
        losses, slopes = self.window_losses(average)
        pulls = np.einsum("bkq,mbkq->mb", slopes, self.errors) - np.einsum("bkq,bkq->b", slopes, average)
        counting = counting * self.importance
        power = 0.5 if self.squared else 1.0
        loss = losses @ counting + 1e-9 * counting.sum()
        return power * np.log(loss), power * (pulls * self.covered / total) @ counting / loss


def _quantiles(
    backtest: Backtest, priors: np.ndarray, cells: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    """Each (B, K, Q). A member with no spread of its own borrows that of the others, as it does when it is served."""
    quantiles = {
        position: member.quantiles[cells][..., _LEVELS]
        for position, member in enumerate(backtest.members)
        if member.quantiles is not None
    }
    spread = np.zeros(len(_LEVELS))
    if quantiles:
        spreads = np.stack([levels - levels[..., 1:2] for levels in quantiles.values()], -1)
        spread = masked.zeroed(masked.mean(spreads, priors[list(quantiles)]))
    return [
        quantiles[position] if position in quantiles else member.mean[cells][..., None] + spread
        for position, member in enumerate(backtest.members)
    ]


def choose_weights(
    backtest: Backtest, errors: MemberErrors, priors: np.ndarray, counting: np.ndarray
) -> np.ndarray:
    """(M,). `counting` (B,) says how much each window counts.

    Members that have forecast every window are weighed first. A costly one then competes with their mix on its own
    windows. In one step it would gain from their evidence: the less weight they had, the less their moves cost.
    """
    is_whole = errors.covered[:, counting > 0].all(1)
    if is_whole.any() and not is_whole.all():
        whole = errors._replace(errors=errors.errors[is_whole], covered=errors.covered[is_whole])
        share = priors[is_whole].sum()
        priors = priors.copy()
        priors[is_whole] = share * _posterior_mode(backtest, whole, priors[is_whole] / share, counting)
        counting = counting * errors.covered[~is_whole].any(0)
    return _posterior_mode(backtest, errors, priors, counting)


def _posterior_mode(
    backtest: Backtest, errors: MemberErrors, priors: np.ndarray, counting: np.ndarray
) -> np.ndarray:
    """By exponentiated gradient descent (Kivinen and Warmuth, 1997). Unlike a descent on logits, it goes on where
    one member has all the weight.
    """
    if not (counting > 0).any():
        return priors
    evidence = _evidence(backtest, counting)

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = errors.log_loss(weights, counting)
        moved = np.log(weights / priors)
        slope = evidence * slope + moved
        return evidence * loss + weights @ moved, slope - weights @ slope

    weights = priors
    rate = 1.0
    least, slope = cost(weights)
    for _ in range(_MOST_TRIALS):
        # No weight changes more than e-fold in a step, so that a hopeless member does not hold up the others.
        step = (rate * slope).clip(-1, 1)
        if np.abs(weights * step).max() < _SETTLED and step.min() > -0.1:
            break
        trial = np.maximum(weights * np.exp(-step), 1e-6 * priors)
        trial /= trial.sum()
        trial_cost, trial_slope = cost(trial)
        if trial_cost < least:
            weights = trial
            least = trial_cost
            slope = trial_slope
            rate = min(1.5 * rate, 1)
        else:
            rate /= 3
    return weights


def _evidence(backtest: Backtest, counting: np.ndarray) -> float:
    """About how many independent windows there are. A window's steps, and the series, are far from independent."""
    series = len(np.unique(backtest.windows.variables[counting > 0]))
    return 2 * backtest.independent_origins(counting) * math.sqrt(series)


def savings(
    backtest: Backtest, errors: MemberErrors, priors: np.ndarray, weights: np.ndarray, member: int
) -> tuple[float, float]:
    """The share of the loss that a member saves on the windows that it has forecast, and the benefit of the doubt.

    The second is what doing without it adds to the objective's KL term, over n. It fades as the evidence grows.
    """
    counting = backtest.for_choosing * errors.covered[member]
    others = np.where(np.arange(len(weights)) == member, 0, weights)
    if not (counting > 0).any() or not others.any():
        return 0.0, np.inf
    with_it, _ = errors.log_loss(weights, counting)
    without_it, _ = errors.log_loss(others, counting)
    return -math.expm1(with_it - without_it), -math.log1p(-priors[member]) / _evidence(backtest, counting)
