"""Ma et al., TimePro: Efficient Multivariate Long-term Time Series Forecasting with Variable- and
Time-Aware Hyper-state.

Tokens are held as (C, B, P, D) for P patches, so each step of a scan over variables is one block of memory.
"""

import math
from typing import Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.execution import full_precision, narrow, widen
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.products import Linear, linear
from pipeline.models.layers.tokens import PatchedConfig, PatchEmbedding
from pipeline.models.layers.transformer import FeedForward
from pipeline.models.timepro.scan import scan
from pipeline.models.timepro.tune import LinearTune, TimeTune

TAPS = 4
"""Tokens that the convolution before a scan reads, as in Mamba."""


class TimeProConfig(PatchedConfig):
    """Settings of TimePro."""

    width: PositiveInt = Field(16, description="Channels of a patch.")
    layers: PositiveInt = Field(1, description="ProBlocks.")
    scan: Literal["hyper", "non_adaptive", "variable", "time", "time_and_variable", "none"] = Field(
        "hyper", description="The hyper-scan, or one of the paper's ablations of it."
    )
    directions: Literal["split", "full", "onward"] = Field(
        "split",
        description="Each direction takes half the channels, or all and the two are added, or there is one.",
    )
    convolution: bool = Field(False, description="Keep Mamba's depthwise convolution before the scan.")
    projection: bool = Field(False, description="Keep Mamba's linear map after the scan.")
    gate_norm: bool = Field(
        True, description="Normalise a scan's output before the gate; the paper's equation 9 does not."
    )
    open_start: bool = Field(
        True, description="Start with states that already reach the output; the published start is shut."
    )
    expansion: PositiveInt = Field(2, description="Hidden width of the TimeFFN, in multiples of a token.")
    dropout: Rate = Field(0.1, description="Dropout after the embedding and in the TimeFFN.")

    def check(self, lookback: int, horizon: int) -> None:
        super().check(lookback, horizon)
        if self.directions == "split" and self.width % 2:
            raise ValueError(f"width {self.width} cannot be split. Use an even width, or directions: full.")


class CausalConvolution(nn.Module):
    """Each channel's own filter over a token and those that the scan has just passed, then SiLU."""

    def __init__(self, channels: int, reverse: bool) -> None:
        super().__init__()
        self.reverse = reverse
        self.filters = nn.Parameter(torch.empty(TAPS, channels).uniform_(-(TAPS**-0.5), TAPS**-0.5))
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, x: Tensor) -> Tensor:
        """(S, N, channels) -> the same shape."""
        before, after = (0, TAPS - 1) if self.reverse else (TAPS - 1, 0)
        padded = functional.pad(x, (0, 0, 0, 0, before, after))
        taps = (padded[tap : tap + len(x)] * weights for tap, weights in enumerate(self.filters))
        return functional.silu(sum(taps, self.bias))


class HyperScan(nn.Module):
    """One direction: a gated selective scan with one state per channel, whose states are then tuned."""

    def __init__(self, patches: int, width: int, config: TimeProConfig, reverse: bool) -> None:
        super().__init__()
        inputs = patches * config.width
        channels = patches * width
        self.patches = patches
        self.rank = math.ceil(channels / 16)
        self.reverse = reverse
        self.width = width
        self.input = Linear(inputs, channels, bias=False)
        self.gate = Linear(inputs, channels, bias=False)
        self.select = Linear(channels, self.rank + 2, bias=config.open_start)
        self.delta = Linear(self.rank, channels)
        self.log_rate = nn.Parameter(torch.zeros(channels))
        self.skip = nn.Parameter(torch.ones(channels))
        self.tune: nn.Module = nn.Identity()
        if config.scan == "hyper":
            self.tune = TimeTune(width, config.open_start)
        elif config.scan == "non_adaptive":
            self.tune = LinearTune(patches)
        self.norm = nn.LayerNorm(channels) if config.gate_norm else nn.Identity()
        self.convolve = CausalConvolution(channels, reverse) if config.convolution else None
        with torch.no_grad():
            # Through the softplus, delta starts log-uniform between these bounds.
            low, high = (0.1, 1.0) if config.open_start else (0.001, 0.1)
            self.delta.bias.uniform_(math.log(low), math.log(high)).exp_().expm1_().log_()
            if config.open_start:
                self.select.bias[self.rank :] = 1

    def forward(self, x: Tensor, gate: Tensor, steps: int) -> Tensor:
        """The tokens under `input` and under `gate`, each (S N, P D) -> the same shape, scanning along S."""
        if self.convolve is not None:
            x = self.convolve(x.unflatten(0, (steps, -1))).flatten(0, 1)
        low_rank, write, read = self.select(x).split([self.rank, 1, 1], -1)
        # A decay of 0.999 is 1 in bfloat16, so the recurrence runs in full precision.
        delta = functional.softplus(widen(self.delta(low_rank)))
        grid = (steps, -1, self.patches, self.width)
        decay = (delta * -self.log_rate.exp()).exp_()
        drive = delta * (x * write)
        states = scan(decay.view(grid), drive.view(grid), self.reverse)
        tuned = self.tune(states).reshape(x.shape)
        return self.norm(tuned * read + x * self.skip) * functional.silu(gate)


