"""Dynamic time warping of T steps against N prototypes (equations 6 to 9).

Each step stays in its segment or moves on to the next. A row of the table is therefore a prefix sum plus a
running minimum, and the loops run over the segments, not over time.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.precision import widen


def _prefix_sums(cost: Tensor) -> tuple[Tensor, Tensor]:
    """Running costs in each segment's band, (N, B, T - N + 1): with, and before, each step.

    Segment n can hold only the steps n to n + T - N, so no entry of the band is infinite.
    """
    _, segments, steps = cost.shape
    band = cost.unfold(2, steps - segments + 1, 1).diagonal(0, 1, 2).permute(2, 0, 1)
    through = band.cumsum(-1)
    return through, through - band


def align(cost: Tensor) -> Tensor:
    """(B, N, T) -> the segment of each step (B, T) on the cheapest alignment."""
    through, before = _prefix_sums(cost)
    table, starts = through[0], []
    for segment in range(1, len(through)):
        best, start = (table - before[segment]).cummin(-1)
        table = through[segment] + best
        starts.append(start)

    place = torch.full_like(table[:, :1], table.shape[1] - 1, dtype=torch.int64)
    opens = torch.zeros_like(cost[:, 0], dtype=torch.int64)
    for segment in range(len(starts), 0, -1):
        place = starts[segment - 1].gather(1, place)
        opens.scatter_(1, place + segment, 1)
    return opens.cumsum(1)


def soft_dtw(cost: Tensor, gamma: float) -> Tensor:
    """(B, N, T) -> the soft minimum (B,) of the costs of all alignments.

    Its gradient is the chance that a step lies in a segment, which the tables from both ends give directly.
    """
    batch, segments, steps = cost.shape
    scores = cost.detach() / -gamma
    through, before = _prefix_sums(torch.cat([scores, scores.flip(1, 2)]))
    rows = [through[0]]
    for segment in range(1, segments):
        rows.append(through[segment] + (rows[-1] - before[segment]).logcumsumexp(-1))
    onward, back = torch.stack(rows, 1).split(batch)

    # The chance that segment n ends at each place of its band, and then that it has ended before step t.
    ends = (onward[:, :-1] + back.flip(1, 2)[:, 1:]).softmax(-1)
    places = torch.arange(steps, device=cost.device) - torch.arange(segments - 1, device=cost.device)[:, None]
    ended = functional.pad(ends.cumsum(-1), (1, 0))
    ended = ended.gather(2, places.clamp(0, ends.shape[2]).expand(batch, -1, -1))
    edge = torch.ones_like(scores[:, :1])
    chance = torch.cat([edge, ended], 1) - torch.cat([ended, 0 * edge], 1)
    return -gamma * onward[:, -1, -1] + (chance * (cost - cost.detach())).sum((1, 2))


class AdaptiveSegments(nn.Module):
    """Splits a sequence by its alignment with a learned series of prototypes."""

    def __init__(self, count: int, width: int, gamma: float) -> None:
        super().__init__()
        self.gamma = gamma
        self.prototypes = nn.Parameter(torch.randn(count, width) * width**-0.5)

    def cost(self, tokens: Tensor) -> Tensor:
        """(B, T, D) -> cosine distances (B, N, T). No gradient reaches the tokens (equation 26)."""
        tokens = widen(tokens.detach())
        products = functional.linear(tokens, functional.normalize(self.prototypes, dim=-1))
        return (1 - products / tokens.norm(dim=-1, keepdim=True).clamp(min=1e-12)).mT

    @torch.no_grad()
    def forward(self, tokens: Tensor) -> Tensor:
        """(B, T, D) -> the segment of each step, (B, T)."""
        return align(self.cost(tokens))

    def loss(self, tokens: Tensor) -> Tensor:
        """The prototypes' share of equation 24."""
        return soft_dtw(self.cost(tokens), self.gamma).mean()


class EqualSegments(nn.Module):
    """Splits a sequence into parts of equal length."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, tokens: Tensor) -> Tensor:
        batch, steps, _ = tokens.shape
        return (torch.arange(steps, device=tokens.device) * self.count // steps).expand(batch, -1)
