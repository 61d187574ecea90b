"""Opening hours: the weekdays and times of day at which a clock has steps, as in `Mon-Fri 09:00-16:00`.

The user names them, or `find_opening` finds them from the steps that have rows.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

DAY = 86_400_000_000
"""Times and lengths here are microseconds on the wall clock."""
HOUR = DAY // 24
WEEK = 7 * DAY
FIRST_MONDAY = 4 * DAY
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
Span = tuple[int, int]
ALL_DAY: Span = (0, DAY - 1)
_CHANCE = 1e-3
_SUREST = 0.95  # even a perfect record may miss the next step
_ODD_SHARE = 0.05
_MOST_BREAKS = 3


@dataclass(frozen=True)
class Opening:
    """For each weekday from Monday, the times of the first and the last step of each open stretch."""

    days: tuple[tuple[Span, ...], ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `Mon-Fri 09:00-12:00,14:00-17:00; Sat 09:00-12:00`. Raises ValueError for anything else."""
        days: list[list[Span]] = [[] for _ in WEEKDAYS]
        for clause in text.split(";"):
            match = re.fullmatch(r"([A-Za-z,-]*)([\d:,-]*)", "".join(clause.split()))
            if not match or not match[0]:
                raise ValueError(clause)
            spans = [_span(part) for part in match[2].split(",")] if match[2] else [ALL_DAY]
            for day in _weekdays(match[1]) if match[1] else range(7):
                for first, last in spans:
                    if last < first:  # past midnight
                        days[(day + 1) % 7].append((0, last))
                    days[day].append((first, last if first <= last else DAY - 1))
        return cls(tuple(tuple(sorted(set(spans))) for spans in days))

    def __str__(self) -> str:
        clauses = []
        for spans in dict.fromkeys(filter(None, self.days)):
            days = _weekdays_text([day for day in range(7) if self.days[day] == spans])
            times = "" if spans == (ALL_DAY,) else ",".join(map(_span_text, spans))
            clauses.append(times if times and days == "Mon-Sun" else f"{days} {times}".strip())
        return "; ".join(clauses)

    def has_times(self) -> bool:
        return any(spans not in ((), (ALL_DAY,)) for spans in self.days)

    def is_open(self, wall: np.ndarray) -> np.ndarray:
        """Which of these times lie in an open stretch."""
        within = (wall - FIRST_MONDAY) % WEEK
        is_open = np.zeros(len(wall), bool)
        for day, spans in enumerate(self.days):
            for first, last in spans:
                is_open |= (within >= day * DAY + first) & (within <= day * DAY + last)
        return is_open

    def steps(self, length: int) -> np.ndarray:
        """The open steps of one week, as the time since Monday's midnight."""
        stretches = [
            day * DAY + np.arange(first, last + 1, length)
            for day, spans in enumerate(self.days)
            for first, last in spans
        ]
        return np.unique(np.concatenate(stretches))

    def number(self, wall: np.ndarray, length: int) -> np.ndarray:
        """Each time's number among all open steps. A closed time has that of the open step before it."""
        steps = self.steps(length)
        weeks, within = np.divmod(wall - FIRST_MONDAY, WEEK)
        return weeks * len(steps) + np.searchsorted(steps, within, "right") - 1


ALWAYS = Opening(((ALL_DAY,),) * 7)
WORKDAYS = Opening(((ALL_DAY,),) * 5 + ((), ()))


def _weekdays(text: str) -> list[int]:
    days = []
    for part in text.title().split(","):
        first, _, last = part.partition("-")
        start = WEEKDAYS.index(first)
        end = WEEKDAYS.index(last or first)
        days += [(start + count) % 7 for count in range((end - start) % 7 + 1)]
    return days


def _weekdays_text(days: list[int]) -> str:
    runs = []
    for start in [day for day in days if (day - 1) % 7 not in days] or [0]:
        count = next((count for count in range(1, 7) if (start + count) % 7 not in days), 7)
        last = WEEKDAYS[(start + count - 1) % 7]
        runs.append(last if count == 1 else f"{WEEKDAYS[start]}-{last}")
    return ",".join(runs)


