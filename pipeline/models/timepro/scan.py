"""The first-order linear recurrence behind a selective scan."""

from typing import Any

import torch
from torch import Tensor

from pipeline.models.layers.execution import traced


def _accumulate(links: Tensor, states: Tensor, reverse: bool) -> Tensor:
    """In place, add to each state its predecessor times the link between the two.

    Pairs of neighbours form a recurrence of half the length, so n states take 3 log n operations (Brent and Kung).
    """

    def every_other(rows: Tensor, first: int, count: int) -> Tensor:
        """`count` rows, two apart, from the one that the scan meets as number `first`."""
        span = 2 * count - 1
        start = len(rows) - first - span if reverse else first
        return rows[start : start + span : 2]

    pairs = len(states) // 2
    if not pairs:
        return states
    seconds = every_other(states, 1, pairs)
    seconds.addcmul_(every_other(links, 0, pairs), every_other(states, 0, pairs))
    if pairs > 1:
        _accumulate(every_other(links, 1, pairs - 1) * every_other(links, 2, pairs - 1), seconds, reverse)
    # The second of each pair is now final, and completes the state that follows it.
    if rest := (len(states) - 1) // 2:
        every_other(states, 2, rest).addcmul_(every_other(links, 1, rest), every_other(states, 1, rest))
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
