"""How a regression's errors persist: white noise, a part that fades, and a level that wanders.

The spectrum of such errors is chosen from a grid of G by Whittle's likelihood (1953). It gives the weights of
generalised least squares, and the filter that forecasts the errors.
"""

from functools import lru_cache
from itertools import product

import numpy as np

_FADING = [(0.0, 0.0), *product((0.6, 0.85, 0.96), (0.1, 1.0, 30.0))]
"""The share of a shock that is left a row later, and the shocks' variance over the noise's."""
_WANDERING = (0.0, 0.001, 0.01, 0.1, 1.0, 30.0)


def to_frequencies(rows: np.ndarray, inverse: bool = False) -> np.ndarray:
    """The orthonormal cosine transform of the last axis. Unlike Fourier's, it does not wrap around."""
    from scipy.fft import dct

    return dct(rows, 3 if inverse else 2, norm="ortho")


def fast_length(length: int) -> int:
    from scipy.fft import next_fast_len

    return next_fast_len(length, real=True)


@lru_cache(16)
def spectra(count: int, memory: int) -> np.ndarray:
    """(G, count): at even frequencies from 0 up to half a cycle a row. The level forgets in `memory` rows.

    Each has a geometric mean of 1, which is then the variance of a one-step error (Kolmogorov's formula).
    """
    cosines = np.cos(np.linspace(0, np.pi, count))

    def autoregressive(decay: float) -> np.ndarray:
        return 1 / (1 + decay**2 - 2 * decay * cosines)

    level = autoregressive(1 - 1 / memory)
    grid = np.stack(
        [
            1 + fading * autoregressive(decay) + wandering * level
            for (decay, fading), wandering in product(_FADING, _WANDERING)
        ]
    )
    return (grid / np.exp(np.log(grid).mean(1, keepdims=True))).astype(np.float32)


def likeliest(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the cosine transform of errors (B, L): their place in the grid, and their one-step variance."""
    length = coefficients.shape[1]
    variances = np.square(coefficients) @ (1 / spectra(length, length)).T / length
    return variances.argmin(1), variances.min(1)


def forecast_errors(errors: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation (B, H) of the errors that follow these (B, L), which lack at most their first rows."""
    mean, deviation = np.full((2, len(errors), horizon), np.nan)
    # Lengths are rounded down to four bits, so that few filters serve them all.
    counts = np.isfinite(errors).sum(1)
    steps = 2 ** np.log2((counts / 8).clip(min=1)).astype(int)
    lengths = counts // steps * steps
    for length in np.unique(lengths[lengths > 0]).tolist():
        chosen = lengths == length
        mean[chosen], deviation[chosen] = _filtered(errors[chosen, -length:], horizon)
    return mean, deviation


def _filtered(errors: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    length = errors.shape[1]
    trend = _trend(errors, horizon)
    centre = (errors - trend[:, :length]).mean(1, keepdims=True)
    centred = errors - trend[:, :length] - centre
    chosen, variance = likeliest(to_frequencies(centred))
    whitening, response = _filters(length, horizon)
    size = fast_length(2 * length + horizon)

    def convolved(cells: np.ndarray, filters: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(cells, size) * np.fft.rfft(filters, size)[chosen], size)

    shocks = convolved(centred, whitening)[:, :length]
    mean = centre + trend[:, length:] + convolved(shocks, response)[:, length : length + horizon]
    growth = np.cumsum(response[:, :horizon] ** 2, 1)
    return mean, np.sqrt(variance[:, None] * growth[chosen])


def _trend(errors: np.ndarray, horizon: int) -> np.ndarray:
    """(B, L + H): a line by generalised least squares, shrunk as far as a wandering level could have drawn it."""
    length = errors.shape[1]
    rows = np.arange(length + horizon) - (length - 1) / 2
    line = to_frequencies(rows[:length])
    observed = to_frequencies(errors - errors.mean(1, keepdims=True))
    ordinary_slope = observed @ line / (line @ line + 1e-9)
    chosen, variance = likeliest(observed - ordinary_slope[:, None] * line)
    weighted = line / spectra(length, length)[chosen]
    information = weighted @ line + 1e-9
    slope = (weighted * observed).sum(1) / information
    kept = slope**2 / (slope**2 + 12 * variance / information + 1e-30)
    return (kept * slope)[:, None] * rows


@lru_cache(64)
def _filters(length: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The causal filters from errors to shocks (G, L), and back (G, L + H). They come from the cepstrum."""
    count = 2 ** int(np.log2(8 * (length + horizon))) + 1
    cepstrum = np.fft.irfft(np.log(spectra(count, length)))
    cepstrum[:, 0] = 0
    cepstrum[:, count - 1 :] = 0
    transfer = np.exp(np.fft.rfft(cepstrum))
    return np.fft.irfft(1 / transfer)[:, :length], np.fft.irfft(transfer)[:, : length + horizon]
