"""The context MLP."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.plain.layers import dropout, feed_forward


def forecast(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    series = past.mT
    level, spread = series.mean(-1, keepdim=True), (series.var(-1, keepdim=True, correction=0) + 1e-5).sqrt()
    seen = level.clamp(-3, 3)
    if network.training:
        seen = seen + network.level_noise * torch.randn_like(seen)
    statistics = network.statistics(torch.cat([seen, (spread + 0.05).log()], -1))
    tokens = network.embed((series - level) / spread.sqrt()) + statistics + network.identity
    if network.clock is not None:
        angles = (calendar[:, past.shape[1], :, None] * network.frequencies).flatten(1)
        tokens = tokens + network.clock(torch.cat([angles.sin(), angles.cos()], 1))[:, None]
    first, *others = network.blocks
    tokens = tokens + feed_forward(first, tokens)
    if (summary := network.summary) is not None:
        shared = (functional.gelu(summary.write(tokens)) * summary.shares).sum(1, keepdim=True)
        tokens = tokens + summary.read(dropout(summary.dropout, shared))
    for block in others:
        tokens = tokens + feed_forward(block, tokens)
    return (network.head(tokens) * spread.sqrt() + level).mT, None
