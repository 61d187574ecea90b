"""Records on numbered steps as a panel's cells, with what has no row missing or zero."""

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
from pipeline.io.reading.placing.grid import Grid
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.rhythm import are_small_counts, has_no_zero, sales_without_zeros
from pipeline.io.reading.sheet import Notes
from pipeline.io.size_limits import check_grid
from pipeline.notices import Notice

_LEAST_FILLED = 0.5
_LEAST_FILLED_ON_REQUEST = 0.01
_MOST_PADDED_CELLS = 1_000_000_000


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
    check_grid(
        int(lengths[0] if aligned else lengths.sum()), variables if aligned else width, records.sheet.label
    )
    _check_padding(int(lengths.max()), variables, records.sheet.label)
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


def _check_padding(longest: int, variables: int, label: str) -> None:
    """A panel gives every variable the rows of the longest."""
    if longest * variables > _MOST_PADDED_CELLS:
        raise UserError(
            f"{label} has {variables:,} variables, and the longest has {longest:,} rows. The limit for their "
            f"product is {_MOST_PADDED_CELLS:,}. Shorten the longest series, or give them a dataset of their own."
        )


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
    measured = records.measured()
    if not measured.any():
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
