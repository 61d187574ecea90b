"""Where the table lies among a file's first rows: titles, the header, units, the data and a footer."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading.finding.period_header import find_period_header
from pipeline.io.reading.roles import mentions_time, names_time
from pipeline.io.reading.sheet import Sheet, unique_names
from pipeline.io.reading.spellings import TOTAL, CellKind, Row, kind_of, probed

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

    def applied(self, sheet: Sheet, notes: list[str]) -> Sheet:
        """The sheet of the rows from `start`, with its titles and without its footer."""
        sheet = replace(sheet, titles=self.titles)
        return sheet if self.has_periods else _without_footer(sheet, notes)


def find_layout(
    rows: list[Row], label: str, options: ReadOptions, notes: list[str], skipped: int = 0
) -> SheetLayout:
    """The layout of some first rows, which `skipped` lines of the file precede."""
    if not any(map(any, rows)):
        raise NoTable(f"{label} is empty{f' in the lines {options.lines}' if options.lines else ''}.")
    if options.header:
        if not skipped < options.header <= skipped + len(rows):
            raise UserError(f"--header names line {options.header}, and {label} has no table there.")
        options = options.model_copy(update={"header": options.header - skipped})
    named = options.header - 1 if options.header else None
    if options.header != 0 and (found := find_period_header(rows, named, options.time_format, notes)):
        header, first = found
        width = Counter(len(row) for row in rows[first:] if any(row[1:])).most_common(1)[0][0]
        names = unique_names(_fitted(header, rows[first:], width, label), notes)
        if above := sum(map(any, rows[: first - 1])):
            notes.append(f"{above} line(s) above the data were titles, details or a part of the header.")
        return SheetLayout(names, first, [], has_periods=True)
    body = [row for row in rows[options.header or 0 :] if any(row)]
    width = Counter(len(row) for row in _middle(body)).most_common(1)[0][0] if body else 0
    kinds = [
        [
            "empty" if cell in options.missing_value else kind_of(cell)
            for cell in probed([*row, *[""] * width][:width])
        ]
        for row in rows
    ]
    start = _first_data_row(rows, kinds, options.header or 0)
    if start is None:
        digits = sum(bool(re.match(r"\W?\d.*[^\w\s.:/-].*\d", row[0])) for row in body)
        unsplit = width == 1 and digits > max(len(body) / 2, 2)
        advice = (
            " Its lines have digits but no known separator: give theirs with --separator." if unsplit else ""
        )
        raise (UserError if unsplit else NoTable)(f"{label} has no rows of numbers.{advice}")
    if options.header is None and "time" not in _middle(kinds[start:])[0] and _numbered_header(rows[start:]):
        notes.append("The first row of numbers was taken as column names; --header 0 reads it as data.")
        start, header = start + 1, rows[start]
    elif options.header is None:
        header = _header(rows[:start], width, notes)
    else:
        header = _uncommented(rows[options.header - 1], width) if options.header else []
    if not header and options.header is None:
        notes.append("There is no header, so the columns are named by position. If there is, give --header.")
    if above := sum(map(any, rows[:start])) - bool(header):
        notes.append(f"{above} line(s) above the data were skipped as titles, details or units.")
    names = unique_names(_fitted(header, rows[start:], width, label), notes)
    return SheetLayout(names, start, [" ".join(probed(row)) for row in rows[:start]])


def ends_in_remark(row: Row, width: int) -> bool:
    """Whether words follow a row's last value. After a last cell of words, they may be a part of that cell."""
    extra = [cell for cell in row[width:] if cell]
    return bool(extra) and kind_of(extra[0]) == "text" and kind_of(row[width - 1]) in ("number", "empty")


