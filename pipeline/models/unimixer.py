"""Ye et al., UniMixer: Unified Patch-Wise and Global Inter-Series Dependency Modeling for Multivariate
Time Series Forecasting."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.attention import EncoderLayer, check_heads
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.feedforward import FeedForward
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.patching import PatchedConfig, PatchEmbedding, sinusoids
from pipeline.models.layers.precision import narrow


class UniMixerConfig(PatchedConfig):
    """Settings of UniMixer."""

    width: PositiveInt = Field(16, description="Width of a patch's token (D).")
    global_factor: PositiveInt = Field(7, description="Width of a variable's global token, in widths (K).")
    layers: PositiveInt = Field(1, description="Blocks in each of the two branches.")
    heads: PositiveInt = Field(4, description="Attention heads of the global branch.")
    feed_forward: PositiveInt = Field(32, description="Hidden width of the MLPs in both branches.")
    patch_mixer: bool = Field(True, description="Use the patch-wise mixer.")
    global_context: bool = Field(True, description="Use the global context enhancer.")
    correlation_token: bool = Field(True, description="Use the correlation token mapper.")
    dropout: Rate = Field(0.3, description="Dropout after the embeddings.")
    block_dropout: Rate = Field(0.3, description="Dropout in the blocks of both branches.")

    @property
    def global_width(self) -> int:
        return (self.global_factor + self.correlation_token) * self.width

    def check(self, lookback: int, horizon: int) -> None:
        super().check(lookback, horizon)
        if not (self.patch_mixer or self.global_context):
            raise ValueError("patch_mixer and global_context are both off. Keep at least one of them.")
        if self.global_context:
            check_heads(self.global_width, self.heads, "the width of the global token")


class CorrelationTokenMapper(nn.Module):
    """A linear map of each variable's correlations with all the others (equations 9 to 12)."""

    def __init__(self, variables: int, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(variables, width)

    def forward(self, series: Tensor) -> Tensor:
        """(B, C, L) -> (B, C, D). The correlations are X X' / L; X (X' W) never forms that C by C matrix."""
        summary = (self.linear.weight / series.shape[-1]).expand(len(series), -1, -1) @ series
        return torch.baddbmm(self.linear.bias, series, summary.mT)


class PatchWiseBlock(nn.Module):
    """An MLP over all variables at each patch, then one over all patches of each (equations 2 to 4)."""

    def __init__(self, config: UniMixerConfig, variables: int, patches: int) -> None:
        super().__init__()
        across, along = variables * config.width, patches * config.width
        self.over_variables = FeedForward(across, config.feed_forward, across, config.block_dropout)
        self.over_time = FeedForward(along, config.feed_forward, along, config.block_dropout)
        self.norm = nn.LayerNorm(config.width)

    def forward(self, patches: Tensor) -> Tensor:
        """(B, C, P, D) -> the same shape."""
        across = self.over_variables(patches.transpose(1, 2).flatten(2))
        mixed = patches + across.unflatten(2, (patches.shape[1], -1)).transpose(1, 2)
        return self.norm(patches + self.over_time(mixed.flatten(2)).view_as(patches))


class PatchWiseMixer(nn.Module):
    """The local branch: patches, with the correlation token as one more."""

    positions: Tensor

    def __init__(self, config: UniMixerConfig, shape: Shape) -> None:
        super().__init__()
        self.embed = PatchEmbedding(config, shape.lookback, config.width)
        self.register_buffer("positions", sinusoids(self.embed.count, config.width), persistent=False)
        self.dropout = Dropout(config.dropout)
        tokens = self.embed.count + config.correlation_token
        self.blocks = nn.Sequential(
            *(PatchWiseBlock(config, shape.variables, tokens) for _ in range(config.layers))
        )

    def forward(self, series: Tensor, correlation: Tensor | None) -> Tensor:
        """(B, C, L) and (B, C, D) -> (B, C, P, D)."""
        patches = self.dropout(self.embed(series) + narrow(self.positions))
        if correlation is not None:
            patches = torch.cat([patches, correlation[:, :, None]], 2)
        return self.blocks(patches)[:, :, : self.embed.count]


class GlobalContextEnhancer(nn.Module):
    """The global branch: a Transformer over whole variables (equations 5 to 8), mapped to the patch shape."""

    def __init__(self, config: UniMixerConfig, shape: Shape) -> None:
        super().__init__()
        self.patches = config.patches(shape.lookback)
        width, outputs = config.global_width, self.patches * config.width
        self.embed = nn.Linear(shape.lookback, config.global_factor * config.width)
        self.dropout = Dropout(config.dropout)
        self.encoder = nn.Sequential(
            *(
                EncoderLayer(width, config.heads, config.feed_forward, config.block_dropout)
                for _ in range(config.layers)
            )
        )
        self.output = FeedForward(width, outputs, outputs)

    def forward(self, series: Tensor, correlation: Tensor | None) -> Tensor:
        """(B, C, L) and (B, C, D) -> (B, C, P, D)."""
        tokens = self.dropout(self.embed(series))
        if correlation is not None:
            tokens = torch.cat([tokens, correlation], -1)
        return self.output(self.encoder(tokens)).unflatten(-1, (self.patches, -1))


class UniMixer(Network):
    """A local MLP branch and a global attention branch, both told how the variables correlate."""

    Config = UniMixerConfig
    mixes_variables = True

    def __init__(self, config: UniMixerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        width = config.width
        self.normalize = WindowNorm(config.normalize)
        self.correlate = CorrelationTokenMapper(shape.variables, width) if config.correlation_token else None
        self.branches = nn.ModuleList()
        if config.patch_mixer:
            self.branches.append(PatchWiseMixer(config, shape))
        if config.global_context:
            self.branches.append(GlobalContextEnhancer(config, shape))
        self.fuse = nn.Linear(len(self.branches) * width, width)
        self.head = FeedForward(config.patches(shape.lookback) * width, 2 * shape.horizon, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        series = narrow(series)
        correlation = None if self.correlate is None else self.correlate(series)
        fused = self.fuse(torch.cat([branch(series, correlation) for branch in self.branches], -1))
        return restore(self.head(fused.flatten(2))).mT
