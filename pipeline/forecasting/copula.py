"""How the errors of different series and steps go together: a Gaussian copula with a few factors.

A cell's normal score is the sum of a part that it shares with all series or with a group of them, and a part of its
own series. Each part has a correlation across the steps. `evaluation.dependence` fits this to the backtest's errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pipeline.data.groups import groups_of
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.forecasting.blend import ByVariable
from pipeline.predictors.base import State

_DECAYS = (0.4, 0.7, 0.9, 0.97)
_CELLS_PER_PASS = 60_000
"""Few enough to stay in the processor's cache."""


def kernels(horizon: int, season: int) -> dict[str, np.ndarray]:
    """The ways in which errors persist, each (H, H) with zeros on its diagonal."""
    steps = np.arange(1, horizon + 1, dtype=np.float32)
    lags, earlier = np.abs(steps - steps[:, None]), np.minimum(steps, steps[:, None])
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
        horizon, own = panel.horizon, self.by_variable.of(panel)[variables].astype(np.float32)
        persistence, loadings = own[:, :1], own[:, 1:]

        def noise(rows: int) -> np.ndarray:
            # Each draw comes with its opposite, which halves the work and centres the paths.
            half = random.standard_normal((rows, horizon, (count + 1) // 2), np.float32)
            return np.concatenate([half, -half], -1)[..., :count]

        spectrum, basis = _eigen(step_correlation(self.shared_steps, horizon, panel.season))
        across_steps, effects = basis * np.sqrt(spectrum), []
        for columns, share in self.groups:
            groups = groups_of(panel, roles, columns, variables)
            effects.append(
                (groups.group_of, np.float32(share**0.5) * across_steps @ noise(len(groups.names)))
            )
        first, others = across_steps @ noise(1), noise(loadings.shape[1] - 1).reshape(-1, horizon * count)
        alone = np.sqrt((1 - sum(share for _, share in self.groups) - np.square(loadings).sum(1)).clip(min=0))
        spectrum, basis = _eigen(step_correlation(self.own_steps, horizon, panel.season))
        most = max(_CELLS_PER_PASS // (horizon * count), 1)
        for part in (slice(start, start + most) for start in range(0, len(variables), most)):
            white = alone[part, None, None] * noise(len(alone[part]))
            if len(others):
                white += (loadings[part, 1:] @ others).reshape(white.shape)
            white *= np.sqrt(1 - persistence[part] + persistence[part] * spectrum)[..., None]
            scores = basis @ white + loadings[part, :1, None] * first
            for group_of, effect in effects:
                scores += effect[group_of[part]]
            yield part, scores

    def state(self) -> State:
        described: dict[str, Any] = {
            key: getattr(self, key) for key in ("shared_steps", "own_steps", "groups")
        }
        own = np.vstack([self.by_variable.own, self.by_variable.common]).astype(np.float32)
        return described | {"variables": self.by_variable.names}, {"dependence": own}

    @classmethod
    def restore(cls, described: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        own = arrays["dependence"]
        groups = [(columns, share) for columns, share in described["groups"]]
        by_variable = ByVariable(own[-1], described["variables"], own[:-1])
        shared_steps, own_steps = (
            dict(sorted(described[key].items())) for key in ("shared_steps", "own_steps")
        )
        return cls(shared_steps, own_steps, groups, by_variable)


def _eigen(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spectrum, basis = np.linalg.eigh(correlation)
    return spectrum.clip(min=0).astype(np.float32), basis.astype(np.float32)
