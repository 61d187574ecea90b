"""Ways to split a series (..., T) into a season and a trend that add up to it."""

import torch
from torch import Tensor, nn

from pipeline.models.layers.precision import widen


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


class StrongestFrequencies(nn.Module):
    """The season is the `count` frequencies of largest amplitude, the constant one aside."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = torch.fft.rfft(widen(series))
        amplitude = spectrum.detach().abs()
        strongest = amplitude[..., 1:].topk(min(self.count, amplitude.shape[-1] - 1)).indices + 1
        kept = torch.zeros_like(amplitude).scatter_(-1, strongest, 1.0)
        season = torch.fft.irfft(spectrum * kept, series.shape[-1]).to(series.dtype)
        return season, series - season


class LowFrequencies(nn.Module):
    """The trend is the `count` lowest frequencies, the constant one included; at most half of them all."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, series: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = torch.fft.rfft(widen(series))
        kept = min(self.count, (spectrum.shape[-1] + 1) // 2)
        trend = torch.fft.irfft(spectrum[..., :kept], series.shape[-1]).to(series.dtype)
        return series - trend, trend
