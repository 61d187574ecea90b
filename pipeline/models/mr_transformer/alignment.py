"""Dynamic time warping of T steps against N prototypes (equations 6 to 9).

Each step stays in its segment or moves on to the next. A row of the table is therefore a prefix sum plus a
running minimum, and the loops run over the segments, not over time.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.layers.execution import full_precision, traced, widen


def _prefix_sums(cost: Tensor) -> tuple[Tensor, Tensor]:
    """Running costs in each segment's band, (N, B, T - N + 1): with, and before, each step.

    Segment n can hold only the steps n to n + T - N, so no entry of the band is infinite.
    """
    _, segments, steps = cost.shape
    band = cost.unfold(2, steps - segments + 1, 1).diagonal(0, 1, 2).permute(2, 0, 1)
    through = band.cumsum(-1)
    return through, through - band


def _running_minimum(costs: Tensor) -> tuple[Tensor, Tensor]:
    """(B, T) -> the least cost up to each step, and the last step that has it. ONNX has no `cummin`."""
    if not traced():
        return costs.cummin(-1)
    steps = torch.arange(costs.shape[1], device=costs.device)
    so_far = torch.where(steps <= steps[:, None], costs[:, None], torch.inf)
    least, back = so_far.flip(-1).min(-1)
    return least, len(steps) - 1 - back


def align(cost: Tensor) -> Tensor:
    """(B, N, T) -> the segment of each step (B, T) on the cheapest alignment."""
    through, before = _prefix_sums(cost)
    table, *later = through.unbind()
    starts = []
    for with_step, before_step in zip(later, before.unbind()[1:], strict=True):
        best, start = _running_minimum(table - before_step)
        table = best.add_(with_step)
        starts.append(start)

    # From the end back, the place in its band at which each segment opens.
    places = [torch.full_like(table[:, :1], table.shape[1] - 1, dtype=torch.int64)]
    for start in reversed(starts):
        places.append(start.gather(1, places[-1]))
    steps = torch.cat(places, 1)[:, 1:] + torch.arange(len(starts), 0, -1, device=cost.device)
    return steps.new_zeros(cost.shape[0], cost.shape[2]).scatter_(1, steps, 1).cumsum(1)


def soft_dtw(cost: Tensor, gamma: float) -> Tensor:
    """(B, N, T) -> the soft minimum (B,) of the costs of all alignments.

    Its gradient is the chance that a step lies in a segment, which the tables from both ends give directly.
    """
    batch, segments, steps = cost.shape
    scores = cost.detach() / -gamma
    through, before = _prefix_sums(torch.cat([scores, scores.flip(1, 2)]))
    rows = [through[0]]
    for with_step, before_step in zip(through.unbind()[1:], before.unbind()[1:], strict=True):
        rows.append((rows[-1] - before_step).logcumsumexp(-1).add_(with_step))
    onward, back = torch.stack(rows, 1).split(batch)

    # The chance that segment n ends at each place of its band, and then that it has ended before step t.
    ends = (onward[:, :-1] + back.flip(1, 2)[:, 1:]).softmax(-1)
    places = torch.arange(steps, device=cost.device) - torch.arange(segments - 1, device=cost.device)[:, None]
    ended = functional.pad(ends.cumsum(-1), (1, 0))
    ended = ended.gather(2, places.clamp(0, ends.shape[2]).expand(batch, -1, -1))
    edge = torch.ones_like(scores[:, :1])
    chance = torch.cat([edge, ended], 1) - torch.cat([ended, torch.zeros_like(edge)], 1)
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
        with full_precision():
            products = functional.normalize(self.prototypes, dim=-1).mm(tokens.flatten(0, 1).T)
        lengths = torch.linalg.vector_norm(tokens, dim=-1).clamp_(min=1e-12)
        return (1 - products.view(-1, *lengths.shape) / lengths).transpose(0, 1)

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
