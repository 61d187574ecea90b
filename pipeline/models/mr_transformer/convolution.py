"""The variable-specific temporal convolution (equations 20 to 22)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.attention import attend, split_heads
from pipeline.models.layers.precision import narrow


class TemporalConvolution(nn.Module):
    """Each variable's own filters, the peak of each over time, and attention among the variables."""

    def __init__(self, variables: int, filters: int, kernel: int, attention: bool) -> None:
        super().__init__()
        bound = kernel**-0.5
        self.filters = nn.Parameter(torch.empty(variables, filters, kernel).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(variables, filters).uniform_(-bound, bound))
        self.project = nn.Linear(filters, 3 * filters, bias=False) if attention else None

    def forward(self, series: Tensor) -> Tensor:
        """(B, C, L) -> (B, C, filters)."""
        peaks = self._peaks(series) + self.bias
        if self.project is None:
            return peaks
        return attend(*split_heads(self.project(peaks), 3, 1))

    def _peaks(self, series: Tensor) -> Tensor:
        """Only a filter's best window has a gradient: find it unrecorded, then take that one product."""
        batch, variables, length = series.shape
        kernel = self.filters.shape[-1]
        padded = functional.pad(narrow(series).transpose(0, 1), (kernel // 2, (kernel - 1) // 2))
        windows = padded.unfold(-1, kernel, 1).reshape(variables, -1, kernel)
        with torch.no_grad():
            # With the filters as the last axis in memory, pooling compares them all at once.
            responses = (windows @ self.filters.mT).view(variables * batch, length, 1, -1)
            _, steps = functional.max_pool2d(responses.permute(0, 3, 1, 2), (length, 1), return_indices=True)
            rows = steps.flatten(1) + length * torch.arange(len(steps), device=steps.device)[:, None]
        best = windows.flatten(0, 1).index_select(0, rows.flatten()).view(variables, batch, -1, kernel)
        return (best * narrow(self.filters)[:, None]).sum(-1).transpose(0, 1)
