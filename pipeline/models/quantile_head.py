"""The quantiles around any network's forecast: quantile regression (Koenker and Bassett, 1978) by a small MLP.

It reads only the window and the forecast, so one head serves every architecture. N is a number of windows of single
variables, K of features and Q of levels. All values are standardised.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_WIDTH = 32
_FEATURES = 20
CLOCK_FEATURES = 6
"""The sine and cosine of a step's place in the season, in half of it, and in the week."""
_LEAST_UNIT = 0.01


class QuantileHead(nn.Module):
    """Gives the median's distance from the forecast, and a positive gap between each level and the next.

    So quantiles never cross, and each side has a width of its own. All are multiples of the window's unit.
    """

    levels: Tensor
    normal_gaps: Tensor

    def __init__(self, levels: Sequence[float], variables: int, season: int, reads_levels: bool) -> None:
        """`reads_levels` lets it see where a window lies on the standardised scale.

        That is not for short series: their mean and deviation come from the very rows that it learns to foresee.
        """
        super().__init__()
        self.reads_levels = reads_levels
        self.season = season
        self.median = list(levels).index(0.5)
        self.register_buffer("levels", torch.tensor(levels, dtype=torch.float32), persistent=False)
        self.register_buffer("normal_gaps", torch.special.ndtri(self.levels).diff(), persistent=False)
        self.embed = nn.Linear(_FEATURES + CLOCK_FEATURES, _WIDTH)
        self.by_variable = nn.Parameter(torch.zeros(variables, _WIDTH))
        self.hidden = nn.Linear(_WIDTH, _WIDTH)
        # The logarithm of a common width, the median, and the logarithm of each gap. It starts as a normal band.
        self.output = nn.Linear(_WIDTH, 1 + len(levels))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def features(self, past: Tensor, forecast: Tensor, clock: Tensor) -> tuple[Tensor, Tensor]:
        """(N, L), (N, H) and (N, H, 6) -> each step's features (N, H, K), and each window's unit (N, 1)."""
        lookback = past.shape[1]
        period = self.season if 2 * self.season <= lookback else 1
        steps = torch.arange(forecast.shape[1])
        last = past[:, -1:]
        changes = past.diff(prepend=past[:, :1]).abs()
        flat_share = _mean((changes == 0).float())
        # A window that is mostly flat or padded says little of the next change, and the training deviation stands in.
        unit = (_mean(changes) + past.std(1, correction=0, keepdim=True) + flat_share**4) / 2 + _LEAST_UNIT

        def at_same_phase(cells: Tensor) -> Tensor:
            """(N, L) -> (N, cycles, period)"""
            return cells[:, lookback % period :].unflatten(1, (-1, period))

        phases = steps % period
        sizes = [
            _mean(changes),
            _mean(changes[:, -3:]),
            _mean(changes[:, -12:]),
            past[:, -max(period, 12) :].std(1, correction=0, keepdim=True),
            _mean((past - past.roll(period, 1))[:, -max(period, 12) :].abs()),
            at_same_phase(past).std(1, correction=0)[:, phases],
            at_same_phase(changes).mean(1)[:, phases],
            forecast.diff(prepend=last).abs(),
        ]
        distances = [
            last - _mean(past),
            forecast - last,
            forecast - _mean(past),
            forecast - past.amin(1, keepdim=True),
            forecast - past.amax(1, keepdim=True),
            forecast - at_same_phase(past).mean(1)[:, phases],
        ]
        levels = [forecast.asinh(), last.asinh(), unit.log() / 2]
        features = [
            *((size / unit + 0.05).log() / 2 for size in sizes),
            *((distance / unit).asinh() for distance in distances),
            *(level if self.reads_levels else torch.zeros_like(level) for level in levels),
            flat_share,
            (steps + 1.0).log() / 2 - 1,
            1 / (steps + 1.0),
        ]
        return torch.cat([torch.stack(torch.broadcast_tensors(*features), -1), clock], -1), unit

    def forward(self, features: Tensor, columns: Tensor) -> Tensor:
        """(..., K), and each one's variable (...) -> the quantiles less the forecast, in units (..., Q)."""
        hidden = nn.functional.silu(self.embed(features) + self.by_variable[columns])
        # The tanh bounds the width, however strange the window.
        output = self.output(self.hidden(hidden).tanh())
        width = output[..., :1].exp()
        gaps = output[..., 2:].exp() * self.normal_gaps
        above_lowest = nn.functional.pad(gaps.cumsum(-1), (1, 0))
        return width * (output[..., 1:2] + above_lowest - above_lowest[..., self.median, None])

    def loss(self, offsets: Tensor, misses: Tensor) -> Tensor:
        """The mean pinball loss of offsets (..., Q), where the truth less the forecast is `misses` (...)."""
        excess = misses[..., None] - offsets
        return (excess * (self.levels - (excess < 0).float())).mean()


def _mean(cells: Tensor) -> Tensor:
    return cells.mean(1, keepdim=True)
