"""Turning series into tokens: overlapping patches, positions, and the calendar."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.layers.execution import narrow
from pipeline.models.layers.normalization import NormalizedConfig


class PatchedConfig(NormalizedConfig):
    """Settings of a network that reads patches."""

    patch: PositiveInt | None = Field(
        None, description="Steps in a patch; by default a sixth of the lookback, and at least 4."
    )
    stride: PositiveInt | None = Field(None, description="Steps between patches; by default half a patch.")

    def patching(self, lookback: int) -> tuple[int, int]:
        """The patch length and the stride."""
        patch = self.patch or min(lookback, max(4, lookback // 6))
        return patch, self.stride or max(1, patch // 2)

    def patches(self, lookback: int) -> int:
        """How many patches a window gives."""
        patch, stride = self.patching(lookback)
        return (lookback - patch) // stride + 2

    def check(self, lookback: int, horizon: int) -> None:
        super().check(lookback, horizon)
        patch, stride = self.patching(lookback)
        if patch > lookback:
            raise ValueError(f"patch {patch} is longer than the lookback. Use a patch of {lookback} or less.")
        if stride > patch:
            raise ValueError(
                f"stride {stride} would skip steps. Use a stride of {patch} (the patch) or less."
            )


class PatchEmbedding(nn.Module):
    """A linear map of each patch. The end of the series is repeated to give one more patch."""

    steps: Tensor

    def __init__(self, config: PatchedConfig, lookback: int, width: int) -> None:
        super().__init__()
        self.patch, self.stride = config.patching(lookback)
        self.count = config.patches(lookback)
        steps = torch.arange(self.count)[:, None] * self.stride + torch.arange(self.patch)
        self.register_buffer("steps", steps.clamp(max=lookback - 1).flatten(), persistent=False)
        self.linear = nn.Linear(self.patch, width, bias=False)

    def forward(self, series: Tensor) -> Tensor:
        """(..., L) -> (..., P, D), for P patches."""
        patches = narrow(series).gather(-1, self.steps.expand(*series.shape[:-1], -1))
        return self.linear(patches.unflatten(-1, (self.count, self.patch)))


def sinusoids(length: int, width: int) -> Tensor:
    """The Transformer's fixed positions, (length, width)."""
    channels = torch.arange(width)
    angles = torch.arange(length)[:, None] * 10_000 ** (-2 * (channels // 2) / width)
    return torch.where(channels % 2 == 0, angles.sin(), angles.cos())


def append_calendar(series: Tensor, calendar: Tensor) -> Tensor:
    """The calendar's features as further variables: (B, C, L) and (B, L + H, F) -> (B, C + F, L)."""
    return torch.cat([series, calendar[:, : series.shape[-1]].mT], 1)
