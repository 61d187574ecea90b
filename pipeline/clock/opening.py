"""Opening hours: the weekdays and times of day at which a clock has steps, as in `Mon-Fri 09:00-16:00`."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

DAY = 86_400_000_000
"""Times and lengths here are microseconds on the wall clock."""
WEEK = 7 * DAY
_FIRST_MONDAY = 4 * DAY
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
Span = tuple[int, int]
ALL_DAY: Span = (0, DAY - 1)


@dataclass(frozen=True)
class Opening:
    """For each weekday from Monday, the times of the first and the last step of each open stretch."""

    days: tuple[tuple[Span, ...], ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `Mon-Fri 09:00-12:00,14:00-17:00; Sat 09:00-12:00`. Raises ValueError for anything else."""
        days: list[list[Span]] = [[] for _ in _WEEKDAYS]
        for clause in text.split(";"):
            found = re.fullmatch(r"([A-Za-z,-]*)([\d:,-]*)", "".join(clause.split()))
            if not found or not found[0]:
                raise ValueError(clause)
            spans = [_span(part) for part in found[2].split(",")] if found[2] else [ALL_DAY]
            for day in _weekdays(found[1]) if found[1] else range(7):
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
        within = (wall - _FIRST_MONDAY) % WEEK
        found = np.zeros(len(wall), bool)
        for day, spans in enumerate(self.days):
            for first, last in spans:
                found |= (within >= day * DAY + first) & (within <= day * DAY + last)
        return found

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
        weeks, within = np.divmod(wall - _FIRST_MONDAY, WEEK)
        return weeks * len(steps) + np.searchsorted(steps, within, "right") - 1


ALWAYS = Opening(((ALL_DAY,),) * 7)
WORKDAYS = Opening(((ALL_DAY,),) * 5 + ((), ()))


def _weekdays(text: str) -> list[int]:
    days = []
    for part in text.title().split(","):
        first, _, last = part.partition("-")
        start, end = _WEEKDAYS.index(first), _WEEKDAYS.index(last or first)
        days += [(start + count) % 7 for count in range((end - start) % 7 + 1)]
    return days


def _weekdays_text(days: list[int]) -> str:
    runs = []
    for start in [day for day in days if (day - 1) % 7 not in days] or [0]:
        count = next((count for count in range(1, 7) if (start + count) % 7 not in days), 7)
        last = _WEEKDAYS[(start + count - 1) % 7]
        runs.append(last if count == 1 else f"{_WEEKDAYS[start]}-{last}")
    return ",".join(runs)


def _span(text: str) -> Span:
    first, _, last = text.partition("-")
    return _time(first), _time(last or first)


def _time(text: str) -> int:
    if text == "24:00":
        return DAY - 1
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    return (int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)) * 1_000_000


def _span_text(span: Span) -> str:
    return "-".join(dict.fromkeys(map(_time_text, span)))


def _time_text(time: int) -> str:
    minutes, seconds = divmod((time + 1) // 1_000_000, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
