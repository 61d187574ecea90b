"""The time tune: states resampled at learned points of the (variable, patch) grid (equations 10 to 13)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.precision import widen

POINTS = 9
GROUP_WIDTH = 16


def sample(values: Tensor, shifts: Tensor, weights: Tensor) -> Tensor:
    """For each cell, a weighted sum of bilinear samples near it. Outside the grid the values are zero.

    `values` (C, N, P, D) holds N grids of C by P cells. `shifts` (2, K, C, N, P) are K points' distances
    from their cell along the two axes, and `weights` is (K, C, N, P).
    """
    rows, _, columns, _ = values.shape
    row = (shifts[0] + torch.arange(rows, device=values.device)[:, None, None] + 0.5) * (2 / rows) - 1
    column = (shifts[1] + torch.arange(columns, device=values.device) + 0.5) * (2 / columns) - 1
    grid = torch.stack([column, row], -1).permute(2, 0, 1, 3, 4).flatten(2, 3)
    samples = functional.grid_sample(values.permute(1, 3, 0, 2), grid, align_corners=False)
    summed = (samples * weights.permute(2, 0, 1, 3).flatten(2)[:, None]).sum(2)
    return summed.unflatten(2, (rows, columns)).permute(2, 0, 3, 1)


class TimeTune(nn.Module):
    """Each group of channels in each cell picks 9 points around it, and a weight for each."""

    neighbours: Tensor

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

    def forward(self, states: Tensor) -> Tensor:
        """(C, B, P, D) -> the same shape."""
        variables, batch, patches, width = states.shape
        # Each group of channels is a grid of its own, beside those of the other windows.
        values = widen(self.value(states)).unflatten(-1, (self.groups, -1)).transpose(2, 3).flatten(1, 2)
        points = torch.addmm(self.points.bias[:, None], self.points.weight, states.reshape(-1, width).T)
        points = (
            widen(points).view(3, POINTS, self.groups, variables, batch, patches).movedim(2, 4).flatten(3, 4)
        )
        offsets, weights = points.split([2, 1])
        sampled = sample(values, 0.5 * (offsets + self.neighbours[..., None, None, None]), weights[0])
        return self.output(sampled.unflatten(1, (batch, -1)).transpose(2, 3).flatten(3).contiguous())


class LinearTune(nn.Module):
    """The non-adaptive stand-in: one linear map over the patches of (C, B, P, D)."""

    def __init__(self, patches: int) -> None:
        super().__init__()
        self.linear = nn.Linear(patches, patches)

    def forward(self, states: Tensor) -> Tensor:
        return self.linear(states.mT).mT
