"""From a sheet to a panel: its time, its series and its values, laid out on the grid."""

import re
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.clock import Clock
from pipeline.clock.clock import names_hours
from pipeline.config.source import Kind, ReadOptions
from pipeline.data.panel import NO_EVENT, Panel, Part
from pipeline.data.timelines import EndToEnd, Rows, panel_as_read, positions_within
from pipeline.errors import UserError, listing
from pipeline.io.reading.cells.blanks import settle_blanks
from pipeline.io.reading.cells.numbers import holds_words
from pipeline.io.reading.hints import names_level
from pipeline.io.reading.orientation.id_columns import Ids, read_ids
from pipeline.io.reading.orientation.time_columns import Timing, read_timing
from pipeline.io.reading.orientation.unfolding import unfolded
from pipeline.io.reading.orientation.value_columns import read_columns, value_columns
from pipeline.io.reading.placing.dating import (
    Clocked,
    absent_are_zeros,
    laid_out,
    on_counted_steps,
    on_dated_steps,
    on_shared_steps,
    trimmed,
)
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.placing.zones import ask_for_zone
from pipeline.io.reading.rhythm import Rhythm, spans_of
from pipeline.io.reading.sheet import Notes, Sheet, is_text
from pipeline.io.reading.wanted import Wanted, by_levels, inherited, settings_of
from pipeline.notices import distinct

_SHARED_PERIOD = 2 / 3
MANY_ROWS = 200_000
"""From here on, series that share their times take the quick way onto the clock."""


def assemble(sheet: Sheet, options: ReadOptions, wanted: Wanted, notes: Notes) -> Panel:
    """The panel of a sheet whose time runs down its rows, as `orientation.across.upright` gives it."""
    if not len(sheet) or not sheet.names:
        raise UserError(f"{sheet.label} has no rows of data.")
    turned = sheet.turned
    options = inherited(options.model_copy(update=turned), wanted.like, sheet)
    options = by_levels(options, wanted.levels, sheet)
    wanted = wanted.among(sheet.names)

    # Find the time and the series.
    frequency = options.frequency or (
        wanted.like and wanted.like.frequency
    )  # it tells the day that weeks start on
    sheet, timing = read_timing(
        sheet, options.model_copy(update={"frequency": frequency}), wanted.names, notes
    )
    if not len(sheet):
        raise UserError(f"{sheet.label} has no row with a time in {listing(map(repr, timing.names))}.")
    if not timing.names and not options.time and options.across is None:
        _ask_if_across(sheet)
    sheet, timing = unfolded(sheet, timing, options, wanted, notes)
    free = [name for name in sheet.names if name not in timing.names]
    scattered = wanted.like is not None and set(free) <= {*wanted.inputs, *(options.id or ())}
    numbering = None if timing.steps is None else _numbering(timing.steps, scattered)
    ticks = _ticks(sheet, timing, numbering, notes)
    ids = read_ids(
        sheet, [name for name in free if name not in wanted.names], ticks, options, notes, wanted.inputs
    )
    free = [name for name in free if name not in ids.columns]
    sheet = sheet.keeping(free)
    wanted = wanted.among(free)
    pa.default_memory_pool().release_unused()  # Arrow keeps what it has freed, and NumPy cannot use that
    kind = options.kind or _kind(ids, ticks, options, notes)
    ids = ids.sorted() if kind == "aligned" else ids

    # Read the cells.
    chosen = value_columns(sheet, free, ids, kind, options, wanted, notes)
    columns, values, categories = read_columns(sheet, chosen, options, wanted, notes)
    if ticks is None:
        ticks = pd.Series(ids.codes).groupby(ids.codes).cumcount().to_numpy()
    numeric = {position: name for position, name in enumerate(columns) if name not in categories}
    if options.resample != "count":
        settle_blanks(sheet, numeric, values, wanted, ids.codes, ticks, options, notes)
    keys = _keys(sheet, ids, {name: values[:, i] for i, name in numeric.items() if name in wanted.inputs})
    sheet = sheet.keeping([])
    pa.default_memory_pool().release_unused()

    # Place them on a clock.
    # How an input's rows of one step combine. Any event beats none, whose code is the least.
    rules = {name: "max" if NO_EVENT in labels else "last" for name, labels in categories.items()}
    inputs = {i: rules.get(name, "mean") for i, name in enumerate(columns) if name in wanted.inputs}
    amounts = tuple(i for i, name in enumerate(columns) if i not in inputs and not names_level(name))
    records = Records(sheet, np.arange(len(sheet), dtype="int32"), ids.codes, ticks, values, inputs, amounts)
    clocked = _clocked(records, timing, kind, options, wanted.like, notes)
    zeros = clocked.zeros
    if not (zeros or options.absent or wanted.like):
        zeros = absent_are_zeros(clocked.records, notes)
    elif zeros and not options.absent:
        notes.add("The rows are events, so a step with none is zero; --absent missing leaves it unknown.")
    rows, clock = laid_out(clocked.records, clocked.grid, kind, len(ids.labels), zeros)
    if isinstance(rows, EndToEnd) and (not ids.columns or len(columns) > 1 or (turned and timing.stamps)):
        rows = trimmed(rows, len(columns) if wanted.inputs else 1)
    numbered = numbering is not None and all(number % 1 == 0 and abs(number) < 2**53 for number in numbering)
    if not clock.is_dated:
        rows, clock = _renumbered(rows, numbering if numbered else None)
    if not options.timezone:
        ask_for_zone(rows[1], clock)
    panel = panel_as_read(*_variables(ids, columns, kind), rows, clock)

    settled = {
        "time": timing.names or ["none"],
        "id": ids.columns or (["none"] if set(free) - set(columns) else None),
        "absent": "zero" if zeros else None,
    }
    detected = _detected(panel, options, sheet.detected | settled)
    if turned:  # the source has no such column
        del detected["time"]
    return replace(
        panel,
        keys=keys if len(keys) == len(panel.ids) else panel.keys,
        id_columns=ids.columns,
        integer_ids=ids.integer,
        labels=categories,
        numbered=numbered,
        read_options=detected,
        notices=tuple(sorted(distinct(notes), key=lambda notice: notice.severity)),
    )


