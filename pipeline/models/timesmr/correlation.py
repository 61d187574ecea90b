"""TimesMR's variable correlation module (section 4.2)."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.products import Linear
from pipeline.models.timesmr.alternatives import GroupAttention, GroupMLP
from pipeline.models.timesmr.recurrent import BiRNN, Cell

Grouping = int | Sequence[Sequence[int]] | None
Mixer = Literal["rnn", "attention", "mlp"]


def resolve_groups(variables: int, groups: Grouping, extra: int = 0) -> list[list[int]]:
    """Positions by group. `extra` tokens after the variables form one more group."""
    if groups is None or isinstance(groups, int):
        count = math.isqrt(variables) if groups is None else min(groups, variables)
        if count < 1:
            raise ValueError(f"groups is {groups}. Use at least 1.")
        members = [part.tolist() for part in torch.arange(variables).tensor_split(count)]
    else:
        members = [list(group) for group in groups]
        listed = sorted(member for group in members for member in group)
        if not all(members) or listed != list(range(variables)):
            raise ValueError(f"groups must hold each of the {variables} variables once, and none be empty.")
    return [*members, list(range(variables, variables + extra))] if extra else members


def label_groups(groups: Sequence[Sequence[int]]) -> Tensor:
    """The group of each position."""
    labels = {member: label for label, group in enumerate(groups) for member in group}
    return torch.tensor([labels[member] for member in range(len(labels))])


class GroupedRNN(nn.Module):
    """One residual layer that passes information among variables, at a cost linear in their number.

    An RNN runs within each group, another over the groups' last states, and their product is gated.
    `groups` is a number of groups, the variables' positions by group, or None for sqrt(`variables`).
    For the paper's ablations, `mixer` replaces both RNNs, and `between_groups=False` leaves out the second.
    """

    labels: Tensor

    def __init__(
        self,
        variables: int,
        width: int,
        groups: Grouping = None,
        cell: Cell = "gru",
        dropout: float = 0.0,
        *,
        mixer: Mixer = "rnn",
        between_groups: bool = True,
    ) -> None:
        super().__init__()
        self.groups = resolve_groups(variables, groups)
        self.register_buffer("labels", label_groups(self.groups), persistent=False)
        self.norm = nn.LayerNorm(width)

        def mixing(groups: Sequence[Sequence[int]]) -> nn.Module:
            if mixer == "rnn":
                return BiRNN(width, groups, cell)
            return GroupAttention(width, groups) if mixer == "attention" else GroupMLP(width, groups)

        self.intra = mixing(self.groups)
        self.inter = mixing([range(len(self.groups))]) if between_groups else None
        self.dropout = Dropout(dropout)
        self.gate = Linear(width, width)
        self.output = Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        """(B, C, D) -> (B, C, D)."""
        # Variables lead in memory, which the result keeps: of stacked layers, only the first copies.
        tokens = tokens.transpose(0, 1).contiguous()
        within, summaries = self.intra(self.norm(tokens))
        if self.inter is None:
            mixed = self.dropout(functional.silu(within))
        else:
            between, _ = self.inter(summaries)
            within, between = (self.dropout(functional.silu(part)) for part in (within, between))
            mixed = within * between.index_select(0, self.labels)
        update = self.output(mixed * functional.silu(self.gate(tokens)))
        return (tokens + update).transpose(0, 1)
