"""What training minimises: a loss over the observed targets of a batch."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pipeline.config.training import Training
from pipeline.data.prepared import Prepared
from pipeline.training.windows import Windows


class Objective:
    """Masked losses against the prepared series."""

    def __init__(self, prepared: Prepared, windows: Windows, settings: Training) -> None:
        self.windows, self.loss, self.delta = windows, settings.loss, settings.huber_delta
        self.scored = torch.from_numpy(prepared.scored).to(windows.device)
        self.steps = torch.ones(windows.framing.horizon, 1, dtype=torch.bool, device=windows.device)
        self.steps[:-1] = not prepared.last_step_only
        if self.loss == "smape":
            # A percentage needs the true zero of each series, which scaling and the profile have moved.
            zero = prepared.table.expand(np.nan_to_num(prepared.scaler.mean / prepared.scaler.scale))
            self.offset = torch.from_numpy(zero).float().to(windows.device) + windows.profile

    def mask(self, origins: Tensor) -> Tensor:
        """(B, H, C): the cells that count."""
        return self.windows.ahead(self.scored, origins) & self.steps

    def total(self, forecast: Tensor, origins: Tensor, loss: str | None = None) -> Tensor:
        """The loss summed over the cells that count."""
        forecast, truth = forecast.float(), self.windows.ahead(self.windows.values, origins)
        match loss or self.loss:
            case "mse":
                cells = (forecast - truth).square()
            case "mae":
                cells = (forecast - truth).abs()
            case "huber":
                cells = functional.huber_loss(forecast, truth, reduction="none", delta=self.delta)
            case _:
                offset = self.windows.ahead(self.offset, origins)
                size = (forecast + offset).abs() + (truth + offset).abs()
                cells = 2 * (forecast - truth).abs() / size.clamp(min=1e-6)
        return (cells * self.mask(origins)).sum()
