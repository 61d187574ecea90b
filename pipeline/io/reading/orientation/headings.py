"""Column names that are periods: dates, months, years, or numbered steps such as `Week 1`."""

import re
from collections import Counter
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from pipeline.io.reading import roles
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
_DECIMAL = re.compile(r"\d{1,7}\.\d+")
_MARKED = re.compile(r"(?i)\s*(\*+|\([a-z.]+\))$")
_FORECAST = re.compile(r"(?i).*\d ?([fb]|\([fb]\))")
_WORDED = (
    re.compile(r"(?P<period>.*\d)[ _]+(?P<words>[^\W\d_]+)"),
    re.compile(r"(?P<words>\D+?)[ _:]+(?P<period>(?:[^\W\d_]+\.?[-_ ]?)?\d.*)"),
)


class Heading(NamedTuple):
    period: str
    """As a time column would hold it."""
    measure: str = VALUE


def dated_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are dates, or a date and a measure as in `Jan 2024/units`.

    Nothing if there are too few, or if they are numbers that only happen to look like years.
    """
    present, found = set(names), {}
    respelled = _months_with_short_years(names) | closing_years(names)
    for position, name in enumerate(names):
        if not re.search(r"\d\d", name) or original_of(name) in present:
            continue
        if period := respelled.get(name) or _period(name, time_format):
            found[position] = Heading(period)
        elif "/" in name:
            before, after = name.rsplit("/", 1), name.split("/", 1)[::-1]
            for written, measure in (before, after):
                if measure and (period := _period(written, time_format)):
                    found[position] = Heading(period, measure)
                    break
    numerals = [name for name in names if re.fullmatch(r"[-+]?[\d.]+", name) and name.count(".") < 2]
    if len(found) < LEAST_PERIODS and len(numerals) >= LEAST_PERIODS:
        found = _spreadsheet_days(names)
    enough = len({heading.period for heading in found.values()}) >= LEAST_PERIODS
    return found if enough and len(found) > 0.8 * len(numerals) else {}


def worded_headings(names: list[str], time_format: str | None = None) -> dict[int, Heading]:
    """By position, the names that are a date with words before or after it, as `Jan-24 Act` and `sales_2024_01` are."""
    parts = {}
    for position, name in enumerate(names):
        matches = (
            [] if names_total(name.removeprefix("Sum of ")) else [one.fullmatch(name) for one in _WORDED]
        )
        if found := next(filter(None, matches), None):
            parts[position] = Heading(found["period"].replace("_", "-"), found["words"])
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
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+\.?", "a", name)) if re.search(r"\d\d", name) else ""


def mentions_year(name: str) -> bool:
    return re.search(r"(?i)(?<!\d)(19|20)\d\d(?!\d)|\bfy ?\d\d", name) is not None


def original_of(name: str) -> str | None:
    """The name without the count that this reader or pandas gives a repeated name, if it has one."""
    found = re.fullmatch(r"(.+)( \(\d+\)|\.\d)", name)
    return found[1] if found else None


def _period(name: str, time_format: str | None) -> str | None:
    if time_format:
        try:
            datetime.strptime(name, time_format)
        except ValueError:
            pass
        else:
            return name
    if found := _YEAR.fullmatch(name) or _YEAR_AND_COUNT.fullmatch(name):
        return found[1]
    name = _MARKED.sub("", name)
    if _DECIMAL.fullmatch(name):
        return None
    day = next(iter(parse_stamp(name).dates.values()), None)
    return name if day and 1800 <= day.year <= 2200 else None


def _months_with_short_years(names: list[str]) -> dict[str, str]:
    """`Jan 24, Feb 24` are months, and `Jan 17, Jan 24` days of an unknown year."""
    matches = [found for name in names if (found := _SHORT_YEAR.fullmatch(name)) and month_number(found[1])]
    counts = [12 * int(found[2]) + (month_number(found[1]) or 0) for found in matches]
    steps = {abs(after - before) for before, after in pairwise(counts)}
    return {found[0]: f"{found[1]}-{found[2]}" for found in matches} if steps and min(steps) <= 3 else {}


def _spreadsheet_days(names: list[str]) -> dict[int, Heading]:
    """Dates that lost their format, known by being a week or a month apart."""
    days = {i: int(found[1]) for i, name in enumerate(names) if (found := _SPREADSHEET_DAYS.fullmatch(name))}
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
    names = [name for name in names[1:] if not roles.is_unnamed(name)]
    months = [name for name in names if month_number(re.sub(r"[\d\W]", "", name))]
    periods = list(filter(mentions_year, names))
    shapes = set(map(shape_of, months)) - {
        ""
    }  # a few months of an unknown language are spelled as known ones
    months = [name for name in names if name in months or shape_of(name) in shapes]
    if len(months) > max(LEAST_PERIODS, len(periods) / 2):
        return months, True
    if len(periods) > max(2 * LEAST_PERIODS, len(names) / 2) and not any(map(str.isdecimal, periods)):
        return periods, True
    stems = Counter(name.rstrip("0123456789") for name in names if name[-1:].isdecimal())
    if not stems:
        return [], False
    stem = stems.most_common(1)[0][0]
    steps = [name for name in names if re.fullmatch(rf"{re.escape(stem)}\d+", name)]
    certain = roles.names_week(stem) or roles.mentions_time(stem)
    return (steps, certain) if len(steps) > LEAST_PERIODS else ([], False)
