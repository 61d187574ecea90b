"""The ensemble's weights: each member's prior share, times a power of its loss that grows with the evidence.

    weight = prior * loss ** (-2 * sqrt(n)),  where n is about the number of independent windows

These are the inverse-error weights of Bates and Granger (1969). With n = 9, a model with 5% more loss keeps three
quarters of its share, and one with 50% more a tenth. Weights that are fitted to the least loss of their average do
worse on later rows, since they also learn how the members' errors happened to cancel.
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
_MOST_POWER = 15
"""However sure the ranking is, an average of models that are about as good still beats the best of them."""


def prior_weights(backtest: Backtest, predictors: list[Predictor]) -> np.ndarray:
    """(M,). The models of a family share its prior."""
    families = [model.family for model in predictors]
    sizes = np.array([families.count(family) for family in families])
    priors = np.array([model.prior_on(backtest.panel) for model in predictors]) / sizes
    return priors / priors.sum()


class MemberErrors(NamedTuple):
    """The members' scaled errors, from which the loss of any weighted average follows."""

    errors: np.ndarray
    """(M, B, H, 1 + Q): the mean and the quantiles less the actual, and zero where a cell does not count."""
    covered: np.ndarray
    """(M, B)"""
    importance: np.ndarray
    """(B,): 1, or less for a series whose losses would outweigh the others'."""
    squared: bool
    """Whether the loss is only the RMSE of the mean, by which a split's leaderboard goes. Then Q is 0."""

    @classmethod
    def of(cls, backtest: Backtest, priors: np.ndarray) -> "MemberErrors":
        squared = backtest.task.split is not None
        forecasts = np.stack([member.mean[..., None] for member in backtest.members])
        if not squared:
            forecasts = np.concatenate([forecasts, _quantiles(backtest, priors)], -1)
        errors = (forecasts - backtest.actual[..., None]) / backtest.scale[..., None]
        errors = masked.zeroed(errors.astype(np.float32)) * backtest.scored[..., None]
        uncapped = cls(errors, backtest.covered.T, np.ones(backtest.windows.size), squared)
        if squared:
            return uncapped
        return uncapped._replace(importance=uncapped._capped_by_series(backtest))

    def _capped_by_series(self, backtest: Backtest) -> np.ndarray:
        """No series counts for more than the median one, by the loss of its average member. So one that is huge,
        wild or newly woken from a flat stretch cannot choose the others' models."""
        _, series = np.unique(backtest.windows.variables, return_inverse=True)
        losses = self._window_losses(self.errors).sum(0) / self.covered.sum(0)
        sizes = masked.ratio(np.bincount(series, losses), np.bincount(series, backtest.counts))
        if not (sizes > 0).any():
            return self.importance
        return masked.otherwise(masked.ratio(np.median(sizes[sizes > 0]), sizes), 1.0).clip(max=1)[series]

    def _window_losses(self, errors: np.ndarray) -> np.ndarray:
        """(..., B, H, 1 + Q) -> (..., B).

        The quantile loss alone is blind to a mean that a long tail has pulled away, and the mean is the `forecast`.
        """
        squares = np.square(errors[..., 0]).sum(-1)
        if self.squared:
            return squares
        steps = np.count_nonzero(errors[..., 0], -1)
        of_quantiles = errors[..., 1:]
        pinball = of_quantiles * ((of_quantiles > 0) - LEVELS[_LEVELS].astype(np.float32))
        return _MEAN_SHARE * np.sqrt(squares * steps) + pinball.sum((-2, -1))

    def loss(self, errors: np.ndarray, counting: np.ndarray) -> np.ndarray:
        """(..., B, H, 1 + Q) -> (...), over windows that count for so much (B,)."""
        counting = counting * self.importance
        mean = self._window_losses(errors) @ counting / counting.sum() + 1e-9
        return np.sqrt(mean) if self.squared else mean

    def of_average(self, weights: np.ndarray) -> np.ndarray:
        """(B, H, 1 + Q). An absent member's weight is shared out."""
        shares = weights[:, None] * self.covered + 1e-30
        return np.einsum("mb,mbhq->bhq", (shares / shares.sum(0)).astype(np.float32), self.errors)


def _quantiles(backtest: Backtest, priors: np.ndarray) -> list[np.ndarray]:
    """Each (B, H, Q). A member with no spread of its own borrows that of the others, as it does when it is served."""
    quantiles = {
        position: member.quantiles[..., _LEVELS]
        for position, member in enumerate(backtest.members)
        if member.quantiles is not None
    }
    spread = np.zeros(len(_LEVELS))
    if quantiles:
        spreads = np.stack([levels - levels[..., 1:2] for levels in quantiles.values()], -1)
        spread = masked.zeroed(masked.mean(spreads, priors[list(quantiles)]))
    return [
        quantiles[position] if position in quantiles else member.mean[..., None] + spread
        for position, member in enumerate(backtest.members)
    ]


def choose_weights(
    backtest: Backtest, errors: MemberErrors, priors: np.ndarray, counting: np.ndarray
) -> np.ndarray:
    """(M,). `counting` (B,) says how much each window counts.

    Members that have forecast every window are weighed first. A costly one then competes with their mix on its own
    windows. These are few, so they decide only its share, and leave the mix as it is.
    """
    if not (counting > 0).any():
        return priors
    is_whole = errors.covered[:, counting > 0].all(1)
    losses = errors.loss(errors.errors, counting)
    mix = np.zeros(len(priors))
    mix[is_whole] = priors[is_whole] * (losses[is_whole] / losses[is_whole].min()) ** -_power(
        backtest, counting
    )
    mix /= mix.sum()

    weights = mix * priors[is_whole].sum()
    for member in np.flatnonzero(~is_whole):
        on_its_windows = counting * errors.covered[member]
        weights[member] = priors[member]
        if (on_its_windows > 0).any():
            rivals = np.stack([errors.errors[member], errors.of_average(mix)])
            its_loss, mix_loss = errors.loss(rivals, on_its_windows)
            weights[member] *= (mix_loss / its_loss) ** _power(backtest, on_its_windows)
    return weights / weights.sum()


def _power(backtest: Backtest, counting: np.ndarray) -> float:
    return min(2 * math.sqrt(_evidence(backtest, counting)), _MOST_POWER)


def _evidence(backtest: Backtest, counting: np.ndarray) -> float:
    """About how many independent windows there are. A window's steps, and the series, are far from independent."""
    series = len(np.unique(backtest.windows.variables[counting > 0]))
    return backtest.independent_origins(counting) * math.sqrt(series)


def savings(
    backtest: Backtest, errors: MemberErrors, weights: np.ndarray, member: int
) -> tuple[float, float]:
    """The share of the loss that a member saves on the windows that it has forecast, and the benefit of the doubt.

    The second is its weight over n, so it fades as the evidence grows.
    """
    counting = backtest.for_choosing * errors.covered[member]
    others = np.where(np.arange(len(weights)) == member, 0, weights)
    if not (counting > 0).any() or not others.any():
        return 0.0, np.inf
    with_it = errors.loss(errors.of_average(weights), counting)
    without_it = errors.loss(errors.of_average(others), counting)
    return max(float(1 - with_it / without_it), 0), weights[member] / _evidence(backtest, counting)
