"""What the latest rows of all variables say of a network's errors: a linear term that is added to its forecast.

Most networks share their weights among the variables and standardise each window, so they cannot learn that one
named variable leads another, as one city's weather does the next one's. A vector error correction model can
(Engle and Granger, Econometrica 1987), and this is its linear part, fitted for each step of the horizon.
"""

import torch
from torch import Tensor, nn

RECENT_ROWS = 3


def departures(past: Tensor) -> Tensor:
    """(B, L, C) -> (B, 2 C): each variable's last value less its window's mean, and less its value 3 rows before."""
    last = past[:, -1]
    earlier = past[:, -min(RECENT_ROWS + 1, past.shape[1])]
    return torch.cat([last - past.mean(1), last - earlier], 1)


class ErrorCorrection(nn.Module):
    """A linear map of the departures. Each is clipped, so that one wild variable cannot carry off the others."""

    slopes: Tensor
    """(2 C, H, C)"""
    limits: Tensor
    """(2 C,)"""

    def __init__(self, slopes: Tensor, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("slopes", slopes)
        self.register_buffer("limits", limits)

    def forward(self, past: Tensor) -> Tensor:
        """(B, L, C) -> (B, H, C)."""
        clipped = departures(past).clamp(-self.limits, self.limits)
        return (clipped @ self.slopes.flatten(1)).unflatten(1, self.slopes.shape[1:])
