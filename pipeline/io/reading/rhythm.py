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
FEW_VALUES = 10
"""Among no more different values than this, two rows may well be equal by chance."""
_LEAST_HOLES = 3
_LEAST_EMPTY_SHARE = 0.05
_SMALL_COUNT = 30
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


def sales_without_zeros(values: np.ndarray, series: np.ndarray, holes: np.ndarray) -> np.ndarray | None:
    """The values of a series that looks like sales of which only the steps that had any were written down.

    The rows are sorted by series and time, and `holes` counts the empty steps from each row to the next of its series.
    It takes holes here and there, since an outage leaves one long hole.
    """
    rows = np.bincount(series)
    hole_steps = np.bincount(series[1:], holes, len(rows))
    runs = np.bincount(series[1:], holes > 0, len(rows))
    shares = hole_steps / np.maximum(hole_steps + rows, 1)
    for suspect in np.flatnonzero((runs >= _LEAST_HOLES) & (shares >= _LEAST_EMPTY_SHARE))[:50]:
        amounts = values[(series == suspect) & np.isfinite(values)]
        # Steps that are empty by chance come in runs of 1 / (1 - share). A sensor's outages are far longer.
        as_by_chance = hole_steps[suspect] / runs[suspect] < 2 / (1 - shares[suspect])
        # Among many series of large amounts, a few have lost some reports.
        is_common = shares[suspect] >= 0.5 or holes.sum() >= 0.1 * len(values)
        if len(amounts) > 1 and (
            are_small_counts(amounts) or (as_by_chance and is_common and _are_lumpy(amounts))
        ):
            return amounts
    return None


def are_small_counts(amounts: np.ndarray) -> bool:
    return np.median(amounts) <= _SMALL_COUNT and not (amounts % 1).any()


def _are_lumpy(amounts: np.ndarray) -> bool:
    """Readings and prices move less from row to row."""
    return np.median(np.abs(np.diff(amounts))) > 0.15 * np.median(amounts)


def has_no_zero(values: np.ndarray) -> bool:
    """Whether a column is positive, but for a few refunds, and never has a zero written out."""
    return bool(values.all() and (values > 0).sum() > 19 * (values < 0).sum())


def spans_of(series: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest tick of each series."""
    count = series.max() + 1
    starts = np.full(count, ticks.max() + 1)
    ends = np.full(count, ticks.min() - 1)
    np.minimum.at(starts, series, ticks)
    np.maximum.at(ends, series, ticks)
    return starts, ends
