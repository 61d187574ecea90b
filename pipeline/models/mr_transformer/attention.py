"""Long short-term attention (equations 2 to 5 and 10 to 13)."""

import torch
from torch import Tensor, nn

from pipeline.models.layers.execution import runs_on_cpu
from pipeline.models.layers.transformer import attend, split_heads

FEW_KEYS = 64
"""Keys up to which a CPU is faster with shared scores than with two attentions."""


def attend_long_and_short(query: Tensor, key: Tensor, value: Tensor, apart: Tensor) -> Tensor:
    """Both attentions from one set of scores, (B heads, T, D / heads) -> (B T, 2 D).

    `apart` (S, B, T) is 1 where a key lies outside the query's segment. The keys' axis leads, so that the
    softmax runs along the other axes in whole vectors.
    """
    keys, batch, length = apart.shape
    size = query.shape[2]
    scores = key.bmm((query * size**-0.5).mT)
    scores = scores.transpose(0, 1).contiguous().view(keys, batch, -1, length)
    within = scores.add(apart[:, :, None], alpha=torch.finfo(scores.dtype).min / 2)
    weights = torch.cat([scores, within], -1).softmax(0)
    mixed = weights.flatten(1, 2).permute(1, 2, 0).bmm(value)
    return mixed.view(batch, -1, 2, length, size).transpose(1, 3).reshape(batch * length, -1)


class LongShortAttention(nn.Module):
    """Attention over all keys beside attention within a segment, from the same queries, keys and values."""

    def __init__(self, width: int, heads: int, long_term: bool, short_term: bool) -> None:
        super().__init__()
        self.heads = heads
        self.long_term = long_term
        self.short_term = short_term
        self.query = nn.Linear(width, width)
        self.key_value = nn.Linear(width, 2 * width)
        self.output = nn.Linear((long_term + short_term) * width, width)

    def forward(self, tokens: Tensor, source: Tensor, segments: Tensor, source_segments: Tensor) -> Tensor:
        """`tokens` (B T, D) read `source` (B S, D). Segment i of (B, T) reads segment i of (B, S)."""
        key, value = split_heads(self.key_value(source), len(segments), 2, self.heads)
        (query,) = split_heads(self.query(tokens), len(segments), 1, self.heads)
        if self.long_term and self.short_term and runs_on_cpu(key) and key.shape[1] <= FEW_KEYS:
            apart = (source_segments.T.contiguous().float()[:, :, None] - segments.float()).ne_(0)
            return self.output(attend_long_and_short(query, key, value, apart.to(key.dtype)))
        parts = [attend(query, key, value, self.heads)] if self.long_term else []
        if self.short_term:
            apart = segments[:, None, :, None] != source_segments[:, None, None]
            bias = query.new_zeros(apart.shape).masked_fill_(apart, -torch.inf)
            parts.append(attend(query, key, value, self.heads, bias))
        return self.output(torch.cat(parts, -1))
