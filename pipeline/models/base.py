"""What every network is given, and what it offers.

Shapes use one notation throughout: B batch, L lookback, H horizon, C variables, F calendar features, D width.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from pipeline.config.base import Settings

Examples = Callable[[], Iterable[tuple[Tensor, Tensor, Tensor]]]
"""Gives batches of past (B, L, C), future (B, H, C), and which of the future was observed (B, H, C)."""


@dataclass(frozen=True)
class Shape:
    """The sizes that come from the data."""

    lookback: int
    horizon: int
    variables: int
    calendar: int = 0
    """The number of calendar features: 0 when the data has no time column."""
    season: int = 1
    """Steps in the main seasonal cycle."""
    groups: int | tuple[tuple[int, ...], ...] | None = None
    """TimesMR's grouping: a number of groups, the variables' positions by group, or None for sqrt(C)."""


class ModelConfig(Settings):
    """Settings of a network. Sizes of the data come from `Shape`, never from here."""

    def check(self, lookback: int, horizon: int) -> None:
        """Raise ValueError, naming the setting and its remedy, if these lengths cannot work."""


class Network(nn.Module):
    """A forecaster of all C variables, built as `Network(config, shape)`."""

    Config: ClassVar[type[ModelConfig]] = ModelConfig
    mixes_variables: ClassVar[bool] = False
    """Whether, under default settings, one variable's past can inform another's forecast."""
    gains_from_bf16: ClassVar[bool] = True
    """Whether bfloat16 autocast makes a training step faster on a CPU that has it."""

    def __init__(self, config: ModelConfig, shape: Shape) -> None:
        super().__init__()
        config.check(shape.lookback, shape.horizon)
        self.shape = shape

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        """(B, L, C) and (B, L + H, F) -> (B, H, C)."""
        raise NotImplementedError

    def forward_with_loss(self, past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor | None]:
        """The forecast, and any loss of the network's own (a mean over windows) for the trainer to add."""
        return self(past, calendar), None

    def explain(self, past: Tensor, calendar: Tensor) -> dict[str, Tensor]:
        """Named views of what happens inside the network, for the report."""
        return {}


class ClosedForm(Network):
    """A network that needs no gradient descent."""

    def solve(self, training: Examples, validation: Examples) -> None:
        """Set the weights, if there are any."""
