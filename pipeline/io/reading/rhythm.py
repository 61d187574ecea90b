"""How rows follow one another: as a log of events or at a steady pace, and where that pace changes.

A till writes a row when something is sold, so a day with no row sold nothing. A meter writes a row every
step, so a step with no row is unknown.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Of the gaps between random events about a quarter are this close to a neighbour; of jittered readings, most.
_CLOSE = 1.34
_STEADY_SHARE = 0.5
_SAME_SIZE_SHARE = 0.95
_PRICE_MOVES = 0.015
"""A column that usually moves by less than this share is a level, such as an exchange rate, and is never zero."""
_SAME_GAP = 1.15  # February and March
_FINER_RUN = 4  # a week of business days
_COARSER_RUN = 12  # in sparse data, a shorter run of equal gaps comes about by chance


@dataclass(frozen=True)
class Rhythm:
    """How the rows of the series follow one another."""

    steady: bool
    """The times come at an even pace, gaps aside."""
    crowded: bool
    """Many times have several rows, and their number varies."""
    sizes: int
    """How many different numbers of rows a time has."""

    @classmethod
    def of(cls, series: np.ndarray, ticks: np.ndarray) -> Self:
        """From rows that are sorted by series and time."""
        within = np.diff(series) == 0
        gaps = np.diff(ticks)
        firsts = np.flatnonzero(np.r_[True, ~within | (gaps > 0), True])
        times_by_size = np.bincount(np.diff(firsts))
        alike = _alike_gaps(gaps[within & (gaps > 0)], _CLOSE)
        paced = np.r_[alike, False] | np.r_[False, alike]
        return cls(
            steady=bool(paced.mean() >= _STEADY_SHARE),
            crowded=bool(times_by_size.max() < _SAME_SIZE_SHARE * times_by_size.sum()),
            sizes=int(np.count_nonzero(times_by_size)),
        )

    @property
    def is_log(self) -> bool:
        return self.crowded or not self.steady


def _alike_gaps(gaps: np.ndarray, ratio: float) -> np.ndarray:
    """For each gap but the last, whether it and the next differ by less than this ratio. Zeros never do."""
    return (gaps[1:] < ratio * gaps[:-1]) & (gaps[:-1] < ratio * gaps[1:])


def finer_stretch(gaps: np.ndarray, step: float) -> slice | None:
    """The first run of equal gaps well under `step`. A gap is 0 from one series to the next."""
    runs = _runs(gaps, (gaps > 0) & (gaps < 0.7 * step), _FINER_RUN)
    return runs[0] if sum(run.stop - run.start for run in runs) >= 2 * _FINER_RUN else None


def coarser_stretch(gaps: np.ndarray, step: float) -> slice | None:
    """The run with the widest equal gaps well over `step`, in a series that also has many gaps of `step`."""
    runs = _runs(gaps, gaps > 1.4 * step, _COARSER_RUN)
    if not runs:
        return None
    series = np.cumsum(gaps == 0)
    at_step = np.bincount(series, (gaps > step / _SAME_GAP) & (gaps < step * _SAME_GAP))
    runs = [run for run in runs if at_step[series[run.start]] >= _COARSER_RUN]
    if sum(gaps[run].sum(dtype=float) for run in runs) < 0.01 * gaps.sum(dtype=float):
        return None
    return max(runs, key=lambda run: gaps[run.start])


def _runs(gaps: np.ndarray, eligible: np.ndarray, least: int) -> list[slice]:
    if np.count_nonzero(eligible) < least:
        return []
    linked = _alike_gaps(gaps, _SAME_GAP) & eligible[1:] & eligible[:-1]
    starts, ends = np.flatnonzero(np.diff(np.r_[False, linked, False])).reshape(-1, 2).T
    long = ends + 1 - starts >= least
    return [slice(start, end + 1) for start, end in zip(starts[long], ends[long], strict=True)]


def may_leave_out_zeros(values: np.ndarray, absent_share: float, by_day: bool) -> bool:
    """Whether a column looks like sales of which only the steps that had any were written down."""
    values = values[np.isfinite(values)]
    if absent_share < 0.01 or len(values) < 2 or not values.all() or (values > 0).mean() < 0.95:
        return False
    moves = np.abs(np.diff(values))
    precise = (values % 1).any() or np.median(values) > 1000  # a few units a week move as little, by chance
    if precise and 0 < np.median(moves / np.abs(values[1:])) < _PRICE_MOVES:
        return False
    lumpy = np.median(moves) > 0.15 * np.median(values)
    if (values % 1).any():  # smooth fractions are readings, unless they are the takings of whole days
        return bool(lumpy or (by_day and absent_share >= 0.05))
    return True
