"""Where the table lies among a file's first rows: titles, the header, units, the data and a footer."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import mode

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading.finding.period_header import filled_across, find_period_header
from pipeline.io.reading.hints import mentions_time, names_time
from pipeline.io.reading.sheet import Notes, Sheet, unique_names
from pipeline.io.reading.spellings import (
    TOTAL,
    VALUES,
    CellKind,
    Row,
    has_values,
    kind_of,
    kinds_of,
    padded,
    probed,
)

SAMPLE_ROWS = 400
_FOOTER_ROWS = 50
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.{0,4}[°%µ²³/$€].{0,5}|-|utc|ts|rn|(yyyy|dd|hh)\W.*|deg ?\w*"
    r"|[kmg]?(wh?|pa|m|g|v|a|l|s|hz)|hpa|m?bar|mph|kt|pp[mb]|usd|eur|[cf]"
    r"|celsius|fahrenheit|kelvin|percent|(kilo|mega)?watts?"
)
COMMENT = re.compile(r"(?i)^(#+|%+|//)( ?(fields|columns):)?")


class NoTable(UserError):
    """The file or sheet is empty, or has only words."""


@dataclass(frozen=True)
class SheetLayout:
    names: list[str]
    start: int
    """The first row of data."""
    titles: list[str]
    has_periods: bool = False
    """The names are periods, so a row of totals is known by adding up and not by its place."""

    def applied(self, sheet: Sheet, notes: Notes) -> Sheet:
        """The sheet of the rows from `start`, with its titles and without its footer."""
        sheet = replace(sheet, titles=self.titles)
        return sheet if self.has_periods else _without_footer(sheet, notes)


def find_layout(
    rows: list[Row], label: str, options: ReadOptions, notes: Notes, skipped: int = 0, quoted: bool = False
) -> SheetLayout:
    """The layout of some first rows, which `skipped` lines of the file precede. Their cells may be `quoted`."""
    if not any(map(any, rows)):
        where = f" in the lines {options.lines}" if options.lines else ""
        raise NoTable(f"{label} is empty{where}.")
    header_row = None
    if options.header:
        header_row = options.header - skipped - 1
        if not 0 <= header_row < len(rows):
            raise UserError(f"--header names line {options.header}, and {label} has no table there.")
    if options.header != 0 and (periods := find_period_header(rows, header_row, options.time_format, notes)):
        data = rows[periods.start :]
        width = _usual_width([row for row in data if any(row[1:])])
        names = unique_names(_fitted(periods.names, data, width, label), notes)
        if above := sum(map(any, rows[: periods.start - 1])):
            notes.add(f"{above} line(s) above the data were titles, details or a part of the header.")
        return SheetLayout(names, periods.start, [], has_periods=True)

    first = 0 if header_row is None else header_row + 1
    body = [row for row in rows[first:] if any(row)]
    width = _usual_width(_middle(body))
    kinds = [
        ["empty" if cell in options.missing_value else kind_of(cell) for cell in probed(padded(row, width))]
        for row in rows
    ]
    start = _first_data_row(rows, kinds, first)
    if start is None:
        raise _no_numbers(label, body, width)
    if header_row is not None:
        header = _uncommented(rows[header_row], width)
    elif options.header == 0:
        header = []
    elif "time" not in _middle(kinds[start:])[0] and _numbered_header(rows[start:]):
        notes.add("The first row of numbers was taken as column names; --header 0 reads it as data.")
        header = rows[start]
        start += 1
    elif not (header := _header(rows[:start], width, notes)):
        notes.add("There is no header, so the columns are named by position. If there is, give --header.")
    if above := sum(map(any, rows[:start])) - bool(header):
        notes.add(f"{above} line(s) above the data were skipped as titles, details or units.")
    # A name too many may be one that the separator has cut in two, which would misname the later columns.
    cannot_misname = quoted or kinds[start].count("number") == 1
    if len(header) == width + 1 and cannot_misname and all(len(row) <= width for row in rows[start:]):
        notes.add(f"The header's last name, {header.pop()!r}, has no cells under it.")
    names = unique_names(_fitted(header, rows[start:], width, label), notes)
    return SheetLayout(names, start, [" ".join(probed(row)) for row in rows[:start]])


def _usual_width(rows: list[Row]) -> int:
    return mode(map(len, rows)) if rows else 0


def _no_numbers(label: str, body: list[Row], width: int) -> UserError:
    with_digits = sum(bool(re.match(r"\W?\d.*[^\w\s.:/-].*\d", row[0])) for row in body)
    message = f"{label} has no rows of numbers."
    if width == 1 and with_digits > max(len(body) / 2, 2):
        return UserError(
            f"{message} Its lines have digits but no known separator: give theirs with --separator."
        )
    return NoTable(message)


def ends_in_remark(row: Row, width: int) -> bool:
    """Whether words follow a row's last value. After a last cell of words, they may be a part of that cell."""
    extra = [cell for cell in row[width:] if cell]
    return bool(extra) and kind_of(extra[0]) == "text" and kind_of(row[width - 1]) in ("number", "empty")


