"""A small residual network from a step's features to its quantiles and mean.

R rows, F numbers, C categories, D width, Q quantiles, M members.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout

_EMBEDDING = 8
_LIMIT = 6.0
_SLOPE = 0.3


class StepMLP(nn.Module):
    """M members side by side. They start from different weights, and their mean errs less than any one.

    In half of them the median is also a sum of the numbers with slopes that depend on the row, as when the last
    value counts for the first steps and last week's for the later ones. The two halves err in different ways.
    """

    centre: Tensor
    spread: Tensor
    gappy: Tensor
    starts: Tensor

    def __init__(
        self,
        numbers: int,
        gappy: int,
        sizes: list[int],
        quantiles: int,
        width: int,
        members: int,
        dropout: float,
    ) -> None:
        """`gappy` of the numbers can be missing, and each category has `sizes` labels besides the unknown one."""
        super().__init__()
        self.register_buffer("centre", torch.zeros(numbers))
        self.register_buffer("spread", torch.ones(numbers))
        self.register_buffer("gappy", torch.zeros(gappy, dtype=torch.long))
        self.register_buffer("starts", torch.tensor([0, *(size + 1 for size in sizes)]).cumsum(0)[:-1])
        self.labels = nn.Embedding(sum(sizes) + len(sizes) + 1, _EMBEDDING)
        nn.init.normal_(self.labels.weight, std=0.1)
        inputs = numbers + gappy + _EMBEDDING * len(sizes)
        self.dropout = Dropout(dropout)
        self.first = _Layers(members, inputs, width)
        self.second = _Layers(members, width, width)
        self.last = _Layers(members, width, quantiles + 1, gain=0.1)
        self.direct = nn.Parameter(torch.zeros(inputs))
        self.slopes = _Layers(members // 2, width, numbers, gain=0.02)

    def forward(self, numbers: Tensor, categories: Tensor) -> Tensor:
        """(R, F) with NaN, and (R, C) -> (M, R, Q + 1): the quantiles, then the mean's excess over the median."""
        return self.from_inputs(self.inputs(numbers), categories)

    def inputs(self, numbers: Tensor) -> Tensor:
        scaled = ((numbers - self.centre) / self.spread).clamp(-_LIMIT, _LIMIT)
        missing = scaled.isnan()
        return torch.cat([scaled.masked_fill(missing, 0), missing[:, self.gappy].to(scaled.dtype)], 1)

    def from_inputs(self, inputs: Tensor, categories: Tensor) -> Tensor:
        if self.training:  # so that a label never seen before has a meaning
            categories = categories * (torch.rand(categories.shape, device=inputs.device) > 0.03)
        inputs = torch.cat([inputs, self.labels(categories + self.starts).flatten(1)], 1)
        kept = self.dropout(inputs)
        hidden = functional.silu(self.first(kept))
        hidden = hidden + functional.silu(self.second(hidden))
        outputs = self.last(hidden).float()
        median = outputs[..., :1] + (inputs * self.direct).sum(-1, keepdim=True)
        mean_excess = outputs[..., 1:2]

        # Only the first half of the members have slopes.
        sloped = len(self.slopes.weight)
        numbers = kept[:, : len(self.centre)]
        sums = _SLOPE * (self.slopes(hidden[:sloped]) * numbers).sum(-1, keepdim=True)
        median = median + functional.pad(sums, (0, 0, 0, 0, 0, len(hidden) - sloped))

        # Each quantile is a positive distance from its neighbour, so they cannot cross.
        gaps = functional.softplus(outputs[..., 2:] * 2 - 1.5)
        below, above = gaps.unflatten(-1, (2, gaps.shape[-1] // 2)).cumsum(-1).unbind(-2)
        return torch.cat([median - below.flip(-1), median, median + above, mean_excess], -1)


class _Layers(nn.Module):
    """One linear layer for each member."""

    def __init__(self, members: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(members, inputs, outputs) * gain / (2 * inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, inputs.expand(len(self.weight), -1, -1), self.weight)
