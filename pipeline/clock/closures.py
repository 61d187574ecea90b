"""Finding opening hours: the weekdays and times of day whose lack of rows is no accident.

A stretch is closed if it has no rows, and chance would leave it empty less than once in a thousand times,
given how full the open steps are. Arrays are (7 weekdays, S steps of a day).
"""

import numpy as np

from pipeline.clock.opening import ALL_DAY, DAY, Opening, Span

_CHANCE = 1e-3
_SUREST = 0.95  # even a perfect record may miss the next step
_ODD_SHARE = 0.05
_MOST_BREAKS = 3


def find_opening(wall: np.ndarray, present: np.ndarray, step: int, strict: bool) -> Opening:
    """The hours, from the wall time of every step in the data's span and whether it has a row.

    Unless `strict`, a few odd rows, such as one Sunday's in a year, do not make their time open.
    """
    size = DAY // step
    days, times = wall // DAY, wall % DAY // step
    days -= days.min()
    weekdays = (np.arange(days.max() + 1) + wall.min() // DAY + 3) % 7
    active = np.bincount(days, present) > 0
    listed = np.bincount(days) > 0
    seen, total = _tally(weekdays[listed], active[listed], 7, strict)
    open_days = ~_closed_days(seen, total)
    is_open = np.repeat(open_days[:, None], size, 1)
    if size > 1:
        rows = (active & open_days[weekdays])[days]  # a holiday says nothing about the hours
        is_open &= ~_closed_times(*_tally(times[rows], present[rows], size, strict))
        cells = weekdays[days[rows]] * size + times[rows]
        by_cell = (count.reshape(7, size) for count in _tally(cells, present[rows], 7 * size, strict))
        short_days = not is_open[open_days].all()
        is_open &= ~_closed_on_some_days(is_open, *by_cell)
        if not seen[5:].any() and total[5:].min() >= (1 if short_days else 2) and seen[:5].all():
            is_open[5:] = False  # a weekend needs less proof than other days
    return from_cells(is_open, step, int(wall[0] % step))


def from_cells(is_open: np.ndarray, step: int, phase: int) -> Opening:
    """The hours that have just these steps open. The first step of a day is `phase` after midnight."""

    def spans(day: np.ndarray) -> tuple[Span, ...]:
        if day.all():
            return (ALL_DAY,)
        return tuple((phase + int(start) * step, phase + int(end - 1) * step) for start, end in _runs(day))

    return Opening(tuple(map(spans, is_open)))


def _runs(marks: np.ndarray) -> np.ndarray:
    """The start and the end of each run of marks."""
    return np.flatnonzero(np.diff(np.r_[False, marks, False])).reshape(-1, 2)


def _tally(cells: np.ndarray, present: np.ndarray, size: int, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """How often each cell had a row, odd ones aside, and how often it came round."""
    seen, total = np.bincount(cells, present, size), np.bincount(cells, minlength=size)
    if strict or not seen.any():
        return seen, total
    usual = np.average(seen / np.maximum(total, 1), weights=seen)
    odd = (seen > 0) & (seen <= _ODD_SHARE * usual * total)
    # A time that had a row in each of its last two turns has just opened.
    turns = np.flatnonzero(odd[cells])
    turns = turns[np.argsort(cells[turns], kind="stable")]
    lasts = np.flatnonzero(np.diff(np.r_[cells[turns], size]))
    odd[cells[turns[lasts]]] = ~(present[turns[lasts]] & present[turns[lasts - 1]])
    return np.where(odd, 0, seen), total


def _surprise(fill: np.ndarray | float, total: np.ndarray) -> np.ndarray:
    """Minus the log of the chance that cells so full come round `total` times with no row."""
    return -total * np.log1p(-np.minimum(fill, _SUREST))


def _closed_days(seen: np.ndarray, total: np.ndarray) -> np.ndarray:
    fill = seen.sum() / total[seen > 0].sum()
    return (seen == 0) & (_surprise(fill, total) > -np.log(_CHANCE)) & _recurs(seen, total)


def _recurs(seen: np.ndarray, total: np.ndarray) -> bool:
    """Whether the cells with rows have them again and again. A few scattered events leave most cells empty."""
    seen, total = seen[seen > 0], total[seen > 0]
    return bool(len(seen)) and (seen.mean() >= 2.5 or (seen.mean() >= 2 and (seen == total).all()))


def _closed_times(seen: np.ndarray, total: np.ndarray) -> np.ndarray:
    if not _recurs(seen, total):
        return np.zeros(len(seen), bool)
    fill = seen.sum() / total[seen > 0].sum()
    start = int((seen > 0).argmax())  # so that the night is one run
    empty, surprise = np.roll(seen == 0, -start), np.roll(_surprise(fill, total) * (total > 1), -start)
    return np.roll(_unlikely_runs(empty, surprise, len(seen), fill), start)


def _closed_on_some_days(is_open: np.ndarray, seen: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Short Saturdays and the like. A time is judged by the days that have it, as a quiet hour is often empty."""
    if not _recurs(seen, total):
        return np.zeros_like(is_open)
    fill = seen.sum(0) / np.maximum((total * (seen > 0)).sum(0), 1)
    surprise, overall = _surprise(fill, total) * (total > 2), seen.sum() / total[seen > 0].sum()
    empty = is_open & (seen == 0)
    return np.array([_unlikely_runs(empty[day], surprise[day], seen.size, overall) for day in range(7)])


def _unlikely_runs(empty: np.ndarray, surprise: np.ndarray, trials: int, fill: float) -> np.ndarray:
    runs, sums = _runs(empty), np.r_[0, np.cumsum(surprise)]
    evidence = sums[runs[:, 1]] - sums[runs[:, 0]]
    runs = runs[evidence > np.log(trials / _CHANCE)]
    if len(runs) > _MOST_BREAKS and fill < 0.9:  # a thin log's quiet hours, and no timetable
        runs = runs[[np.diff(runs).argmax()]]
    closed = np.zeros(len(empty), bool)
    for start, end in runs:
        closed[start:end] = True
    return closed
