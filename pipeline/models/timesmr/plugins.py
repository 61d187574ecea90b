"""TimesMR's modules as settings of other networks (its Tables 4 and 13)."""

from typing import Literal

from pydantic import Field
from torch import nn

from pipeline.models.base import Shape
from pipeline.models.layers.normalization import NormalizedConfig
from pipeline.models.timesmr.correlation import GroupedRNN
from pipeline.models.timesmr.multiscale import MultiDownsamplingMLP, MultiPatchMLP


class PluginConfig(NormalizedConfig):
    """Settings of a network that can host TimesMR's modules."""

    multiscale: Literal["none", "patch", "down"] = Field(
        "none", description="TimesMR's multi-scale MLP, applied to the window before the embedding."
    )
    grouped_rnn: bool = Field(False, description="TimesMR's grouped RNN, applied after the encoder.")


def multiscale_plugin(config: PluginConfig, shape: Shape, width: int, dropout: float) -> nn.Module:
    """The chosen module on (B, C, L), or the identity."""
    if config.multiscale == "none":
        return nn.Identity()
    module = MultiPatchMLP if config.multiscale == "patch" else MultiDownsamplingMLP
    return module(shape.lookback, width, dropout=dropout)


def grouped_plugin(config: PluginConfig, shape: Shape, width: int, dropout: float) -> nn.Module:
    """The grouped RNN on (B, C, D), or the identity."""
    if not config.grouped_rnn:
        return nn.Identity()
    return GroupedRNN(shape.variables, width, shape.groups, dropout=dropout)
