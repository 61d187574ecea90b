"""Attention and an MLP in the place of the bidirectional RNN (the paper's Figure 11)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pipeline.models.layers.transformer import FeedForward, attend


class _WithinGroups(nn.Module):
    """Mixes the members of each group, under weights that the groups share. Short groups are padded."""

    members: Tensor
    present: Tensor
    places: Tensor

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.longest = max(map(len, groups))
        members = torch.tensor([[*group, *[-1] * (self.longest - len(group))] for group in groups])
        padding = int((members < 0).sum())
        self.register_buffer("members", members.clamp(min=0).flatten(), persistent=False)
        self.register_buffer("present", members >= 0, persistent=False)
        self.register_buffer("places", members.flatten().argsort()[padding:], persistent=False)

    def mix(self, grouped: Tensor) -> Tensor:
        """(B, G, M, D) -> the same shape, for G groups of at most M members."""
        raise NotImplementedError

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """(C, B, D) -> every member's output (C, B, D) and every group's mean output (G, B, D)."""
        present = self.present[..., None]
        grouped = tokens.index_select(0, self.members).transpose(0, 1).unflatten(1, (-1, self.longest))
        mixed = self.mix(grouped * present) * present
        outputs = mixed.flatten(1, 2).index_select(1, self.places)
        return outputs.transpose(0, 1), (mixed.sum(2) / present.sum(1)).transpose(0, 1)


class GroupAttention(_WithinGroups):
    """One head of self-attention among a group's members."""

    def __init__(self, width: int, groups: Sequence[Sequence[int]]) -> None:
        super().__init__(groups)
        self.project = nn.Linear(width, 3 * width)

    def mix(self, grouped: Tensor) -> Tensor:
        query, key, value = self.project(grouped.flatten(0, 1)).chunk(3, -1)
        bias = torch.where(self.present, 0, -torch.inf).to(query.dtype).repeat(len(grouped), 1)
        return attend(query, key, value, 1, bias[:, None, None]).view(grouped.shape)


class GroupMLP(_WithinGroups):
    """An MLP across a group's members, for each channel."""

    def __init__(self, width: int, groups: Sequence[Sequence[int]]) -> None:
        super().__init__(groups)
        self.across = FeedForward(self.longest, width, self.longest)

    def mix(self, grouped: Tensor) -> Tensor:
        return self.across(grouped.mT).mT
