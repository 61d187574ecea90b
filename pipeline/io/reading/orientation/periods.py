"""Times written as a year and a count within it: ISO weeks in one column, or a year and a period in two."""

import re
from contextlib import suppress
from datetime import date

import pyarrow as pa

from pipeline.io.reading import roles
from pipeline.io.reading.orientation.grains import WHOLE_YEARS
from pipeline.io.reading.sheet import Sheet, distinct, is_text
from pipeline.io.reading.spellings import SIX_DIGITS, month_number

_YEAR = r"(?P<year>(19|20)\d\d)"
_WEEKS = (
    re.compile(rf"{_YEAR}(?P<mark>[-/_ ]?)(?P<week>\d\d)"),
    re.compile(rf"{_YEAR}(?P<mark>[-/_ ])(?P<week>\d)"),
    re.compile(rf"(?P<week>\d\d?)(?P<mark>[-/_ ]){_YEAR}"),
)
_LETTERS = {"M": "month", "Q": "quarter", "W": "week", "KW": "week", "S": "half", "H": "half", "A": "whole"}
_COUNTS = {2: "half", 4: "quarter", 12: "month", 13: "month", 52: "week", 53: "week"}


def week_pattern(sheet: Sheet, name: str) -> str | None:
    """The strptime pattern of a column such as `202127` or `2021-27`, if it holds weeks and not months."""
    column = sheet[name]
    if not (is_text(column) or pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return None
    if not any(_week(str(cell).strip()) for cell in column[:3].to_pylist()):
        return None
    cells = list(filter(None, distinct(column)[0]))
    found = [match for cell in cells if (match := _week(cell))]
    mondays = set()
    for match in found:
        with suppress(ValueError):
            mondays.add(date.fromisocalendar(int(match["year"]), int(match["week"]), 1))
    if not mondays or len(mondays) < 0.9 * (len(cells) - 1):
        return None
    # Months leave most weeks of a year out, and so do years such as 2015-16.
    dense = len(mondays) > 0.5 * ((max(mondays) - min(mondays)).days / 7 + 1)
    counted = any(int(match["week"]) > 12 for match in found)
    years = len({match["year"] for match in found})
    dressed = any(re.fullmatch(r"\d{3}\D\d{3}", cell) for cell in cells[:3])
    if dressed and not (roles.names_week(name) or roles.mentions_time(name)):  # a price of 201.502
        return None
    dated = found[0]["mark"] or years > 1 or roles.mentions_time(name)
    if not ((roles.names_week(name) and (counted or dense)) or (counted and dense and dated)):
        return None
    return found[0]["mark"].join(["%G", "%V"][:: 1 if found[0].start("year") == 0 else -1])


def _week(cell: str) -> re.Match[str] | None:
    cell = re.sub(SIX_DIGITS, r"\1\2", cell)
    return next(filter(None, (pattern.fullmatch(cell) for pattern in _WEEKS)), None)


def with_period(sheet: Sheet, parts: dict[str, str], names: list[str]) -> dict[str, str]:
    """The parts of the time, with a column such as `period` under the part that its cells show it to be."""
    if "year" not in parts or parts.keys() & {"month", "quarter", "week", "doy"}:
        return parts
    for name in sorted(names, key=lambda name: not roles.names_period(name)):
        if name not in parts.values() and (part := _part(sheet, name, parts["year"])):
            return parts | {part: name}
    return parts


def _part(sheet: Sheet, name: str, year: str) -> str | None:
    named = roles.names_period(name)
    if not (named or is_text(sheet[name])):
        return None
    cells = {cell.upper() for cell in distinct(sheet[name][:20_000])[0]} - {"", *WHOLE_YEARS}
    if cells and all(map(month_number, cells)):
        return "month"
    found = [re.fullmatch(r"([A-Z]{0,2}) ?(\d\d?)", cell) for cell in cells]
    letters = {match and match[1] for match in found}
    if len(letters) != 1 or None in letters:
        return None
    letter, most = letters.pop(), max(int(match[2]) for match in found if match)
    if letter in _LETTERS:  # under another name, M1 and M2 may as well be machines
        return (
            _LETTERS[letter]
            if named or (letter in ("M", "Q", "W") and _COUNTS.get(most) == _LETTERS[letter])
            else None
        )
    if not named or letter not in ("", "P"):
        return None
    one_year = len(distinct(sheet[year])[0]) == 1
    return ("month" if most <= 12 else "week") if one_year else _COUNTS.get(most)