def _span(text: str) -> Span:
    first, _, last = text.partition("-")
    return _time(first), _time(last or first)


def _time(text: str) -> int:
    if text == "24:00":
        return DAY - 1
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        raise ValueError(text)
    return (int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3] or 0)) * 1_000_000


def _span_text(span: Span) -> str:
    return "-".join(dict.fromkeys(map(_time_text, span)))


def _time_text(time: int) -> str:
    minutes, seconds = divmod((time + 1) // 1_000_000, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


def find_opening(wall: np.ndarray, present: np.ndarray, step: int, strict: bool) -> Opening:
    """The hours, from the wall time of every step in the data's span and whether it has a row.

    A stretch is closed if it has no rows, and chance would leave it empty less than once in a thousand times,
    given how full the open steps are. Unless `strict`, a few odd rows,
    such as one Sunday's in a year, do not make their time open.
    """
    steps_per_day = DAY // step
    days = wall // DAY - wall.min() // DAY
    times = wall % DAY // step
    weekdays = (np.arange(days.max() + 1) + (wall.min() - FIRST_MONDAY) // DAY) % 7
    has_rows = np.bincount(days, present) > 0
    has_steps = np.bincount(days) > 0
    seen, total = _tally(weekdays[has_steps], has_rows[has_steps], 7, strict)
    open_days = ~_closed_days(seen, total)
    is_open = np.repeat(open_days[:, None], steps_per_day, 1)
    if steps_per_day > 1:
        counted = (has_rows & open_days[weekdays])[days]  # a holiday says nothing about the hours
        is_open &= ~_closed_times(*_tally(times[counted], present[counted], steps_per_day, strict))
        has_closed_hours = not is_open[open_days].all()
        cells = weekdays[days[counted]] * steps_per_day + times[counted]
        cell_seen, cell_total = _tally(cells, present[counted], is_open.size, strict)
        is_open &= ~_closed_on_some_days(is_open, cell_seen.reshape(7, -1), cell_total.reshape(7, -1))
        # A weekend needs less proof than other days.
        weekends = total[5:].min()
        if seen[:5].all() and not seen[5:].any() and weekends >= (1 if has_closed_hours else 2):
            is_open[5:] = False
    return from_cells(is_open, step, int(wall[0] % step))


def from_cells(is_open: np.ndarray, step: int, phase: int) -> Opening:
    """The hours with just these steps (7, steps per day) open. A day's first step is `phase` after midnight."""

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
    seen = np.bincount(cells, present, size)
    total = np.bincount(cells, minlength=size)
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
    empty = np.roll(seen == 0, -start)
    surprise = np.roll(_surprise(fill, total) * (total > 1), -start)
    return np.roll(_unlikely_runs(empty, surprise, len(seen), fill), start)


def _closed_on_some_days(is_open: np.ndarray, seen: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Short Saturdays and the like. A time is judged by the days that have it, as a quiet hour is often empty."""
    if not _recurs(seen, total):
        return np.zeros_like(is_open)
    fill = seen.sum(0) / np.maximum((total * (seen > 0)).sum(0), 1)
    surprise = _surprise(fill, total) * (total > 2)
    overall = seen.sum() / total[seen > 0].sum()
    empty = is_open & (seen == 0)
    return np.array([_unlikely_runs(empty[day], surprise[day], seen.size, overall) for day in range(7)])


def _unlikely_runs(empty: np.ndarray, surprise: np.ndarray, trials: int, fill: float) -> np.ndarray:
    runs = _runs(empty)
    sums = np.r_[0, np.cumsum(surprise)]
    evidence = sums[runs[:, 1]] - sums[runs[:, 0]]
    runs = runs[evidence > np.log(trials / _CHANCE)]
    if len(runs) > _MOST_BREAKS and fill < 0.9:  # a thin log's quiet hours, and no timetable
        runs = runs[[np.diff(runs).argmax()]]
    closed = np.zeros(len(empty), bool)
    for start, end in runs:
        closed[start:end] = True
    return closed
