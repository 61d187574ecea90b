"""Dated records onto a regular grid: jitter is absorbed, finer data resampled, and a mistyped date named."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cache

import numpy as np
import pandas as pd

from pipeline.clock.fiscal import FiscalCalendar
from pipeline.clock.steps import (
    in_zone,
    is_uneven,
    length_of,
    months_in,
    names_hours,
    nominal_length,
    offset_of,
    opening_of,
)
from pipeline.config.source import ReadOptions
from pipeline.data.logs import Rhythm
from pipeline.data.pace import coarser_stretch, finer_stretch
from pipeline.errors import UserError
from pipeline.io.reading.placing.business import business_offset
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.placing.repeats import without_repeats
from pipeline.io.reading.placing.resampling import combined_events, combined_readings
from pipeline.io.reading.placing.spacing import commonest, finest_offset, infer_offset, phase_of, whole_days
from pipeline.io.reading.placing.zones import DAY, HOUR, as_times, wall_ticks

_TOLERATED_STRAYS = 0.02


@dataclass(frozen=True)
class Grid:
    """Numbered steps. `ticks` gives the time of each step of each series, on the wall clock if `on_wall`."""

    offset: pd.DateOffset
    ticks: Callable[[np.ndarray, np.ndarray], np.ndarray]
    zone: tzinfo | None
    on_wall: bool
    resampled: bool = False
    named: str | None = None
    """The frequency, if it has opening hours."""

    def times(self, slots: np.ndarray, series: np.ndarray) -> pd.DatetimeIndex:
        ticks = self.ticks(slots, series)
        return in_zone(as_times(ticks), self.zone) if self.on_wall else as_times(ticks, self.zone)

    def alias(self, times: pd.DatetimeIndex) -> str:
        """The frequency. A weekly one is named after its weekday, if all the series share one."""
        if not isinstance(self.offset, pd.offsets.Week):
            return self.named or self.offset.freqstr
        weekdays = times.unique().day_of_week.unique()
        count = self.offset.n
        return (
            pd.offsets.Week(count, weekday=int(weekdays[0])).freqstr
            if len(weekdays) == 1
            else f"{7 * count}D"
        )


def onto_grid(
    records: Records,
    zone: tzinfo | None,
    independent: bool,
    rhythm: Rhythm,
    events: bool,
    options: ReadOptions,
    notes: list[str],
    warnings: list[str],
) -> tuple[Records, Grid]:
    """Given sorted records, with repeats only among `events`: those of one row a step, and their grid."""
    gaps = records.gaps()
    sparse = events or options.absent is not None
    if not options.frequency and not (np.ptp(records.ticks) if sparse else gaps.any()):
        raise UserError(f"{records.sheet.label} has only one time, so its step is unknown. Give more rows.")
    if (options.frequency or sparse) and records.series.any():  # a sparse series may well have a lone row
        _refuse_lone_dates(replace(records, series=np.zeros_like(records.series)).in_order(), zone, sparse)
    else:
        _refuse_lone_dates(records, zone, sparse)
    wall = wall_ticks(records.ticks, zone)
    wall_gaps = replace(records, ticks=wall).gaps()
    if zone is not None and _keeps_wall_clock(gaps[gaps > 0], wall_gaps[gaps > 0]):
        notes.append(
            f"The steps follow the clock of {zone} across its changes, so times are local with no zone."
        )
        records, zone, gaps = replace(records, ticks=wall), None, wall_gaps
    middle = float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf
    if business := business_offset(records, wall, options, notes, warnings):
        offset = business
    elif options.frequency:
        offset = offset_of(options.frequency)
    elif sparse and not rhythm.steady:
        offset = finest_offset(wall)
        if offset is None:
            raise UserError(
                f"The times of {records.sheet.label} have no step of their own. Give --frequency."
            )
    else:
        offset = _own_offset(
            wall, wall_gaps if middle > 0.9 * DAY else gaps, not events and bool(options.resample)
        )
    on_wall = not isinstance(offset, pd.offsets.Tick)
    ticks, step = wall if on_wall else records.ticks, nominal_length(offset)
    if not events:
        if not sparse and options.frequency and not names_hours(options.frequency) and records.measures():
            _refuse_finer_frequency(options.frequency, wall, gaps[gaps > 0])
        finer = finer_stretch(gaps, step) if middle >= 0.75 * step else None
        if finer and not options.resample:
            _notice_finer_part(records, gaps, finer, offset, options, warnings)
        if not finer and (middle >= 0.75 * step or not (options.frequency or options.resample)):
            slots, place = _nearest(ticks, records, offset, independent)
            errors = np.abs(ticks - place(slots, records.series))
            if snapped := _snapped(replace(records, ticks=slots), errors, offset, options, notes, warnings):
                return snapped, Grid(offset, place, zone, on_wall)
    slots, place = _periods(ticks, offset, int(ticks.min() - wall[ticks.argmin()] % DAY) + _phase(options))
    how, records = options.resample or "mean", replace(records, ticks=slots)
    records.sheet.found["resample"] = how
    notes.append(f"The rows were resampled to {offset.freqstr} by their {how}; see --resample.")
    if events:
        records = combined_events(records, ticks - place(slots, records.series), how, warnings)
    else:
        uneven = bool(finer_stretch(gaps, middle) or coarser_stretch(gaps, middle))
        if uneven and not options.resample and middle < 0.75 * step:
            warnings.append(
                "The step changes midway, and each step has the mean of its rows. If they are amounts, "
                "give --resample sum; --resample mean says that they are levels."
            )
        records = combined_readings(records, how, uneven, notes, warnings)
    return records, Grid(offset, place, zone, on_wall, resampled=True)


def _own_offset(wall: np.ndarray, gaps: np.ndarray, resampling: bool) -> pd.DateOffset:
    """The data's step. If that changes midway and the rows may be combined, the coarser one."""
    offset = infer_offset(wall, gaps[gaps > 0])
    if resampling and (part := coarser_stretch(gaps, nominal_length(offset))):
        return infer_offset(wall[part.start : part.stop + 1], gaps[part])
    return offset


