"""The variable-specific temporal convolution (equations 20 to 22)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.execution import narrow, runs_on_cpu
from pipeline.models.layers.transformer import attend, split_heads


class _Peaks(torch.autograd.Function):
    """Only a filter's best window has a gradient, so the backward pass is a weighted sum of those."""

    @staticmethod
    def forward(context: Any, windows: Tensor, filters: Tensor) -> Tensor:
        variables, batch, length, _ = windows.shape
        # With the filters as the last axis in memory, pooling compares them all at once.
        responses = windows.flatten(1, 2).bmm(filters.mT).view(variables * batch, length, 1, -1)
        best, steps = functional.max_pool2d(responses.permute(0, 3, 1, 2), (length, 1), return_indices=True)
        context.save_for_backward(windows, filters, steps.reshape(variables, batch, -1))
        return best.reshape(variables, batch, -1)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor]:
        (gradient,) = gradients
        windows, filters, steps = context.saved_tensors
        variables, batch, length, _ = windows.shape
        rows = steps + length * torch.arange(variables * batch, device=steps.device).view(variables, batch, 1)
        of_filters = functional.embedding_bag(
            rows.mT.reshape(-1, batch),
            windows.detach().flatten(0, 2),
            per_sample_weights=gradient.mT.reshape(-1, batch),
            mode="sum",
        )
        of_windows = None
        if context.needs_input_grad[0]:
            of_responses = gradient.new_zeros(variables, batch, length, filters.shape[1])
            of_windows = of_responses.scatter_(2, steps[:, :, None], gradient[:, :, None]) @ filters[:, None]
        return of_windows, of_filters.view_as(filters)


def peaks(windows: Tensor, filters: Tensor) -> Tensor:
    """(C, B, L, K) and (C, F, K) -> the largest response (C, B, F) of each filter to its L windows."""
    if runs_on_cpu(windows):
        return _Peaks.apply(windows.contiguous(), filters)
    return (windows.flatten(1, 2) @ filters.mT).unflatten(1, windows.shape[1:3]).max(2).values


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
        kernel = self.filters.shape[-1]
        padded = functional.pad(narrow(series).transpose(0, 1), (kernel // 2, (kernel - 1) // 2))
        features = peaks(padded.unfold(-1, kernel, 1), narrow(self.filters)).transpose(0, 1) + self.bias
        if self.project is None:
            return features
        query, key, value = split_heads(self.project(features.flatten(0, 1)), len(series), 3, 1)
        return attend(query, key, value, heads=1).view(features.shape)
