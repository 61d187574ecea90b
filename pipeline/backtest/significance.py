"""Whether one forecaster is better than another, when their windows overlap."""

from dataclasses import dataclass, replace

import numpy as np

from pipeline.backtest.backtest import Backtest


@dataclass(frozen=True)
class Comparison:
    """A candidate against a reference on the same windows."""

    windows: int
    candidate: float
    reference: float
    p_value: float | None
    """For "the candidate is no better"; None when the windows are too few to tell."""

    @property
    def gain(self) -> float:
        """The share of the reference's error that the candidate saves."""
        if self.reference == 0:
            return 0.0 if self.candidate == 0 else -1.0
        return 1 - self.candidate / self.reference

    def is_significant(self, level: float) -> bool:
        return self.p_value is not None and self.p_value < level


def compare(candidate: np.ndarray, reference: np.ndarray, overlapping: int) -> Comparison:
    """The one-sided Diebold-Mariano test on two series of window losses.

    The long-run variance is the equal-weighted cosine HAC estimator, with Student's t for its degrees of
    freedom (Lazarus, Lewis, Stock and Watson, 2018). Newey-West with a normal quantile rejects far too often
    when the windows span only a few horizons. The cosines stay slower than the overlap, so a test needs
    windows worth four horizons.
    """
    from scipy.fft import dct
    from scipy.special import stdtr

    gains = reference - candidate
    count = len(candidate)
    terms = int(min(0.4 * count ** (2 / 3), count / (2 * overlapping)))
    if overlapping == 1 and terms < 2:
        # A costly model has a few origins that share no value. With every cosine, this is the paired t test.
        terms = count - 1
    p_value = None
    if terms >= 2 and np.isfinite(gains).all():
        variance = np.mean(dct(gains, norm="ortho")[1 : terms + 1] ** 2)
        mean = gains.mean()
        p_value = float(stdtr(terms, -mean * np.sqrt(count / variance))) if variance > 0 else float(mean <= 0)
    return Comparison(count, float(candidate.mean()), float(reference.mean()), p_value)


def compare_by_origin(
    backtest: Backtest, candidate: np.ndarray, reference: np.ndarray, weights: np.ndarray
) -> Comparison:
    """The same test on the weighted losses of a backtest's windows, summed over the series of each origin.

    A shock that hits many series at once is one piece of evidence, however many they are.
    """
    used = weights > 0
    if not used.any():
        return Comparison(0, 0.0, 0.0, None)
    origins, place = np.unique(backtest.windows.origins[used], return_inverse=True)
    shares = weights[used] * len(origins) / weights.sum()
    ours, theirs = (np.bincount(place, losses[used] * shares) for losses in (candidate, reference))
    horizon = backtest.panel.horizon
    overlapping = np.median(origins.searchsorted(origins + horizon) - np.arange(len(origins)))
    overlapping = horizon if np.ptp(origins) < 2 * horizon else overlapping
    return replace(compare(ours, theirs, max(round(overlapping), 1)), windows=int(used.sum()))
