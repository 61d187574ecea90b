"""Multi-head attention and the Transformer's encoder layer."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.feedforward import FeedForward


def check_heads(width: int, heads: int, name: str = "width") -> None:
    """Refuse a width that the heads cannot share equally."""
    if width % heads:
        raise ValueError(f"heads is {heads}, which does not divide {name} ({width}). Choose one that does.")


def split_heads(x: Tensor, parts: int, heads: int) -> tuple[Tensor, ...]:
    """(B, T, parts * D) -> `parts` tensors (B, heads, T, D / heads)."""
    return x.unflatten(-1, (parts, heads, -1)).permute(2, 0, 3, 1, 4).contiguous().unbind()


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None = None) -> Tensor:
    """Scaled dot-product attention, (B, heads, T, D / heads) -> (B, T, D). `bias` adds to the scores."""
    if query.is_cpu and query.dtype == torch.bfloat16:
        # The fused CPU kernel takes 2 to 7 times as long in bfloat16 as these products.
        scores = (query * query.shape[-1] ** -0.5) @ key.mT
        mixed = (scores if bias is None else scores + bias).softmax(-1) @ value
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

    def forward(self, tokens: Tensor) -> Tensor:
        return self.output(attend(*split_heads(self.project(tokens), 3, self.heads)))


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

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.after_attention(tokens, self.attention(tokens))
        return self.after_feed_forward(tokens, self.feed_forward(tokens))
