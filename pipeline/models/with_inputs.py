"""Known, static and past inputs for any network, which stays as it is.

G is 1 if all variables share the inputs and otherwise C; K known and P past inputs.
"""

import torch
from torch import Tensor, nn

from pipeline.models.base import Network

_WIDTH = 32
_PAST_ROWS = 24


class WithInputs(Network):
    """Takes the inputs' effect out of the window, lets the network forecast the rest, and puts the effect back.

    The effect is linear for each variable, plus a small network that all share. The inputs follow the calendar's
    features in its last axis, as G times K + P more.
    """

    def __init__(self, network: Network, groups: int, known: int, past: int) -> None:
        super().__init__(Network.Config(), network.shape)
        shape = network.shape
        self.network = network
        self.groups = groups
        self.known = known
        self.past = past
        self.gains_from_bf16 = network.gains_from_bf16  # type: ignore[misc]
        self.slopes = nn.Parameter(torch.zeros(shape.variables, known))
        self.hidden = nn.Linear(known + shape.calendar, _WIDTH) if known else None
        self.loadings = nn.Parameter(torch.zeros(shape.variables, _WIDTH))
        self.echoes = nn.Parameter(torch.zeros(past * min(_PAST_ROWS, shape.lookback), shape.horizon))
        self.gains = nn.Parameter(torch.ones(shape.variables))

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        """(B, L, C) and (B, L + H, F + G (K + P)) -> (B, H, C)."""
        past, calendar, ahead = self.separate(past, calendar)
        return self.network(past, calendar) + ahead

    def forward_with_loss(self, past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor | None]:
        past, calendar, ahead = self.separate(past, calendar)
        forecast, loss = self.network.forward_with_loss(past, calendar)
        return forecast + ahead, loss

    def explain(self, past: Tensor, calendar: Tensor) -> dict[str, Tensor]:
        past, calendar, _ = self.separate(past, calendar)
        return self.network.explain(past, calendar)

    def separate(self, past: Tensor, packed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The window without the inputs' effect, the plain calendar, and the effect over the horizon."""
        lookback = self.shape.lookback
        calendar = packed[..., : self.shape.calendar]
        inputs = self._inputs(packed)
        known = inputs[..., : self.known]
        measured = inputs[:, :lookback, :, self.known :]
        effect = (known * self.slopes).sum(-1)
        if self.hidden is not None:
            clock = calendar[:, :, None].expand(-1, -1, self.groups, -1)
            hidden = torch.tanh(self.hidden(torch.cat([known, clock], -1)))
            effect = effect + (hidden * self.loadings).sum(-1)
        ahead = effect[:, lookback:]
        if self.past:
            centred = measured - measured.mean(1, keepdim=True)
            latest = centred[:, -_PAST_ROWS:].transpose(1, 2).flatten(2)
            ahead = ahead + (latest @ self.echoes).transpose(1, 2) * self.gains
        return past - effect[:, :lookback].to(past.dtype), calendar, ahead

    def _inputs(self, packed: Tensor) -> Tensor:
        return packed[..., self.shape.calendar :].unflatten(-1, (self.groups, self.known + self.past))

    @torch.no_grad()
    def start_from(self, values: Tensor, observed: Tensor, packed: Tensor) -> None:
        """Set the slopes by least squares within windows (B, L + H, C), so that a short training finds them."""
        if not self.known:
            return
        weights = observed.float()
        gram = torch.zeros(self.shape.variables, self.known, self.known, dtype=torch.float64)
        cross = torch.zeros(self.shape.variables, self.known, 1, dtype=torch.float64)
        known = self._inputs(packed)[..., : self.known]
        for window, seen, inputs in zip(values, weights[..., None], known, strict=True):
            mean = (inputs * seen).sum(0) / seen.sum(0).clamp(min=1)
            centred = (inputs - mean) * seen
            gram += torch.einsum("tck,tcj->ckj", centred, centred).cpu()
            cross += torch.einsum("tck,tc->ck", centred, window).cpu()[..., None]
        ridge = torch.diag_embed(0.02 * gram.diagonal(0, 1, 2) + 0.01 * len(values) + 1e-6)
        self.slopes.copy_(torch.linalg.solve(gram + ridge, cross)[..., 0].float())
