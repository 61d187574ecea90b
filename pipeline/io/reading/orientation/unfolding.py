"""A day on each row with its hours across, or a year with its months, as one row for each time."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pipeline.clock import Clock
from pipeline.clock.opening import DAY, HOUR
from pipeline.config.source import ReadOptions
from pipeline.errors import listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import any_numbers
from pipeline.io.reading.cells.stamps import INSTANT, SPAN, Stamps
from pipeline.io.reading.orientation.id_columns import holds_codes
from pipeline.io.reading.orientation.time_columns import Timing
from pipeline.io.reading.sheet import Notes, Sheet, joined_columns, unique_names
from pipeline.io.reading.spellings import Stamp, month_number, parse_clock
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
    cells = cells.append_column(name, _by_row(sheet, list(across)))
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


def _by_row(sheet: Sheet, names: list[str]) -> pa.ChunkedArray:
    """The cells of these columns, row after row."""
    joined = joined_columns(sheet, names)
    return joined.take(np.arange(len(joined)).reshape(len(names), -1).T.ravel())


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
