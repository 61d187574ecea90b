"""Times that are counted: periods within a calendar or fiscal year, or steps from a date in the titles.

Such a column may mix grains, as with years among months. Only the finest are kept.
"""

import re
from contextlib import suppress
from datetime import date
from itertools import compress, takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import any_numbers, plain_numbers
from pipeline.io.reading.cells.stamps import INSTANT, Stamps
from pipeline.io.reading.sheet import Notes, Sheet, distinct, is_numeric, is_text, matches
from pipeline.io.reading.spellings import SIX_DIGITS, full_year, month_number, parse_stamp

_NAME = r"[a-zà-ÿ]{3,10}\.?"
# From the coarsest: each grain's days, and how it is written. Whatever else is a date is of the finest grain.
_GRAINS = {
    "year": (365, r"\d{4}"),
    "half-year": (182, r"\d{4}[-/ ]?[hs][12]|[hs][12][-/ ']\d+"),
    "quarter": (91, r"\d{4}[-/ ]?q\d|q\d[-/ ']\d+|\dq[- ']?\d+"),
    "month": (30, rf"\d{{4}}[-/ ]?m?\d\d?|\d\d?[-/ ]\d{{4}}|{_NAME}[-/ ']+\d+|\d{{4}}[-/ ]{_NAME}"),
}
_ANY_GRAIN = "(?i)^ *(" + "|".join(pattern for _, pattern in _GRAINS.values()) + ") *$"
# Statistical offices list a year's sum or average as the period after its last.
WHOLE_YEARS = {"M13", "Q05", "Q5", "S03", "S3", "ANNUAL", "YEAR"}
_THIRTEENTH = re.compile(r"(?i)((?:19|20)\d\d)[-/ ]?[mp]?13(?:\.0)?")
_FULL_YEAR = r"(?P<year>(19|20)\d\d)"
_WEEKS = (
    re.compile(rf"{_FULL_YEAR}(?P<mark>[-/_ ]?)(?P<week>\d\d)"),
    re.compile(rf"{_FULL_YEAR}(?P<mark>[-/_ ])(?P<week>\d)"),
    re.compile(rf"(?P<week>\d\d?)(?P<mark>[-/_ ]){_FULL_YEAR}"),
)
_LETTERS = {"M": "month", "Q": "quarter", "W": "week", "KW": "week", "S": "half", "H": "half", "A": "whole"}
_COUNTS = {2: "half", 4: "quarter", 12: "month", 13: "month", 52: "week", 53: "week"}
_UNITS = {"hour": "h", "day": "D", "month": "M"}
_DATE = re.compile(r"(?<!\d)(?:\d{8}|\d{4}[-/]\d\d[-/]\d\d)(?!\d)")
YEAR = re.compile(r"(?i)(?:fy ?(?=\d)|(?<!\d)(?=(?:19|20)\d\d))(\d{4}|\d\d)([-/\u2013](?:\d\d){1,2})?(?!\d)")
"""A year such as `2024` or `FY24`, or a span of two such as `2023/24`."""


def grain_of(period: str) -> str:
    text = period.strip().lower()
    return next((grain for grain, (_, pattern) in _GRAINS.items() if re.fullmatch(pattern, text)), "date")


def coarser_than_the_rest(periods: list[str]) -> np.ndarray:
    """Marks those of some distinct periods that are of a coarser grain than the finest.

    One full date among months is no finer grain, and neither are months that are written in a second way.
    """
    grains = np.array([grain_of(period) for period in periods])
    days = np.array([parse_stamp(period).dates.get("day") for period in periods], "datetime64[D]")
    coarser = np.zeros(len(periods), bool)
    order = [*_GRAINS, "date"]
    for rank, (grain, (length, _)) in enumerate(_GRAINS.items()):
        of_grain = grains == grain
        finer = np.unique(days[np.isin(grains, order[rank + 1 :]) & ~np.isnat(days)])
        if len(finer) >= max(3, of_grain.sum() / 4) and np.median(np.diff(finer).astype(int)) < 0.6 * length:
            coarser |= of_grain
    return coarser


