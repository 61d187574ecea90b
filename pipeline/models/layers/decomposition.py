"""Ways to split a series (..., T) into a season and a trend that add up to it."""

import numpy as np
import torch
from torch import Tensor, nn

from pipeline.models.layers.execution import traced, widen


class MovingAverage(nn.Module):
    """The trend is a centred mean of `window` steps, with the edges repeated.

    It is held as a fixed (T, T) matrix: one product is faster than padding and pooling, and the matrix
    folds into a linear map that follows it.
    """

    matrix: Tensor

    def __init__(self, length: int, window: int) -> None:
        super().__init__()
        self.window = window
        sources = torch.arange(length) + torch.arange(window)[:, None] - window // 2
        counts = torch.zeros(length, length).scatter_add_(
            0, sources.clamp(0, length - 1), torch.ones(window, length)
        )
        self.register_buffer("matrix", counts / window, persistent=False)

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        trend = series @ self.matrix
        return series - trend, trend


def _fourier(length: int) -> tuple[Tensor, Tensor]:
    """For an export, `rfft` and `irfft` as matrices (T, 2 K) and (2 K, T): K real parts, then K imaginary ones."""
    there = np.fft.rfft(np.eye(length))
    units = np.eye(length // 2 + 1)
    back = np.fft.irfft(np.vstack([units, 1j * units]), length)
    return torch.tensor(np.hstack([there.real, there.imag])).float(), torch.tensor(back).float()


class StrongestFrequencies(nn.Module):
    """The season is the `count` frequencies of largest amplitude, the constant one aside."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        if traced():
            there, back = _fourier(series.shape[-1])
            parts = (series @ there).unflatten(-1, (2, -1))
            season = (parts * self._kept(parts.square().sum(-2, keepdim=True))).flatten(-2) @ back
        else:
            spectrum = torch.fft.rfft(widen(series))
            season = torch.fft.irfft(spectrum * self._kept(spectrum.detach().abs()), series.shape[-1])
            season = season.to(series.dtype)
        return season, series - season

    def _kept(self, amplitude: Tensor) -> Tensor:
        strongest = amplitude[..., 1:].topk(min(self.count, amplitude.shape[-1] - 1)).indices + 1
        return torch.zeros_like(amplitude).scatter_(-1, strongest, 1.0)


class LowFrequencies(nn.Module):
    """The trend is the `count` lowest frequencies, the constant one included; at most half of them all."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        length = series.shape[-1]
        kept = min(self.count, (length // 2 + 2) // 2)
        if traced():
            there, back = _fourier(length)
            trend = series @ (there * (torch.arange(length // 2 + 1) < kept).repeat(2) @ back)
        else:
            trend = torch.fft.irfft(torch.fft.rfft(widen(series))[..., :kept], length).to(series.dtype)
        return series - trend, trend
