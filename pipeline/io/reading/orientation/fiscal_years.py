"""Months under a year that does not start in January, such as July to June under `FY2024`."""

import re
from itertools import takewhile

import numpy as np
import pyarrow as pa

from pipeline.errors import UserError
from pipeline.io.reading import hints
from pipeline.io.reading.sheet import Notes, Sheet, distinct
from pipeline.io.reading.spellings import full_year, month_number

YEAR = re.compile(r"(?i)(?:fy ?(?=\d)|(?<!\d)(?=(?:19|20)\d\d))(\d{4}|\d\d)([-/\u2013](?:\d\d){1,2})?(?!\d)")
"""A year such as `2024` or `FY24`, or a span of two such as `2023/24`."""


def calendar_years(labels: list[str], months: list[int], notes: Notes) -> list[int]:
    """The calendar year of each month, given the label that it stands under, which must match `YEAR`.

    A fiscal year is named for the year in which it ends, unless its label is a span.
    """
    matches = [match for label in labels if (match := YEAR.search(label))]
    years = np.array([full_year(match[1]) for match in matches])
    first = _first_month(years, np.array(months))
    if first == 1:
        return years.tolist()
    is_span = np.array([bool(match[2]) for match in matches])
    years[is_span] += 1
    years[np.array(months) >= first] -= 1
    notes.add(
        f"The years are fiscal years that start in month {first}: month {months[0]} of {labels[0]!r} was dated "
        f"{years[0]}."
    )
    return years.tolist()


def closing_years(labels: list[str]) -> dict[str, str]:
    """The year in which each label such as `FY24` or `2023/24` ends. Beside `2011/11`, `2011/12` is a month."""
    matches = [match for label in labels if (match := YEAR.fullmatch(label))]
    if any(match[2] and int(match[2][1:]) % 100 != (int(match[1]) + 1) % 100 for match in matches):
        return {}
    return {match[0]: str(full_year(match[1]) + bool(match[2])) for match in matches if match[0] != match[1]}


def with_closing_years(sheet: Sheet) -> Sheet:
    """If a year's months stand across, the sheet with plain years for the fiscal years down its first columns."""
    months = [number for name in sheet.names[:40] if (number := month_number(name))]
    if len(months) != 12:
        return sheet
    for name in takewhile(lambda name: not month_number(name), sheet.names):
        cells, codes = distinct(sheet[name])
        # A span of two years cannot start in January, so such months are not in their order.
        if (years := closing_years(cells)) and (months[0] > 1 or not any(map(_is_span, years))):
            column = pa.array([years.get(cell, cell) or None for cell in cells]).take(codes)
            return sheet.with_column(name, column)
    return sheet


def _is_span(label: str) -> bool:
    return bool((match := YEAR.fullmatch(label)) and match[2])


def check_fiscal_years(sheet: Sheet, names: list[str], wall: np.ndarray, notes: Notes) -> None:
    """Dates put together from a fiscal year and a month would shuffle each year's months.

    They are not converted, since a later night's few rows would not show where the year starts.
    """
    counts = wall[~np.isnat(wall)].astype("datetime64[M]").astype("int64")
    if (first := _first_month(counts // 12, counts % 12 + 1)) > 1:
        raise UserError(
            f"{sheet.label}: the years of column {names[0]!r} start in month {first}, as fiscal years do, so with "
            "their months they give wrong dates. Write calendar years, or add a column of dates."
        )
    if hints.names_fiscal_year(names[0]):
        notes.add(
            f"The years of column {names[0]!r} were taken to start in January. If they do not, the rows are in "
            "order and their dates are shifted: add a column of dates."
        )


def _first_month(years: np.ndarray, months: np.ndarray) -> int:
    """1, unless January always follows December under the same year."""
    moves = np.diff(years)
    turns = (months[:-1] == 12) & (months[1:] == 1)
    onward = np.diff(months) == 1
    if not turns.any() or moves[turns].any():
        return 1
    if (starts := months[1:][onward & (moves != 0)]).size:
        return int(starts[0])
    # Rows sorted by series within one calendar year also go from December to January, but start in January.
    once = len(set(months.tolist())) == len(months)
    return int(months[0]) if once and (onward | turns).all() else 1