class HyperMamba(nn.Module):
    """Scans (S, N, P, D) along S in both directions (equations 8 and 9), and adds the result to it."""

    def __init__(self, config: TimeProConfig, patches: int) -> None:
        super().__init__()
        self.split = config.directions == "split"
        width = config.width // 2 if self.split else config.width
        self.onward = HyperScan(patches, width, config, reverse=False)
        self.back = None if config.directions == "onward" else HyperScan(patches, width, config, reverse=True)
        token = patches * config.width
        self.project = Linear(token, token, bias=False) if config.projection else None

    def forward(self, tokens: Tensor) -> Tensor:
        directions = [self.onward] if self.back is None else [self.onward, self.back]
        # One product makes the inputs and the gates of both directions.
        layers = [layer for direction in directions for layer in (direction.input, direction.gate)]
        weight = torch.cat([narrow(layer.weight) for layer in layers])
        projected = linear(tokens.reshape(-1, weight.shape[1]), weight)
        parts = [widen(part) for part in projected.chunk(len(layers), 1)]
        with full_precision():
            outputs = [
                direction(inputs, gate, len(tokens))
                for direction, inputs, gate in zip(directions, parts[::2], parts[1::2], strict=True)
            ]
        if self.split:
            update = torch.cat([half.view(-1, self.onward.width) for half in outputs], 1)
        else:
            update = sum(outputs[1:], outputs[0])
        if self.project is not None:
            update = self.project(update.view(-1, self.project.in_features))
        return tokens + narrow(update).view_as(tokens)


class ProBlock(nn.Module):
    """Mixes the variables, then applies the TimeFFN to each variable's whole token."""

    def __init__(self, config: TimeProConfig, patches: int) -> None:
        super().__init__()
        token = patches * config.width
        self.over_variables = None if config.scan in ("time", "none") else HyperMamba(config, patches)
        self.over_time = HyperMamba(config, 1) if config.scan in ("time", "time_and_variable") else None
        self.norm = nn.LayerNorm(token)
        self.feed_forward = FeedForward(token, config.expansion * token, token, config.dropout)

    def forward(self, tokens: Tensor) -> Tensor:
        if self.over_variables is not None:
            tokens = self.over_variables(tokens)
        if self.over_time is not None:
            patches = tokens.flatten(0, 1).transpose(0, 1).contiguous()[:, :, None]
            tokens = self.over_time(patches).transpose(0, 1).reshape(tokens.shape)
        rows = self.norm(tokens.flatten(2).flatten(0, 1))
        return tokens + self.feed_forward(rows).view_as(tokens)


class TimePro(Network):
    """A state-space scan over variables, whose states each variable reads at time points of its choice."""

    Config = TimeProConfig
    mixes_variables = True

    def __init__(self, config: TimeProConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.normalize = WindowNorm(config.normalize)
        self.embed = PatchEmbedding(config, shape.lookback, config.width)
        self.dropout = Dropout(config.dropout)
        self.blocks = nn.Sequential(*(ProBlock(config, self.embed.count) for _ in range(config.layers)))
        self.norm = nn.LayerNorm(self.embed.count * config.width)
        self.head = Linear(self.embed.count * config.width, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.permute(2, 0, 1))
        tokens = self.blocks(self.dropout(self.embed(series)))
        return restore(self.head(self.norm(tokens.flatten(2)))).permute(1, 2, 0)
