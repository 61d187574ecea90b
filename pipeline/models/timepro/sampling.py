"""Weighted bilinear sampling of a grid, near each of its cells."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.torch_version import TorchVersion

from pipeline.models.layers.execution import full_precision, runs_on_cpu, widen

WIDEST_BAND = 320
"""Cells in a band above which `grid_sample` is the faster way."""
MARGIN = 2
"""Columns of zeros on each side of a band. They hold all four corners of a point outside the grid."""


def sample(values: Tensor, points: Tensor) -> Tensor:
    """For each cell, a weighted sum of bilinear samples near it. Outside the grid the values are zero.

    `values` (C, N, P, D) holds N grids of C by P cells. `points` (3, K, C, N, P) holds, for each cell's K
    points, their distances from it along the two axes, and their weights.
    """
    values = widen(values)
    points = widen(points)
    if runs_on_cpu(values):  # Elsewhere, reading the reach would make the host wait for the device.
        # Rounded before it is read, the reach seldom changes, so that a recorded step keeps fitting.
        low, high = (float(end.floor()) for end in points.detach()[0].aminmax())
        # A distance that is not finite fails this comparison too.
        if (high - low + 2) * (values.shape[2] + 2 * MARGIN) <= WIDEST_BAND and max(-low, high) < WIDEST_BAND:
            above = max(-int(low), 0)
            below = max(int(high) + 1, 0)
            with full_precision():
                return _SampleBand.apply(values, points, above, below)
    if not has_grid_sample_gradient(values.device):
        return _sample_grid(values.cpu(), points.cpu()).to(values.device)
    return _sample_grid(values, points)


def has_grid_sample_gradient(device: torch.device) -> bool:
    """MPS has `grid_sampler_2d_backward` from torch 2.13 on."""
    return device.type != "mps" or TorchVersion(torch.__version__) >= "2.13.0a0"


def _sample_grid(values: Tensor, points: Tensor) -> Tensor:
    rows, _, columns, _ = values.shape
    down, across, weights = points.unbind()
    row = (down + torch.arange(rows, device=values.device)[:, None, None] + 0.5) * (2 / rows) - 1
    column = (across + torch.arange(columns, device=values.device) + 0.5) * (2 / columns) - 1
    grid = torch.stack([column, row], -1).permute(2, 0, 1, 3, 4).flatten(2, 3)
    samples = functional.grid_sample(values.permute(1, 3, 0, 2), grid, align_corners=False)
    summed = (samples * weights.permute(2, 0, 1, 3).flatten(2)[:, None]).sum(2)
    return summed.unflatten(2, (rows, columns)).permute(2, 0, 3, 1)


class _SampleBand(torch.autograd.Function):
    """No point is more than `above` or `below` rows away, so a row's result is a matrix times that band.

    The interpolation is then worked out once for all D channels, which `grid_sample` does for each.
    """

    @staticmethod
    def forward(context: Any, values: Tensor, points: Tensor, above: int, below: int) -> Tensor:
        rows, grids, columns, width = values.shape
        span = above + 1 + below
        line = columns + 2 * MARGIN
        padded = functional.pad(values, (0, 0, MARGIN, MARGIN, 0, 0, above, below))
        band = torch.cat([padded[row : row + rows] for row in range(span)], 2).flatten(0, 1)

        # Where each point's upper left corner is in the flattened matrix, and how far on the point lies.
        shifts = points[:2].flatten(2)
        weights = points[2].flatten()
        whole = shifts.floor()
        fractions = (shifts - whole).flatten(1)
        top, left = whole.unbind()
        size = rows * grids * columns * span * line
        starts = torch.arange(0, size, span * line, device=values.device)
        cell_columns = torch.arange(columns, device=values.device, dtype=left.dtype)
        left.add_(cell_columns.expand(rows * grids, -1).flatten())
        left.nan_to_num_().clamp_(-MARGIN, columns).add_(top, alpha=line)
        corner = left.long().add_(starts.add_(above * line + MARGIN)).flatten()

        matrix = weights.new_zeros(size)
        down, across = fractions.unbind()
        lower = weights * down
        for offset, share in ((0, weights - lower), (line, lower)):
            right = share * across
            matrix[offset:].scatter_add_(0, corner, share.sub_(right))
            matrix[offset + 1 :].scatter_add_(0, corner, right)
        matrix = matrix.view(rows * grids, columns, -1)

        context.save_for_backward(band, matrix, corner, fractions, weights)
        context.above = above
        return matrix.bmm(band).view(rows, grids, columns, width)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        band, matrix, corner, (down, across), weights = context.saved_tensors
        rows, grids, columns, width = gradients[0].shape
        gradient = gradients[0].contiguous().flatten(0, 1)
        line = columns + 2 * MARGIN

        of_band = gradient.mT.bmm(matrix).view(rows, grids, width, -1, line)
        of_padded = of_band.new_zeros(rows + of_band.shape[3] - 1, grids, width, line)
        for row, part in enumerate(of_band.unbind(3)):
            of_padded[row : row + rows].add_(part)

        # A weight's gradient is the same interpolation of the matrix's gradient; a distance's is its slope.
        of_matrix = gradient.bmm(band.mT).flatten()
        upper, upper_right, lower, lower_right = (
            of_matrix[offset:].index_select(0, corner) for offset in (0, 1, line, line + 1)
        )
        upper_slope = upper_right.sub_(upper)
        lower_slope = lower_right.sub_(lower)
        upper.addcmul_(upper_slope, across)
        slope = lower.addcmul_(lower_slope, across).sub_(upper)
        of_points = weights.new_empty(3, len(weights))
        torch.mul(slope, weights, out=of_points[0])
        torch.mul(upper_slope.lerp_(lower_slope, down), weights, out=of_points[1])
        torch.addcmul(upper, slope, down, out=of_points[2])
        of_values = of_padded[context.above : context.above + rows, :, :, MARGIN:-MARGIN].mT
        return of_values, of_points.view(3, -1, rows, grids, columns), None, None