def coarser_rows(sheet: Sheet, name: str, notes: Notes) -> np.ndarray:
    """Marks the rows of a time column that stand for a longer period than the others do."""
    if not is_text(sheet[name]) or not matches(pc.unique(sheet[name]), _ANY_GRAIN).any():
        return np.zeros(len(sheet), bool)
    cells, codes = distinct(sheet[name])
    coarser = coarser_than_the_rest(cells)
    marks = coarser[codes]
    if marks.any():
        grains = dict.fromkeys(f"{grain_of(cell)}s" for cell in compress(cells, coarser))
        notes.add(
            f"{marks.sum():,} row(s) for whole {listing(grains)} were skipped, first "
            f"{sheet.first_place(marks)}. Only the finest rows are read."
        )
    return marks


def thirteenth_periods(
    sheet: Sheet, names: list[str], wall: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and marks for the rows whose period, such as M13 or 202313, stands for the whole year.

    If the thirteenth is instead a period like the others, all are dated as periods of four weeks.
    """
    rows = np.flatnonzero(np.isnat(wall))
    cells = [[str(cell).strip() for cell in sheet[name].take(rows).to_pylist()] for name in names]
    marks = np.zeros(len(sheet), bool)
    years = wall.astype("datetime64[Y]")
    certain = len(names) > 2 or any(map(hints.names_month, names))
    for row, parts in zip(rows, zip(*cells, strict=True), strict=True):
        if len(names) > 1 and WHOLE_YEARS & {part.upper() for part in parts}:
            marks[row] = certain = True
        elif match := _THIRTEENTH.fullmatch(" ".join(part.removesuffix(".0") for part in parts)):
            marks[row] = True
            years[row] = np.datetime64(match[1], "Y")
    known = wall[~np.isnat(wall)]
    if not marks.any() or (known != known.astype("datetime64[M]")).any():
        return wall, np.zeros(len(sheet), bool)
    if certain or _sum_up_their_years(sheet, names, years, marks):
        notes.add(f"{marks.sum():,} row(s) for a whole year were skipped, first {sheet.first_place(marks)}.")
        return wall, marks
    notes.add("The years have 13 periods, which were dated as four ISO weeks each, by their first Monday.")
    fourth = years.astype("datetime64[D]") + 3
    first_monday = fourth - (fourth.astype("int64") + 3) % 7
    periods = np.where(marks, 12, wall.astype("datetime64[M]").astype("int64") % 12)
    return (first_monday + 28 * periods).astype(INSTANT), np.zeros(len(sheet), bool)


def _sum_up_their_years(sheet: Sheet, names: list[str], years: np.ndarray, marks: np.ndarray) -> bool:
    """Whether, in some column and most years, the marked rows hold the sum or the mean of the other rows."""
    for name in [name for name in sheet.names if name not in names][:20]:
        numbers = any_numbers(sheet[name])
        if numbers is None:
            continue
        values = pd.Series(numbers, years.astype("int64"))
        thirteenth = values[marks].groupby(level=0).mean()
        others = values[~marks].groupby(level=0).agg(["mean", "std"]).reindex(thirteenth.index)
        summed = (thirteenth / others["mean"]).between(11, 13)
        averaged = (thirteenth - others["mean"]).abs() < 0.05 * others["std"]
        if max(summed.mean(), averaged.mean()) > 0.5:
            return True
    return False


def week_pattern(sheet: Sheet, name: str) -> str | None:
    """The strptime pattern of a column such as `202127` or `2021-27`, if it holds weeks and not months."""
    column = sheet[name]
    if not (is_text(column) or is_numeric(column)):
        return None
    if not any(_week(str(cell).strip()) for cell in column[:3].to_pylist()):
        return None
    cells = list(filter(None, distinct(column)[0]))
    weeks = [match for cell in cells if (match := _week(cell))]
    mondays = set()
    for match in weeks:
        with suppress(ValueError):
            mondays.add(date.fromisocalendar(int(match["year"]), int(match["week"]), 1))
    if not mondays or len(mondays) < 0.9 * (len(cells) - 1):
        return None
    # Months leave most weeks of a year out, and so do years such as 2015-16.
    dense = len(mondays) > 0.5 * ((max(mondays) - min(mondays)).days / 7 + 1)
    counted = any(int(match["week"]) > 12 for match in weeks)
    years = len({match["year"] for match in weeks})
    dressed = any(re.fullmatch(r"\d{3}\D\d{3}", cell) for cell in cells[:3])
    if dressed and not (hints.names_week(name) or hints.mentions_time(name)):  # a price of 201.502
        return None
    mark = weeks[0]["mark"]
    dated = mark or years > 1 or hints.mentions_time(name)
    if not ((hints.names_week(name) and (counted or dense)) or (counted and dense and dated)):
        return None
    return f"%G{mark}%V" if weeks[0].start("year") == 0 else f"%V{mark}%G"


def _week(cell: str) -> re.Match[str] | None:
    cell = re.sub(SIX_DIGITS, r"\1\2", cell)
    return next(filter(None, (pattern.fullmatch(cell) for pattern in _WEEKS)), None)


def with_period(sheet: Sheet, parts: dict[str, str], names: list[str]) -> dict[str, str]:
    """The parts of the time, with a column such as `period` under the part that its cells show it to be."""
    if "year" not in parts or parts.keys() & {"month", "quarter", "week", "doy"}:
        return parts
    for name in sorted(names, key=lambda name: not hints.names_period(name)):
        if name not in parts.values() and (part := _part(sheet, name, parts["year"])):
            return parts | {part: name}
    return parts


def _part(sheet: Sheet, name: str, year: str) -> str | None:
    named = hints.names_period(name)
    if not (named or is_text(sheet[name])):
        return None
    cells = {cell.upper() for cell in distinct(sheet[name][:20_000])[0]} - {"", *WHOLE_YEARS}
    if cells and all(map(month_number, cells)):
        return "month"
    counts = [re.fullmatch(r"([A-Z]{0,2}) ?(\d\d?)", cell) for cell in cells]
    letters = {match[1] for match in counts if match}
    if len(letters) != 1 or not all(counts):
        return None
    letter = letters.pop()
    most = max(int(match[2]) for match in counts if match)
    if part := _LETTERS.get(letter):
        # Under another name, M1 and M2 may as well be machines.
        fills_a_year = letter in ("M", "Q", "W") and _COUNTS.get(most) == part
        return part if named or fills_a_year else None
    if not named or letter not in ("", "P"):
        return None
    years, _ = distinct(sheet[year])
    if len(years) > 1:
        return _COUNTS.get(most)
    return "month" if most <= 12 else "week"


def dated_by_titles(sheet: Sheet, names: list[str], notes: Notes) -> tuple[str, Stamps] | None:
    """The counter among these columns and its times, if it runs from one date of the titles exactly to another."""
    written = (parse_stamp(text).dates.get("year") for line in sheet.titles for text in _DATE.findall(line))
    dates = np.unique(np.array(list(filter(None, written)), "datetime64[D]"))
    if len(dates) < 2:
        return None
    for name in names:
        units = (unit for word, unit in _UNITS.items() if re.search(rf"(?i)(\b|_){word}(\b|_)", name))
        unit = next(units, None)
        counts = plain_numbers(sheet[name]) if unit else None
        if counts is None or (counts % 1).any() or counts.min() not in (0, 1):
            continue
        for first in dates[:-1]:
            times = first.astype(f"datetime64[{unit}]") + (counts - counts.min()).astype("int64")
            whole = "datetime64[M]" if unit == "M" else "datetime64[D]"
            if times.max().astype(whole) in dates[dates > first].astype(whole):
                notes.add(f"Column {name!r} was read as a count from {first}, which the lines above it name.")
                return name, Stamps.of(times.astype(INSTANT))
    return None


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
        has_spans = any(re.search(r"\d\W\d", cell) for cell in cells)
        # A span of two years cannot start in January, so such months are not in their order.
        if (years := closing_years(cells)) and (months[0] > 1 or not has_spans):
            column = pa.array([years.get(cell, cell) or None for cell in cells]).take(codes)
            return sheet.with_column(name, column)
    return sheet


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
    if re.search(r"(?i)fiscal|(\b|_)fy(\b|_)", names[0]):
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
