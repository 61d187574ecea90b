"""PatchTST. Nie et al., A Time Series is Worth 64 Words, ICLR 2023."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.execution import narrow
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.tokens import PatchedConfig, PatchEmbedding
from pipeline.models.layers.transformer import EncoderLayer, check_heads
from pipeline.models.timesmr.plugins import PluginConfig, grouped_plugin, multiscale_plugin


class PatchTSTConfig(PatchedConfig, PluginConfig):
    """Settings of PatchTST."""

    width: PositiveInt = Field(32, description="Width of a patch's token.")
    layers: PositiveInt = Field(2, description="Encoder layers.")
    heads: PositiveInt = Field(2, description="Attention heads; they must divide the width.")
    feed_forward: PositiveInt = Field(64, description="Hidden width of the feed-forward.")
    dropout: Rate = Field(0.1, description="Dropout after the embedding and in the encoder.")

    def check(self, lookback: int, horizon: int) -> None:
        super().check(lookback, horizon)
        check_heads(self.width, self.heads)


class PatchTST(Network):
    """A Transformer over the patches of one variable at a time."""

    Config = PatchTSTConfig

    def __init__(self, config: PatchTSTConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        width = config.width
        dropout = config.dropout
        self.normalize = WindowNorm(config.normalize)
        self.multiscale = multiscale_plugin(config, shape, config.feed_forward, dropout)
        self.embed = PatchEmbedding(config, shape.lookback, width)
        self.positions = nn.Parameter(torch.empty(self.embed.count, width).uniform_(-0.02, 0.02))
        self.dropout = Dropout(dropout)
        self.encoder = nn.ModuleList(
            EncoderLayer(width, config.heads, config.feed_forward, dropout) for _ in range(config.layers)
        )
        self.correlate = grouped_plugin(config, shape, width, dropout)
        self.head = nn.Linear(self.embed.count * width, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        patches = self.dropout(self.embed(self.multiscale(series)) + narrow(self.positions))
        tokens = patches.flatten(0, 2)
        for layer in self.encoder:
            tokens = layer(tokens, batch=len(past) * self.shape.variables)
        patches = tokens.view_as(patches)
        if not isinstance(self.correlate, nn.Identity):
            # The variables meet at each patch position.
            mixed = self.correlate(patches.transpose(1, 2).flatten(0, 1))
            patches = mixed.unflatten(0, (len(past), -1)).transpose(1, 2)
        return restore(self.head(patches.flatten(2))).mT
