"""Moving between the reduced precision of autocast and full precision."""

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
