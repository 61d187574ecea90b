"""What a fit minimises: a loss over the observed targets of a batch, or for a closed form their squared error."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pipeline.config.training import Training
from pipeline.data.splits import thinned
from pipeline.data.stretches import VALIDATION
from pipeline.models import ClosedForm
from pipeline.training.windows import Windows


class Origins(NamedTuple):
    """The windows that a fit learns from, and those by which it chooses among epochs or solutions."""

    training: np.ndarray
    validation: np.ndarray


class Objective:
    """Masked losses against the windows' own values."""

    def __init__(self, windows: Windows, settings: Training) -> None:
        self.windows = windows
        self.delta = settings.huber_delta
        self.loss = _natural_loss(windows) if settings.loss == "auto" else settings.loss
        self.spectral = 0 if self.loss == "smape" else settings.spectral
        if self.loss == "smape":
            # A percentage needs the true zero of each series, which scaling and the profile have moved.
            zero = torch.from_numpy(np.nan_to_num(windows.zero)).float().to(windows.device)
            self.zero = zero.expand_as(windows.values)

    def total(self, forecast: Tensor, origins: Tensor, loss: str | None = None) -> Tensor:
        """The loss summed over the cells that count."""
        forecast = forecast.float()
        truth = self.windows.truth(origins)
        match loss or self.loss:
            case "mse":
                cells = (forecast - truth).square()
            case "mae":
                cells = (forecast - truth).abs()
            case "huber":
                cells = functional.huber_loss(forecast, truth, reduction="none", delta=self.delta)
            case _:
                offset = self.windows.profile_ahead(origins) - self.windows.ahead(self.zero, origins)
                size = (forecast + offset).abs() + (truth + offset).abs()
                cells = 2 * (forecast - truth).abs() / size.clamp(min=1e-6)
        mask = self.windows.mask(origins)
        total = (cells * mask).sum()
        if loss or not self.spectral:
            return total
        # Errors at neighbouring steps move together, and their Fourier coefficients much less. An L1 loss on
        # those keeps the level's large error from drowning the shape's (FreDF; Wang et al., 2025).
        spectrum = torch.fft.rfft((forecast - truth) * mask, dim=1, norm="ortho")
        return (1 - self.spectral) * total + self.spectral * spectrum.abs().sum()


def _natural_loss(windows: Windows) -> str:
    """A series that has grown tenfold has a spread that says little about its errors now, and a ratio does."""
    if windows.stretches.together:
        return "huber"
    # The margin keeps a zero from passing as positive after rounding to float32.
    is_positive = windows.series > windows.zero * (1 - 1e-5)
    is_trained_on = windows.observed & windows.stretches.is_before(VALIDATION)[:, None]
    return "smape" if is_positive[is_trained_on].all() else "huber"


def solve(network: ClosedForm, windows: Windows, origins: Origins, series: int) -> None:
    """Fit a closed form on an even sample of windows that hold about this many series."""

    def examples(chosen: np.ndarray) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for batch in windows.batches(thinned(chosen, series // network.shape.variables)):
            past, _ = windows.inputs(batch)
            yield past, windows.truth(batch), windows.mask(batch)

    network.solve(partial(examples, origins.training), partial(examples, origins.validation))
