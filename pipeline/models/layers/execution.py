"""How a pass is run: in autocast's precision or in full, and computed or recorded as a graph for an export."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """`x` in at least float32."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def narrow(x: Tensor) -> Tensor:
    """`x` in autocast's precision, if that is on: an operation on mixed types would copy and widen both."""
    device = x.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return x.to(torch.get_autocast_dtype(device))
    return x


@contextmanager
def full_precision(wanted: bool = True) -> Iterator[None]:
    """If `wanted`, turn autocast off on the CPU, where a thin product gains less than its casts cost."""
    before = torch.is_autocast_enabled("cpu")
    torch.set_autocast_enabled("cpu", before and not wanted)
    try:
        yield
    finally:
        torch.set_autocast_enabled("cpu", before)


def traced() -> bool:
    """A graph can hold only operations that ONNX has, and no branch on a value or on the batch's size."""
    return torch.compiler.is_compiling()


def runs_on_cpu(x: Tensor) -> bool:
    """Whether to take the paths that are tuned for torch's CPU kernels."""
    return x.is_cpu and not traced()