def _middle(rows: list) -> list:
    """Rows that are likely to be data, clear of a long preamble and of a footer."""
    return rows[len(rows) // 2 : len(rows) - len(rows) // 8]


def _first_data_row(rows: list[Row], kinds: list[list[CellKind]], first: int) -> int | None:
    filled = [i for i in range(first, len(rows)) if any(rows[i])]
    valued = [kinds[i] for i in filled if {"number", "time"} & set(kinds[i])]
    profile = {}
    for position, column in enumerate(zip(*_middle(valued), strict=True)):
        usual = Counter(kind for kind in column if kind != "empty").most_common(1)
        if usual and usual[0][0] != "text":
            profile[position] = usual[0][0]
    clocks = [position for position, kind in profile.items() if kind == "time"]
    data, headings = [], []
    for i in filled:
        agree = sum(kinds[i][position] == kind for position, kind in profile.items())
        clash = sum(kinds[i][position] not in (kind, "empty") for position, kind in profile.items())
        damaged = bool(clocks) and agree > 0 and _is_damaged_or_year(rows[i], clocks)
        if (
            any(kinds[i][position] == "time" for position in clocks)
            or damaged
            or (not clocks and agree > clash)
        ):
            data.append(i)
        elif not agree and 2 * clash > len(profile):
            headings.append(i)
    # Details above the header can look like data: `latitude,longitude` and a row of values, say.
    for heading in reversed(headings):
        before, after = [i for i in data if i < heading], [i for i in data if i > heading]
        repeats = rows[heading] in rows[:heading]
        if before and len(before) < min(len(after), 40) and not repeats and _is_details(rows, before, after):
            return after[0]
    if not data:
        return None
    if not clocks:
        return _before_missing_rows(rows, kinds, data[0], first)
    return data[0] - (data[0] > max(first, 1) and _heads_a_group(rows, kinds, data[0] - 1))


def _heads_a_group(rows: list[Row], kinds: list[list[CellKind]], row: int) -> bool:
    """Whether a row has a name and numbers above some dates, as a later row has above others."""
    looks = kinds[row : row + 2]
    if (looks[0][0], looks[1][0]) != ("text", "time") or "number" not in looks[0]:
        return False
    return any(kinds[i : i + 2] == looks and rows[i][0] != rows[row][0] for i in range(row + 2, len(rows)))


def _before_missing_rows(rows: list[Row], kinds: list[list[CellKind]], start: int, first: int) -> int:
    """With no time to mark them, the first rows are data even if their values are missing or mistyped."""
    while start > first:
        row, width = rows[start - 1], len(kinds[start])
        below_header = first > 0 or any(map(any, rows[: start - 1]))
        missing = set(kinds[start - 1]) == {"empty"} and max(len(row), 1) == width
        missing = missing and set(row) != {"-"}  # a rule under the header, or units that are none
        mistyped = len(row) == width and all(re.search(r"\d[.,]\d", cell) for cell in row)
        lead = rows[start][0]  # such as a date in digits, with a mistyped value beside it
        keyed = len(row) == width and len(row[0]) == len(lead) > 5 and (row[0] + lead).isdecimal()
        mistyped = mistyped or (keyed and all(re.search(r"\d", cell) for cell in row))
        if not ((missing and (below_header or any(row))) or (mistyped and below_header)):
            break
        start -= 1
    return start


def _is_damaged_or_year(row: Row, clocks: list[int]) -> bool:
    """A row whose time is mistyped, or a year among months, is still data and must not be taken for the header."""
    return any(
        re.match(r"\d+[-/.:]\d|(18|19|20)\d\d$", cell) for cell in probed(row)[clocks[0] : clocks[0] + 1]
    )


def _is_details(rows: list[Row], before: list[int], after: list[int]) -> bool:
    """Rows of values above a row of words are details, unless they have the very look of the data."""
    look = [kind_of(cell) for cell in probed(rows[after[0]])]
    return len(before) < 2 or any([kind_of(cell) for cell in probed(rows[i])] != look for i in before)


def _numbered_header(rows: list[Row]) -> bool:
    """Whether a first row of distinct whole numbers is sensor ids, years or positions, and not data."""
    positions = [i for i, cell in enumerate(rows[0]) if re.fullmatch(r"\d{1,15}", cell)]
    first = [int(rows[0][i]) for i in positions]
    others = {kind_of(cell) for cell in probed([cell for cell in rows[0] if not cell.isdigit()])}
    if len(first) < 2 or len(set(first)) < len(first) or others & {"number", "time"}:
        return False
    later = [[row[i] for i in positions[:40] if i < len(row)] for row in rows[1:20] if any(row)]
    cells = [cell for row in later for cell in row if kind_of(cell) == "number"]
    if len(later) < 2 or not cells:
        return False
    fractional = sum(not cell.lstrip("-").isdigit() for cell in cells) > len(cells) / 2
    if _counts_up(first) and (len(first) > 3 or (fractional and first[0] <= 1)):
        return not all(map(str.isdigit, later[0])) or not _counts_up([int(cell) for cell in later[0]])
    longest = max(len(re.split("[.,]", cell.lstrip("-"))[0]) for cell in cells)
    return min(len(str(number)) for number in first) > longest + (not fractional or len(first) < 8)


def _counts_up(numbers: list[int]) -> bool:
    return all(after - before == 1 for before, after in pairwise(numbers))


def _header(above: list[Row], width: int, notes: list[str]) -> Row:
    """The row that best names the columns, among the last few above the data."""
    near = [row for row in above if any(row) and not row[0].startswith(("```", "sep="))][-4:]
    if any(COMMENT.match(row[0]) for row in near):
        spelled = [(bool(COMMENT.match(row[0])), _uncommented(row, width)) for row in near]
        fitting = any(len(row) == width for _, row in spelled)
        near = [row for remark, row in spelled if any(row) and not (remark and fitting and len(row) > width)]
    if not near:
        return []
    near = _below_details(near, width)
    best = max(reversed(near), key=lambda row: _naming_score(row, width))
    if sum(map(bool, best)) == 1 and width > 2 and len(best) < width:
        return []
    header = list(best)
    others = [row for row in near if row is not best and len(row) == len(best)]
    if not header[0]:
        header[0] = next((row[0] for row in others if names_time(row[0])), "")
    named = [name for name in header if name]
    for row in others if len(set(named)) < len(named) else ():
        groups = [next(filter(None, row[i::-1]), "") for i in range(len(row))]
        joined = [
            f"{group}/{name}" if group and name else name for group, name in zip(groups, header, strict=True)
        ]
        if any(row[1:]) and len(set(filter(None, joined))) == len(named):
            notes.append("The header has two rows, which were joined as group/name.")
            return joined
    return header


def _uncommented(row: Row, width: int) -> Row:
    """The names behind a comment mark, without their numbers if they are written as `1:date 2:load`."""
    if not row or not COMMENT.match(row[0]):
        return row
    row = [COMMENT.sub("", row[0]).strip(), *row[1:]]
    while len(row) > width and row[0].lower() in (
        "",
        "fields:",
        "columns:",
    ):  # the mark was a field of its own
        row = row[1:]
    numbered = [re.fullmatch(rf"[(\[]?{i}[:.)\]] ?(.+)", cell) for i, cell in enumerate(row, 1)]
    return [found[1] for found in numbered if found] if all(numbered) else row


def _below_details(near: list[Row], width: int) -> list[Row]:
    """The rows after a block of names and their values, if one of them can be the header."""
    valued = [i for i, row in enumerate(near) if i and {"number", "time"} & set(map(kind_of, probed(row)))]
    if not valued:
        return near
    above, below = near[: valued[-1]], near[valued[-1] + 1 :]
    timed = any(map(mentions_time, probed(above[-1])))
    for row in below:
        names = [cell for cell in row[:width] if cell]
        units = _units_in(names)
        plain = len(set(names)) == len(names) > max(2 * units, 1)
        if plain and (any(map(mentions_time, probed(names))) or not timed):
            return below
    return near


def _units_in(cells: Row) -> int:
    """The word `units` labels a row of units if it leads, and elsewhere names a column of sales."""
    labelled = [cell.lower() for cell in cells[:1]] in (["unit"], ["units"])
    return labelled + sum(bool(_UNIT.fullmatch(cell)) for cell in cells)


def _naming_score(row: Row, width: int) -> tuple[bool, float, bool]:
    """A header names the time, and has many distinct cells that are neither units nor values."""
    cells = [cell for cell in row[:width] if cell]
    units = _units_in(cells)
    values = min(sum(kind_of(cell) in ("number", "time") for cell in probed(cells)), 1)
    distinct = len(set(cells))
    timed = distinct == len(cells) > width / 2 and any(map(names_time, probed(cells))) and not values
    score = distinct + len(cells) / 2 - 0.75 * units - values
    return timed and 2 * units < len(cells) + 2, score, any(map(mentions_time, probed(cells)))


def _fitted(header: Row, data: list[Row], width: int, label: str) -> Row:
    """The header at the width of the data. Names that cannot be matched to fields are not guessed."""
    if not header:
        return [""] * width
    named = max(i for i, name in enumerate(header, 1) if name) if any(header) else len(header)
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
    return [*header, *[""] * width][: max(width, named)]


def _without_footer(sheet: Sheet, notes: list[str]) -> Sheet:
    """The sheet without the empty rows, remarks and totals that follow its data."""
    end = int(np.flatnonzero(~sheet.empty_rows()).max(initial=-1)) + 1
    dropped = 0
    for row in range(end - 1, max(end - _FOOTER_ROWS, 0), -1):
        cells = probed(sheet.row(row))
        kinds = set(map(kind_of, cells))
        total = any(
            TOTAL.fullmatch(cell) and cell not in sheet.row(row // 2) + sheet.row(row - 1) for cell in cells
        )
        if ("time" in kinds and kind_of(cells[0]) != "text") or ("time" in kinds and "number" in kinds):
            break
        if ("number" in kinds and not total) or (any(cells) and kinds == {"empty"}):
            break
        end, dropped = row, dropped + any(cells)
    if dropped:
        notes.append(f"{dropped} line(s) below the data were skipped as totals or remarks.")
    return sheet.head(end)