def _middle(rows: list) -> list:
    """Rows that are likely to be data, clear of a long preamble and of a footer."""
    return rows[len(rows) // 2 : len(rows) - len(rows) // 8]


def _value_kinds(kinds: list[list[CellKind]]) -> dict[int, CellKind]:
    """By position, the columns that usually hold numbers or times, and which of the two."""
    valued = [row for row in kinds if VALUES.intersection(row)]
    profile = {}
    for position, column in enumerate(zip(*_middle(valued), strict=True)):
        filled = [kind for kind in column if kind != "empty"]
        if filled and mode(filled) != "text":
            profile[position] = mode(filled)
    return profile


def _first_data_row(rows: list[Row], kinds: list[list[CellKind]], first: int) -> int | None:
    filled = [i for i in range(first, len(rows)) if any(rows[i])]
    profile = _value_kinds([kinds[i] for i in filled])
    time_columns = [position for position, kind in profile.items() if kind == "time"]
    data = []
    headings = []
    for i in filled:
        agree = sum(kinds[i][position] == kind for position, kind in profile.items())
        clash = sum(kinds[i][position] not in (kind, "empty") for position, kind in profile.items())
        if time_columns:
            timed = any(kinds[i][position] == "time" for position in time_columns)
            is_data = timed or (agree > 0 and _is_damaged_or_year(rows[i], time_columns[0]))
        else:
            is_data = agree > clash
        if is_data:
            data.append(i)
        elif not agree and 2 * clash > len(profile):
            headings.append(i)
    # Details above the header can look like data: `latitude,longitude` and a row of values, say.
    for heading in reversed(headings):
        before = [i for i in data if i < heading]
        after = [i for i in data if i > heading]
        repeats = rows[heading] in rows[:heading]
        if 0 < len(before) < min(len(after), 40) and not repeats and _is_details(rows, before, after):
            return after[0]
    if not data:
        return None
    start = data[0]
    if not time_columns:
        return _before_missing_rows(rows, kinds, start, first)
    if start > max(first, 1) and _heads_a_group(rows, kinds, start - 1):
        return start - 1
    return start


def _heads_a_group(rows: list[Row], kinds: list[list[CellKind]], row: int) -> bool:
    """Whether a row has a name and numbers above some dates, as a later row has above others."""
    looks = kinds[row : row + 2]
    if (looks[0][0], looks[1][0]) != ("text", "time") or "number" not in looks[0]:
        return False
    return any(kinds[i : i + 2] == looks and rows[i][0] != rows[row][0] for i in range(row + 2, len(rows)))


def _before_missing_rows(rows: list[Row], kinds: list[list[CellKind]], start: int, first: int) -> int:
    """With no time to mark them, the first rows are data even if their values are missing or mistyped."""
    while start > first:
        row = rows[start - 1]
        width = len(kinds[start])
        below_header = first > 0 or any(map(any, rows[: start - 1]))
        is_rule = set(row) == {"-"}  # a line under the header, or units that are none
        missing = set(kinds[start - 1]) == {"empty"} and max(len(row), 1) == width and not is_rule
        mistyped = len(row) == width and _is_mistyped(row, rows[start])
        if not ((missing and (below_header or any(row))) or (mistyped and below_header)):
            break
        start -= 1
    return start


def _is_mistyped(row: Row, below: Row) -> bool:
    """Whether each cell has a decimal, or each has a digit and the row starts with a long key as the next does."""
    keyed = len(row[0]) == len(below[0]) > 5 and (row[0] + below[0]).isdecimal()  # such as a date in digits
    pattern = r"\d" if keyed else r"\d[.,]\d"
    return all(re.search(pattern, cell) for cell in row)


def _is_damaged_or_year(row: Row, time_column: int) -> bool:
    """A row whose time is mistyped, or a year among months, is still data and must not be taken for the header."""
    cell = padded(probed(row), time_column + 1)[time_column]
    return bool(re.match(r"\d+[-/.:]\d|(18|19|20)\d\d$", cell))


def _is_details(rows: list[Row], before: list[int], after: list[int]) -> bool:
    """Rows of values above a row of words are details, unless they have the very look of the data."""
    look = kinds_of(rows[after[0]])
    return len(before) < 2 or any(kinds_of(rows[i]) != look for i in before)


def _numbered_header(rows: list[Row]) -> bool:
    """Whether a first row of distinct whole numbers is sensor ids, years or positions, and not data."""
    positions = [i for i, cell in enumerate(rows[0]) if re.fullmatch(r"\d{1,15}", cell)]
    first = [int(rows[0][i]) for i in positions]
    others = [cell for cell in rows[0] if not cell.isdigit()]
    if len(first) < 2 or len(set(first)) < len(first) or has_values(others):
        return False
    later = [[row[i] for i in positions[:40] if i < len(row)] for row in rows[1:20] if any(row)]
    cells = [cell for row in later for cell in row if kind_of(cell) == "number"]
    if len(later) < 2 or not cells:
        return False
    fractional = sum(not cell.lstrip("-").isdigit() for cell in cells) > len(cells) / 2
    if _counts_up(first) and (len(first) > 3 or (fractional and first[0] <= 1)):
        return not all(map(str.isdigit, later[0])) or not _counts_up([int(cell) for cell in later[0]])
    longest = max(len(re.split("[.,]", cell.lstrip("-"))[0]) for cell in cells)
    margin = 0 if fractional and len(first) >= 8 else 1
    return len(str(min(first))) > longest + margin


def _counts_up(numbers: list[int]) -> bool:
    return all(after - before == 1 for before, after in pairwise(numbers))


def _header(above: list[Row], width: int, notes: Notes) -> Row:
    """The row that best names the columns, among the last few above the data."""
    near = [row for row in above if any(row) and not row[0].startswith(("```", "sep="))][-4:]
    candidates = list(filter(any, (_uncommented(row, width) for row in near)))
    # Above a row that has the data's width, a wider one is a sentence. So is a wider comment below it.
    fitting = [position for position, row in enumerate(candidates) if len(row) == width]
    if fitting:
        last = len(candidates) if COMMENT.match(near[-1][0]) else fitting[-1]
        candidates = [row for row in candidates[:last] if not any(row[width:])] + candidates[last:]
    if not candidates:
        return []
    candidates = _below_details(candidates, width)
    best = max(reversed(candidates), key=lambda row: _naming_score(row, width))
    if sum(map(bool, best)) == 1 and width > 2 and len(best) < width:
        return []
    header = list(best)
    others = [row for row in candidates if row is not best and len(row) == len(best)]
    if not header[0]:
        header[0] = next((row[0] for row in others if names_time(row[0])), "")
    return _with_groups(header, others, notes)


def _with_groups(header: Row, others: list[Row], notes: Notes) -> Row:
    """A header that repeats names is joined with the row of groups that sets them apart."""
    named = [name for name in header if name]
    if len(set(named)) == len(named):
        return header
    for row in others:
        pairs = zip(filled_across(row), header, strict=True)
        joined = [f"{group}/{name}" if group and name else name for group, name in pairs]
        if any(row[1:]) and len(set(joined) - {""}) == len(named):
            notes.add("The header has two rows, which were joined as group/name.")
            return joined
    return header


def _uncommented(row: Row, width: int) -> Row:
    """The names behind a comment mark, without their numbers if they are written as `1:date 2:load`."""
    if not row or not COMMENT.match(row[0]):
        return row
    row = [COMMENT.sub("", row[0]).strip(), *row[1:]]
    # The mark may have been a field of its own.
    while len(row) > width and row[0].lower() in ("", "fields:", "columns:"):
        row = row[1:]
    numbered = [re.fullmatch(rf"[(\[]?{i}[:.)\]] ?(.+)", cell) for i, cell in enumerate(row, 1)]
    return [match[1] for match in numbered if match] if all(numbered) else row


def _below_details(near: list[Row], width: int) -> list[Row]:
    """The rows after a block of names and their values, if one of them can be the header."""
    last_valued = max((i for i, row in enumerate(near) if has_values(row)), default=0)
    if not last_valued:
        return near
    below = near[last_valued + 1 :]
    timed_above = _mentions_time(near[last_valued - 1])
    for row in below:
        names = [cell for cell in row[:width] if cell]
        plain = len(set(names)) == len(names) > max(2 * _units_in(names), 1)
        if plain and (_mentions_time(names) or not timed_above):
            return below
    return near


def _mentions_time(row: Row) -> bool:
    return any(map(mentions_time, probed(row)))


def _units_in(cells: Row) -> int:
    """The word `units` labels a row of units if it leads, and elsewhere names a column of sales."""
    count = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    if cells and cells[0].lower() in ("unit", "units"):
        count += 1
    return count


def _naming_score(row: Row, width: int) -> tuple[bool, float, bool]:
    """A header names the time, and has many distinct cells that are neither units nor values."""
    cells = [cell for cell in row[:width] if cell]
    units = _units_in(cells)
    valued = has_values(cells)
    distinct = len(set(cells))
    timed = distinct == len(cells) > width / 2 and any(map(names_time, probed(cells))) and not valued
    score = distinct + len(cells) / 2 - 0.75 * units - valued
    return timed and 2 * units < len(cells) + 2, score, _mentions_time(cells)


def _fitted(header: Row, data: list[Row], width: int, label: str) -> Row:
    """The header at the width of the data. Names that cannot be matched to fields are not guessed."""
    if not header:
        return [""] * width
    named = max((i for i, name in enumerate(header, 1) if name), default=len(header))
    body = _middle([row for row in data if any(row)])
    numbered = all(row[0].isdecimal() for row in body) and _counts_up([int(row[0]) for row in body])
    if numbered and len(header) == width - 1 and any(row[-1] for row in body):
        return ["", *header]  # R writes no name over its row numbers
    longer = [row for row in body if any(row[len(header) :])]
    if longer and len(header) > 1 and all(ends_in_remark(row, len(header)) for row in longer):
        return header
    if named > max(map(len, data), default=named) or any(any(row[len(header) :]) for row in body[:1]):
        raise UserError(
            f"{label} has {named} column name(s) ({listing(header)}) over rows of {width} fields. A name or "
            "a number may hold the separator: put it in quotes, or give --separator or --header."
        )
    return padded(header, max(width, named))


def _without_footer(sheet: Sheet, notes: Notes) -> Sheet:
    """The sheet without the empty rows, remarks and totals that follow its data."""
    end = int(np.flatnonzero(~sheet.empty_rows()).max(initial=-1)) + 1
    dropped = 0
    for row in range(end - 1, max(end - _FOOTER_ROWS, 0), -1):
        if _is_data(sheet, row):
            break
        end = row
        dropped += any(probed(sheet.row(row)))
    if dropped:
        notes.add(f"{dropped} line(s) below the data were skipped as totals or remarks.")
    return sheet.head(end)


def _is_data(sheet: Sheet, row: int) -> bool:
    cells = probed(sheet.row(row))
    kinds = kinds_of(cells)
    if "time" in kinds:
        return kinds[0] != "text" or "number" in kinds
    if "number" in kinds:  # a series may be called `Total`, and then earlier rows are too
        totals = set(filter(TOTAL.fullmatch, cells))
        return not totals or totals <= {*sheet.row(row // 2), *sheet.row(row - 1)}
    return any(cells) and set(kinds) == {"empty"}