def _phase(options: ReadOptions) -> int:
    """Periods start at the time of opening, if the frequency names one."""
    if not options.frequency:
        return 0
    return next(spans for spans in opening_of(options.frequency).days if spans)[0][0]


def _refuse_finer_frequency(frequency: str, wall: np.ndarray, gaps: np.ndarray) -> None:
    if len(gaps) > 8 and gaps.min() > 1.9 * nominal_length(offset_of(frequency)):
        raise UserError(
            f"--frequency {frequency} is finer than the data, whose step is "
            f"{infer_offset(wall, gaps).freqstr}. The values between its rows are never invented."
        )


def _notice_finer_part(
    records: Records,
    gaps: np.ndarray,
    part: slice,
    offset: pd.DateOffset,
    options: ReadOptions,
    warnings: list[str],
) -> None:
    """Only the user knows whether finer rows are amounts, to be summed, or levels."""
    apart = pd.Timedelta(int(np.median(gaps[part])), "us").to_pytimedelta()
    message = (
        f"The step changes midway: from {records.place(part.start)} the rows are {apart} apart, and elsewhere "
        f"{offset.freqstr}. Say how the finer rows combine: --resample sum for amounts, or --resample mean for levels."
    )
    if not options.frequency:
        raise UserError(message)
    warnings.append(f"{message} Their mean was taken.")


def _keeps_wall_clock(gaps: np.ndarray, wall_gaps: np.ndarray) -> bool:
    """Whether steps such as 00:00, 06:00, 12:00 are even on the clock but not in elapsed time."""
    step = commonest(wall_gaps) if len(gaps) else 0
    return HOUR < step < 0.9 * DAY and not (wall_gaps % step).any() and bool((gaps % step).any())


def _refuse_lone_dates(records: Records, zone: tzinfo | None, sparse: bool) -> None:
    """Name a row or two that lie far from all the others, before a grid is built out to them.

    A date that other series have too is a slow seller's, unless the file has the row among far other dates.
    """
    gaps = records.gaps()
    if (gaps > 0).sum() < 4:
        return
    bounds, rows_at = records.bounds(), cache(pd.Series(records.ticks, copy=False).value_counts)
    for before in np.flatnonzero(gaps > max(24 * np.median(gaps[gaps > 0]), 300 * DAY if sparse else 0)):
        part = np.searchsorted(bounds, before, "right")
        start, end = bounds[part - 1], bounds[part]
        earlier, later = before + 1 - start, end - before - 1
        if min(earlier, later) > 2 or max(earlier, later) <= 4:
            continue
        lone, near = (before, before + 1) if earlier < later else (before + 1, before)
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


