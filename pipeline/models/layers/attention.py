"""Multi-head attention and the Transformer's encoder layer."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.feedforward import FeedForward

VECTOR_BYTES = 64
"""A softmax over rows shorter than a vector register runs unvectorised, unless their axis leads."""


def check_heads(width: int, heads: int, name: str = "width") -> None:
    """Refuse a width that the heads cannot share equally."""
    if width % heads:
        raise ValueError(f"heads is {heads}, which does not divide {name} ({width}). Choose one that does.")


def split_heads(x: Tensor, parts: int, heads: int) -> tuple[Tensor, ...]:
    """(B, T, parts * D) -> `parts` tensors (B, heads, T, D / heads)."""
    return x.unflatten(-1, (parts, heads, -1)).permute(2, 0, 3, 1, 4).contiguous().unbind()


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None = None) -> Tensor:
    """Scaled dot-product attention, (B, heads, T, D / heads) -> (B, T, D). `bias` adds to the scores."""
    short = key.shape[2] * key.itemsize < VECTOR_BYTES
    if query.is_cpu and (short or query.dtype == torch.bfloat16):
        # The fused CPU kernel takes several times as long as these products in both cases.
        scores = (query * query.shape[-1] ** -0.5) @ key.mT
        if bias is not None:
            scores = scores + bias
        mixed = (scores.movedim(-1, 0).softmax(0).movedim(0, -1) if short else scores.softmax(-1)) @ value
    else:
        mixed = functional.scaled_dot_product_attention(query, key, value, bias)
    return mixed.transpose(1, 2).flatten(2)


class SelfAttention(nn.Module):
    """Every token of (B, T, D) attends to all T."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Linear(width, 3 * width)
        self.output = nn.Linear(width, width)

    def forward(self, tokens: Tensor, keep: int | None = None) -> Tensor:
        query, key, value = split_heads(self.project(tokens), 3, self.heads)
        return self.output(attend(query[:, :, :keep], key, value))


class AddNorm(nn.Module):
    """The residual connection of a post-norm Transformer."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = Dropout(dropout)
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, update: Tensor) -> Tensor:
        return self.norm(tokens + self.dropout(update))


class EncoderLayer(nn.Module):
    """Self-attention, then a feed-forward, on (B, T, D)."""

    def __init__(self, width: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.attention = SelfAttention(width, heads)
        self.after_attention = AddNorm(width, dropout)
        self.feed_forward = FeedForward(width, hidden, width, dropout)
        self.after_feed_forward = AddNorm(width, dropout)

    def forward(self, tokens: Tensor, keep: int | None = None) -> Tensor:
        """With `keep`, all tokens are read but only that many are worked out and returned."""
        tokens = self.after_attention(tokens[:, :keep], self.attention(tokens, keep))
        return self.after_feed_forward(tokens, self.feed_forward(tokens))
