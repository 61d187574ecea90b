"""A header of periods, which looks like a row of data and may span several rows."""

import re
from itertools import pairwise
from typing import NamedTuple

from pipeline.io.reading import hints
from pipeline.io.reading.orientation.counted_times import YEAR, calendar_years
from pipeline.io.reading.orientation.period_columns import LEAST_PERIODS, dated_headings, names_a_month
from pipeline.io.reading.sheet import Notes
from pipeline.io.reading.spellings import (
    Row,
    full_year,
    kind_of,
    kinds_of,
    month_number,
    names_plan,
    padded,
    probed,
)

_LAST_HEADER_ROW = 60


class PeriodHeader(NamedTuple):
    names: Row
    start: int
    """The first row of data."""


def find_period_header(
    rows: list[Row], only: int | None, time_format: str | None, notes: Notes
) -> PeriodHeader | None:
    """The header, if a row of periods stands above rows of numbers. `only` is the row that the user named."""
    for first in range(min(len(rows) - 1, _LAST_HEADER_ROW)) if only is None else [only]:
        header = rows[first]
        if kinds_of(header[:2]) == ["time", "number"] or not any(
            re.search(r"\d\d", cell) for cell in header[:200]
        ):
            continue
        start = first + 1
        assumed = Notes()
        if start < len(rows) and (joined := _months_under_years(header, rows[start], assumed)):
            header = joined
            start += 1
        if not dated_headings(header[:80], time_format):  # a wide row is turned down by its first cells
            continue
        periods = list(dated_headings(header, time_format))
        header, start = _with_second_row(rows, header, periods, first, start)
        is_header = only is not None or _is_no_data(header, periods, rows[:first])
        if is_header and _numbers_follow(rows[start:], periods):
            notes += assumed
            return PeriodHeader(header, start)
    return None


def filled_across(row: Row) -> Row:
    """A merged cell has its text in its first column only."""
    filled = list(row)
    for position in range(1, len(row)):
        filled[position] = row[position] or filled[position - 1]
    return filled


def _months_under_years(years: Row, months: Row, notes: Notes) -> Row | None:
    """Two rows as one, if the second has months or quarters and the first has their years."""
    words = [cell for cell in months[:80] if not cell[:1].isdecimal()]
    if sum(map(names_a_month, words)) < LEAST_PERIODS:
        return None
    years = padded(years, len(months))
    labels = filled_across(years)
    year_at = {
        i: full_year(year[1])
        for i, label in enumerate(labels)
        if (year := YEAR.search(label)) and names_a_month(months[i])
    }
    if not any(years[i] for i in year_at):
        return None
    if month_at := {i: number for i in year_at if (number := month_number(months[i]))}:
        calendar = calendar_years([labels[i] for i in month_at], list(month_at.values()), notes)
        year_at.update(zip(month_at, calendar, strict=True))
    return [
        f"{month} {year_at[i]}" if i in year_at else f"{years[i]} {month}".strip()
        for i, month in enumerate(months)
    ]


def _marked_as_planned(periods: Row, marks: Row) -> Row:
    """The periods, with the mark of each that stands under or over a word such as `Budget`."""
    if names_plan(marks[0]) or not marks[0]:
        return periods
    pairs = zip(periods, filled_across(marks), strict=False)
    return [f"{name}/{mark}" if name and names_plan(mark) else name for name, mark in pairs]


def _completed(names: Row, others: Row) -> Row:
    """The names, with the other row's cell for each that is empty."""
    return [name or other for name, other in zip(names, others, strict=False)]


def _with_second_row(
    rows: list[Row], header: Row, periods: list[int], first: int, start: int
) -> tuple[Row, int]:
    """The header with what the row above or below adds: measures, such as units and price, or the labels' names."""

    def row(number: int) -> Row:
        cells = rows[number] if 0 <= number < len(rows) else []
        return cells + [""] * len(header)

    above = row(first - 1)
    below = row(start)
    lead = periods[0]
    labels = header[:lead]
    values = header[lead:]
    repeated = len({header[position] for position in periods}) < len(periods)
    merged = not header[lead + 1] and kind_of(below[lead + 1]) == "text"
    if all(kind_of(below[position]) == "text" for position in probed(periods)):
        if repeated or merged:
            width = max(len(header), len(rows[start]))
            pairs = zip(filled_across(padded(header, width)[lead:]), below[lead:], strict=False)
            values = [f"{period}/{name}" if name else period for period, name in pairs]
        else:
            values = _marked_as_planned(values, below[lead:])
        return _completed(labels, below) + values, start + 1
    only_labels_below = any(below) and not any(below[lead:])
    if only_labels_below and all(hints.mentions_time(name) for name in labels if name):
        if not any(labels):  # under an empty corner, such a row is the title of a section
            return header, start
        return _completed(below[:lead], labels) + values, start + 1
    if repeated and above[lead]:
        pairs = zip(values, filled_across(above[lead:]), strict=False)
        return _completed(labels, above) + [f"{name}/{group}" if name else "" for name, group in pairs], start
    return labels + _marked_as_planned(values, above[lead:]), start


def _numbers_follow(rows: list[Row], periods: list[int]) -> bool:
    filled = [row for row in rows[:30] if any(row[periods[0] :])][:8]
    kinds = [kind_of(row[position]) for row in filled for position in probed(periods) if position < len(row)]
    return kinds.count("number") > kinds.count("time") + kinds.count("text")


def _is_no_data(header: Row, periods: list[int], above: list[Row]) -> bool:
    """Bare numbers are years only if they are evenly spaced, and no header stands over them."""
    names = [header[position] for position in periods]
    if any(kind_of(name) != "number" for name in names):
        return True
    numbers = [float(name) for name in names if name.replace(".", "", 1).isdecimal()]
    steps = [after - before for before, after in pairwise(numbers)]
    if not steps or 0 in steps or kind_of(header[0]) == "time":
        return False
    if max(map(steps.count, steps)) < 0.6 * len(steps):
        return False
    cells_above = ({row[position] for position in periods if position < len(row)} for row in above)
    return all(len(cells - {""}) < len(periods) for cells in cells_above)
