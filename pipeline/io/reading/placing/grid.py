"""Dated records onto a grid: jitter is absorbed, finer data resampled, and closed times taken out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cache

import numpy as np
import pandas as pd

from pipeline.clock.clock import BUSINESS_DAYS, Clock, in_zone, names_hours
from pipeline.clock.opening import (
    ALWAYS,
    DAY,
    FIRST_MONDAY,
    HOUR,
    WEEK,
    WORKDAYS,
    Opening,
    find_opening,
    from_cells,
)
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.placing.records import Records, combined_events, combined_readings, without_repeats
from pipeline.io.reading.placing.spacing import (
    business_clock,
    commonest,
    finest_clock,
    infer_clock,
    phase_of,
    whole_days,
)
from pipeline.io.reading.placing.zones import as_times, wall_ticks
from pipeline.io.reading.rhythm import Rhythm, coarser_stretch, finer_stretch
from pipeline.io.reading.sheet import Notes
from pipeline.io.size_limits import check_shape

_TOLERATED_STRAYS = 0.02
_SECOND = 1_000_000
_ZONES_THAT_CHANGE = ("America/New_York", "Europe/Berlin", "Australia/Sydney")
_MOST_STEPS = 30_000_000


@dataclass(frozen=True)
class Grid:
    """Numbered steps. `ticks` gives the time of each step of each series, on the wall clock if `on_wall`."""

    clock: Clock
    ticks: Callable[[np.ndarray, np.ndarray], np.ndarray]
    zone: tzinfo | None
    on_wall: bool
    resampled: bool = False

    def times(self, slots: np.ndarray, series: np.ndarray) -> pd.DatetimeIndex:
        ticks = self.ticks(slots, series)
        return in_zone(as_times(ticks), self.zone) if self.on_wall else as_times(ticks, self.zone)

    def clock_of(self, times: pd.DatetimeIndex) -> Clock:
        """The clock of the table with these times. Weeks are named after their weekday, if all series share one."""
        step = self.clock.step
        if isinstance(step, pd.offsets.Week):
            weekdays = times.unique().day_of_week.unique()
            if len(weekdays) == 1:
                step = pd.offsets.Week(step.n, weekday=int(weekdays[0]))
            else:
                step = pd.offsets.Day(7 * step.n)
        return Clock(step, self.clock.opening, None if times.tz is None else str(times.tz))


def onto_grid(
    records: Records,
    zone: tzinfo | None,
    independent: bool,
    rhythm: Rhythm,
    events: bool,
    options: ReadOptions,
    notes: Notes,
) -> tuple[Records, Grid]:
    """Given sorted records, with repeats only among `events`: those of one row a step, and their grid."""
    gaps = records.gaps()
    sparse = events or options.absent is not None
    if not options.frequency and not (np.ptp(records.ticks) if sparse else gaps.any()):
        raise UserError(f"{records.sheet.label} has only one time, so its step is unknown. Give more rows.")
    _refuse_lone_dates(records, zone, sparse, as_one_series=bool(options.frequency or sparse))
    wall = wall_ticks(records.ticks, zone)
    wall_gaps = replace(records, ticks=wall).gaps()
    if zone is not None and _keeps_wall_clock(gaps[gaps > 0], wall_gaps[gaps > 0]):
        notes.add(
            f"The steps follow the clock of {zone} across its changes, so times are local with no zone."
        )
        records = replace(records, ticks=wall)
        zone = None
        gaps = wall_gaps
    usual_gap = float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf
    if business := business_clock(records, wall, options, notes):
        clock = business
    elif options.frequency:
        clock = Clock.parse(options.frequency)
        if names_hours(
            options.frequency
        ):  # rows go on every step first, and the closed ones are taken out later
            clock = replace(clock, opening=ALWAYS)
    elif sparse and not rhythm.steady:
        clock = finest_clock(wall, records.sheet.label)
    else:
        resampling = not events and bool(options.resample)
        clock = _own_clock(wall, wall_gaps if usual_gap > 0.9 * DAY else gaps, resampling)
    on_wall = not isinstance(clock.step, pd.offsets.Tick)
    ticks = wall if on_wall else records.ticks
    step = clock.microseconds
    rows_are_finer = usual_gap < 0.75 * step
    if not events:
        is_given = options.frequency and not names_hours(options.frequency)
        steps = gaps[gaps > 0]
        if is_given and not sparse and records.measures() and len(steps) > 8 and steps.min() > 1.9 * step:
            raise UserError(
                f"--frequency {options.frequency} is finer than the data, whose step is "
                f"{infer_clock(wall, steps).frequency}. The values between its rows are never invented."
            )
        finer = None if rows_are_finer else finer_stretch(gaps, step)
        if not finer and not (rows_are_finer and (options.frequency or options.resample)):
            slots, ticks_at = _nearest(ticks, records, clock, independent)
            errors = np.abs(ticks - ticks_at(slots, records.series))
            if snapped := _snapped(replace(records, ticks=slots), errors, clock, options, notes):
                return snapped, Grid(clock, ticks_at, zone, on_wall)
    first_midnight = int(ticks.min() - wall[ticks.argmin()] % DAY)
    slots, ticks_at = _periods(ticks, clock, first_midnight + _phase(options))
    how = options.resample or "mean"
    records = replace(records, ticks=slots)
    if records.amounts and not options.resample and not (firsts := records.firsts()).all():
        raise UserError(
            f"A step of {clock.frequency} has several rows, first at {records.place(firsts.argmin())}. Say how they "
            "combine: --resample sum for amounts, or --resample mean for levels."
        )
    records.sheet.detected["resample"] = how
    notes.add(f"The rows were resampled to {clock.frequency} by their {how}; see --resample.")
    if events:
        records = combined_events(records, ticks - ticks_at(slots, records.series), how, notes)
    else:
        uneven = bool(finer_stretch(gaps, usual_gap) or coarser_stretch(gaps, usual_gap))
        records = combined_readings(records, how, uneven, notes)
    return records, Grid(clock, ticks_at, zone, on_wall, resampled=True)


def _follows_calendar(clock: Clock) -> bool:
    """Whether its steps have to be listed, since they are not all equally far apart."""
    return clock.exact_length is None or clock == BUSINESS_DAYS


def _own_clock(wall: np.ndarray, gaps: np.ndarray, resampling: bool) -> Clock:
    """The data's step. If that changes midway and the rows may be combined, the coarser one."""
    clock = infer_clock(wall, gaps[gaps > 0])
    if resampling and (part := coarser_stretch(gaps, clock.microseconds)):
        return infer_clock(wall[part.start : part.stop + 1], gaps[part])
    return clock


