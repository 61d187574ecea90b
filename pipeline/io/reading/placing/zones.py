"""Stamps as instants in the user's zone, with both clock changes accounted for."""

from dataclasses import replace
from datetime import UTC, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from pipeline.clock.clock import Clock, in_zone
from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.cells.stamps import INSTANT, Stamps
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.sheet import Notes

_COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "America/Halifax", "America/Anchorage", "America/Mexico_City"),
    *("America/Sao_Paulo", "America/Santiago", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
    *("Asia/Jerusalem", "Africa/Cairo", "Europe/Moscow", "Europe/Istanbul"),
)
_STEADY_ZONES = (
    *(
        "Asia/Tokyo",
        "Asia/Shanghai",
        "Asia/Bangkok",
        "Asia/Dhaka",
        "Asia/Kolkata",
        "Asia/Karachi",
        "Asia/Dubai",
    ),
    *("Australia/Brisbane", "Asia/Riyadh", "Africa/Johannesburg", "Africa/Lagos"),
)


def as_times(ticks: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(ticks.astype("int64", copy=False).view(INSTANT), copy=False)
    return times if zone is None else times.tz_localize(UTC).tz_convert(zone)


def wall_ticks(ticks: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    return ticks if zone is None else as_times(ticks, zone).tz_localize(None).asi8


def in_time(
    records: Records, stamps: Stamps, options: ReadOptions, notes: Notes
) -> tuple[Records, tzinfo | None]:
    """Records whose ticks are the stamps as written, now in UTC if a zone is known, and that zone."""
    zone = ZoneInfo(options.timezone) if options.timezone else stamps.zone
    daily = not np.ptp(records.ticks % DAY)
    if stamps.offsets is not None:
        instants = records.ticks - stamps.offsets.astype("int64")
        if zone is None and not np.ptp(stamps.offsets):
            zone = timezone(stamps.offsets[0].item())
        elif zone is None and daily:
            notes.add(
                "The UTC offsets vary, so the local dates were kept without them; --timezone adds a zone."
            )
            return records, None
        elif zone is None:
            zone = _zone_of_varying_offsets(records, instants, notes)
        return replace(records, ticks=instants), zone
    if zone is None:
        return records, None
    if daily:
        return replace(records, ticks=in_zone(as_times(records.ticks), zone).asi8), zone
    return _localised(records, zone, options.adds_rows, notes), zone


def _zone_of_varying_offsets(records: Records, instants: np.ndarray, notes: Notes) -> tzinfo:
    """A zone whose clocks showed the records' times at these instants, the more populous of several; or else UTC."""
    sample = np.linspace(0, len(instants) - 1, min(len(instants), 200)).astype(int)
    others = sorted(name for name in available_timezones() if "/" in name)
    for zone in map(ZoneInfo, (*_COMMON_ZONES, *others)):
        if all(
            (wall_ticks(instants[rows], zone) == records.ticks[rows]).all() for rows in (sample, slice(None))
        ):
            records.sheet.detected["timezone"] = str(zone)
            notes.add(
                f"The UTC offsets change as those of {zone} do, so times are local; --timezone names another."
            )
            return zone
    notes.add(
        "The UTC offsets vary as in no one zone, so times are given in UTC; --timezone gives them in your zone."
    )
    return UTC


def ask_for_zone(times: pd.Index, clock: Clock) -> None:
    """Stop if days or longer steps have only an offset, and lie at the next day's midnight in another zone.

    A database gives Tokyo's midnights as 15:00 of the day before, which moves every weekday and holiday.
    """
    if clock.zone is None or clock.is_intraday or times.tz.utcoffset(None) is None:
        return
    times = times[:1000]
    for zone in (*_STEADY_ZONES, *_COMMON_ZONES):
        local = times.tz_convert(zone).tz_localize(None)
        if (
            (local == local.normalize()) & (local.day != times.day) & (times != times.normalize())
        ).mean() > 0.9:
            raise UserError(
                f"The rows are a day or more apart, and lie at {times[0]:%H:%M %Z}, so their dates may be "
                f"a day off. They are midnights under --timezone {zone!r}, for one. Give their zone, which may be UTC."
            )


def _localised(records: Records, zone: tzinfo, adding: bool, notes: Notes) -> Records:
    wall = as_times(records.ticks)
    early, late = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8
        for summer in (True, False)
    )
    skipped = np.isnat(early.astype(INSTANT))
    invented = skipped & ~np.isnan(records.values).all(axis=1)
    if adding and invented.any():  # a till whose clock was changed late has still sold these
        moved = in_zone(wall, zone).asi8
        early = np.where(invented, moved, early)
        late = np.where(invented, moved, late)
        skipped &= ~invented
        notes.add(
            f"{invented.sum():,} row(s) at a time that {zone} skips were moved to the end of that hour."
        )
    elif invented.any():
        row = invented.argmax()
        raise UserError(
            f"{records.place(row)}: {wall[row]} does not exist in {zone}, where the clocks skip it. If the "
            "data keeps one offset all year, leave --timezone out or give a fixed zone (Etc/GMT-1 is UTC+1)."
        )
    ticks = np.minimum(early, late)
    if len(twice := np.flatnonzero(early != late)):
        second = twice[_second_pass(records, twice)]
        ticks[second] = np.maximum(early, late)[second]
        notes.add(f"{len(twice):,} row(s) in the hour that {zone} repeats were told apart by their order.")
    records = replace(records, ticks=ticks)
    return records.take(~skipped) if skipped.any() else records


def _second_pass(records: Records, twice: np.ndarray) -> np.ndarray:
    """Which rows of a repeated hour are its second pass: in each file, those after time steps back."""
    parts = records.sheet.parts[records.rows]
    moves = np.diff(records.ticks)[np.diff(parts) == 0]
    order = slice(None, None, -1 if (moves < 0).sum() > (moves > 0).sum() else 1)
    rows = twice[order]
    ticks = pd.Series(records.ticks[rows])
    nights = [parts[rows], records.series[rows], records.ticks[rows] // DAY]
    back = ticks.groupby(nights).diff().le(0)
    sorted_pairs = ticks.groupby([*nights, ticks]).cumcount().gt(0)
    interleaved = back.groupby(nights).transform("sum").gt(1)  # 02:00, 02:00, 02:15, 02:15 after a sort
    return np.where(interleaved, sorted_pairs, back.groupby(nights).cummax())[order]
