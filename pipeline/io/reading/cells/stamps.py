"""Columns of text, numbers or typed times as stamps, with the order of day and month settled."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.cells.numbers import any_numbers
from pipeline.io.reading.sheet import Notes, Sheet, distinct, flags, is_typed_time, matches
from pipeline.io.reading.spellings import SIX_DIGITS, Order, Stamp, month_number, parse_clock, parse_stamp

INSTANT = "datetime64[us]"
SPAN = "timedelta64[us]"
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EPOCH_UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
_CLOCK_PARTS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}


@dataclass(frozen=True)
class Stamps:
    """Times as written, NaT where unreadable, with their offsets from UTC and their zone if they have any."""

    wall: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None

    @classmethod
    def of(cls, moments: pd.Series | pd.Index | np.ndarray) -> "Stamps":
        times = pd.DatetimeIndex(moments)
        if times.tz is None:
            return cls(times.to_numpy().astype(INSTANT, copy=False))
        return cls(times.tz_convert(None).to_numpy().astype(INSTANT), np.zeros(len(times), SPAN), times.tz)

    def only(self, keep: np.ndarray) -> "Stamps":
        offsets = None if self.offsets is None else self.offsets[keep]
        return Stamps(self.wall[keep], offsets, self.zone)

    def has_time_of_day(self) -> bool:
        known = self.wall[~np.isnat(self.wall)]
        return bool((known != known.astype("datetime64[D]")).any())


def from_dates(sheet: Sheet, name: str, options: ReadOptions, notes: Notes) -> Stamps:
    """A column of typed times, or of dates in text."""
    column = sheet[name]
    if is_typed_time(column):
        return Stamps.of(column.to_pandas(date_as_object=False))
    with suppress(pa.ArrowException):
        zone = "UTC" if flags(pc.ends_with(column.drop_null(), "Z")).all() else None
        column[:8].cast(pa.timestamp("us", zone))  # a cast that fails is slow, so try a little first
        return Stamps.of(column.cast(pa.timestamp("us", zone)).to_pandas())
    cells, codes = distinct(column)
    parsed = [parse_stamp(cell) for cell in cells]
    clocks = np.array([stamp.clock for stamp in parsed], SPAN)
    orders: list[Order] = ["day", "month", "year"]
    if options.dayfirst is not None:
        orders = ["day" if options.dayfirst else "month"]
    readings = {
        order: np.array([stamp.dates.get(order) for stamp in parsed], "datetime64[D]") + clocks
        for order in orders
    }
    order = _settled(readings, cells, f"{sheet.label}, column {name!r}", notes)
    if order in ("day", "month"):
        sheet.detected["dayfirst"] = order == "day"
    wall = readings[order or orders[0]]
    return Stamps(wall[codes], _offsets(sheet, parsed, codes, ~np.isnat(wall)))


def _settled(readings: dict[Order, np.ndarray], cells: list[str], where: str, notes: Notes) -> Order | None:
    """The one order of day, month and year that reads the most dates, or else that spaces them evenly.

    None if the order makes no difference.
    """
    failures = {order: int(np.isnat(times).sum()) for order, times in readings.items()}
    fitting = [order for order in readings if failures[order] == min(failures.values())]
    fitting.sort(key=lambda order: _unevenness(readings[order]))
    best = readings[fitting[0]]
    rivals = [order for order in fitting if not np.array_equal(readings[order], best, equal_nan=True)]
    if len(fitting) == len(readings) and not rivals:
        return None
    order = fitting[0]
    reason = ""
    if rivals:
        rival = readings[rivals[0]]
        row = int(((rival != best) & ~np.isnat(best)).argmax())
        if 20 * _unevenness(best) < _unevenness(rival):
            reason = ", the only order that spaces them evenly"
        elif cells[row].split()[0].count(".") == 2:
            order = "day"
            reason = ", as is usual with points"
        else:
            likelier = best[row].astype("datetime64[D]")
            other = rival[row].astype("datetime64[D]")
            raise UserError(
                f"{where}: {cells[row]!r} may be {likelier} or {other}, and no other date tells which. "
                "Give --dayfirst or --monthfirst, or --time-format if the year comes first."
            )
    notes.add(f"Dates were read with the {order} first{reason}.")
    return order


def _unevenness(times: np.ndarray) -> float:
    gaps = np.diff(np.unique(times[~np.isnat(times)])).astype(float)
    return float(gaps.max() / np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 1.0


def _offsets(sheet: Sheet, parsed: list[Stamp], codes: np.ndarray, readable: np.ndarray) -> np.ndarray | None:
    offsets = np.array([stamp.offset for stamp in parsed], SPAN)
    zoned = (~np.isnat(offsets) & readable)[codes]
    bare = (np.isnat(offsets) & readable)[codes]
    if zoned.any() and bare.any():
        raise UserError(
            f"{sheet.first_place(bare)} has a time with no UTC offset, and "
            f"{sheet.first_place(zoned)} has one with an offset. Write all times in one way."
        )
    return offsets[codes] if zoned.any() else None


def from_pattern(sheet: Sheet, names: list[str], pattern: str, frequency: str | None = None) -> Stamps:
    """Columns joined by spaces and read with a strptime pattern. For `frequency`, see `_week_starts`."""
    parts = [pc.utf8_trim_whitespace(sheet[name].cast(pa.string())) for name in names]
    text = pc.binary_join_element_wise(*parts, " ").to_pandas()
    if sorted(re.findall("%.", pattern)) == ["%G", "%V"]:
        fields = re.escape(pattern).replace("%G", r"(?P<year>\d{4})").replace("%V", r"(?P<week>\d\d?)")
        numbers = text.str.replace(SIX_DIGITS, r"\1\2", regex=True).str.extract(f"^{fields}$").astype(float)
        new_years = pd.to_datetime(numbers[["year"]].assign(month=1, day=1), errors="coerce").to_numpy(
            INSTANT
        )
        return Stamps(_week_starts(new_years, numbers["week"].to_numpy(), frequency))
    try:
        return Stamps.of(pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern))
    except ValueError as error:
        raise UserError(f"--time-format {pattern!r} cannot be used: {error}") from None


def from_numbers(numbers: np.ndarray, name: str, counts_days: bool, notes: Notes) -> Stamps | None:
    """A date's digits or an epoch; if the column `counts_days`, also years or a spreadsheet's days."""
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None
    low, middle, high = np.quantile(known, [0.01, 0.5, 0.99], method="nearest")
    whole = bool((known % 1 == 0).all())
    typical = f"{middle:.0f}"
    pattern = None
    if counts_days and 1000 <= low <= high <= 2200:
        pattern = "%Y"
    elif "1800" <= typical[:4] <= "2200":
        pattern = _DIGIT_FORMATS.get(len(typical))
    if whole and pattern:
        digits, codes = np.unique(numbers, return_inverse=True)
        times = pd.to_datetime([f"{value:.0f}" for value in digits], format=pattern, errors="coerce")[codes]
        if times.notna().sum() >= 0.9 * len(known):
            return Stamps.of(times)
    for unit, microseconds in _EPOCH_UNITS.items():
        if 1e14 <= middle * microseconds < 5e15:
            notes.add(f"Column {name!r} was read as {unit} since 1970, in UTC.")
            instants = np.datetime64(0, "us") + _spans(numbers * microseconds)
            return Stamps(instants, np.zeros(len(numbers), SPAN), UTC)
    if counts_days and 15_000 <= low <= high < 75_000:
        notes.add(f"Column {name!r} was read as a spreadsheet's day numbers.")
        return Stamps(np.datetime64("1899-12-30", "us") + _spans(np.round(numbers * 86400) * 1e6))
    return None


def _spans(microseconds: np.ndarray) -> np.ndarray:
    """Durations, with NaT for what is missing or would reach past the year 9999."""
    sound = np.abs(microseconds) < 2.5e17
    return np.where(sound, np.where(sound, microseconds, 0).round().astype(SPAN), np.timedelta64("NaT", "us"))


def from_parts(sheet: Sheet, parts: dict[str, str], frequency: str | None = None) -> Stamps:
    """Dates from a year with a month and day, a quarter, a half, a week or a day of the year."""
    fields = {part: _part(sheet[name]) for part, name in parts.items()}
    year = fields["year"]
    year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
    quarter = fields.get("quarter", 2 * fields.get("half", 1) - 1)
    month = fields.get("month", 3 * quarter - 2)
    frame = pd.DataFrame({"year": year, "month": month, "day": fields.get("day", 1)})
    frame = frame.where((frame % 1 == 0) & (frame >= 1) & (frame <= [9999, 12, 31]))
    days = pd.to_datetime(frame, errors="coerce").to_numpy().astype(INSTANT)
    if "doy" in fields:
        days = days + _spans((fields["doy"] - 1) * 86400e6)
    elif "week" in fields:
        days = _week_starts(days, fields["week"], frequency)
    return Stamps(days)


def _week_starts(new_years: np.ndarray, weeks: np.ndarray, frequency: str | None) -> np.ndarray:
    """The first days of numbered weeks. Week 1 holds 4 January, whether weeks start on Mondays (ISO) or Sundays (MMWR).

    The two have a week 53 in different years, so the one that leaves no gap or clash is taken. Where both do,
    weeks start on Mondays, unless the `frequency` is `W-SUN`.
    """
    days_since_monday = pd.DatetimeIndex(new_years).day_of_week.to_numpy() + 3  # of 4 January
    weeks = np.where((weeks >= 0) & (weeks <= 53), weeks, np.nan)
    mondays, sundays = (
        new_years + _spans((3.0 - (days_since_monday + earlier) % 7 + 7 * (weeks - 1)) * DAY)
        for earlier in (0, 1)
    )

    def breaks(starts: np.ndarray) -> int:
        distinct_weeks = pd.Series(starts).groupby([new_years, weeks]).first()
        return (distinct_weeks.diff() != pd.Timedelta(weeks=1)).sum()

    return min((sundays, mondays) if frequency == "W-SUN" else (mondays, sundays), key=breaks)


def _part(column: pa.ChunkedArray) -> np.ndarray:
    cells, codes = distinct(column)
    numbers = [month_number(cell) or cell.upper().lstrip("QWMSHPAK ") for cell in cells]
    return pd.to_numeric(pd.Series(numbers, dtype=object), errors="coerce").to_numpy(float)[codes]


def with_clock(stamps: Stamps, sheet: Sheet, name: str, part: str) -> Stamps:
    """The stamps plus a column of times of day, or of whole hours, minutes or seconds."""
    numbers = any_numbers(sheet[name])
    if numbers is None or (part == "hour" and _is_pointed_clock(sheet[name], numbers)):
        cells, codes = distinct(sheet[name])
        parsed = [parse_clock(cell) for cell in cells]
        clocks = np.array([clock and clock.clock for clock in parsed], SPAN)
        offsets = _offsets(sheet, [clock or Stamp({}) for clock in parsed], codes, ~np.isnat(clocks))
        return Stamps(
            stamps.wall + clocks[codes], stamps.offsets if offsets is None else offsets, stamps.zone
        )
    seconds, most = _CLOCK_PARTS[part]
    known = numbers[np.isfinite(numbers)]
    if part == "hour" and len(known) and np.median(known) >= 100 and (known % 100 < 60).all():
        numbers = numbers // 100 + numbers % 100 / 60  # written as 1830
    elif part == "hour" and known.max(initial=0) < 1:
        numbers = numbers * 24  # a spreadsheet's fraction of a day
    sound = (numbers >= 0) & (numbers <= most)
    microseconds = np.where(sound, np.round(numbers * seconds, 1) * 1e6, np.nan)
    return replace(stamps, wall=stamps.wall + _spans(microseconds))


def _is_pointed_clock(column: pa.ChunkedArray, numbers: np.ndarray) -> bool:
    """Whether `18.30` is half past six."""
    text = column.cast(pa.string()).drop_null()
    return bool(np.nanmax(numbers, initial=0) > 1 and matches(text, r"^\d\d?\.[0-5]\d$").all())
