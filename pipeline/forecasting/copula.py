"""How the errors of different series and steps go together: a Gaussian copula with a few factors.

A cell's normal score is the sum of a part that it shares with all series or with a group of them, and a part of its
own series. Each part has a correlation across the steps. `backtest.dependence` fits this to the backtest's errors.
A cell's value is a function of its score: linear between the forecast's quantiles, and beyond the outer ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pipeline.data.keys import groups_of
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import NORMAL, State

_DECAYS = (0.4, 0.7, 0.9, 0.97)
_FURTHEST_SCORE = 4.5
_KNOTS = np.r_[-_FURTHEST_SCORE, NORMAL[1:-1], _FURTHEST_SCORE].astype(np.float32)
_CELLS_PER_PASS = 60_000
"""Few enough to stay in the processor's cache."""


def kernels(horizon: int, season: int) -> dict[str, np.ndarray]:
    """The ways in which errors persist, each (H, H) with zeros on its diagonal."""
    steps = np.arange(1, horizon + 1, dtype=np.float32)
    lags = np.abs(steps - steps[:, None])
    earlier = np.minimum(steps, steps[:, None])
    shapes = {f"autoregressive {decay}": decay**lags for decay in _DECAYS} | {
        "level": np.ones_like(lags),
        "random walk": np.sqrt(earlier / (earlier + lags)),
        "random walk under noise": earlier / horizon,
        "seasonal": 1.0 * (lags % season == 0),
    }
    return {name: shape * (lags > 0) for name, shape in shapes.items()}


def step_correlation(weights: dict[str, float], horizon: int, season: int) -> np.ndarray:
    """(H, H), from weights of the kernels that add up to at most 1."""
    shapes = kernels(horizon, season)
    return sum((weight * shapes[name] for name, weight in weights.items()), np.eye(horizon))


@dataclass(frozen=True)
class Dependence:
    """Its size does not grow with the series beyond those that the backtest has sampled."""

    shared_steps: dict[str, float]
    """The kernels' weights for what series share."""
    own_steps: dict[str, float]
    """Likewise for the persistent part of what is a series' own."""
    groups: list[tuple[list[str], float]]
    """Columns, and the correlation that comes from having the same values in them. No column means all series."""
    by_variable: ByVariable
    """The persistent share of its own part, and then its loadings. Only the first factor bears on the total."""

    def scores(
        self, panel: Panel, roles: Roles, variables: np.ndarray, count: int, random: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Standard normal scores (b, H, count), for a few of the variables at a time."""
        horizon = panel.horizon
        persistence, loadings = np.hsplit(self.by_variable.of(panel)[variables].astype(np.float32), [1])

        def noise(rows: int) -> np.ndarray:
            # Each draw comes with its opposite, which halves the work and centres the paths.
            half = random.standard_normal((rows, horizon, (count + 1) // 2), np.float32)
            return np.concatenate([half, -half], -1)[..., :count]

        spectrum, basis = _eigen(step_correlation(self.shared_steps, horizon, panel.season))
        across_steps = basis * np.sqrt(spectrum)
        effects = []
        for columns, share in self.groups:
            groups = groups_of(panel, roles, columns, variables)
            effect = np.float32(share**0.5) * across_steps @ noise(len(groups.names))
            effects.append((groups.group_of, effect))
        first_factor = across_steps @ noise(1)
        other_factors = noise(loadings.shape[1] - 1).reshape(-1, horizon * count)
        shared_variance = sum(share for _, share in self.groups) + np.square(loadings).sum(1)
        alone = np.sqrt((1 - shared_variance).clip(min=0))
        spectrum, basis = _eigen(step_correlation(self.own_steps, horizon, panel.season))
        most = max(_CELLS_PER_PASS // (horizon * count), 1)
        for part in (slice(start, start + most) for start in range(0, len(variables), most)):
            white = alone[part, None, None] * noise(len(alone[part]))
            if len(other_factors):
                white += (loadings[part, 1:] @ other_factors).reshape(white.shape)
            white *= np.sqrt(1 - persistence[part] + persistence[part] * spectrum)[..., None]
            scores = basis @ white + loadings[part, :1, None] * first_factor
            for group_of, effect in effects:
                scores += effect[group_of[part]]
            yield part, scores

    def state(self) -> State:
        described = {
            "shared_steps": self.shared_steps,
            "own_steps": self.own_steps,
            "groups": self.groups,
            "variables": self.by_variable.names,
        }
        loadings = np.vstack([self.by_variable.own, self.by_variable.common])
        return described, {"dependence": loadings.astype(np.float32)}

    @classmethod
    def restore(cls, described: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        loadings = arrays["dependence"]
        return cls(
            shared_steps=dict(sorted(described["shared_steps"].items())),
            own_steps=dict(sorted(described["own_steps"].items())),
            groups=[(columns, share) for columns, share in described["groups"]],
            by_variable=ByVariable(loadings[-1], described["variables"], loadings[:-1]),
        )


def _eigen(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spectrum, basis = np.linalg.eigh(correlation)
    return spectrum.clip(min=0).astype(np.float32), basis.astype(np.float32)


def values_at(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Quantiles (..., Q) and normal scores (..., n) -> (..., n), as distances from the median.

    Distances keep their digits in single precision, however large the values are.
    """
    slopes = (np.diff(quantiles) / np.diff(NORMAL)).astype(np.float32)
    distances = np.zeros(np.broadcast_shapes((*slopes.shape[:-1], 1), scores.shape), np.float32)
    for k, (low, high) in enumerate(pairwise(_KNOTS)):
        within = scores.clip(low, high)
        within -= low if low >= 0 else high
        distances += slopes[..., k, None] * within
    return distances


def even_scores(count: int) -> np.ndarray:
    """Normal scores that each stand for the same share of the probability."""
    from scipy.special import ndtri

    return ndtri((np.arange(count) + 0.5) / count).astype(np.float32)
