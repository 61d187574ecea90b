"""The Transformer's blocks: multi-head attention, the feed-forward network, and the encoder layer.

Tokens are the rows of a matrix (B T, D), which spares each linear map two views and their gradients.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.execution import runs_on_cpu
from pipeline.models.layers.products import Linear

VECTOR_BYTES = 64
"""A softmax over rows shorter than a vector register runs unvectorised, unless their axis leads."""
CACHE_BYTES = 2**20
"""Scores worked out at a time on a CPU, so that the softmax and the next product find them in its cache."""


def check_heads(width: int, heads: int, name: str = "width") -> None:
    """Refuse a width that the heads cannot share equally."""
    if width % heads:
        raise ValueError(f"heads is {heads}, which does not divide {name} ({width}). Choose one that does.")


def split_heads(x: Tensor, batch: int, parts: int, heads: int) -> tuple[Tensor, ...]:
    """(B T, parts D) -> `parts` tensors (B heads, T, D / heads)."""
    size = x.shape[-1] // (parts * heads)
    apart = x.view(batch, -1, parts, heads, size).permute(2, 0, 3, 1, 4)
    if parts == 1:
        return (apart.reshape(batch * heads, -1, size),)
    return apart.reshape(parts, batch * heads, -1, size).unbind()


def attend(query: Tensor, key: Tensor, value: Tensor, heads: int, bias: Tensor | None = None) -> Tensor:
    """Scaled dot-product attention, (B heads, T, D / heads) -> (B T, D).

    `bias` (B, 1, T, S) adds to the scores, for S keys.
    """
    count, length, size = query.shape
    row_bytes = key.shape[1] * key.itemsize
    together = max(1, CACHE_BYTES // (length * row_bytes))
    if not (runs_on_cpu(query) and (row_bytes < VECTOR_BYTES or query.dtype == torch.bfloat16)):
        # On a CPU in those two cases, this fused kernel takes several times as long as plain products.
        query, key, value = (x.unflatten(0, (-1, heads)) for x in (query, key, value))
        mixed = functional.scaled_dot_product_attention(query, key, value, bias)
    elif bias is None and count > 2 * together:
        parts = zip(query.split(together), key.split(together), value.split(together), strict=True)
        mixed = torch.cat([_attend_by_products(*part) for part in parts]).view(-1, heads, length, size)
    else:
        mixed = _attend_by_products(query, key, value, bias).view(-1, heads, length, size)
    return mixed.transpose(1, 2).reshape(-1, heads * size)


def _attend_by_products(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None = None) -> Tensor:
    scores = (query * query.shape[2] ** -0.5).bmm(key.mT)
    if bias is not None:
        scores = (scores.unflatten(0, (len(bias), -1)) + bias).flatten(0, 1)
    if key.shape[1] * key.itemsize < VECTOR_BYTES:
        return scores.permute(2, 0, 1).softmax(0).permute(1, 2, 0).bmm(value)
    return scores.softmax(-1).bmm(value)


class SelfAttention(nn.Module):
    """Every token of (B T, D) attends to all T of its window."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = Linear(width, 3 * width)
        self.output = Linear(width, width)

    def forward(self, tokens: Tensor, batch: int, keep: int | None = None) -> Tensor:
        query, key, value = split_heads(self.project(tokens), batch, 3, self.heads)
        return self.output(attend(query if keep is None else query[:, :keep], key, value, self.heads))


class FeedForward(nn.Module):
    """Linear, GELU, dropout, linear, along the last axis."""

    def __init__(self, inputs: int, hidden: int, outputs: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.first = Linear(inputs, hidden)
        self.dropout = Dropout(dropout)
        self.second = Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.dropout(functional.gelu(self.first(x))))


class AddNorm(nn.Module):
    """The residual connection of a post-norm Transformer."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = Dropout(dropout)
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, update: Tensor) -> Tensor:
        return self.norm(tokens + self.dropout(update))


class EncoderLayer(nn.Module):
    """Self-attention, then a feed-forward, on (B T, D)."""

    def __init__(self, width: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.attention = SelfAttention(width, heads)
        self.after_attention = AddNorm(width, dropout)
        self.feed_forward = FeedForward(width, hidden, width, dropout)
        self.after_feed_forward = AddNorm(width, dropout)

    def forward(self, tokens: Tensor, batch: int, keep: int | None = None) -> Tensor:
        """With `keep`, all T tokens are read but only that many of each window are worked out and returned."""
        update = self.attention(tokens, batch, keep)
        if keep is not None:
            tokens = tokens.unflatten(0, (batch, -1))[:, :keep].flatten(0, 1)
        tokens = self.after_attention(tokens, update)
        return self.after_feed_forward(tokens, self.feed_forward(tokens))
