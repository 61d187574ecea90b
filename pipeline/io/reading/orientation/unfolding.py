"""Tables with their time down the rows that are folded to save room, written out as one row for each series and time.

A pivot table writes a year or a name once for a group of rows. A day may have its hours across, and a year its months.
"""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.clock import Clock
from pipeline.clock.opening import DAY, HOUR
from pipeline.config.source import ReadOptions
from pipeline.errors import listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import any_numbers, holds_words
from pipeline.io.reading.cells.stamps import INSTANT, SPAN, Stamps
from pipeline.io.reading.orientation.counted_times import YEAR, calendar_years, with_closing_years
from pipeline.io.reading.orientation.id_columns import holds_codes
from pipeline.io.reading.orientation.time_columns import Timing, holds_times
from pipeline.io.reading.sheet import (
    Notes,
    Sheet,
    distinct,
    flags,
    is_text,
    joined_columns,
    mapped,
    unique_names,
)
from pipeline.io.reading.spellings import Stamp, kind_of, month_number, names_total, parse_clock
from pipeline.io.reading.wanted import Wanted

_NUMBERED = re.compile(
    r"(?i)(h|hh|he|hr|hour|hour[ _]?ending|stunde|hora|heure|period|interval|)[ _.-]?(\d\d?)(h?)"
)
_SPELLED_CLOCK = re.compile(
    r"\D*(?P<hour>\d\d)[:_]?(?P<minute>\d\d)\D{0,8}(?<![mM])"
    r"|(?P<start>\d\d?) ?- ?\d\d?( ?h| Uhr)?"
)
_STEPS_A_DAY = (24, 48, 96)
_LEAST_COLUMNS = 4
_MOST_LEVELS = 3
_QUARTER = re.compile(r"(?i)q(tr)? ?[1-4]")


def written_out(sheet: Sheet, wanted: Wanted, notes: Notes) -> Sheet:
    """The sheet with all its labels on each row, and without the rows that head or sum up a group."""
    if len(sheet) < 3 or len(sheet.names) < 2:
        return sheet
    sheet = _with_years_beside_months(with_closing_years(sheet), notes)
    # The first column stays split only if its two kinds of cell prove to be levels.
    return _with_outer_columns_filled(_with_levels_apart(sheet), wanted, notes) or sheet


def _with_levels_apart(sheet: Sheet) -> Sheet:
    """One column has a name and then its dates, or a date and then its names. Each kind gets a column."""
    name = sheet.names[0]
    first, second = (kind_of(str(cell or "")) for cell in sheet[name][:2].to_pylist())
    if not is_text(sheet[name]) or {first, second} != {"time", "text"}:
        return sheet
    is_outer = mapped(sheet[name], kind_of) == first
    outer = pc.if_else(is_outer, sheet[name], None)
    inner = pc.if_else(is_outer, None, sheet[name])
    date = unique_names([*sheet.names, "date"], Notes())[-1]
    names = (date, name) if first == "time" else (name, date)
    return sheet.with_cells(sheet.cells.set_column(0, names[0], outer).add_column(1, names[1], inner))


def _with_years_beside_months(sheet: Sheet, notes: Notes) -> Sheet:
    """One column has a year, then that year's months, then the next year."""
    name = sheet.names[0]
    if not is_text(sheet[name]) or not YEAR.fullmatch(str(sheet[name][0]).strip()):
        return sheet
    cells, codes = distinct(sheet[name])
    others = (cell for cell in cells if cell and not month_number(cell) and not names_total(cell))
    if not all(YEAR.fullmatch(cell) or _QUARTER.fullmatch(cell) for cell in others):
        return sheet
    months = np.array([month_number(cell) or 0 for cell in cells])[codes]
    if not (keep := months > 0).any():
        return sheet
    labels = pd.Series(np.array([cell if YEAR.fullmatch(cell) else None for cell in cells])[codes]).ffill()
    years = calendar_years(labels[keep].tolist(), months[keep].tolist(), notes)
    notes.add(f"The months of column {name!r} were dated by the years above them, whose rows were skipped.")
    dates = pa.array(f"{year}-{month:02}" for year, month in zip(years, months[keep], strict=True))
    return sheet.only(keep).with_column(name, dates)


