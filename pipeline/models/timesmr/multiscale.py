"""TimesMR's two multi-scale MLP modules (section 4.1). Each maps (B, C, L) to the same shape."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.decomposition import MovingAverage
from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.execution import widen
from pipeline.models.layers.normalization import EPSILON
from pipeline.models.layers.products import Linear, linear

SIZES = (1, 4, 12, 24)
Form = Literal["published", "equations"]
"""The modules that gave the published errors, or those that equations 2 to 9 describe."""


class MLPBlock(nn.Module):
    """RMS normalisation over the last two axes, then linear, ReLU, dropout, linear, dropout on the last."""

    def __init__(self, inputs: int, hidden: int, outputs: int, dropout: float) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(inputs))
        self.first = Linear(inputs, hidden)
        self.second = Linear(hidden, outputs)
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = x.contiguous()
        normal = x * (x.square().mean((-2, -1), keepdim=True) + EPSILON).rsqrt()
        hidden = linear(normal.flatten(0, -2), self.first.weight * self.scale, self.first.bias)
        weight = self.second.weight
        if self.dropout.active:
            # A unit zeroed before the ReLU gets no gradient from it, so the mask need not be kept.
            hidden.detach().mul_(self.dropout.mask(hidden))
            weight = weight / (1 - self.dropout.p)
        output = linear(hidden.relu_(), weight, self.second.bias)
        return widen(self.dropout(output)).unflatten(0, x.shape[:-1])


class PatchMixing(nn.Module):
    """An MLP within each patch, then one across patches (equations 4 and 5), on (B, C, patches, size)."""

    def __init__(self, patches: int, size: int, hidden: int, dropout: float, residual: bool) -> None:
        super().__init__()
        self.residual = residual
        self.intra = MLPBlock(size, hidden, size, dropout)
        self.inter = MLPBlock(patches, hidden, patches, dropout)

    def forward(self, patches: Tensor) -> Tensor:
        if not self.residual:
            return self.inter(self.intra(patches).mT).mT
        patches = patches + self.intra(patches)
        return patches + self.inter(patches.mT).mT


class PatchScale(nn.Module):
    """Season and trend at one patch size, mixed apart and added (equations 2 to 6)."""

    def __init__(self, lookback: int, size: int, hidden: int, dropout: float, form: Form) -> None:
        super().__init__()
        self.size = size
        self.padding = -lookback % size
        length = lookback + self.padding
        published = form == "published"
        self.decompose = MovingAverage(length, size + 1 if published else size)
        self.season = PatchMixing(length // size, size, hidden, dropout, residual=published)
        self.trend = PatchMixing(length // size, size, hidden, dropout, residual=published)
        self.output = Linear(length, lookback) if published else None

    def forward(self, series: Tensor) -> Tensor:
        if self.padding:
            series = functional.pad(series, (self.padding, 0), mode="replicate")
        season, trend = (widen(part).unflatten(-1, (-1, self.size)) for part in self.decompose(series))
        mixed = (self.season(season) + self.trend(trend)).flatten(-2)
        return mixed[..., self.padding :] if self.output is None else self.output(mixed)


class MultiPatchMLP(nn.Module):
    """Adds to a series what MLPs find within and across its patches of several sizes.

    Size 1 is one block of hidden width `width` over the whole window. Sizes above `lookback` are left out.
    """

    def __init__(
        self,
        lookback: int,
        width: int,
        sizes: Sequence[int] = SIZES,
        dropout: float = 0.0,
        patch_width: int = 64,
        form: Form = "published",
    ) -> None:
        super().__init__()
        self.scales = nn.ModuleList(
            MLPBlock(lookback, width, lookback, dropout)
            if size == 1
            else PatchScale(lookback, size, patch_width, dropout, form)
            for size in sizes
            if size <= lookback
        )

    def forward(self, series: Tensor) -> Tensor:
        return sum((scale(series) for scale in self.scales), series)


class MultiDownsamplingMLP(nn.Module):
    """Adds to a series what MLPs find in its pooled copies (equation 9).

    Sizes above `lookback` are left out, and so are the oldest steps where a size does not divide it.
    """

    def __init__(
        self,
        lookback: int,
        width: int,
        sizes: Sequence[int] = SIZES,
        dropout: float = 0.0,
        form: Form = "published",
    ) -> None:
        super().__init__()
        self.adds_maximum = form == "published"
        self.sizes = [size for size in sizes if size <= lookback]
        self.scales = nn.ModuleList(
            MLPBlock(lookback // size, width, lookback, dropout) for size in self.sizes
        )

    def forward(self, series: Tensor) -> Tensor:
        # With time as the leading axis, pooling is a vector operation over all the series.
        steps = series.movedim(-1, 0).contiguous()
        output = series
        for size, scale in zip(self.sizes, self.scales, strict=True):
            pools = steps[len(steps) % size :].unflatten(0, (-1, size))
            if not self.adds_maximum:
                pooled = pools.mean(1).movedim(0, -1)
            else:
                pooled = 2 * series if size == 1 else (pools.mean(1) + pools.amax(1)).movedim(0, -1)
            output = output + scale(pooled)
        return output


class BothMLPs(nn.Module):
    """Adds to a series what each of the two modules finds in it (the paper's Figure 10)."""

    def __init__(self, patch: MultiPatchMLP, down: MultiDownsamplingMLP) -> None:
        super().__init__()
        self.patch = patch
        self.down = down

    def forward(self, series: Tensor) -> Tensor:
        return self.patch(series) + self.down(series) - series