def _phase(options: ReadOptions) -> int:
    """Periods start at the time of opening, if the frequency names one."""
    if not options.frequency:
        return 0
    return next(spans for spans in Clock.parse(options.frequency).opening.days if spans)[0][0]


def _keeps_wall_clock(gaps: np.ndarray, wall_gaps: np.ndarray) -> bool:
    """Whether steps such as 00:00, 06:00, 12:00 are even on the clock but not in elapsed time."""
    step = commonest(wall_gaps) if len(gaps) else 0
    return HOUR < step < 0.9 * DAY and not (wall_gaps % step).any() and bool((gaps % step).any())


def _refuse_lone_dates(records: Records, zone: tzinfo | None, sparse: bool, as_one_series: bool) -> None:
    """Name a row or two that lie far from all the others, before a grid is built out to them.

    A date that other series have too is a slow seller's, unless the file has the row among far other dates.
    """
    if as_one_series and records.series.any():  # a sparse series may well have a lone row
        records = replace(records, series=np.zeros_like(records.series)).in_order()
    gaps = records.gaps()
    if (gaps > 0).sum() < 4:
        return
    bounds = records.bounds()
    rows_at = cache(pd.Series(records.ticks, copy=False).value_counts)
    for before in np.flatnonzero(gaps > max(24 * np.median(gaps[gaps > 0]), 300 * DAY if sparse else 0)):
        part = np.searchsorted(bounds, before, "right")
        start = bounds[part - 1]
        end = bounds[part]
        earlier = before + 1 - start
        later = end - before - 1
        if min(earlier, later) > 2 or max(earlier, later) <= 4:
            continue
        lone = before if earlier < later else before + 1
        near = before + 1 if earlier < later else before
        ticks = records.ticks[start:end]
        beside = ticks[np.abs(records.rows[start:end] - records.rows[lone]) == 1]
        misplaced = (np.abs(beside - records.ticks[lone]) > 300 * DAY).sum() == 2
        out_of_turn = misplaced and np.ptp(beside) < 300 * DAY
        if not out_of_turn and rows_at()[records.ticks[lone]] > (ticks == records.ticks[lone]).sum():
            continue
        if misplaced or gaps[before] > min(300 * DAY, max(ticks[-1] - ticks[0] - gaps[before], 27 * DAY)):
            times = as_times(records.ticks[[lone, near]], zone)
            raise UserError(
                f"{records.place(lone)}: {times[0]} is {gaps[before] // DAY:,} days from the nearest other "
                f"time, {times[1]}. If the date is mistyped, mend it; otherwise remove the row."
            )


Placed = tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]


