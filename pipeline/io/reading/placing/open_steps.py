"""A grid without its closed times, which the frequency names or the rows show."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.clock.clock import BUSINESS_DAYS, Clock, names_hours
from pipeline.clock.opening import (
    ALWAYS,
    DAY,
    FIRST_MONDAY,
    WEEK,
    WORKDAYS,
    Opening,
    find_opening,
    from_cells,
)
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.placing.grid import Grid
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.sheet import Notes
from pipeline.io.size_limits import check_shape

_SECOND = 1_000_000
_ZONES_THAT_CHANGE = ("America/New_York", "Europe/Berlin", "Australia/Sydney")
_MOST_STEPS = 30_000_000


def on_open_steps(
    records: Records, grid: Grid, events: bool, options: ReadOptions, notes: Notes
) -> tuple[Records, Grid]:
    """Records and their grid with only the open steps numbered."""
    step = grid.clock.microseconds
    first = records.ticks.min()
    span = int(records.ticks.max() - first + 1)
    named = bool(options.frequency and names_hours(options.frequency))
    if not named and (DAY % step or step % _SECOND or span > _MOST_STEPS or _wants_every_step(options)):
        return records, grid
    check_shape(span, 1, f"On its grid, {records.sheet.label}")
    slots = np.arange(first, first + span)
    wall = grid.times(slots, np.full(span, records.series[0])).tz_localize(None).asi8
    if named:
        opening = _fitted(Clock.parse(options.frequency).opening, step, int(wall[0] % step))
    else:
        opening = _detected_opening(records, grid, wall, events, options)
    if opening == ALWAYS:
        return records, grid
    slots = slots[opening.is_open(wall)]
    if not len(slots):
        raise UserError(
            f"{records.sheet.label} has no row within the opening hours of {options.frequency!r}."
        )
    clock = replace(grid.clock, opening=opening)
    frequency = str(clock.frequency)
    if not named:
        notes.add(
            f"The other times are closed, since rows come only at {opening}: the frequency is {frequency!r}. "
            f"--frequency '{Clock(clock.step).frequency} Mon-Sun' keeps every step."
        )
    if opening.has_times() and not (named or options.timezone):
        _refuse_moving_hours(records, grid)
    open_grid = replace(grid, ticks=lambda numbers, series: grid.ticks(slots[numbers], series), clock=clock)
    return _renumbered(records, slots, frequency, events, options, notes), open_grid


def _refuse_moving_hours(records: Records, grid: Grid) -> None:
    """Hours that are fixed on a local clock move twice a year in UTC."""
    if grid.zone is None or grid.zone.utcoffset(None) is None:
        return
    slots = pd.unique(records.ticks)
    times = grid.times(slots, np.full(len(slots), records.series[0]))
    counts = [
        len(np.unique(times.tz_convert(zone).tz_localize(None).asi8 % DAY))
        for zone in (grid.zone, *_ZONES_THAT_CHANGE)
    ]
    if min(counts[1:]) < counts[0]:
        raise UserError(
            f"The opening hours move by an hour when clocks change, since the times are in {grid.zone}. Give the "
            "local zone with --timezone."
        )


def _wants_every_step(options: ReadOptions) -> bool:
    """With the step given, and what a step with no row means, nothing is left to detect."""
    return bool(options.frequency and options.absent)


def _fitted(opening: Opening, step: int, phase: int) -> Opening:
    """The hours as the first and last steps that lie within them."""
    if opening == ALWAYS:
        return opening
    week = FIRST_MONDAY + phase + np.arange(0, WEEK, step)
    return from_cells(opening.is_open(week).reshape(7, -1), step, phase)


def _detected_opening(
    records: Records, grid: Grid, wall: np.ndarray, events: bool, options: ReadOptions
) -> Opening:
    step = grid.clock.microseconds
    count = records.series.max() + 1
    phases = grid.ticks(np.full(count, records.ticks[0]), np.arange(count))
    if np.ptp(phases) or (step < DAY and (np.ptp(wall % step) or wall[0] % _SECOND)):
        return ALWAYS
    present = np.bincount(records.ticks - records.ticks.min()) > 0
    if present.all():
        return ALWAYS
    opening = find_opening(wall, present, step, strict=events or options.resample == "sum")
    if grid.clock == BUSINESS_DAYS:
        opening = Opening((*opening.days[:5], (), ()))
        return ALWAYS if opening == WORKDAYS else opening
    # Who gives D for rows on business days has chosen it over B, which would have been detected.
    chosen = options.frequency and step == DAY and opening == WORKDAYS and not grid.resampled
    return ALWAYS if chosen else opening


def _renumbered(
    records: Records, slots: np.ndarray, frequency: str, events: bool, options: ReadOptions, notes: Notes
) -> Records:
    """An event at a closed time counts in the nearest open step, so that totals hold. A reading is left out."""
    after = np.searchsorted(slots, records.ticks).clip(max=len(slots) - 1)
    closed = slots[after] != records.ticks
    if not closed.any():
        return replace(records, ticks=after)
    lost = closed & records.measured()
    if lost.any():
        fate = "counted in the nearest open step" if events else "left out"
        notes.warn(
            f"{lost.sum():,} step(s) outside the opening hours ({frequency}) have values, first "
            f"{records.place(lost.argmax())}, and were {fate}. If those times are open, add them to --frequency."
        )
    if not events:
        if closed.all():
            raise UserError(f"{records.sheet.label} has no row within the opening hours of {frequency!r}.")
        return replace(records, ticks=after).take(~closed)
    before = (after - 1).clip(min=0)
    nearer = np.abs(records.ticks - slots[before]) <= np.abs(slots[after] - records.ticks)
    moved = replace(records, ticks=np.where(nearer, before, after))
    kept = lost | ~closed  # a price for a closed day says nothing about its neighbour
    return (moved.take(kept) if kept.any() else moved).combined(options.resample or "mean")
