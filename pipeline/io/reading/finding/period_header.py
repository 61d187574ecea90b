"""A header of periods, which looks like a row of data and may span several rows."""

import re
from itertools import pairwise

from pipeline.io.reading import roles
from pipeline.io.reading.orientation.fiscal_years import YEAR, calendar_years
from pipeline.io.reading.orientation.headings import LEAST_PERIODS, dated_headings, names_a_month
from pipeline.io.reading.spellings import Row, full_year, kind_of, month_number, names_plan, probed

_LAST_HEADER_ROW = 60


def find_period_header(
    rows: list[Row], only: int | None, time_format: str | None, notes: list[str]
) -> tuple[Row, int] | None:
    """The column names and the first row of data, if a row of periods stands above rows of numbers.

    `only` is the row that the user named as the header.
    """
    for first in range(min(len(rows) - 1, _LAST_HEADER_ROW)) if only is None else [only]:
        if sum(bool(re.search(r"\d\d", cell)) for cell in rows[first][:200]) == 0:
            continue
        header, start = rows[first], first + 1
        assumed: list[str] = []
        if start < len(rows) and (joined := _months_under_years(header, rows[start], assumed)):
            header, start = joined, start + 1
        if not dated_headings(header[:80], time_format):
            continue
        periods = list(dated_headings(header, time_format))
        header, start = _with_second_row(rows, header, periods, first, start)
        if _numbers_follow(rows[start:], periods) and (
            only is not None or _is_no_data(header, periods, rows[:first])
        ):
            notes += assumed
            return header, start
    return None


def _filled_across(row: Row, first: int = 0) -> Row:
    """A merged cell has its text in its first column only."""
    filled = list(row)
    for position in range(first + 1, len(row)):
        filled[position] = filled[position] or filled[position - 1]
    return filled


def _months_under_years(years: Row, months: Row, notes: list[str]) -> Row | None:
    if sum(map(names_a_month, months[:80])) < LEAST_PERIODS:
        return None
    years = [*years, *[""] * len(months)][: len(months)]
    labels = _filled_across(years)
    found = {
        i: str(full_year(year[1]))
        for i, label in enumerate(labels)
        if (year := YEAR.search(label)) and names_a_month(months[i])
    }
    if not any(years[i] for i in found):
        return None
    if numbers := {i: number for i in found if (number := month_number(months[i]))}:
        calendar = calendar_years([labels[i] for i in numbers], list(numbers.values()), notes)
        found |= zip(numbers, map(str, calendar), strict=True)
    return [
        f"{month} {found[i]}" if i in found else " ".join(filter(None, [years[i], month]))
        for i, month in enumerate(months)
    ]


def _marked_as_planned(values: Row, marks: Row) -> Row:
    """The periods, with the mark of each that stands under or over a word such as `Budget`."""
    pairs = zip(values, _filled_across(marks), strict=False)
    marked = [f"{name}/{mark}" if name and names_plan(mark) else name for name, mark in pairs]
    return values if names_plan(marks[0]) or not marks[0] else marked


def _with_second_row(
    rows: list[Row], header: Row, periods: list[int], first: int, start: int
) -> tuple[Row, int]:
    """The header with what the row above or below adds: measures, such as units and price, or the labels' names."""

    def row(number: int) -> Row:
        return [*(rows[number] if 0 <= number < len(rows) else []), *[""] * len(header)]

    above, below, lead = row(first - 1), row(start), periods[0]
    worded = [kind_of(below[position]) == "text" for position in probed(periods)]
    repeated = len({header[position] for position in periods}) < len(periods)
    merged = not header[lead + 1] and kind_of(below[lead + 1]) == "text"
    labels, values = header[:lead], header[lead:]
    if all(worded):
        if repeated or merged:
            width = max(len(header), len(rows[start]))
            spread = _filled_across([*header, *[""] * width][:width], lead)[lead:]
            pairs = zip(spread, below[lead:], strict=False)
            values = [f"{period}/{name}" if name else period for period, name in pairs]
        else:
            values = _marked_as_planned(values, below[lead:])
        labels = [name or other for name, other in zip(labels, below, strict=False)]
        start += 1
    elif (
        not any(below[lead:]) and any(below) and all(not name or roles.mentions_time(name) for name in labels)
    ):
        if any(labels):  # under an empty corner, such a row is the title of a section
            labels, start = [other or name for name, other in zip(labels, below, strict=False)], start + 1
    elif repeated and above[lead]:
        groups = _filled_across(above, lead)[lead:]
        values = [f"{name}/{group}" if name else "" for name, group in zip(values, groups, strict=False)]
        labels = [name or other for name, other in zip(labels, above, strict=False)]
    else:
        values = _marked_as_planned(values, above[lead:])
    return labels + values, start


def _numbers_follow(rows: list[Row], periods: list[int]) -> bool:
    filled = [row for row in rows[:30] if any(row[periods[0] :])][:8]
    kinds = [kind_of(row[position]) for row in filled for position in probed(periods) if position < len(row)]
    return kinds.count("number") > kinds.count("time") + kinds.count("text")


def _is_no_data(header: Row, periods: list[int], above: list[Row]) -> bool:
    """Bare numbers are years only if they are evenly spaced, and no header stands over them."""
    if not all(kind_of(header[position]) == "number" for position in periods):
        return True
    numbers = [
        float(header[position]) for position in periods if header[position].replace(".", "", 1).isdecimal()
    ]
    steps = [after - before for before, after in pairwise(numbers)]
    if (
        not steps
        or 0 in steps
        or max(map(steps.count, steps)) < 0.6 * len(steps)
        or kind_of(header[0]) == "time"
    ):
        return False
    cells = [[row[position] for position in periods if position < len(row)] for row in above]
    return not any(len(set(filter(None, names))) == len(periods) for names in cells)
