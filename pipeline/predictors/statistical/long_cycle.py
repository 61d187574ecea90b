"""The second season of many windows at once: the week in data finer than a day, and the year in daily data.

It is the mean of the last cycles, kept in each band of frequencies as far as those cycles agree. So five like
Decembers come back in full, and the wanderings of a random walk hardly at all.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.statistical.decomposition import Cycle, repeated_back, without_outliers

_WEEKS = 6
_YEARS = 4
_LEAST_CYCLES = 1.9
# A band's mean power must pass that of its noise by this many standard errors before any of it is kept.
_STANDARD_ERRORS = 1.0
_STANDS_OUT = 2.5


def rows_read(panel: Panel) -> int:
    """How far back `long_cycle` looks; 0 if the data has no such cycle, or has not been through two."""
    clock = panel.clock
    length = clock.steps_per_year if clock.is_daily else clock.steps_per_week
    cycles = _YEARS if clock.is_daily else _WEEKS
    return round(length * cycles) if panel.season < length <= panel.rows / _LEAST_CYCLES else 0


def long_cycle(panel: Panel, windows: WindowSet, wanted: np.ndarray, _: np.ndarray) -> Cycle | None:
    """At the `wanted` rows. It multiplies a window that is all positive, and is added to any other."""
    if not (span := rows_read(panel)):
        return None
    phases, period = _phases(panel)
    cycles = _YEARS if panel.clock.is_daily else _WEEKS
    length = min(span, panel.rows)
    past = panel.history(windows, length)
    positive = np.asarray(~(past <= 0).any(1, keepdims=True))
    shape = np.zeros(wanted.shape)
    enough = masked.count(past) >= _LEAST_CYCLES * span / cycles
    if enough.any():
        past = past[enough]
        windows = windows.take(enough)
        past = np.log(past, out=past, where=positive[enough])
        clock = panel.timeline_of[panel.series[windows.variables], None]
        rows = np.arange(-length, 0)
        cycle_of_row = (span + rows) * cycles // span
        cycle_of_row -= cycle_of_row[0]
        cells = np.full((windows.size, cycle_of_row[-1] + 1, period), np.nan, np.float32)
        places = phases[clock, (windows.origins[:, None] + rows).clip(min=0)]
        places += period * (cycle_of_row + cells.shape[1] * np.arange(windows.size)[:, None])
        seen = ~np.isnan(past)
        cells.put(places[seen], _departures(past, span // cycles, panel.season)[seen])
        shape[enough] = np.take_along_axis(_agreed(cells), phases[clock, wanted[enough]], 1)
    return Cycle(np.exp(shape * positive), shape * ~positive)


def _phases(panel: Panel) -> tuple[np.ndarray, int]:
    """(clocks, T + H): each row's place in the cycle by the local clock, and the number of places."""
    if panel.clock.is_daily:
        return panel.places.day_of_common_year.astype(int), 365
    seconds, places = np.unique(panel.places.second_of_week, return_inverse=True)
    return places, max(panel.clock.steps_per_week, len(seconds))


def _departures(past: np.ndarray, cycle: int, season: int) -> np.ndarray:
    """Windows (B, L) without their trend, their short season and their mean."""
    rows = np.arange(past.shape[1])
    slope = masked.zeroed(masked.mean(masked.changes(past, cycle // season * season))) / cycle
    flat = past - slope[:, None] * rows
    return flat - repeated_back(masked.mean(masked.by_phase(flat, season)), len(rows))


def _agreed(cells: np.ndarray) -> np.ndarray:
    """From departures (B, cycles, P) to their mean (B, P), shrunk by a Wiener filter in half-octave bands."""
    cells = without_outliers((cells - masked.mean(cells)[..., None]).transpose(0, 2, 1))
    counts = masked.count(cells)
    mean = masked.zeroed(masked.mean(cells))
    # Scaled so that their summed squares are the variance of the mean. A place seen once is all noise.
    errors = masked.zeroed(cells - mean[..., None]) / np.sqrt(np.maximum(counts * (counts - 1), 1))[..., None]
    errors = np.concatenate([errors, (mean * (counts == 1))[..., None]], -1)
    spectrum = np.fft.rfft(mean)[:, 1:]
    noise = (np.abs(np.fft.rfft(errors, axis=1)[:, 1:]) ** 2).sum(-1)
    bands = np.unique((2 * np.log2(np.arange(spectrum.shape[1]) + 2)).astype(int), return_inverse=True)[1]
    starts = np.flatnonzero(np.diff(bands, prepend=-1))
    widths = np.bincount(bands)
    power, noise = (np.add.reduceat(one, starts, 1) for one in (np.abs(spectrum) ** 2, noise))
    freedom = np.maximum(counts.sum(1) / np.maximum((counts > 0).sum(1), 1) - 1, 0.5)[:, None]
    kept = 1 - (1 + _STANDARD_ERRORS * np.sqrt((1 + 1 / freedom) / widths)) * noise / (power + 1e-30)
    smooth = np.fft.irfft(np.pad(spectrum * kept.clip(min=0)[:, bands], ((0, 0), (1, 0))), cells.shape[1])
    # The filter blunts a feast day or a sharp edge, so a place that stands out in every cycle gets it back.
    variance = (errors**2).sum(-1)
    left = mean - smooth
    variance = np.maximum(
        variance, masked.zeroed(masked.mean(np.where(counts > 1, variance, np.nan)))[:, None]
    )
    return smooth + left * (1 - _STANDS_OUT**2 * variance / (left**2 + 1e-30)).clip(min=0)
