"""Which columns hold the time, and which rows have none."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import any_numbers, plain_numbers
from pipeline.io.reading.cells.stamps import (
    Stamps,
    from_dates,
    from_numbers,
    from_parts,
    from_pattern,
    with_clock,
)
from pipeline.io.reading.orientation.counted_times import (
    check_fiscal_years,
    coarser_rows,
    dated_by_titles,
    thirteenth_periods,
    week_pattern,
    with_period,
)
from pipeline.io.reading.sheet import Notes, Sheet, is_text, is_typed_time
from pipeline.io.reading.spellings import (
    TIME_SHAPED,
    TOTAL,
    kind_of,
    names_total,
    parse_clock,
    parse_stamp,
    probed,
)

_CLOCK_PARTS = ("hour", "minute", "second")
_DATE_PARTS = [["month", "day"], ["doy"], ["week"], ["month"], ["quarter"], ["half"], ["whole"], []]
"""What may complete a year to a date, from the finest."""
_LEAST_SERIAL = 15_000  # under this, a column `day` counts days and holds no dates
_YEAR = re.compile(r"(18|19|20)\d\d")
_NO_TIME = "--time none takes the rows as consecutive steps"


@dataclass(frozen=True)
class Timing:
    """The time columns and what they say: dated stamps, undated step numbers, or nothing."""

    names: list[str]
    stamps: Stamps | None = None
    steps: np.ndarray | None = None

    def unreadable(self) -> np.ndarray:
        return np.isnat(self.stamps.wall) if self.stamps else ~np.isfinite(np.asarray(self.steps))

    def only(self, keep: np.ndarray) -> "Timing":
        stamps = self.stamps and self.stamps.only(keep)
        return replace(self, stamps=stamps, steps=None if self.steps is None else self.steps[keep])


def read_timing(sheet: Sheet, options: ReadOptions, taken: list[str], notes: Notes) -> tuple[Sheet, Timing]:
    """The sheet's timing, and the sheet without its empty rows, remarks and totals.

    The `taken` columns have another role, and are the time only if the options say so.
    """
    if options.time in ([], ["none"], ["None"]):
        return sheet, Timing([])
    if options.time:
        timing = _named(sheet, sheet.resolve(options.time, "--time"), options, notes)
    else:
        timing = _detected(sheet, options, taken, notes)
    if timing.stamps is None and (counter := dated_by_titles(sheet, timing.names or sheet.names[:3], notes)):
        name, stamps = counter
        timing = Timing([name], stamps)
    if not timing.names:
        notes.add("There is no time column, so the rows were taken as consecutive steps, oldest first.")
        return sheet, timing
    if len(timing.names) > 1:
        notes.add(f"The time was put together from the columns {listing(timing.names, 6)}.")
    if timing.stamps and len(timing.names) == 2 and "year" in hints.time_parts(timing.names):
        check_fiscal_years(sheet, timing.names, timing.stamps.wall, notes)
    coarser = np.zeros(len(sheet), bool)
    if timing.stamps and len(timing.names) == 1 and not options.time_format:
        coarser = coarser_rows(sheet, timing.names[0], notes)
    if timing.stamps and (timing.unreadable() & ~coarser).any():
        wall, years = thirteenth_periods(sheet, timing.names, timing.stamps.wall, notes)
        timing = replace(timing, stamps=replace(timing.stamps, wall=wall))
        coarser = coarser | years
    unreadable = timing.unreadable()
    if not (unreadable | coarser).any():
        return sheet, timing
    _excuse(sheet, timing, np.flatnonzero(unreadable & ~coarser & ~sheet.empty_rows()), notes)
    keep = ~unreadable & ~coarser
    return sheet.only(keep), timing.only(keep)


def holds_times(sheet: Sheet, name: str) -> bool:
    """Whether the column has dates, or numbers under a name such as `year`."""
    numbers = hints.mentions_time(name) and any_numbers(sheet[name][:200]) is not None
    return numbers or _holds_dates(sheet[name])


def _sample(column: pa.ChunkedArray) -> list[str]:
    """Some cells of a column that does not hold plain numbers."""
    if not (is_text(column) or pa.types.is_time(column.type)):
        return []
    first = str(column[0])  # years may lead a column of months
    if not _YEAR.fullmatch(first) and (kind_of(first) == "number" or plain_numbers(column[:24]) is not None):
        return []
    picks = np.linspace(0, len(column) - 1, min(len(column), 24)).astype(int)
    cells = (str(column[int(row)].as_py() or "").strip() for row in picks)
    filled = [(cell, kind) for cell in cells if (kind := kind_of(cell)) != "empty"]
    words = [cell for cell, kind in filled if kind != "number"]
    return words if 2 * len(words) > len(filled) else []


def _mostly(flags: list[bool]) -> bool:
    return sum(flags) > 0.6 * len(flags)


def _holds_dates(column: pa.ChunkedArray) -> bool:
    return is_typed_time(column) or _mostly([bool(parse_stamp(cell).dates) for cell in _sample(column)])


def _holds_clocks(column: pa.ChunkedArray) -> bool:
    return _mostly([parse_clock(cell) is not None for cell in _sample(column)])


def _named(sheet: Sheet, names: list[str], options: ReadOptions, notes: Notes) -> Timing:
    if options.time_format:
        return Timing(names, from_pattern(sheet, names, options.time_format, options.frequency))
    parts = with_period(sheet, hints.time_parts(names), names)
    first = any_numbers(sheet[names[0]]) if len(names) > 1 else None
    if "year" not in parts and len(names) > 1 and first is not None and np.nanmax(first, initial=0) <= 9999:
        parts = dict(zip(("year", "month", "day", *_CLOCK_PARTS), names, strict=False))
    if "year" in parts:
        dates = {part: name for part, name in parts.items() if part not in _CLOCK_PARTS}
        stamps = from_parts(sheet, dates, options.frequency)
        rest = [name for name in names if name not in dates.values()]
    else:
        lead, *rest = sorted(names, key=lambda name: _holds_clocks(sheet[name]) or name in parts.values())
        numbers = None if _holds_dates(sheet[lead]) else any_numbers(sheet[lead])
        if pattern := week_pattern(sheet, lead):
            stamps = from_pattern(sheet, [lead], pattern, options.frequency)
            sheet.detected["time_format"] = pattern
            notes.add(f"Column {lead!r} was read as weeks, each dated by its first day.")
        elif numbers is None:
            stamps = from_dates(sheet, lead, options, notes)
        elif dated := from_numbers(numbers, lead, _counts_days(lead), notes):
            stamps = dated
        else:
            return Timing([lead], steps=numbers)
    named_parts = {name: part for part, name in parts.items() if part in _CLOCK_PARTS}
    for name, part in zip(rest, _CLOCK_PARTS, strict=False):
        stamps = with_clock(stamps, sheet, name, named_parts.get(name, part))
    return Timing(names, stamps)


def _counts_days(name: str) -> bool:
    return hints.mentions_time(name) and not re.fullmatch("(?i)ds|.*(step|idx|index)", name)


def _detected(sheet: Sheet, options: ReadOptions, taken: list[str], notes: Notes) -> Timing:
    ids = {name.casefold() for name in options.id or []}
    names = [name for name in sheet.names if name.casefold() not in ids and name not in taken]
    if options.time_format:
        lead = [name for name in names if hints.mentions_time(name)] or names
        return _named(sheet, lead[:1], options, notes)
    parts = with_period(sheet, hints.time_parts(names), names)
    typed = [name for name in names if is_typed_time(sheet[name])]
    dated = typed if len(typed) == 1 else [name for name in names if _holds_dates(sheet[name])]
    if not dated:
        likely = [name for name in names if name in names[:3] or hints.names_week(name)]
        dated = [name for name in likely if week_pattern(sheet, name)]
    own_names = [name for name in names if name not in sheet.key_columns]
    if dated and set(dated).isdisjoint(own_names) and any(map(hints.names_time, own_names)):
        # The date in a folder's name may only be the day of an epoch in its rows.
        numeric = _numeric_time(sheet, own_names, notes)
        if numeric and numeric.stamps:
            return numeric
    if dated:
        timing = _named(sheet, [_main_date(sheet, dated, notes)], options, notes)
    elif numeric := _numeric_time(sheet, names, notes):
        timing = numeric
    elif "year" in parts and (dates := _date_parts(sheet, parts)):
        timing = Timing(list(dates.values()), from_parts(sheet, dates, options.frequency))
    else:
        _refuse_unread_times(sheet, names)
        return Timing([])
    return _with_time_of_day(sheet, timing, [name for name in names if name not in timing.names], parts)


def _main_date(sheet: Sheet, dated: list[str], notes: Notes) -> str:
    """Of several date columns, the start of a period before its end, and the finest before the coarser."""
    if len(dated) == 1:
        return dated[0]
    _refuse_tables_side_by_side(sheet, dated)
    counts = {name: pc.count_distinct(sheet[name]).as_py() for name in dated}
    fine = [name for name in dated if counts[name] >= 0.98 * max(counts.values())]
    main = min(
        fine, key=lambda name: (hints.names_end(name), "utc" not in name.lower(), not hints.names_time(name))
    )
    notes.add(f"Of the date columns {listing(dated)}, {main!r} was taken as the time; --time picks another.")
    return main


def _refuse_tables_side_by_side(sheet: Sheet, dated: list[str]) -> None:
    """Other dates after an empty column belong to another table, and must not date this one's values."""
    first = sheet.names.index(dated[0])
    for name in dated[1:]:
        *between, gap = sheet.names[first : sheet.names.index(name)]
        apart = hints.is_unnamed(gap) and sheet[gap].null_count == len(sheet)
        if apart and between[1:] and not sheet[name].equals(sheet[dated[0]]):
            raise UserError(
                f"{sheet.label} has tables side by side, with different dates in {dated[0]!r} and {name!r}. "
                f"Choose one, as with --time {dated[0]!r} --columns {','.join(between[1:])!r}."
            )


