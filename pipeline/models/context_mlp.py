"""A residual MLP that is told what window normalisation hides from the other networks.

Identities of variable and time follow Shao et al., Spatial-Temporal Identity, CIKM 2022. The summary that
the variables share is after Han et al., SOFTS, NeurIPS 2024.
"""

import math

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.base import ModelConfig, Network, Shape
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.execution import narrow, widen
from pipeline.models.layers.normalization import standardize
from pipeline.models.layers.randomness import generator
from pipeline.models.layers.transformer import FeedForward

HARMONICS = 8
FARTHEST_LEVEL = 3.0
"""In training deviations. A series that has left its old range looks no stranger than one at this edge."""
LEAST_SPREAD = 0.05


class ContextMLPConfig(ModelConfig):
    """Settings of the context MLP."""

    width: PositiveInt = Field(128, description="Width of a variable's token.")
    blocks: PositiveInt = Field(2, description="Residual blocks.")
    summary: NonNegativeInt = Field(32, description="Width of the summary of all variables; 0 for none.")
    level_noise: NonNegativeFloat = Field(
        0.5, description="Noise on a window's level in training, so that no level identifies a date."
    )
    dropout: Rate = Field(0.15, description="Dropout in the blocks and on the summary.")


class Summary(nn.Module):
    """A weighted sum over the variables for each of a few channels, which every variable then reads."""

    def __init__(self, config: ContextMLPConfig, variables: int) -> None:
        super().__init__()
        self.write = nn.Linear(config.width, config.summary)
        self.shares = nn.Parameter(torch.randn(variables, config.summary) / math.sqrt(variables))
        self.dropout = Dropout(config.dropout)
        self.read = nn.Linear(config.summary, config.width)

    def forward(self, tokens: Tensor) -> Tensor:
        """(B, C, D) -> (B, 1, D)."""
        written = functional.gelu(self.write(tokens)) * narrow(self.shares)
        return self.read(self.dropout(written.sum(1, keepdim=True)))


class ContextMLP(Network):
    """Forecasts from a window's shape, level and spread, its variable, the clock, and the other variables."""

    Config = ContextMLPConfig
    mixes_variables = True
    frequencies: Tensor

    def __init__(self, config: ContextMLPConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        width = config.width
        self.level_noise = config.level_noise
        self.embed = nn.Linear(shape.lookback, width)
        self.statistics = nn.Linear(2, width, bias=False)
        self.identity = nn.Parameter(torch.zeros(shape.variables, width))
        self.clock = nn.Linear(2 * HARMONICS * shape.calendar, width, bias=False) if shape.calendar else None
        self.register_buffer("frequencies", math.pi * torch.arange(1, HARMONICS + 1), persistent=False)
        self.blocks = nn.ModuleList(
            FeedForward(width, width, width, config.dropout) for _ in range(config.blocks)
        )
        self.summary = Summary(config, shape.variables) if config.summary else None
        self.head = nn.Linear(width, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        normal, level, spread = standardize(past.mT.contiguous())
        # Halfway to the window's own scale: a calm window is magnified, but not into noise.
        unit = spread.sqrt()
        tokens = self.embed(normal * unit) + self._context(level, spread, calendar[:, self.shape.lookback])
        for index, block in enumerate(self.blocks):
            tokens = tokens + block(tokens)
            if index == 0 and self.summary is not None:
                tokens = tokens + self.summary(tokens)
        return torch.addcmul(level, widen(self.head(tokens)), unit).mT

    def _context(self, level: Tensor, spread: Tensor, now: Tensor) -> Tensor:
        """(B, C, 1) twice, and the calendar of the first forecast step (B, F) -> (B, C, D)."""
        level = level.clamp(-FARTHEST_LEVEL, FARTHEST_LEVEL)
        if self.training and self.level_noise:
            level = level.add(torch.empty_like(level).normal_(generator=generator()), alpha=self.level_noise)
        statistics = torch.cat([level, (spread + LEAST_SPREAD).log()], -1)
        context = self.statistics(statistics) + narrow(self.identity)
        if self.clock is None:
            return context
        angles = (now[..., None] * self.frequencies).flatten(1)
        return context + self.clock(torch.cat([angles.sin(), angles.cos()], 1))[:, None]
