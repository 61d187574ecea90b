"""Fiscal calendars whose periods are whole weeks: 4-4-5 and its kin, with years of 52 or 53 weeks.

A calendar is written as the weeks of its periods and the day on which its year ends:

    4-5-4 to Sat nearest Jan    the Saturday nearest to 31 January, as in the US retail calendar
    4-4-5 to last Sun of Dec    the last Sunday of December
    4-4-5 to 2024-01-27         that day, and every 52 weeks before and after it

`13x4` is thirteen periods of four weeks, and `4x13` four quarters. A period is dated by its last day, and a 53rd
week joins the year's last period, unless `, by start` or `, extra week in 3` follows.
"""

import re
from dataclasses import dataclass
from datetime import date
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pipeline.clock.opening import WEEKDAYS
from pipeline.errors import UserError

PATTERNS = {
    "4-4-5": (4, 4, 5) * 4,
    "4-5-4": (4, 5, 4) * 4,
    "5-4-4": (5, 4, 4) * 4,
    "13x4": (4,) * 13,
    "4x13": (13,) * 4,
}
"""The weeks of each period of a 52-week year."""
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_WRITTEN = re.compile(
    r"(?P<pattern>\S+) to (?:(?P<fixed>\d{4}-\d\d-\d\d)"
    r"|(?P<last>last )?(?P<weekday>[a-z]+) (?(last)of|nearest) (?P<month>[a-z]+))"
    r"(?P<start>,? by start)?(?:,? extra week in (?P<extra>\d+))?"
)
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class YearEnd:
    """The `weekday` (Monday is 0) that is nearest to the end of `month`, or else the last one within it."""

    weekday: int
    month: int
    nearest: bool

    def __str__(self) -> str:
        weekday = WEEKDAYS[self.weekday]
        month = _MONTHS[self.month - 1]
        return f"{weekday} nearest {month}" if self.nearest else f"last {weekday} of {month}"

    def days(self, years: np.ndarray) -> np.ndarray:
        """The last day of each year. Years and days are both counted from 1970."""
        next_month = (12 * years + self.month).astype("datetime64[M]").astype("datetime64[D]").astype("int64")
        latest = next_month - 1 + (3 if self.nearest else 0)
        return latest - (weekday_of(latest) - self.weekday) % 7


def weekday_of(days: np.ndarray) -> np.ndarray:
    """Monday is 0. The days are counted from 1 January 1970, a Thursday."""
    return (days + 3) % 7


@dataclass(frozen=True)
class FiscalCalendar:
    """Stands where a pandas offset does, since pandas has fiscal years and quarters but not their periods."""

    pattern: str
    year_end: YearEnd | date
    """A date is the end of one year, in a calendar whose years all have 52 weeks."""
    by_start: bool = False
    extra_week_in: int | None = None
    """The period, from 1, that takes a 53rd week. By default the last."""

    n: ClassVar[int] = 1
    rule_code: ClassVar[str] = "fiscal"

    @staticmethod
    def is_named_by(frequency: str) -> bool:
        return frequency.strip().lower().startswith(tuple(PATTERNS))

    @classmethod
    def parse(cls, frequency: str) -> Self:
        try:
            return cls._parse(" ".join(frequency.lower().split()))
        except (KeyError, ValueError):
            raise UserError(
                f"{frequency!r} is not a whole fiscal calendar. Give the periods and the year's end, as in "
                "'4-5-4 to Sat nearest Jan', '4-4-5 to last Sun of Dec' or, if every year has 52 weeks, "
                "'4-4-5 to 2024-01-27'. Add ', by start' if a period is dated by its first day."
            ) from None

    @classmethod
    def _parse(cls, text: str) -> Self:
        match = _WRITTEN.fullmatch(text)
        if not match or not 1 <= int(match["extra"] or 1) <= len(PATTERNS[match["pattern"]]):
            raise ValueError(text)
        year_end: YearEnd | date
        if match["fixed"]:
            year_end = date.fromisoformat(match["fixed"])
        else:
            weekday = WEEKDAYS.index(match["weekday"][:3].title())
            month = _MONTHS.index(match["month"][:3].title()) + 1
            year_end = YearEnd(weekday, month, nearest=not match["last"])
        extra = int(match["extra"]) if match["extra"] else None
        return cls(match["pattern"], year_end, bool(match["start"]), extra)

    @property
    def freqstr(self) -> str:
        start = ", by start" if self.by_start else ""
        extra = f", extra week in {self.extra_week_in}" if self.extra_week_in else ""
        return f"{self.pattern} to {self.year_end}{start}{extra}"

    @property
    def periods(self) -> int:
        """How many periods a year has."""
        return len(PATTERNS[self.pattern])

    @property
    def year_days(self) -> float:
        return 365.2425 if isinstance(self.year_end, YearEnd) else 364

    def period_ends(self, first: int, last: int) -> np.ndarray:
        """The last days of the periods from over a year before `first` to over a year after `last`."""
        if isinstance(self.year_end, YearEnd):
            year_ends = self.year_end.days(np.arange(first // 365.2425 - 3, last // 365.2425 + 3, dtype=int))
        else:
            known = (self.year_end - _EPOCH).days
            year_ends = known + 364 * np.arange((first - known) // 364 - 2, (last - known) // 364 + 4)
        weeks = np.tile(PATTERNS[self.pattern], (len(year_ends) - 1, 1))
        weeks[:, (self.extra_week_in or self.periods) - 1] += np.diff(year_ends) // 7 - 52
        return year_ends[0] + 7 * weeks.cumsum()

    def labels(self, first: int, last: int) -> np.ndarray:
        """The days that date those periods."""
        return self.period_ends(first, last) + self.by_start

    def weeks_at(self, days: np.ndarray) -> np.ndarray:
        """The weeks of the period that each day lies in."""
        ends = self.period_ends(int(days.min()), int(days.max()))
        period = ends.searchsorted(days)
        return (ends[period] - ends[period - 1]) // 7

    def usual_weeks_at(self, days: np.ndarray) -> np.ndarray:
        """Likewise, in a year of 52 weeks."""
        period = self.period_ends(int(days.min()), int(days.max())).searchsorted(days)
        return np.array(PATTERNS[self.pattern])[period % self.periods]

    def following(self, last: pd.Timestamp, steps: int) -> pd.DatetimeIndex:
        """The periods after a time with no zone, at its time of day."""
        day = (last.date() - _EPOCH).days
        labels = self.labels(day, day + int(steps * self.year_days / self.periods))
        days = labels[labels > day][:steps].astype("datetime64[D]")
        return (pd.DatetimeIndex(days) + (last - last.normalize())).as_unit("us")