def _numeric_time(sheet: Sheet, names: list[str], notes: Notes) -> Timing | None:
    """A column of numbers is the time if its size and order allow it, and its name or even steps show it."""
    parts = hints.time_parts(names)
    lone_day = parts.pop("day") if parts.keys() == {"day"} else None
    counted = None
    for name in names:
        bare = not (hints.mentions_time(name) or hints.names_step(name))
        if name in parts.values() or (bare and name not in names[:2]):
            continue
        numbers = any_numbers(sheet[name])
        if numbers is None or (name == lone_day and np.nanmin(numbers, initial=np.inf) < _LEAST_SERIAL):
            continue
        moves = np.diff(numbers[np.isfinite(numbers)])
        moves = moves[moves != 0]
        ordered = len(moves) > 0 and max((moves > 0).mean(), (moves < 0).mean()) >= (0.99 if bare else 0.8)
        if bare and not (ordered and np.unique(moves, return_counts=True)[1].max() > len(moves) / 2):
            continue
        may_be_dates = ordered or hints.names_time(name)
        if may_be_dates and (stamps := from_numbers(numbers, name, _counts_days(name), notes)):
            return Timing([name], stamps)
        if name == "ds" or (ordered and (hints.names_step(name) or hints.names_time(name))):
            counted = counted or Timing([name], steps=numbers)
    return None if "year" in hints.time_parts(names) else counted