def _with_outer_columns_filled(sheet: Sheet, wanted: Wanted, notes: Notes) -> Sheet | None:
    """Mostly empty first columns are outer labels if, once filled down, they set the next column's repeats apart."""
    leading = sheet.names[: min(_MOST_LEVELS, len(sheet.names) - 2)]
    outer = list(takewhile(lambda name: len(sheet) / 3 <= sheet[name].null_count < len(sheet), leading))
    if not outer or set(outer) & {*wanted.inputs, *wanted.words}:
        return None
    inner = sheet.names[len(outer)]
    filled = sheet
    for name in outer:
        filled = filled.with_column(name, pc.fill_null_forward(sheet[name]))
    labelled = np.any([flags(pc.is_valid(sheet[name])) for name in outer], axis=0)
    group_rows = labelled & flags(pc.is_null(sheet[inner]))
    result = filled.only(~group_rows & ~sheet.empty_rows())
    if not len(result) or not _are_levels(result, outer, inner):
        return None
    notes.add(f"The labels of {', '.join(map(repr, outer))} were filled down their groups of rows.")
    if group_rows.any():
        notes.add(f"{group_rows.sum():,} row(s) that head or sum up a group were skipped.")
    return result


def _are_levels(sheet: Sheet, outer: list[str], inner: str) -> bool:
    names = [*outer, inner]
    if any(sheet[name].null_count for name in names) or not any(holds_times(sheet, name) for name in names):
        return False
    if not (holds_times(sheet, inner) or holds_words(sheet[inner]) or hints.names_id(inner)):
        return False
    keys = pd.DataFrame({name: distinct(sheet[name])[1] for name in names})
    return bool(keys[inner].duplicated().any() and not keys.duplicated().any())


def unfolded(
    sheet: Sheet, timing: Timing, options: ReadOptions, wanted: Wanted, notes: Notes
) -> tuple[Sheet, Timing]:
    """The sheet and its timing as they are, unless the columns are times within each row's day or year."""
    if timing.stamps is None or len(sheet.names) <= _LEAST_COLUMNS:
        return sheet, timing
    wall = timing.stamps.wall
    free = [name for name in sheet.names if name not in timing.names]
    if (months := _months(free)) and (wall == wall.astype("datetime64[Y]")).all():
        across = months
        what = "year"
        times = (wall.astype("datetime64[M]")[:, None] + np.array(list(months.values()))).astype(INSTANT)
    elif (clocks := _clocks(free) or _hours(sheet, free, options, wanted)) and _are_days(
        timing.stamps, timing.names
    ):
        across = clocks
        what = "day"
        times = wall[:, None] + np.array(list(clocks.values()), SPAN)
    else:
        return sheet, timing
    if across.keys() & {*(options.columns or ()), *wanted.names}:
        return sheet, timing
    others = [name for name in free if name not in across]
    asked = wanted.asked_for(options.id)
    kept = [name for name in others if name.casefold() in asked or _is_label(sheet, name)]
    first, *_, last = across
    notes.add(
        f"Each row was read as one {what}, with its times in the columns {first!r} to {last!r}; "
        "--columns reads them as variables instead."
    )
    if min(across.values()) < 0:
        notes.add(f"The years start in {first!r}, and each was taken to be named for the year of its end.")
    if aside := [name for name in others if name not in kept]:
        notes.add(f"Columns with one number for a whole {what} were set aside: {listing(aside)}.")
    rows = np.arange(len(sheet)).repeat(len(across))
    cells = sheet.cells.select([*timing.names, *kept]).take(rows)
    name = unique_names([*cells.column_names, "value"], Notes())[-1]
    row_after_row = np.arange(len(rows)).reshape(len(across), -1).T.ravel()
    cells = cells.append_column(name, joined_columns(sheet, list(across)).take(row_after_row))
    stamps = replace(timing.stamps.only(rows), wall=times.ravel())
    return sheet.lengthened(cells, rows), Timing(timing.names, stamps)


