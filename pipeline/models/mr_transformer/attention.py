"""Long short-term attention (equations 2 to 5 and 10 to 13)."""

import torch
from torch import Tensor, nn

from pipeline.models.layers.attention import attend, split_heads


class LongShortAttention(nn.Module):
    """Attention over all keys beside attention within a segment, from the same queries, keys and values."""

    def __init__(self, width: int, heads: int, long_term: bool, short_term: bool) -> None:
        super().__init__()
        self.heads, self.long_term, self.short_term = heads, long_term, short_term
        self.query = nn.Linear(width, width)
        self.key_value = nn.Linear(width, 2 * width)
        self.output = nn.Linear((long_term + short_term) * width, width)

    def forward(self, tokens: Tensor, source: Tensor, segments: Tensor, source_segments: Tensor) -> Tensor:
        """`tokens` (B, T, D) read `source` (B, S, D). Segment i of (B, T) reads segment i of (B, S)."""
        (query,) = split_heads(self.query(tokens), 1, self.heads)
        key, value = split_heads(self.key_value(source), 2, self.heads)
        parts = [attend(query, key, value)] if self.long_term else []
        if self.short_term:
            apart = segments[:, None, :, None] != source_segments[:, None, None]
            bias = query.new_zeros(apart.shape).masked_fill_(apart, -torch.inf)
            parts.append(attend(query, key, value, bias))
        return self.output(torch.cat(parts, -1))
