"""Records onto their clock, as steady readings or as events that are added up, and then into a panel's cells."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.config.source import Kind, ReadOptions
from pipeline.data.blocks import in_order
from pipeline.data.panel import Panel
from pipeline.data.timelines import EndToEnd, Rows, resized
from pipeline.errors import UserError, listing
from pipeline.io.reading.cells.blanks import first_to_last
from pipeline.io.reading.cells.stamps import Stamps
from pipeline.io.reading.placing.grid import Grid, on_open_steps, onto_grid
from pipeline.io.reading.placing.records import (
    Records,
    are_copies,
    are_overlaps,
    summing_advice,
    without_repeats,
)
from pipeline.io.reading.placing.zones import in_time
from pipeline.io.reading.rhythm import (
    Rhythm,
    are_small_counts,
    coarser_stretch,
    has_no_zero,
    sales_without_zeros,
)
from pipeline.io.reading.sheet import Notes
from pipeline.io.reading.wanted import inherited_frequency
from pipeline.io.size_limits import check_grid
from pipeline.notices import Notice, Severity

_LEAST_EVENTS = 8
_LEAST_FILLED = 0.5
_LEAST_FILLED_ON_REQUEST = 0.01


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
    # An amount for an hour must not pass for that of its first half.
    if not (zeros or options.absent) and records.amounts and (stretch := coarser_stretch(records.gaps(), 1)):
        raise UserError(
            f"The step changes midway: the rows from {records.place(stretch.start)} to {records.place(stretch.stop)} "
            f"are several steps of {grid.clock.frequency} apart. To put all on the coarser step, give "
            "--resample sum for amounts or --resample mean for levels, with that step or no --frequency. "
            "If the steps between are unknown, give --absent missing."
        )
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
        any(note.severity > Severity.NOTE for note in trial)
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


def check_filled(records: Records, kind: Kind, zeros: bool, options: ReadOptions, notes: Notes) -> None:
    """Refuse a grid that would be mostly invented. The records have one row for each series and step."""
    if kind == "independent":
        total = records.steps_spanned()
        filled = len(records)
    else:
        total = int(np.ptp(records.ticks)) + 1
        filled = len(pd.unique(records.ticks)) if records.series.any() else len(records)
    least = _LEAST_FILLED_ON_REQUEST if options.frequency or options.absent else _LEAST_FILLED
    if filled < total * least and not zeros and records.measures():
        records = records.in_order()
        gaps = records.gaps()
        jumps = gaps if gaps.max() > 1 else np.abs(np.diff(records.ticks))
        widest = jumps.argmax()
        raise UserError(
            f"Only {filled:,} of the {total:,} steps from the first time to the last have a row. The widest "
            f"gap, {jumps[widest]:,} steps, is from {records.place(widest)} to {records.place(widest + 1)}. "
            "If a step with no row means zero, give --absent zero. Otherwise mend a mistyped date; or give "
            "--frequency (coarser to resample, the same to accept the gaps), "
            "--kind independent for series of different periods, or --time none to close the gaps."
        )
    if filled < total and not zeros:
        notes.add(f"{total - filled:,} step(s) have no row, and are missing values on the grid.")


def absent_are_zeros(records: Records, notes: Notes) -> bool:
    """Whether a step with no row is zero, as in a table of products' small sales. Where it only may be, ask."""
    if records.steps_spanned() == len(records):
        return False
    for column in records.amounts[:20]:
        if not has_no_zero(records.values[:, column]):
            continue
        records = records.in_order()
        holes = (records.gaps() - 1).clip(0)
        sales = sales_without_zeros(records.values[:, column], records.series, holes)
        if sales is None:
            continue
        finding = f"{holes.sum():,} steps have no row, and no row has a zero."
        others_have_rows = len(pd.unique(records.ticks)) > 0.95 * np.ptp(records.ticks)
        if are_small_counts(sales) and others_have_rows and len(records.measures()) == 1:
            notes.warn(
                f"{finding} They were read as --absent zero does; if they are unknown, give --absent missing."
            )
            return True
        raise UserError(
            f"{finding} If they had no sales or events, give --absent zero; if they are unknown, --absent missing."
        )
    return False


