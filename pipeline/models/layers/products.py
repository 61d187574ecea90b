"""Float32 matrix products by the faster of the two libraries that torch has on a CPU.

torch gives them to MKL, which leaves AVX-512 unused on AMD's processors. There oneDNN is about twice as fast.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.execution import runs_on_cpu

# With fewer multiplications than this, calling from Python costs more than oneDNN saves.
_LEAST_WORK = 4_000_000


@cache
def _prefers_onednn() -> bool:
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    is_amd = "AMD" in str(capabilities.get("cpu_name"))
    return is_amd and bool(capabilities.get("avx512_f")) and torch.backends.mkldnn.is_available()


def _by_onednn(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """(M, K) and (N, K) -> (M, N). oneDNN reads a transposed weight as it lies, but no other layout."""
    if not weight.T.is_contiguous():
        weight = weight.contiguous()
    return torch.ops.mkldnn._linear_pointwise(rows.contiguous(), weight, bias, "none", [], "")


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(rows, weight)
        return _by_onednn(rows, weight, bias)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,) = gradients
        rows, weight = context.saved_tensors
        wants_rows, wants_weight, wants_bias = context.needs_input_grad
        of_rows = _by_onednn(gradient, weight.T) if wants_rows else None
        of_weight = None
        if wants_weight:
            # The first factor is copied in order to transpose it, so that is the smaller one.
            is_narrowing = len(weight) <= rows.shape[1]
            of_weight = _by_onednn(gradient.T, rows.T) if is_narrowing else _by_onednn(rows.T, gradient.T).T
        return of_rows, of_weight, gradient.sum(0) if wants_bias else None


def _suits_onednn(x: Tensor, weight: Tensor) -> bool:
    is_float32 = x.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return is_float32 and runs_on_cpu(x) and x.numel() * len(weight) >= _LEAST_WORK and _prefers_onednn()


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `functional.linear`."""
    if not _suits_onednn(x, weight):
        return functional.linear(x, weight, bias)
    if x.dim() == 2:
        return _Linear.apply(x, weight, bias)
    return _Linear.apply(x.reshape(-1, x.shape[-1]), weight, bias).view(*x.shape[:-1], -1)


def add_product(start: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """As `torch.addmm`."""
    if not _suits_onednn(left, right.T):
        return torch.addmm(start, left, right)
    return _Linear.apply(left, right.T, None).add_(start)


class Linear(nn.Linear):
    """`nn.Linear`, by `linear`."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)
