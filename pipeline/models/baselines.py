"""Baselines that need no gradient descent. Each forecasts a variable from its own past."""

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from pipeline.models.base import ClosedForm, Examples, ModelConfig, Shape


class Naive(ClosedForm):
    """The last value, repeated."""

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        return past[:, -1:].expand(-1, self.shape.horizon, -1)


class SeasonalNaiveConfig(ModelConfig):
    """Settings of the seasonal naive forecast."""

    period: PositiveInt | None = Field(None, description="Steps in a cycle; by default the dataset's season.")


class SeasonalNaive(ClosedForm):
    """The last full cycle, repeated. A cycle longer than the lookback is cut to it."""

    Config = SeasonalNaiveConfig

    def __init__(self, config: SeasonalNaiveConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.period = min(config.period or shape.season, shape.lookback)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        steps = torch.arange(self.shape.horizon, device=past.device)
        return past[:, -self.period :][:, steps % self.period]


class RidgeConfig(ModelConfig):
    """Settings of ridge regression."""

    penalties: tuple[PositiveFloat, ...] = Field(
        (1e-4, 1e-3, 1e-2, 1e-1, 1.0),
        min_length=1,
        description="Candidates, relative to the inputs' variance. Validation error picks one.",
    )


class Ridge(ClosedForm):
    """One linear map from the centred window to the horizon, shared by all variables."""

    Config = RidgeConfig
    weight: Tensor

    def __init__(self, config: RidgeConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.penalties = config.penalties
        self.register_buffer("weight", torch.zeros(shape.horizon, shape.lookback))

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        level = past.mean(1, keepdim=True)
        return self.weight @ (past - level) + level

    def solve(self, training: Examples, validation: Examples) -> None:
        gram, cross = self._moments(training)
        held_gram, held_cross = self._moments(validation)
        ridge = torch.diag(gram.diagonal().mean().clamp(min=1e-12).expand(len(gram)))
        weights = {penalty: torch.linalg.solve(gram + penalty * ridge, cross) for penalty in self.penalties}

        def validation_error(penalty: float) -> float:
            """The sum of squares, less the term that no weight changes."""
            return float((weights[penalty] * (held_gram @ weights[penalty] - 2 * held_cross)).sum())

        best = min(weights, key=validation_error)
        self.weight.copy_(weights[best].T.float())
        self.penalties = (best,)  # a second solve, on more rows, keeps the choice

    def _moments(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """X'X (L, L) and X'Y (L, H) in double precision, which not every GPU has."""
        lookback = self.shape.lookback
        horizon = self.shape.horizon
        moments = torch.zeros(lookback, lookback + horizon, dtype=torch.float64)
        for past, future, observed in examples():
            level = past.mean(1, keepdim=True)
            # A series counts by the share of its targets observed, and only those pull on the weights.
            share = observed.float().mean(1, keepdim=True)
            inputs = (past - level).mT.flatten(0, 1)
            both = torch.cat([(past - level) * share, (future - level) * observed], 1).mT.flatten(0, 1)
            moments += (inputs.T @ both).cpu().double()
        return moments[:, :lookback], moments[:, lookback:]