def _keys(sheet: Sheet, ids: Ids, inputs: dict[str, np.ndarray]) -> pd.DataFrame:
    """For each series as text: its id columns, and the numeric inputs that never change in it, which may be codes."""
    id_values = [ids.values.get(label, [label]) if ids.columns else [] for label in ids.labels]
    keys = pd.DataFrame(id_values, columns=ids.columns, dtype=object)
    for name, values in inputs.items():
        if not is_text(sheet[name]):
            continue
        filled = np.flatnonzero(~np.isnan(values))
        example_row = np.full(len(keys), -1)
        example_row[ids.codes[filled]] = filled
        if (values[filled] != values[example_row][ids.codes[filled]]).any():
            continue
        cells = sheet[name].take(pa.array(example_row, mask=example_row < 0)).to_pylist()
        texts = [(cell or "").strip() for cell in cells]
        # A column of whole numbers with blanks in it is often exported with a decimal point in every cell.
        if not all(re.fullmatch(r"(-?\d+[.,]0)?", text) for text in texts):
            keys[name] = pd.Series(texts, dtype=object)
    return keys


def _ask_if_across(sheet: Sheet) -> None:
    """With no time in sight, rows that each have their own name are more often series than steps."""
    labels = sheet[sheet.names[0]]
    if len(sheet.names) > 4 and holds_words(labels) and pc.count_distinct(labels).as_py() == len(sheet) > 1:
        raise UserError(
            f"{sheet.label} has no time column, and each row has its own name in column {sheet.names[0]!r}. "
            "If each row is a series, give --across; if it is a step in time, give --time none."
        )


def _clocked(
    records: Records, timing: Timing, kind: Kind, options: ReadOptions, like: ReadOptions | None, notes: Notes
) -> Clocked:
    if timing.stamps:
        arguments = (records, timing.stamps, kind, options, like, notes)
        quick = on_shared_steps(*arguments) if len(records) >= MANY_ROWS else None
        return quick or on_dated_steps(*arguments)
    if options.frequency or options.timezone:
        notes.add("The data has no dates, so --frequency and --timezone have no effect.")
    if timing.names:
        return on_counted_steps(records, kind, options, notes)
    if options.resample == "count":
        raise UserError(f"{records.sheet.label} has no time column, so its rows cannot be counted by step.")
    records = records.in_order()
    return Clocked(records if records.sheet.typed else _without_sum_row(records, notes), None, False)


