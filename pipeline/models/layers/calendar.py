"""Calendar features read as if they were variables."""

import torch
from torch import Tensor


def append_calendar(series: Tensor, calendar: Tensor) -> Tensor:
    """(B, C, L) and (B, L + H, F) -> (B, C + F, L)."""
    return torch.cat([series, calendar[:, : series.shape[-1]].mT], 1)
