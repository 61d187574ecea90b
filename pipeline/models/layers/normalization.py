"""Reversible normalisation of each window by its own statistics."""

from collections.abc import Callable

import torch
from pydantic import Field
from torch import Tensor, nn

from pipeline.models.base import ModelConfig
from pipeline.models.layers.execution import runs_on_cpu, widen

EPSILON = 1e-5
_MANY_VALUES = 2**20


class NormalizedConfig(ModelConfig):
    """Settings of a network that can normalise its windows."""

    normalize: bool = Field(True, description="Standardise each window by its own mean and spread.")


def standardize(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standardised series, their levels and their spreads."""
    if runs_on_cpu(series) and not series.requires_grad:
        # One kernel gives all three, but no gradient through the last two.
        normal, level, inverse = torch.native_layer_norm(series, series.shape[-1:], None, None, EPSILON)
        return normal, level, inverse.reciprocal_()
    level = series.mean(-1, keepdim=True)
    centred = series - level
    spread = (centred.square().mean(-1, keepdim=True) + EPSILON).sqrt()
    return centred / spread, level, spread


class NarrowLayerNorm(nn.LayerNorm):
    """`nn.LayerNorm` for rows of a few values. CUDA's kernel gives each row a whole block of threads."""

    def forward(self, x: Tensor) -> Tensor:
        if not x.is_cuda or x.numel() < _MANY_VALUES:
            return super().forward(x)
        normal, _, _ = standardize(widen(x))
        return torch.addcmul(self.bias, normal, self.weight)


class WindowNorm(nn.Module):
    """Standardises each series over time. Given `variables`, it also learns a scale and shift for each."""

    def __init__(self, enabled: bool, variables: int | None = None) -> None:
        super().__init__()
        self.enabled = enabled
        self.affine = nn.ParameterDict()
        if enabled and variables:
            self.affine.update({"scale": torch.ones(variables, 1), "shift": torch.zeros(variables, 1)})

    def forward(self, series: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """(B, C, L) -> the same shape, and the map that takes a forecast (..., B, C, H) back."""
        series = series.contiguous()
        if not self.enabled:
            return series, widen
        normal, level, spread = standardize(series)
        if self.affine:
            normal = torch.addcmul(self.affine["shift"], normal, self.affine["scale"])
            spread = spread / (self.affine["scale"] + EPSILON**2)
            level = level - self.affine["shift"] * spread
        return normal, lambda forecast: widen(forecast) * spread + level
