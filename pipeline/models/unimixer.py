"""Ye et al., UniMixer: Unified Patch-Wise and Global Inter-Series Dependency Modeling for Multivariate
Time Series Forecasting.

Tokens are the rows of matrices: (B C, P D) has a row for each variable of each window, with its P patches.
"""

from typing import Literal

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.execution import narrow
from pipeline.models.layers.normalization import NarrowLayerNorm, WindowNorm
from pipeline.models.layers.products import Linear
from pipeline.models.layers.tokens import PatchedConfig, PatchEmbedding, sinusoids
from pipeline.models.layers.transformer import EncoderLayer, FeedForward, check_heads


class UniMixerConfig(PatchedConfig):
    """Settings of UniMixer."""

    width: PositiveInt = Field(16, description="Width of a patch's token (D).")
    global_factor: PositiveInt = Field(7, description="Width of a variable's global token, in widths (K).")
    layers: PositiveInt = Field(1, description="Blocks in each of the two branches.")
    heads: PositiveInt = Field(4, description="Attention heads of the global branch.")
    feed_forward: PositiveInt = Field(32, description="Hidden width of the MLPs in both branches.")
    patch_mixer: bool = Field(True, description="Use the patch-wise mixer.")
    block: Literal["patch_wise", "hierarchical"] = Field(
        "patch_wise", description="The patch-wise mixer's block, or HDMixer's in its place."
    )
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
        self.linear = Linear(variables, width)

    def forward(self, series: Tensor) -> Tensor:
        """(B, C, L) -> (B C, D). The correlations are X X' / L."""
        batch, variables, length = series.shape
        if variables <= self.linear.out_features:
            return self.linear(series.bmm(series.mT).view(-1, variables) / length)
        # X (X' W) never forms the C by C matrix.
        summary = (self.linear.weight / length).expand(batch, -1, -1) @ series
        return torch.baddbmm(self.linear.bias, series, summary.mT).flatten(0, 1)


class PatchWiseBlock(nn.Module):
    """An MLP over all variables at each patch, then one over all patches of each (equations 2 to 4)."""

    def __init__(self, config: UniMixerConfig, variables: int, patches: int) -> None:
        super().__init__()
        self.variables = variables
        self.patches = patches
        self.width = config.width
        across = variables * config.width
        along = patches * config.width
        self.over_variables = FeedForward(across, config.feed_forward, across, config.block_dropout)
        self.over_time = FeedForward(along, config.feed_forward, along, config.block_dropout)
        self.norm = NarrowLayerNorm(config.width)

    def forward(self, by_variable: Tensor, keep: int) -> Tensor:
        """(B C, P D) -> (B C, keep D), for the first `keep` patches."""
        by_patch = self._transpose(by_variable, self.variables, self.patches)
        mixed = self._transpose(by_patch + self.over_variables(by_patch), self.patches, self.variables)
        patches = (by_variable + self.over_time(mixed)).view(-1, self.patches, self.width)
        return self.norm(patches[:, :keep].contiguous()).flatten(1)

    def _transpose(self, x: Tensor, rows: int, columns: int) -> Tensor:
        """(B rows, columns D) -> (B columns, rows D)."""
        return x.view(-1, rows, columns, self.width).transpose(1, 2).reshape(-1, rows * self.width)


class HierarchicalBlock(nn.Module):
    """Residual MLPs along one axis at a time: within a patch, across patches, and across variables.

    After the hierarchical dependency explorer of HDMixer (Huang et al., AAAI 2024), for the paper's Table 3.
    """

    def __init__(self, config: UniMixerConfig, variables: int, patches: int) -> None:
        super().__init__()
        self.sizes = variables, patches, config.width
        self.norms = nn.ModuleList(nn.LayerNorm(config.width) for _ in self.sizes)
        self.mlps = nn.ModuleList(
            FeedForward(size, config.feed_forward, size, config.block_dropout)
            for size in reversed(self.sizes)
        )

    def forward(self, by_variable: Tensor, keep: int) -> Tensor:
        """(B C, P D) -> (B C, keep D), for the first `keep` patches."""
        x = by_variable.view(-1, *self.sizes)
        for axis, norm, mlp in zip((3, 2, 1), self.norms, self.mlps, strict=True):
            x = x + mlp(norm(x).transpose(axis, 3)).transpose(axis, 3)
        return x[:, :, :keep].contiguous().view(len(by_variable), -1)


class PatchWiseMixer(nn.Module):
    """The local branch: patches, with the correlation token as one more."""

    positions: Tensor

    def __init__(self, config: UniMixerConfig, shape: Shape) -> None:
        super().__init__()
        self.embed = PatchEmbedding(config, shape.lookback, config.width)
        self.register_buffer("positions", sinusoids(self.embed.count, config.width), persistent=False)
        self.dropout = Dropout(config.dropout)
        self.tokens = self.embed.count + config.correlation_token
        block = PatchWiseBlock if config.block == "patch_wise" else HierarchicalBlock
        self.blocks = nn.ModuleList(block(config, shape.variables, self.tokens) for _ in range(config.layers))

    def forward(self, series: Tensor, correlation: Tensor | None) -> Tensor:
        """(B, C, L) and (B C, D) -> (B C, P D)."""
        patches = self.dropout(self.embed(series) + narrow(self.positions)).view(-1, self.positions.numel())
        if correlation is not None:
            patches = torch.cat([patches, correlation], 1)
        *blocks, last = self.blocks
        for block in blocks:
            patches = block(patches, keep=self.tokens)
        return last(patches, keep=self.embed.count)


class GlobalContextEnhancer(nn.Module):
    """The global branch: a Transformer over whole variables (equations 5 to 8), mapped to the patch shape."""

    def __init__(self, config: UniMixerConfig, shape: Shape) -> None:
        super().__init__()
        self.patches = config.patches(shape.lookback)
        width = config.global_width
        outputs = self.patches * config.width
        self.embed = Linear(shape.lookback, config.global_factor * config.width)
        self.dropout = Dropout(config.dropout)
        self.encoder = nn.ModuleList(
            EncoderLayer(width, config.heads, config.feed_forward, config.block_dropout)
            for _ in range(config.layers)
        )
        self.output = FeedForward(width, outputs, outputs)

    def forward(self, series: Tensor, correlation: Tensor | None) -> Tensor:
        """(B, C, L) and (B C, D) -> (B C, P D)."""
        tokens = self.dropout(self.embed(series.flatten(0, 1)))
        if correlation is not None:
            tokens = torch.cat([tokens, correlation], 1)
        for layer in self.encoder:
            tokens = layer(tokens, batch=series.shape[0])
        return self.output(tokens)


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
        self.fuse = Linear(len(self.branches) * width, width)
        self.head = FeedForward(config.patches(shape.lookback) * width, 2 * shape.horizon, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        series = narrow(series)
        correlation = None if self.correlate is None else self.correlate(series)
        parts = [branch(series, correlation).view(-1, self.fuse.out_features) for branch in self.branches]
        fused = self.fuse(torch.cat(parts, 1)).view(-1, self.head.first.in_features)
        return restore(self.head(fused).view(*series.shape[:2], -1)).mT