def _are_days(stamps: Stamps, names: list[str]) -> bool:
    """With a zone the times are in UTC, where a day starts at one of two hours."""
    if stamps.zone is None:
        return not stamps.has_time_of_day()
    ticks = stamps.wall.view("int64")
    return len(names) == 1 and not np.ptp(ticks % HOUR) and len(np.unique(ticks % DAY)) <= 2


def _is_label(sheet: Sheet, name: str) -> bool:
    return hints.names_id(name) or holds_codes(sheet, name) or any_numbers(sheet[name]) is None


def _months(names: list[str]) -> dict[str, int]:
    """The months since January of the columns, if they are a year's months or quarters.

    A fiscal year is named for the year of its end, so its months before January count back.
    """
    months = {name: number - 1 for name in names if (number := month_number(name))}
    quarters = {name: 3 * int(name[1]) - 3 for name in names if re.fullmatch("[Qq][1-4]", name)}
    numbers = list(months.values())
    if len(numbers) == 12 and numbers[0] and (np.diff(numbers) % 12 == 1).all():
        return {name: number - 12 * (number >= numbers[0]) for name, number in months.items()}
    if sorted(numbers) == list(range(12)):
        return dict(sorted(months.items(), key=lambda item: item[1]))
    return quarters if len(quarters) == 4 else {}


def _clocks(names: list[str]) -> dict[str, int]:
    """The time of day of columns such as `00:30` or `07:00-08:00`. Those that end at midnight name their ends."""
    clocks = {name: stamp.clock for name in names if (stamp := _clock_in(name))}
    times = np.array(list(clocks.values()))
    if len(times) < _LEAST_COLUMNS:
        return {}
    times[-1] = times[-1] or DAY
    if (np.diff(times) <= 0).any():
        return {}
    plain = all(parse_clock(name) for name in clocks)
    if not plain and (np.diff(times) != DAY // len(times)).any():  # other names must fill the day evenly
        return {}
    ending = times[-1] == DAY and times[0] == times[1] - times[0]
    return dict(zip(clocks, (times - times[0] if ending else times).tolist(), strict=True))


def _clock_in(name: str) -> Stamp | None:
    """Also of `7 AM`, `7-8`, `kwh_0730` and `load 07:30`."""
    if match := _SPELLED_CLOCK.fullmatch(name):
        return parse_clock(f"{match['hour'] or match['start']}:{match['minute'] or '00'}")
    return parse_clock(name) if "." not in name else None


def _hours(sheet: Sheet, names: list[str], options: ReadOptions, wanted: Wanted) -> dict[str, int]:
    """The time of day of columns such as `H1` to `H24`, or `0` to `47`."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    matches.sort(key=lambda match: int(match[2]))  # a pivot table puts H10 before H2
    numbers = [int(match[2]) for match in matches]
    if len(numbers) not in _STEPS_A_DAY or numbers[0] > 1 or (np.diff(numbers) != 1).any():
        return {}
    columns = [match[0] for match in matches]
    frequency = options.frequency or (wanted.like and wanted.like.frequency)
    finer = Clock.parse(frequency or None).is_intraday
    prefix, _, suffix = matches[0].groups()
    if not (finer or prefix or suffix or _runs_on(sheet, columns)):
        return {}
    return {name: position * (DAY // len(columns)) for position, name in enumerate(columns)}


def _runs_on(sheet: Sheet, names: list[str]) -> bool:
    """Whether columns with bare numbers for names go round the clock, rather than being numbered sensors."""
    columns = [column for name in names if (column := any_numbers(sheet[name][:400])) is not None]
    if len(columns) < len(names):
        return False
    values = np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0).ravel()
    half = len(names) // 2
    steps = np.abs(np.diff(values))
    midnights = steps[len(names) - 1 :: len(names)]
    far = np.abs(values[half:] - values[:-half]).mean()
    return bool(len(midnights)) and steps.mean() < 0.7 * far and midnights.mean() < far
