"""The first-order linear recurrence behind a selective scan."""

from typing import Any

import torch
from torch import Tensor

from pipeline.models.layers.execution import traced


def _accumulate(links: Tensor, states: Tensor, reverse: bool) -> Tensor:
    """In place, add to each state its predecessor times the link between the two."""
    factors = links.unbind()
    rows = states.unbind()
    if reverse:
        factors = factors[::-1]
        rows = rows[::-1]
    for factor, previous, row in zip(factors, rows, rows[1:], strict=False):
        row.addcmul_(factor, previous)
    return states


class _Scan(torch.autograd.Function):
    """Its gradient is the same recurrence run the other way, so no step is recorded."""

    @staticmethod
    def forward(context: Any, decay: Tensor, drive: Tensor, reverse: bool) -> Tensor:
        # A state that has a predecessor, and that predecessor.
        context.later = slice(-1) if reverse else slice(1, None)
        context.earlier = slice(1, None) if reverse else slice(-1)
        context.reverse = reverse
        states = _accumulate(decay[context.later], drive.clone(), reverse)
        context.save_for_backward(decay, states)
        return states

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        decay, states = context.saved_tensors
        total = gradients[0].clone(memory_format=torch.contiguous_format)
        _accumulate(decay[context.later], total, not context.reverse)
        of_decay = torch.empty_like(decay)
        of_decay[-1 if context.reverse else 0] = 0
        torch.mul(total[context.later], states[context.earlier], out=of_decay[context.later])
        return of_decay, total, None


def _by_doubling(decay: Tensor, drive: Tensor) -> Tensor:
    """Each round doubles how far back a state reaches, so that a graph needs log n rounds for n steps."""
    for power in range((len(drive) - 1).bit_length()):
        reach = 2**power
        drive = torch.cat([drive[:reach], drive[reach:] + decay[reach:] * drive[:-reach]])
        decay = torch.cat([decay[:reach], decay[reach:] * decay[:-reach]])
    return drive


def scan(decay: Tensor, drive: Tensor, reverse: bool = False) -> Tensor:
    """h[i] = decay[i] * h[i - 1] + drive[i] along the first axis, from zero; from the end if `reverse`."""
    if traced():
        return _by_doubling(decay.flip(0), drive.flip(0)).flip(0) if reverse else _by_doubling(decay, drive)
    return _Scan.apply(decay, drive, reverse)
