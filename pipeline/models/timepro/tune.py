"""The time tune: states resampled at learned points of the (variable, patch) grid (equations 10 to 13)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.timepro.sampling import sample

POINTS = 9
GROUP_WIDTH = 16


class TimeTune(nn.Module):
    """Each group of channels in each cell picks 9 points around it, and a weight for each."""

    neighbours: Tensor
    units: Tensor
    origins: Tensor

    def __init__(self, width: int, open_start: bool) -> None:
        super().__init__()
        self.groups = width // GROUP_WIDTH if width % GROUP_WIDTH == 0 else 1
        self.value = nn.Linear(width, width)
        self.points = nn.Linear(width, 3 * POINTS * self.groups)
        self.output = nn.Linear(width, width)
        nn.init.zeros_(self.points.weight)
        for linear in (self.value, self.output):
            nn.init.xavier_uniform_(linear.weight)
        for linear in (self.value, self.points, self.output):
            nn.init.zeros_(linear.bias)
        if open_start:
            nn.init.constant_(self.points.bias.view(3, POINTS, -1)[2, POINTS // 2], 1.0)
        steps = torch.tensor([-1.0, 0.0, 1.0])
        self.register_buffer("neighbours", torch.cartesian_prod(steps, steps).T, persistent=False)
        # A distance is half of the neighbour's plus the offset. Both parts fold into the map to the points.
        units = torch.tensor([0.5, 0.5, 1.0]).repeat_interleave(POINTS * self.groups)
        origins = functional.pad(0.5 * self.neighbours, (0, 0, 0, 1)).repeat_interleave(self.groups)
        self.register_buffer("units", units[:, None], persistent=False)
        self.register_buffer("origins", origins[:, None], persistent=False)

    def forward(self, states: Tensor) -> Tensor:
        """(C, B, P, D) -> the same shape."""
        variables, batch, patches, width = states.shape
        cells = states.reshape(-1, width)
        bias = torch.addcmul(self.origins, self.points.bias[:, None], self.units)
        points = torch.addmm(bias, self.points.weight * self.units, cells.T)
        points = points.view(3, POINTS, self.groups * variables, batch, patches)
        if self.groups == 1:
            # All channels are sampled alike, so the output map can join the value map before it.
            weight = self.output.weight
            values = functional.linear(cells, weight @ self.value.weight, weight @ self.value.bias)
            return sample(values.view_as(states), points) + self.output.bias
        # Each group of channels is a grid of its own, beside those of the other windows.
        values = self.value(states).unflatten(-1, (self.groups, -1)).transpose(2, 3).flatten(1, 2)
        sampled = sample(values, points.unflatten(2, (self.groups, -1)).movedim(2, 4).flatten(3, 4))
        return self.output(sampled.unflatten(1, (batch, -1)).transpose(2, 3).flatten(3).contiguous())


class LinearTune(nn.Module):
    """The non-adaptive stand-in: one linear map over the patches of (C, B, P, D)."""

    def __init__(self, patches: int) -> None:
        super().__init__()
        self.linear = nn.Linear(patches, patches)

    def forward(self, states: Tensor) -> Tensor:
        return self.linear(states.mT).mT