def _detected(panel: Panel, options: ReadOptions, settled: dict[str, Any]) -> dict[str, Any]:
    """The options as given, with all that they left open settled."""
    settled = settled | {
        "kind": "aligned" if panel.shared_clock else "independent",
        "frequency": panel.clock.frequency,
    }
    zone = panel.timelines[0].tz if panel.clock.is_dated else None
    settled.setdefault("timezone", "UTC" if zone is UTC else getattr(zone, "key", None))
    if options.frequency and names_hours(options.frequency):  # `D Mon-Sun` says more than `D`
        del settled["frequency"]
    return settings_of(options) | {key: value for key, value in settled.items() if value is not None}


def _numbering(steps: np.ndarray, scattered: bool) -> tuple[float, float]:
    """The first number of a column that counts steps, and the usual distance between two.

    The rows of a table of inputs may be few and `scattered`, so their distance is one that fits them all.
    """
    gaps = np.diff(np.unique(steps))
    if scattered and len(gaps) and not (gaps % 1).any():
        return steps.min(), np.gcd.reduce(gaps.astype("int64"))
    return steps.min(), np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1


def _renumbered(rows: Rows, numbering: tuple[float, float] | None) -> tuple[Rows, Clock]:
    """Rows on steps, with the user's own numbers for them, or else with their positions in their series."""
    values, steps = rows[:2]
    bounds = rows.bounds if isinstance(rows, EndToEnd) else np.array([0, len(steps)])
    first, stride = map(int, numbering or (0, 1))
    numbers = first + stride * steps if numbering else positions_within(bounds)
    rows = EndToEnd(values, numbers, bounds) if isinstance(rows, EndToEnd) else (values, numbers)
    return rows, Clock(stride=stride)


def _ticks(
    sheet: Sheet, timing: Timing, numbering: tuple[float, float] | None, notes: Notes
) -> np.ndarray | None:
    if timing.stamps:
        return timing.stamps.wall.view("int64")
    if timing.steps is None or numbering is None:
        return None
    first, stride = numbering
    steps = (timing.steps - first) / stride
    between = (np.abs(steps - steps.round()) > 0.25) | (steps > 2**53)
    if between.any():
        raise UserError(
            f"{sheet.first_place(between)}: the numbers of column {timing.names[0]!r} are neither "
            "dates nor even steps. Give --time or --time-format, or --time none to take the rows in order."
        )
    notes.add(f"Column {timing.names[0]!r} counts steps and holds no dates.")
    return steps.round().astype("int64")


def _kind(ids: Ids, ticks: np.ndarray | None, options: ReadOptions, notes: Notes) -> Kind:
    """Series are aligned if, on average, each spans most of their whole period, as all those of a log do."""
    if len(ids.labels) == 1 or options.absent == "zero" or options.resample == "count":
        return "aligned"
    if ticks is not None and options.adds_rows and not options.absent:
        order = np.lexsort((ticks, ids.codes))
        if Rhythm.of(ids.codes[order], ticks[order]).is_log:
            return "aligned"
    if ticks is None:
        shared = len(np.unique(np.bincount(ids.codes))) == 1
    else:
        starts, ends = spans_of(ids.codes, ticks)
        shared = (ends - starts).mean() >= _SHARED_PERIOD * (ends.max() - starts.min())
    if not shared:
        notes.add(
            f"The {len(ids.labels):,} series do not share a period, so they were read as independent series; "
            "--kind aligned puts them on one clock."
        )
    return "aligned" if shared else "independent"


def _variables(ids: Ids, columns: list[str], kind: Kind) -> tuple[list[str], list[Part]]:
    """Their names and parts. With no ids, the columns are those of one series, unless each has a period of its own."""
    if not ids.columns:
        return columns, [("", name) if kind == "aligned" else (name, "y") for name in columns]
    parts = [(label, name) for label in ids.labels for name in columns]
    return ids.labels if len(columns) == 1 else list(map("/".join, parts)), parts


def _without_sum_row(records: Records, notes: Notes) -> Records:
    """With no time and no label, a row of totals shows only by being the sum of the others."""
    values = records.values
    if len(values) < 8 or records.series.any() or not np.isfinite(values[-1]).all() or not values[-1].all():
        return records
    if not np.allclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0):
        return records
    notes.add("The last row is the sum of the others, and was skipped as totals.")
    return records.take(np.arange(len(values) - 1))
