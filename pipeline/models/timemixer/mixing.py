"""Past-decomposable mixing (section 3.2).

A scale is held as (D, N, T) for N series. A map over time is then a product from the right and a map over
channels one from the left, and neither needs a transposed copy.
"""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.decomposition import LowFrequencies, MovingAverage, StrongestFrequencies
from pipeline.models.layers.products import Linear, add_product, linear
from pipeline.models.layers.transformer import FeedForward
from pipeline.models.timemixer.config import Direction, TimeMixerConfig


def over_channels(layer: nn.Linear, x: Tensor) -> Tensor:
    """Apply `layer` to the first axis of `x`."""
    return add_product(layer.bias[:, None], layer.weight, x.flatten(1)).unflatten(1, x.shape[1:])


def decomposition(config: TimeMixerConfig, length: int) -> nn.Module:
    """The module that splits a scale of `length` steps."""
    match config.decomposition:
        case "moving_average":
            return MovingAverage(length, config.window)
        case "dft_season":
            return StrongestFrequencies(config.frequencies)
        case "dft_frequency":
            return LowFrequencies(config.frequencies)
    return nn.Identity()


class ScaleMixing(nn.Module):
    """Passes the season or the trend from scale to scale in one direction (equations 4 and 5)."""

    def __init__(self, lengths: list[int], direction: Direction, trend: bool) -> None:
        super().__init__()
        self.trend = trend
        scales = list(range(len(lengths)))
        order = {"bottom_up": scales, "top_down": scales[::-1], "none": []}[direction]
        self.route = list(pairwise(order))
        self.layers = nn.ModuleList(
            FeedForward(lengths[source], lengths[target], lengths[target]) for source, target in self.route
        )

    def forward(self, scales: list[Tensor], decompose: nn.ModuleList) -> Iterator[tuple[int, Tensor]]:
        """Each scale that receives something, and what it receives."""
        received = None
        for (source, target), layer in zip(self.route, self.layers, strict=True):
            assert isinstance(layer, FeedForward)
            hidden = self._first_layer(layer.first, decompose[source], scales[source], received)
            received = layer.second(functional.gelu(hidden))
            yield target, received

    def _first_layer(
        self, layer: nn.Linear, decompose: nn.Module, scale: Tensor, received: Tensor | None
    ) -> Tensor:
        """`layer` of this part of `scale` plus what the part has received."""
        if not isinstance(decompose, MovingAverage):
            part = scale
            if not isinstance(decompose, nn.Identity):
                season, trend = decompose(scale)
                part = trend if self.trend else season
            return layer(part if received is None else part + received)
        # The part is a fixed matrix times the scale, so it need not be computed on its own.
        matrix = decompose.matrix
        if not self.trend:
            matrix = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device) - matrix
        if received is None:
            return linear(scale, layer.weight @ matrix.T, layer.bias)
        return layer(add_product(received.flatten(0, 1), scale.flatten(0, 1), matrix).view_as(scale))


class PastDecomposableMixing(nn.Module):
    """One block (equation 3). With `finest_only` it gives the finest scale alone."""

    def __init__(self, config: TimeMixerConfig, lengths: list[int], finest_only: bool) -> None:
        super().__init__()
        self.outputs = 1 if finest_only else len(lengths)
        season, trend = (("none" if finest_only and way == "bottom_up" else way) for way in config.directions)
        self.decompose = nn.ModuleList(decomposition(config, length) for length in lengths)
        self.season = ScaleMixing(lengths, season, trend=False)
        self.trend = ScaleMixing(lengths, trend, trend=True)
        self.expand = Linear(config.width, config.feed_forward)
        self.contract = Linear(config.feed_forward, config.width)

    def forward(self, scales: list[Tensor]) -> list[Tensor]:
        # Season plus trend is the scale itself, so their mixed sum is the scale plus all that it receives.
        mixed = list(scales)
        for target, received in (*self.season(scales, self.decompose), *self.trend(scales, self.decompose)):
            mixed[target] = mixed[target] + received
        return [
            scale + over_channels(self.contract, functional.gelu(over_channels(self.expand, mix)))
            for scale, mix in zip(scales[: self.outputs], mixed, strict=False)
        ]
