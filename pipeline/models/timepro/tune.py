"""The time tune: states resampled at learned points of the (variable, patch) grid (equations 10 to 13)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.precision import widen

POINTS = 9
GROUP_WIDTH = 16
WIDEST_BAND = 320
"""Cells in a band above which `grid_sample` is the faster way."""


def sample(values: Tensor, shifts: Tensor, weights: Tensor) -> Tensor:
    """For each cell, a weighted sum of bilinear samples near it. Outside the grid the values are zero.

    `values` (C, N, P, D) holds N grids of C by P cells. `shifts` (2, K, C, N, P) are K points' distances
    from their cell along the two axes, and `weights` is (K, C, N, P).
    """
    if values.is_cpu:  # Elsewhere, reading the reach would make the host wait for the device.
        low, high = (float(end) for end in shifts[0].detach().aminmax())
        # A shift that is not finite fails this comparison too.
        if (high - low + 2) * (values.shape[2] + 3) <= WIDEST_BAND and max(-low, high) < WIDEST_BAND:
            return _sample_band(
                values, shifts, weights, min(math.floor(low), 0), max(math.floor(high), 0) + 1
            )
    return _sample_grid(widen(values), shifts, weights).to(values.dtype)


def _sample_grid(values: Tensor, shifts: Tensor, weights: Tensor) -> Tensor:
    rows, _, columns, _ = values.shape
    row = (shifts[0] + torch.arange(rows, device=values.device)[:, None, None] + 0.5) * (2 / rows) - 1
    column = (shifts[1] + torch.arange(columns, device=values.device) + 0.5) * (2 / columns) - 1
    grid = torch.stack([column, row], -1).permute(2, 0, 1, 3, 4).flatten(2, 3)
    samples = functional.grid_sample(values.permute(1, 3, 0, 2), grid, align_corners=False)
    summed = (samples * weights.permute(2, 0, 1, 3).flatten(2)[:, None]).sum(2)
    return summed.unflatten(2, (rows, columns)).permute(2, 0, 3, 1)


def _sample_band(values: Tensor, shifts: Tensor, weights: Tensor, first: int, last: int) -> Tensor:
    """Every point lies `first` to `last` rows from its cell, so a row's result is a matrix times that band.

    The interpolation is then worked out once for all D channels, which `grid_sample` does for each.
    """
    rows, grids, columns, width = values.shape
    down, across = shifts.unbind()
    # With one column of zeros before the grid and two after, all four corners of a clamped point exist.
    across = (across + torch.arange(1, columns + 1, device=values.device)).clamp(0, columns + 1)
    padded = functional.pad(values, (0, 0, 1, 2, 0, 0, -first, last))
    band = torch.cat([padded[row : row + rows] for row in range(last - first + 1)], 2).flatten(0, 1)

    top, left = down.detach().floor(), across.detach().floor()
    corner = torch.add(left, top - first, alpha=columns + 3).nan_to_num_().long()
    lower, rightward = weights * (down - top), across - left
    matrix = weights.new_zeros(band.shape[1], rows, grids, columns)
    for offset, share in ((0, weights - lower), (columns + 3, lower)):
        right = share * rightward
        matrix.scatter_add_(0, corner + offset, share - right).scatter_add_(0, corner + (offset + 1), right)
    return (matrix.to(band.dtype).flatten(1, 2).permute(1, 2, 0) @ band).view(rows, grids, columns, width)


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
        values = self.value(states).unflatten(-1, (self.groups, -1)).transpose(2, 3).flatten(1, 2)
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
