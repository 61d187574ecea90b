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
        self.windows, self.delta = windows, settings.huber_delta
        self.loss = _natural_loss(prepared) if settings.loss == "auto" else settings.loss
        self.spectral = 0 if self.loss == "smape" else settings.spectral
        self.scored = torch.from_numpy(prepared.scored).to(windows.device)
        self.steps = torch.ones(windows.window.horizon, 1, dtype=torch.bool, device=windows.device)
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
        mask = self.mask(origins)
        total = (cells * mask).sum()
        if loss or not self.spectral:
            return total
        # Errors at neighbouring steps move together, and their Fourier coefficients much less. An L1 loss on
        # those keeps the level's large error from drowning the shape's (FreDF; Wang et al., 2025).
        spectrum = torch.fft.rfft((forecast - truth) * mask, dim=1, norm="ortho")
        return (1 - self.spectral) * total + self.spectral * spectrum.abs().sum()


def _natural_loss(prepared: Prepared) -> str:
    """A series that has grown tenfold has a spread that says little about its errors now, and a ratio does."""
    table, scaler = prepared.table, prepared.scaler
    if prepared.together:
        return "huber"
    # The margin keeps a zero from passing as positive after rounding to float32.
    positive = table.values > table.expand(-scaler.mean / scaler.scale * (1 - 1e-5))
    return (
        "smape"
        if positive[prepared.observed & prepared.rows_before("validation")[:, None]].all()
        else "huber"
    )