def _nearest(ticks: np.ndarray, records: Records, offset: pd.DateOffset, independent: bool) -> Placed:
    """Each time's own step, on a grid that lies where the data does."""
    if length_of(offset) is None:
        days, phase = whole_days(ticks)
        return _on_calendar(days, offset, phase)
    step = nominal_length(offset)
    phases = np.full(records.series.max() + 1, phase_of(ticks, step))
    if independent and ((ticks - phases[0]) % step).any():
        bounds = records.bounds()
        phases[records.series[bounds[:-1]]] = [phase_of(part, step) for part in np.split(ticks, bounds[1:-1])]
    slots = (ticks - phases[records.series] + step // 2) // step
    return slots, lambda slots, series: slots * step + phases[series]


def _periods(ticks: np.ndarray, offset: pd.DateOffset, midnight: int) -> Placed:
    """The period that each time falls in, labelled as pandas labels it."""
    if length_of(offset) is None or isinstance(offset, pd.offsets.Week):
        return _on_calendar(as_times(ticks // DAY * DAY), offset, 0)
    step = nominal_length(offset)
    return (ticks - midnight) // step, lambda slots, _: slots * step + midnight


def _on_calendar(days: pd.DatetimeIndex, offset: pd.DateOffset, phase: int) -> Placed:
    if isinstance(offset, FiscalCalendar):
        numbers = days.asi8 // DAY
        ends = offset.period_ends(numbers.min(), numbers.max())
        dates = offset.labels(numbers.min(), numbers.max()) * DAY + phase
        return ends.searchsorted(numbers) - offset.by_start, lambda slots, _: dates[slots]
    closing = isinstance(offset, pd.offsets.Week) or offset.rule_code.split("-")[0].endswith("E")
    first = offset.rollforward(days.min()) if closing else offset.rollback(days.min())
    if (
        offset.rule_code.startswith("B") and months_in(offset) and closing
    ):  # a month's last weekend is its own
        days = days.where(days.day < 25, days.to_period("M").to_timestamp() + pd.offsets.BMonthEnd(0))
        first = offset.rollforward(days.min())
    labels = pd.date_range(first, days.max() + offset, freq=offset, unit="us").asi8
    slots = np.searchsorted(labels, days.asi8) if closing else np.searchsorted(labels, days.asi8, "right") - 1
    return slots, lambda slots, _: labels[slots] + phase


def _snapped(
    records: Records,
    errors: np.ndarray,
    offset: pd.DateOffset,
    options: ReadOptions,
    notes: list[str],
    warnings: list[str],
) -> Records | None:
    """A row between two steps is used only if the nearer step has no row of its own.

    None if the rows must be resampled instead: too many lie between steps, or a sum would lose one.
    """
    within_periods = months_in(offset) or is_uneven(offset)
    strays = errors >= (np.inf if within_periods else nominal_length(offset) / 4)
    if options.adds_rows and (strays.any() or not records.firsts().all()):
        return None
    if strays.sum() > max(_TOLERATED_STRAYS * len(records), len(records) > 20):
        found = (
            f"The times are not evenly spaced: {strays.sum():,} of {len(records):,} lie between the "
            f"steps of {offset.freqstr}, first {records.place(strays.argmax())}."
        )
        if not options.frequency:
            raise UserError(
                f"{found} Give --frequency to resample them (with --resample sum to add them up), or --time none "
                "to take the rows as consecutive steps."
            )
        if not options.resample:
            warnings.append(f"{found} Each step has the mean of its rows; --resample sum adds them up.")
        return None
    groups = np.cumsum(records.firsts())
    surplus = strays & np.isin(groups, groups[~strays]) if strays.any() else strays
    if surplus.any():
        notes.append(
            f"{surplus.sum():,} extra row(s) between the steps were left out, "
            f"first {records.place(surplus.argmax())}."
        )
        records, errors = records.take(~surplus), errors[~surplus]
    if errors.any():
        most = pd.Timedelta(int(errors.max()), "us").to_pytimedelta()
        hint = (
            " If the clocks changed, give --timezone."
            if errors.max() == HOUR and not options.timezone
            else ""
        )
        notes.append(
            f"{np.count_nonzero(errors):,} time(s) were moved onto the grid, by {most} at most.{hint}"
        )
    return without_repeats(records, options, notes)