def _date_parts(sheet: Sheet, parts: dict[str, str]) -> dict[str, str]:
    """The finest set of parts that makes a date."""
    for wanted in _DATE_PARTS:
        if all(part in parts for part in wanted):
            dates = {part: parts[part] for part in ("year", *wanted)}
            if np.isnat(from_parts(sheet.head(200), dates).wall).mean() < 0.5:
                return dates
    return {}


def _with_time_of_day(sheet: Sheet, timing: Timing, others: list[str], parts: dict[str, str]) -> Timing:
    stamps = timing.stamps
    possible = (hints.names_time(name) or _holds_clocks(sheet[name]) for name in others)
    if stamps is None or not ("hour" in parts or any(possible)) or stamps.has_time_of_day():
        return timing
    repeats = len(pd.unique(stamps.wall.view("int64"))) < 0.75 * len(sheet)
    clocks = [
        name
        for name in others
        if (_holds_clocks(sheet[name]) and (repeats or hints.mentions_time(name)))
        or (repeats and hints.names_time(name) and _is_hours(sheet[name]))
    ]
    if clocks:
        added = {"hour": min(clocks, key=hints.names_end)}
    elif repeats and "hour" in parts:
        added = {part: parts[part] for part in _CLOCK_PARTS if part in parts}
    else:
        return timing
    for part, name in added.items():
        stamps = with_clock(stamps, sheet, name, part)
    return Timing([*timing.names, *added.values()], stamps)


def _refuse_unread_times(sheet: Sheet, names: list[str]) -> None:
    """Times in an unknown spelling must not be set aside as text, which would hide gaps and order."""
    for name in names:
        cells = _sample(sheet[name])
        shaped = _mostly([bool(TIME_SHAPED.search(cell)) for cell in cells])
        varied = len(set(cells)) > len(cells) / 2 and not hints.names_id(name)
        if cells and (hints.names_time(name) or (varied and (shaped or hints.mentions_time(name)))):
            raise UserError(
                f"{sheet.label}: column {name!r} looks like the time, but {cells[0][:60]!r} is not a full "
                f"date in a known spelling. Give --time and --time-format; {_NO_TIME}."
            )


def _excuse(sheet: Sheet, timing: Timing, rows: np.ndarray, notes: Notes) -> None:
    """Pass the rows without a time that are remarks, totals or repeated headers, and refuse any other."""
    positions = [sheet.names.index(name) for name in timing.names]
    for row in map(int, rows):
        cells = sheet.row(row)
        written = " ".join(cells[position] for position in positions).strip()
        others = [cell for position, cell in enumerate(cells) if position not in positions]
        last = row + 1 == len(sheet) or sheet.parts[row + 1] != sheet.parts[row]
        harmless = (
            "number" not in map(kind_of, others)
            or cells[1:] == sheet.names[1:]
            or any(map(TOTAL.fullmatch, probed(cells)))
            or names_total(written)
            or (last and not re.search(r"\d", written))
        )
        if not harmless or len(rows) > len(sheet) / 2:
            problem = f"{written[:60]!r} is not a valid time" if written else "the time is empty"
            raise UserError(
                f"{sheet.place(row)}: {problem} (column {listing(map(repr, timing.names))}). Mend that row, "
                "or say how times are written with --time, --dayfirst, --monthfirst or --time-format."
            )
    if len(rows):
        notes.add(
            f"{len(rows):,} row(s) with no time, such as totals or remarks, were skipped, "
            f"first {sheet.place(int(rows[0]))}."
        )


def _is_hours(column: pa.ChunkedArray) -> bool:
    numbers = any_numbers(column)
    return numbers is not None and 0 < np.nanmax(numbers, initial=0) <= 2400