def laid_out(
    records: Records, grid: Grid | None, kind: Kind, id_count: int, zeros: bool
) -> tuple[Rows, Clock]:
    """The records need not be sorted. With `zeros`, a step with no row is 0 up to the last measured step.

    Aligned variables are the columns of one part of rows. Independent ones are each a part of one column.
    With no grid, a row's `ds` is its step.
    """
    aligned = kind == "aligned"
    width = records.values.shape[1]
    variables = id_count * width
    starts, lengths = _extents(records, id_count, aligned)
    check_grid(int(lengths.max()), variables, int(lengths.sum()) * width, records.sheet.label)
    id_of_part = np.zeros(1, int) if aligned else np.arange(id_count).repeat(width)
    bounds = np.r_[0, np.cumsum(lengths[id_of_part])]
    slots = np.repeat(starts[id_of_part] - bounds[:-1], lengths[id_of_part])
    slots += np.arange(bounds[-1])
    if aligned and id_count == 1 and np.array_equal(records.ticks, slots):
        values = in_order(records.values, "F")
    else:
        values = np.full((bounds[-1], variables if aligned else 1), np.nan, order="F")
        if zeros:
            _zero(values, records, slots, bounds)
        # In both kinds the variables lie end to end in memory, an id's columns one after another.
        offsets = (np.cumsum(lengths) - lengths) * width - starts
        for column in range(width):
            cells = (offsets + column * lengths)[records.series]
            cells += records.ticks
            values.reshape(-1, order="F")[cells] = records.values[:, column]
            del cells  # before the next column's are made

    if grid is None:
        times = pd.Index(slots)
        clock = Clock()
    else:
        times = grid.times(slots, id_of_part.astype("int32").repeat(lengths[id_of_part]))
        clock = grid.clock_of(times)
    if aligned:
        return (values.T, times), clock
    return EndToEnd(values[:, 0], times, bounds), clock


def _extents(records: Records, id_count: int, aligned: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each id's first step and its number of steps. One whose only rows were left out keeps one empty step."""
    last = records.ticks.max()
    starts = np.full(id_count, records.ticks.min() if aligned else last)
    ends = np.full(id_count, last)
    if not aligned:
        first_rows, last_rows = records.spans()
        present = np.flatnonzero(first_rows <= last_rows)
        starts[present] = first_rows[present]
        ends[present] = last_rows[present]
    return starts, ends - starts + 1


def _zero(values: np.ndarray, records: Records, slots: np.ndarray, bounds: np.ndarray) -> None:
    width = records.values.shape[1]
    if not (measured := records.measured()).any():
        return
    past = slots <= records.ticks[measured].max()
    for column in records.measures():
        if np.isnan(records.values[:, column]).all():
            continue
        if len(bounds) == 2:
            values[past, column::width] = 0
        else:
            values[past & np.repeat(np.arange(len(bounds) - 1) % width == column, np.diff(bounds))] = 0


def trimmed(rows: EndToEnd, together: int) -> EndToEnd:
    """Independent series that were columns, each from its first value to its last.

    Each run of `together` series keeps the same rows, so that a target has the rows of its known inputs.
    """
    keep = np.zeros(len(rows.values), bool)
    for start, end in pairwise(rows.bounds[::together]):
        seen = ~np.isnan(rows.values[start:end]).reshape(together, -1).all(axis=0)
        keep[start:end] = np.tile(first_to_last(seen) | ~seen.any(), together)
    if keep.all():
        return rows
    return EndToEnd(rows.values[keep], rows.times[keep], np.r_[0, np.cumsum(keep)][rows.bounds])


def without_empty_variables(panel: Panel, label: str) -> Panel:
    """The panel without the variables that have no value at all."""
    is_empty = np.isnan(np.fmax.reduce(panel.values, axis=1))
    if not is_empty.any():
        return panel
    if is_empty.all():
        raise UserError(f"{label} has no values: every cell is empty or marked as missing.")
    names = listing(np.array(panel.names, object)[is_empty], 10)
    panel = panel.select(np.flatnonzero(~is_empty))
    panel = resized(panel, panel.spans[:, 1])  # an empty one may have been the longest
    return panel.with_notices(Notice.note(f"Variables with no values were set aside: {names}."))
