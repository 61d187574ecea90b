"""Plain versions of the shared layers. `module` is always the layer whose weights are used."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def dropout(module: Any, x: Tensor) -> Tensor:
    return functional.dropout(x, module.p, module.training)


def normalize(module: Any, past: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """(B, L, C) -> the same shape, and the map that takes (B, H, C) back."""
    if not module.enabled:
        return past, lambda forecast: forecast
    mean = past.mean(1, keepdim=True)
    spread = (past.var(1, keepdim=True, correction=0) + 1e-5).sqrt()
    if not module.affine:
        return (past - mean) / spread, lambda forecast: forecast * spread + mean
    scale, shift = module.affine["scale"].T, module.affine["shift"].T
    return (past - mean) / spread * scale + shift, lambda y: (y - shift) / (scale + 1e-10) * spread + mean


def moving_average(series: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """The season and trend of (B, C, T)."""
    padded = functional.pad(series, (window // 2, (window - 1) // 2), mode="replicate")
    trend = functional.avg_pool1d(padded, window, stride=1)
    return series - trend, trend


def embed_patches(module: Any, series: Tensor) -> Tensor:
    """(B, C, L) -> (B, C, P, D)."""
    padded = functional.pad(series, (0, module.stride), mode="replicate")
    return module.linear(padded.unfold(-1, module.patch, module.stride))


def feed_forward(module: Any, x: Tensor) -> Tensor:
    return module.second(dropout(module.dropout, functional.gelu(module.first(x))))


def attend(query: Tensor, key: Tensor, value: Tensor, heads: int, allowed: Tensor | None = None) -> Tensor:
    """Multi-head attention on (B, T, D), by torch's fused kernel."""
    query, key, value = (x.unflatten(-1, (heads, -1)).transpose(1, 2) for x in (query, key, value))
    return functional.scaled_dot_product_attention(query, key, value, allowed).transpose(1, 2).flatten(2)


def layer_norm(module: Any, x: Tensor) -> Tensor:
    return functional.layer_norm(x, module.normalized_shape, module.weight, module.bias)


def add_norm(module: Any, tokens: Tensor, update: Tensor) -> Tensor:
    return layer_norm(module.norm, tokens + dropout(module.dropout, update))


def encode(layers: Any, tokens: Tensor) -> Tensor:
    """A post-norm Transformer encoder on (B, T, D)."""
    for layer in layers:
        query, key, value = layer.attention.project(tokens).chunk(3, -1)
        update = layer.attention.output(attend(query, key, value, layer.attention.heads))
        tokens = add_norm(layer.after_attention, tokens, update)
        tokens = add_norm(layer.after_feed_forward, tokens, feed_forward(layer.feed_forward, tokens))
    return tokens


def with_calendar(network: Any, series: Tensor, calendar: Tensor) -> Tensor:
    """(B, C, L) -> (B, C + F, L), if the network reads the calendar."""
    return torch.cat([series, calendar[:, : series.shape[2]].mT], 1) if network.features else series
