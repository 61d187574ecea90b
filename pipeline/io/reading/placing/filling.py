"""Records on numbered steps as a table's cells, with what has no row missing or zero."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pipeline.config.source import ReadOptions
from pipeline.data.table import Kind, Table
from pipeline.errors import UserError, listing
from pipeline.io.limits import check_grid
from pipeline.io.reading.cells.blanks import first_to_last
from pipeline.io.reading.placing.grid import Grid
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.rhythm import may_leave_out_zeros

_LEAST_FILLED = 0.5
_LEAST_FILLED_ON_REQUEST = 0.01
_SAMPLE_ROWS = 200_000


def check_filled(records: Records, kind: Kind, zeros: bool, options: ReadOptions, notes: list[str]) -> None:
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
        notes.append(f"{total - filled:,} step(s) have no row, and are missing values on the grid.")


def notice_absent(records: Records, grid: Grid | None, options: ReadOptions, warnings: list[str]) -> None:
    """Ask what the steps with no row mean, if they may well be zeros."""
    total = records.steps_spanned()
    absent = total - len(records)
    if not absent or options.absent or not records.measures():
        return
    by_day = grid is None or not grid.clock.is_intraday
    columns = (records.values[:_SAMPLE_ROWS, column] for column in records.measures()[:20])
    if options.adds_rows or any(may_leave_out_zeros(column, absent / total, by_day) for column in columns):
        warnings.append(
            f"{absent:,} of the series' {total:,} steps have no row, and were taken as unknown. If they had no "
            "sales or events, give --absent zero, or forecasts will be too high; --absent missing keeps them unknown."
        )


def laid_out(records: Records, grid: Grid | None, kind: Kind, names: list[str], zeros: bool) -> Table:
    """The records need not be sorted. With `zeros`, a step with no row is 0 up to the last measured step.

    Aligned variables are the columns of one part of rows. Independent ones are each a part of one column.
    """
    aligned = kind == "aligned"
    width = records.values.shape[1]
    id_count = len(names) // width
    starts, lengths = _extents(records, id_count, aligned)
    check_grid(
        int(lengths[0] if aligned else lengths.sum()), len(names) if aligned else width, records.sheet.label
    )
    id_of_part = np.zeros(1, int) if aligned else np.arange(id_count).repeat(width)
    bounds = np.r_[0, np.cumsum(lengths[id_of_part])]
    slots = np.repeat(starts[id_of_part] - bounds[:-1], lengths[id_of_part])
    slots += np.arange(bounds[-1])
    if aligned and id_count == 1 and np.array_equal(records.ticks, slots):
        values = records.values
    else:
        values = np.full((bounds[-1], len(names) if aligned else 1), np.nan, order="F")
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
        return Table(kind, names, values, bounds, None, None, steps=slots)
    times = grid.times(slots, id_of_part.astype("int32").repeat(lengths[id_of_part]))
    return Table(kind, names, values, bounds, times, grid.clock_of(times).frequency)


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


def trimmed(table: Table, together: int) -> Table:
    """Independent series that were columns, each from its first value to its last.

    Each run of `together` series keeps the same rows, so that a target has the rows of its known inputs.
    """
    keep = np.zeros(len(table.values), bool)
    for start, end in pairwise(table.bounds[::together]):
        seen = ~np.isnan(table.values[start:end, 0]).reshape(together, -1).all(axis=0)
        keep[start:end] = np.tile(first_to_last(seen) | ~seen.any(), together)
    return _with_rows(table, keep)


def _with_rows(table: Table, keep: np.ndarray) -> Table:
    if keep.all():
        return table
    return table.take(keep, np.unique(np.r_[0, np.cumsum(keep)][table.bounds]))


def without_empty_variables(table: Table, label: str) -> Table:
    """The table without the variables or series that have no value at all."""
    seen = np.array([not np.isnan(table.series(position)).all() for position in range(len(table.names))])
    if seen.all():
        return table
    if not seen.any():
        raise UserError(f"{label} has no values: every cell is empty or marked as missing.")
    names = np.array(table.names, object)
    notes = [*table.notes, f"Variables with no values were set aside: {listing(names[~seen], 10)}."]
    parts = {name: table.parts[name] for name in names[seen] if name in table.parts}
    table = replace(table, names=list(names[seen]), notes=notes, parts=parts)
    if table.kind == "aligned":
        return replace(table, values=table.values[:, seen])
    return _with_rows(table, seen.repeat(np.diff(table.bounds)))
