"""Dated records onto their clock: as readings at a steady pace, or as events that are added up."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from pipeline.config.source import Kind, ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.cells.stamps import Stamps
from pipeline.io.reading.placing.combining import are_copies, are_overlaps, summing_advice, without_repeats
from pipeline.io.reading.placing.filling import check_filled
from pipeline.io.reading.placing.grid import Grid, onto_grid
from pipeline.io.reading.placing.open_steps import on_open_steps
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.placing.zones import in_time
from pipeline.io.reading.rhythm import Rhythm, coarser_stretch
from pipeline.io.reading.sheet import Notes
from pipeline.io.reading.wanted import inherited_frequency

_LEAST_EVENTS = 8


@dataclass(frozen=True)
class Clocked:
    """Records whose ticks number their steps, their grid if they have dates, and whether no row means zero."""

    records: Records
    grid: Grid | None
    zeros: bool


def on_dated_steps(
    records: Records, stamps: Stamps, kind: Kind, options: ReadOptions, like: ReadOptions | None, notes: Notes
) -> Clocked:
    records, zone = in_time(records, stamps, options, notes)
    records = _oldest_first(records, notes)
    if like and options.frequency in (None, like.frequency):
        frequency = inherited_frequency(like, options, records.gaps(), bool(records.measures()))
        options = options.model_copy(update={"frequency": frequency})
    rhythm = Rhythm.of(records.series, records.ticks)
    try:
        return _on_clock(records, zone, rhythm, kind, options, notes)
    except UserError:
        if rhythm.steady or options.frequency or options.repeated == "stop":
            raise
        if np.count_nonzero(records.gaps()) < _LEAST_EVENTS:
            raise
        raise UserError(
            f"The times of {records.sheet.label} are not evenly spaced, as in a log of events. "
            f"{summing_advice(records)}. "
            "For readings, give --frequency with --resample mean, and --time none takes the rows as "
            "consecutive steps. If only the steps with a value of zero were left out, give --absent zero."
        ) from None


def on_counted_steps(records: Records, kind: Kind, options: ReadOptions, notes: Notes) -> Clocked:
    """Records whose time column holds step numbers."""
    records = _oldest_first(records, notes)
    if options.adds_rows and options.repeated is None:
        records = records.combined("sum")
    records = without_repeats(records, options, notes)
    zeros = options.absent == "zero" or (options.resample == "count" and not options.absent)
    check_filled(records, kind, zeros, options, notes)
    return Clocked(records, None, zeros)


def _oldest_first(records: Records, notes: Notes) -> Records:
    gaps = records.gaps()
    if (gaps < 0).any() and len(records.sheet.files) == 1:
        order = "out of order" if (gaps > 0).any() else "newest first"
        notes.add(f"The rows were {order}, and were sorted.")
    return records.in_order()


def _on_clock(
    records: Records, zone: tzinfo | None, rhythm: Rhythm, kind: Kind, options: ReadOptions, notes: Notes
) -> Clocked:
    records, events = _readings_or_events(records, rhythm, options, notes)
    records, grid = onto_grid(records, zone, kind == "independent", rhythm, events, options, notes)
    records, grid = on_open_steps(records, grid, events, options, notes)
    # Steady readings with a few repeats, such as the hour that clocks repeat, are all counted and still no log.
    logged = events and (options.resample == "count" or (options.adds_rows and rhythm.is_log))
    zeros = options.absent == "zero" or (logged and not options.absent)
    if not (zeros or options.absent) and records.amounts:
        _refuse_coarser_part(records, grid)
    check_filled(records, kind, zeros, options, notes)
    return Clocked(records, grid, zeros)


def _readings_or_events(
    records: Records, rhythm: Rhythm, options: ReadOptions, notes: Notes
) -> tuple[Records, bool]:
    """Readings with one row for each time, or events with all their rows; and whether they are events."""
    counting = options.resample == "count"
    if options.repeated or (rhythm.steady and not counting and are_overlaps(records)):
        irregular = rhythm.is_log if options.repeated == "sum" else not rhythm.steady
        return without_repeats(records, options, notes), counting or (options.adds_rows and irregular)
    mostly_single = rhythm.sizes <= 2 or 2 * records.firsts().sum() > len(records)
    copies = rhythm.steady and mostly_single and are_copies(records)
    if options.adds_rows:
        if copies or are_overlaps(records):
            second = int((~records.firsts()).argmax())
            raise UserError(
                f"{records.place(second - 1)} and {records.place(second)} are equal. If such rows are copies, give "
                "--repeated last; if both count, give --repeated sum."
            )
        # Edges that readings cover in part are left out of a sum, and a total of events must stay whole.
        is_log = counting or options.absent == "zero" or not rhythm.steady or rhythm.sizes > 1
        return (records, True) if is_log else (records.combined("sum"), False)
    is_log = rhythm.crowded and not copies and len(records.sheet.files) == 1
    if is_log and options.resample:
        return records, True
    return without_repeats(records, options, notes, is_log), False


def _refuse_coarser_part(records: Records, grid: Grid) -> None:
    """An amount for an hour must not pass for that of its first half."""
    gaps = records.gaps()
    if stretch := coarser_stretch(gaps, 1):
        raise UserError(
            f"The step changes midway: the rows from {records.place(stretch.start)} to {records.place(stretch.stop)} "
            f"are {gaps[stretch.start]:,} steps of {grid.clock.frequency} apart. To put all on the coarser step, give "
            "--resample sum for amounts or --resample mean for levels, with that step or no --frequency. "
            "If the steps between are unknown, give --absent missing."
        )


def on_shared_steps(
    records: Records, stamps: Stamps, kind: Kind, options: ReadOptions, like: ReadOptions | None, notes: Notes
) -> Clocked | None:
    """The quick way for many series that share their times: only the distinct times are put on the clock.

    The records come back unsorted. None if the rows need more than that, or an error that names one.
    """
    if stamps.offsets is not None and np.ptp(stamps.offsets):
        return None
    codes, ticks = pd.factorize(records.ticks, size_hint=1024)
    count = records.series.max() + 1
    if 2 * len(ticks) > len(records) or count * len(ticks) > 20 * len(records):
        return None
    cells = np.zeros((count, len(ticks)), bool)
    cells[records.series, codes] = True
    order = np.argsort(ticks)
    cells = cells[:, order]
    adjacent = np.count_nonzero(cells[:, 1:] & cells[:, :-1])
    if np.count_nonzero(cells) < len(records) or 2 * adjacent < len(records):
        return None
    amounts = (0,) if records.amounts else ()
    ones = np.ones((len(order), 1))
    times = Records(records.sheet, order, np.zeros(len(order), int), ticks[order], ones, amounts=amounts)
    trial = Notes()
    try:
        clocked = on_dated_steps(times, stamps.only(order), "aligned", options, like, trial)
    except UserError:
        return None
    if (
        trial.warnings()
        or len(clocked.records) < len(order)
        or clocked.grid is None
        or clocked.grid.resampled
    ):
        return None
    grid = clocked.grid
    slots = np.empty(len(order), "int64")
    slots[order] = clocked.records.ticks
    records = replace(records, ticks=slots[codes])
    notes += [note for note in trial if "have no row" not in note.text]
    check_filled(records, kind, clocked.zeros, options, notes)
    shared = replace(grid, ticks=lambda numbers, _: grid.ticks(numbers, np.zeros(1, int)))
    return Clocked(records, shared, clocked.zeros)