def _nearest(ticks: np.ndarray, records: Records, clock: Clock, independent: bool) -> Placed:
    """Each time's own step, on a grid that lies where the data does."""
    if _follows_calendar(clock):
        days, phase = whole_days(ticks)
        return _on_calendar(days, clock, phase)
    step = clock.microseconds
    phases = np.full(records.series.max() + 1, phase_of(ticks, step))
    if independent and ((ticks - phases[0]) % step).any():
        bounds = records.bounds()
        phases[records.series[bounds[:-1]]] = [phase_of(part, step) for part in np.split(ticks, bounds[1:-1])]
    slots = (ticks - phases[records.series] + step // 2) // step
    return slots, lambda slots, series: slots * step + phases[series]


def _periods(ticks: np.ndarray, clock: Clock, midnight: int) -> Placed:
    """The period that each time falls in, labelled as pandas labels it."""
    if _follows_calendar(clock) or isinstance(clock.step, pd.offsets.Week):
        return _on_calendar(as_times(ticks // DAY * DAY), clock, 0)
    step = clock.microseconds
    return (ticks - midnight) // step, lambda slots, _: slots * step + midnight


def _on_calendar(days: pd.DatetimeIndex, clock: Clock, phase: int) -> Placed:
    if fiscal := clock.fiscal:
        numbers = days.asi8 // DAY
        ends = fiscal.period_ends(numbers.min(), numbers.max())
        dates = fiscal.labels(numbers.min(), numbers.max()) * DAY + phase
        return ends.searchsorted(numbers) - fiscal.by_start, lambda slots, _: dates[slots]
    offset: pd.DateOffset = pd.offsets.BDay() if clock == BUSINESS_DAYS else clock.step
    closing = isinstance(offset, pd.offsets.Week) or offset.rule_code.split("-")[0].endswith("E")
    first = offset.rollforward(days.min()) if closing else offset.rollback(days.min())
    if offset.rule_code.startswith("B") and clock.months and closing:  # a month's last weekend is its own
        days = days.where(days.day < 25, days.to_period("M").to_timestamp() + pd.offsets.BMonthEnd(0))
        first = offset.rollforward(days.min())
    labels = pd.date_range(first, days.max() + offset, freq=offset, unit="us").asi8
    slots = np.searchsorted(labels, days.asi8) if closing else np.searchsorted(labels, days.asi8, "right") - 1
    return slots, lambda slots, _: labels[slots] + phase


def _snapped(
    records: Records, errors: np.ndarray, clock: Clock, options: ReadOptions, notes: Notes
) -> Records | None:
    """The rows on their nearest steps.

    None if they must be resampled instead: too many lie between steps, or the options say how they combine.
    """
    within_periods = clock.months or clock.is_uneven
    strays = errors >= (np.inf if within_periods else clock.microseconds / 4)
    if (options.resample and not records.firsts().all()) or (options.adds_rows and strays.any()):
        return None
    tolerated = max(_TOLERATED_STRAYS * len(records), 1) if len(records) > 20 else 0
    if strays.sum() > tolerated:
        if options.frequency:
            return None
        raise UserError(
            f"The times are not evenly spaced: {strays.sum():,} of {len(records):,} lie between the steps of "
            f"{clock.frequency}, first {records.place(strays.argmax())}. Give --frequency with --resample sum or mean, "
            "or --time none to take the rows as consecutive steps."
        )
    if errors.any():
        most = pd.Timedelta(int(errors.max()), "us").to_pytimedelta()
        by_an_hour = errors.max() == HOUR and not options.timezone
        hint = " If the clocks changed, give --timezone." if by_an_hour else ""
        notes.add(f"{np.count_nonzero(errors):,} time(s) were moved onto the grid, by {most} at most.{hint}")
    return without_repeats(records, options, notes)


def on_open_steps(
    records: Records, grid: Grid, events: bool, options: ReadOptions, notes: Notes
) -> tuple[Records, Grid]:
    """Records and their grid with only the open steps numbered."""
    step = grid.clock.microseconds
    first = records.ticks.min()
    span = int(records.ticks.max() - first + 1)
    named = bool(options.frequency and names_hours(options.frequency))
    is_settled = options.frequency and options.absent  # the step is given, and what a step with no row means
    if not named and (DAY % step or step % _SECOND or span > _MOST_STEPS or is_settled):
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
    if not len(slots) or not (events or np.isin(records.ticks, slots).any()):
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
        return replace(records, ticks=after).take(~closed)
    before = (after - 1).clip(min=0)
    nearer = np.abs(records.ticks - slots[before]) <= np.abs(slots[after] - records.ticks)
    moved = replace(records, ticks=np.where(nearer, before, after))
    kept = lost | ~closed  # a price for a closed day says nothing about its neighbour
    return (moved.take(kept) if kept.any() else moved).combined(options.resample or "mean")
