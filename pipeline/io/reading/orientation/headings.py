"""Column names that are periods: dates, months, years, or numbered steps such as `Week 1`."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from pipeline.io.reading import hints
from pipeline.io.reading.orientation.fiscal_years import closing_years
from pipeline.io.reading.spellings import month_number, names_total, parse_stamp

LEAST_PERIODS = 3
VALUE = "y"
"""The name of the values under a period that has only one column."""
_YEAR = re.compile(
    r"(?i)(?:(?:fy|cy|yr?|x|year)[ _]?)?((?:18|19|20|21)\d\d)(?:\.0)?(?: ?[abefp*]| [(\[].*[)\]])?"
)
_YEAR_AND_COUNT = re.compile(r"((?:19|20)\d\d[0-5]\d)(?:\.0)?")
_SHORT_YEAR = re.compile(r"([^\W\d]+)\.? ?'?(\d\d)")
_SPREADSHEET_DAYS = re.compile(r"([2-6]\d{4})(?:\.0)?")
_TWO_DIGITS = re.compile(r"\d\d")
_DECIMAL = re.compile(r"\d{1,7}\.\d+")
_MARKED = re.compile(r"(?i)\s*(\*+|\([a-z.]+\))$")
_FORECAST = re.compile(r"(?i).*\d ?([fb]|\([fb]\))")
_WORDS_AFTER = re.compile(r"(?P<period>.*\d)[ _]+(?P<words>[^\W\d_]+)")
_WORDS_BEFORE = re.compile(r"(?P<words>\D+?)[ _:]+(?P<period>(?:[^\W\d_]+\.?[-_ ]?)?\d.*)")


class Heading(NamedTuple):
    period: str
    """As a time column would hold it."""
    measure: str = VALUE


def dated_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are dates, or a date and a measure as in `Jan 2024/units`.

    Nothing if there are too few, or if they are numbers that only happen to look like years.
    """
    present = set(names)
    headings = {}
    respelled = _months_with_short_years(names) | closing_years(names)
    for position, name in enumerate(names):
        if not _TWO_DIGITS.search(name) or original_of(name) in present:
            continue
        if period := respelled.get(name) or _period(name, time_format):
            headings[position] = Heading(period)
        elif "/" in name:
            period_first = name.rsplit("/", 1)
            period_last = name.split("/", 1)[::-1]
            for written, measure in (period_first, period_last):
                if measure and (period := _period(written, time_format)):
                    headings[position] = Heading(period, measure)
                    break
    numerals = [name for name in names if re.fullmatch(r"[-+]?[\d.]+", name) and name.count(".") < 2]
    if len(headings) < LEAST_PERIODS and len(numerals) >= LEAST_PERIODS:
        headings = _spreadsheet_days(names)
    enough = len({heading.period for heading in headings.values()}) >= LEAST_PERIODS
    return headings if enough and len(headings) > 0.8 * len(numerals) else {}


def worded_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are a date with words before or after it, as `Jan-24 Act` and `sales_2024_01` are."""
    parts = {}
    for position, name in enumerate(names):
        match = _WORDS_AFTER.fullmatch(name) or _WORDS_BEFORE.fullmatch(name)
        if match and not names_total(name.removeprefix("Sum of ")):
            parts[position] = Heading(match["period"].replace("_", "-"), match["words"])
    written = list(dict.fromkeys(heading.period for heading in parts.values()))
    dates = {written[i]: heading.period for i, heading in dated_headings(written, time_format).items()}
    parts = {position: heading for position, heading in parts.items() if heading.period in dates}
    several = len({heading.measure for heading in parts.values()}) > 1
    return {i: Heading(dates[period], words if several else VALUE) for i, (period, words) in parts.items()}


def forecast_headings(names: list[str]) -> list[str]:
    """The last of these periods, if they alone are marked as a forecast or a budget, as `2025F` is after `2024A`."""
    marked = [name for name in names if _FORECAST.fullmatch(name)]
    return marked if len(marked) <= len(names) - LEAST_PERIODS and names[-len(marked) :] == marked else []


def shape_of(name: str) -> str:
    """What `sty-24` and `mar-25` have in common. It is empty for a name with no number."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+\.?", "a", name)) if _TWO_DIGITS.search(name) else ""


def mentions_year(name: str) -> bool:
    return re.search(r"(?i)(?<!\d)(19|20)\d\d(?!\d)|\bfy ?\d\d", name) is not None


def original_of(name: str) -> str | None:
    """The name without the count that this reader or pandas gives a repeated name, if it has one."""
    match = re.fullmatch(r"(.+)( \(\d+\)|\.\d)", name)
    return match[1] if match else None


def _period(name: str, time_format: str | None) -> str | None:
    if time_format:
        with suppress(ValueError):
            datetime.strptime(name, time_format)
            return name
    if match := _YEAR.fullmatch(name) or _YEAR_AND_COUNT.fullmatch(name):
        return match[1]
    name = _MARKED.sub("", name)
    if _DECIMAL.fullmatch(name):
        return None
    day = parse_stamp(name).day
    return name if day and 1800 <= day.year <= 2200 else None


def _months_with_short_years(names: list[str]) -> dict[str, str]:
    """`Jan 24, Feb 24` are months, and `Jan 17, Jan 24` days of an unknown year."""
    matches = [match for name in names if (match := _SHORT_YEAR.fullmatch(name)) and month_number(match[1])]
    counts = [12 * int(match[2]) + (month_number(match[1]) or 0) for match in matches]
    steps = {abs(after - before) for before, after in pairwise(counts)}
    return {match[0]: f"{match[1]}-{match[2]}" for match in matches} if steps and min(steps) <= 3 else {}


def _spreadsheet_days(names: list[str]) -> dict[int, Heading]:
    """Dates that lost their format, known by being a week or a month apart."""
    days = {i: int(match[1]) for i, name in enumerate(names) if (match := _SPREADSHEET_DAYS.fullmatch(name))}
    gaps = {after - before for before, after in pairwise(days.values())}
    if not (gaps == {7} or (len(gaps) > 1 and gaps <= {28, 29, 30, 31})):
        return {}
    return {i: Heading(str(date(1899, 12, 30) + timedelta(day))) for i, day in days.items()}


def names_a_month(name: str) -> bool:
    """A month or a quarter with no year."""
    return bool(month_number(name) or re.fullmatch("[Qq][1-4]", name))


def counted_headings(names: list[str]) -> tuple[list[str], bool]:
    """The names that follow one another in time and give no date, and whether their words leave no doubt of that.

    They are months with no year, periods in an unknown spelling, or numbers with one stem, such as `V1` to `V99`.
    """
    names = [name for name in names[1:] if not hints.is_unnamed(name)]
    months = [name for name in names if month_number(re.sub(r"[\d\W]", "", name))]
    periods = list(filter(mentions_year, names))
    # A few months of an unknown language are spelled as known ones, and the others have their shape.
    shapes = set(map(shape_of, months)) - {""}
    months = [name for name in names if name in months or shape_of(name) in shapes]
    if len(months) > max(LEAST_PERIODS, len(periods) / 2):
        return months, True
    if len(periods) > max(2 * LEAST_PERIODS, len(names) / 2) and not any(map(str.isdecimal, periods)):
        return periods, True
    stems = [name.rstrip("0123456789") for name in names if name[-1:].isdecimal()]
    if not stems:
        return [], False
    stem = mode(stems)
    steps = [name for name in names if re.fullmatch(rf"{re.escape(stem)}\d+", name)]
    certain = hints.names_week(stem) or hints.mentions_time(stem)
    return (steps, certain) if len(steps) > LEAST_PERIODS else ([], False)
