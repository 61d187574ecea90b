"""Dropout that spends one random byte per element. The stock CPU kernel spends eight."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

Rate = Annotated[float, Field(ge=0, lt=1)]


def _random_bytes(*words: int) -> Tensor:
    """Uniform bytes, eight for each word along the last axis."""
    return torch.empty(words, dtype=torch.int64, device="cpu").random_(-(2**63), None).view(torch.uint8)


class Dropout(nn.Dropout):
    """`nn.Dropout` with its rate rounded to a multiple of 1/256."""

    def __init__(self, rate: float) -> None:
        super().__init__(min(round(rate * 256), 255) / 256)

    @property
    def active(self) -> bool:
        return self.training and self.p > 0

    def mask(self, x: Tensor) -> Tensor:
        """Ones where an element of `x` is kept, zeros elsewhere."""
        if not x.is_cpu:
            return torch.empty_like(x).bernoulli_(1 - self.p)
        if x.shape[-1] % 8 == 0:
            draws = _random_bytes(*x.shape[:-1], x.shape[-1] // 8)
        else:
            draws = _random_bytes((x.numel() + 7) // 8)[: x.numel()].view(x.shape)
        return draws.ge_(round(self.p * 256)).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        if self.active and x.is_cpu:
            return x * self.mask(x).mul_(1 / (1 - self.p))
        return super().forward(x)
