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
from pipeline.clock.steps import names_hours
from pipeline.config.source import Kind, ReadOptions
from pipeline.data.future import LISTED
from pipeline.data.panel import NO_EVENT, Panel, Part
from pipeline.data.timelines import EndToEnd, Rows, panel_as_read, positions_within
from pipeline.errors import UserError, listing
from pipeline.io.reading import roles
from pipeline.io.reading.cells.blanks import settle_blanks
from pipeline.io.reading.cells.numbers import holds_words, plain_numbers, read_categories, read_values
from pipeline.io.reading.orientation.codes import holds_codes
from pipeline.io.reading.orientation.series import Ids, read_ids
from pipeline.io.reading.orientation.time_columns import Timing, read_timing
from pipeline.io.reading.orientation.unfolding import unfolded
from pipeline.io.reading.placing.dating import Clocked, on_counted_steps, on_dated_steps, on_shared_steps
from pipeline.io.reading.placing.filling import laid_out, notice_absent, trimmed
from pipeline.io.reading.placing.records import Records, spans_of
from pipeline.io.reading.placing.zones import ask_for_zone
from pipeline.io.reading.rhythm import Rhythm
from pipeline.io.reading.sheet import Sheet, flags, is_text
from pipeline.io.reading.wanted import COUNT, Wanted, by_levels, inherited, settings_of
from pipeline.notices import Notice, distinct

_SHARED_PERIOD = 2 / 3
MANY_ROWS = 200_000
"""From here on, series that share their times take the quick way onto the clock."""


def assemble(
    sheet: Sheet, options: ReadOptions, wanted: Wanted, notes: list[str], warnings: list[str]
) -> Panel:
    """The panel of a sheet whose time runs down its rows, as `orientation.across.upright` gives it."""
    if not len(sheet) or not sheet.names:
        raise UserError(f"{sheet.label} has no rows of data.")
    turned = sheet.turned
    options = inherited(options.model_copy(update=turned), wanted.like, sheet)
    options, wanted = by_levels(options, wanted.levels, sheet), wanted.among(sheet.names)
    sheet, timing = read_timing(sheet, options, wanted.names, notes)
    if not len(sheet):
        raise UserError(f"{sheet.label} has no row with a time in {listing(map(repr, timing.names))}.")
    if not timing.names and not options.time and options.across is None:
        _ask_if_across(sheet, warnings)
    sheet, timing = unfolded(sheet, timing, options, wanted, notes)
    free = [name for name in sheet.names if name not in timing.names]
    scattered = wanted.like is not None and set(free) <= {*wanted.inputs, *(options.id or ())}
    ticks = _ticks(sheet, timing, scattered, notes)
    ids = read_ids(
        sheet,
        [name for name in free if name not in wanted.names],
        ticks,
        options,
        notes,
        warnings,
        wanted.inputs,
    )
    free = [name for name in free if name not in ids.columns]
    sheet, wanted = sheet.keeping(free), wanted.among(free)
    pa.default_memory_pool().release_unused()  # Arrow keeps what it has freed, and NumPy cannot use that
    kind = options.kind or _kind(ids, ticks, options, notes)
    ids = ids.sorted() if kind == "aligned" else ids
    columns, values, categories = _read_columns(
        sheet, _value_columns(sheet, free, ids, kind, options, wanted, notes), options, wanted, notes
    )
    if ticks is None:
        ticks = pd.Series(ids.codes).groupby(ids.codes).cumcount().to_numpy()
    numeric = {position: name for position, name in enumerate(columns) if name not in categories}
    if options.resample != "count":
        settle_blanks(sheet, numeric, values, wanted.inputs, ids.codes, ticks, options, notes, warnings)
    keys = _keys(sheet, ids, {name: values[:, i] for i, name in numeric.items() if name in wanted.inputs})
    sheet = sheet.keeping([])
    pa.default_memory_pool().release_unused()
    inputs = {
        position: "mean" if name not in categories else "max" if NO_EVENT in categories[name] else "last"
        for position, name in enumerate(columns)
        if name in wanted.inputs
    }
    records = Records(sheet, np.arange(len(sheet), dtype="int32"), ids.codes, ticks, values, inputs)
    clocked = _clocked(records, timing, kind, options, wanted.like, notes, warnings)
    if not clocked.zeros and not clocked.uneven:
        notice_absent(clocked.records, clocked.grid, options, warnings)
    elif clocked.zeros and not options.absent:
        notes.append("The rows are events, so a step with none is zero; --absent missing leaves it unknown.")
    rows, clock = laid_out(clocked.records, clocked.grid, kind, len(ids.labels), clocked.zeros)
    if isinstance(rows, EndToEnd) and (not ids.columns or len(columns) > 1 or (turned and timing.stamps)):
        rows = trimmed(rows, len(columns) if wanted.inputs else 1)
    numbering = None if clock.is_dated else _whole_numbering(timing, scattered)
    if not clock.is_dated:
        rows, clock = _renumbered(rows, numbering)
    panel = panel_as_read(_names(ids, columns), _parts(ids, columns, kind), rows, clock)

    found = {
        "time": timing.names or ["none"],
        "id": ids.columns or (["none"] if set(free) - set(columns) else None),
        "absent": "zero" if clocked.zeros else None,
    }
    detected = _detected(panel, options, sheet.found | found)
    if turned:  # the source has no such column
        del detected["time"]
    if not options.timezone and (question := ask_for_zone(rows[1], clock)):
        warnings.append(question)
        detected.pop("timezone", None)  # once stored, it would pass for the answer
    return replace(
        panel,
        keys=keys if len(keys) == len(panel.ids) else panel.keys,
        id_columns=ids.columns,
        integer_ids=ids.integer,
        labels=categories,
        numbered=numbering is not None,
        read_options=detected,
        notices=tuple(distinct([*map(Notice.note, notes), *map(Notice.warning, warnings)])),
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


def _ask_if_across(sheet: Sheet, warnings: list[str]) -> None:
    """With no time in sight, rows that each have their own name are more often series than steps."""
    labels = sheet[sheet.names[0]]
    if len(sheet.names) > 4 and holds_words(labels) and pc.count_distinct(labels).as_py() == len(sheet) > 1:
        warnings.append(
            f"Each row of {sheet.label} has its own name in column {sheet.names[0]!r}, and was read as a step in "
            "time. If each row is a series, give --across; --time none keeps them as steps."
        )


def _clocked(
    records: Records,
    timing: Timing,
    kind: Kind,
    options: ReadOptions,
    like: ReadOptions | None,
    notes: list[str],
    warnings: list[str],
) -> Clocked:
    if timing.stamps:
        arguments = (records, timing.stamps, kind, options, like, notes, warnings)
        quick = on_shared_steps(*arguments) if len(records) >= MANY_ROWS else None
        return quick or on_dated_steps(*arguments)
    if options.frequency or options.timezone:
        notes.append("The data has no dates, so --frequency and --timezone have no effect.")
    if timing.names:
        return on_counted_steps(records, kind, options, notes)
    if options.resample == "count":
        raise UserError(f"{records.sheet.label} has no time column, so its rows cannot be counted by step.")
    records = records.in_order()
    return Clocked(records if records.sheet.typed else _without_sum_row(records, notes), None, False)


def _detected(panel: Panel, options: ReadOptions, found: dict[str, Any]) -> dict[str, Any]:
    """The options as given, with all that they left open settled."""
    found = found | {
        "kind": "aligned" if panel.shared_clock else "independent",
        "frequency": panel.clock.frequency,
    }
    zone = panel.timelines[0].tz if panel.clock.is_dated else None
    found.setdefault("timezone", "UTC" if zone is UTC else getattr(zone, "key", None))
    if options.frequency and names_hours(options.frequency):  # `D Mon-Sun` says more than `D`
        del found["frequency"]
    return settings_of(options) | {key: value for key, value in found.items() if value is not None}


def _read_columns(
    sheet: Sheet, names: list[str], options: ReadOptions, wanted: Wanted, notes: list[str]
) -> tuple[list[str], np.ndarray, dict[str, list[str]]]:
    """The columns that can be read, their values as (rows, columns), and the labels of the categories."""
    words = read_categories(sheet, wanted, options)
    names = [name for name in names if name not in words]
    added = {name: codes for name, (_, codes) in words.items()}
    if options.resample == "count":
        counted = {name: flags(pc.is_valid(sheet[name])) for name in names if name not in wanted.inputs}
        names = [name for name in names if name not in counted]
        added = (counted or {COUNT: np.ones(len(sheet))}) | added
    columns, values = read_values(sheet, names, options, notes)
    if not columns and not added and wanted.levels:  # a plan that only lists new series
        added = {LISTED: np.ones(len(sheet))}
    if not columns and not added:
        raise UserError(
            f"{sheet.label} has no column of numbers to forecast. {' '.join(notes[-1:])} "
            "To count its rows by day, give --frequency D --resample count.".replace("  ", " ")
        )
    if added:
        columns, values = [*columns, *added], np.column_stack([values, *added.values()])
    return columns, values, {name: labels for name, (labels, _) in words.items()}


def _numbering(steps: np.ndarray, scattered: bool) -> tuple[float, float]:
    """The first number of a column that counts steps, and the usual distance between two.

    The rows of a table of inputs may be few and `scattered`, so their distance is one that fits them all.
    """
    gaps = np.diff(np.unique(steps))
    if scattered and len(gaps) and not (gaps % 1).any():
        return steps.min(), np.gcd.reduce(gaps.astype("int64"))
    return steps.min(), np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1


def _whole_numbering(timing: Timing, scattered: bool) -> tuple[int, int] | None:
    """The same, if the rows have numbers and those are whole."""
    if timing.steps is None:
        return None
    first, stride = _numbering(timing.steps, scattered)
    if first % 1 or stride % 1 or np.abs(timing.steps).max() >= 2**53:
        return None
    return int(first), int(stride)


def _renumbered(rows: Rows, numbering: tuple[int, int] | None) -> tuple[Rows, Clock]:
    """Rows on steps, with the user's own numbers for them, or else with their positions in their series."""
    values, steps = rows[:2]
    bounds = rows.bounds if isinstance(rows, EndToEnd) else np.array([0, len(steps)])
    first, stride = numbering or (0, 1)
    numbers = first + stride * steps if numbering else positions_within(bounds)
    rows = EndToEnd(values, numbers, bounds) if isinstance(rows, EndToEnd) else (values, numbers)
    return rows, Clock(stride=stride)


def _ticks(sheet: Sheet, timing: Timing, scattered: bool, notes: list[str]) -> np.ndarray | None:
    if timing.stamps:
        return timing.stamps.wall.view("int64")
    if timing.steps is None:
        return None
    first, stride = _numbering(timing.steps, scattered)
    steps = (timing.steps - first) / stride
    between = (np.abs(steps - steps.round()) > 0.25) | (steps > 2**53)
    if between.any():
        raise UserError(
            f"{sheet.place(int(between.argmax()))}: the numbers of column {timing.names[0]!r} are neither "
            "dates nor even steps. Give --time or --time-format, or --time none to take the rows in order."
        )
    notes.append(f"Column {timing.names[0]!r} counts steps and holds no dates.")
    return steps.round().astype("int64")


def _kind(ids: Ids, ticks: np.ndarray | None, options: ReadOptions, notes: list[str]) -> Kind:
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
        notes.append(
            f"The {len(ids.labels):,} series do not share a period, so they were read as independent series; "
            "--kind aligned puts them on one clock."
        )
    return "aligned" if shared else "independent"


def _value_columns(
    sheet: Sheet,
    names: list[str],
    ids: Ids,
    kind: Kind,
    options: ReadOptions,
    wanted: Wanted,
    notes: list[str],
) -> list[str]:
    if options.columns:
        chosen = dict.fromkeys([*sheet.resolve(options.columns, "--columns"), *wanted.names])
        return [name for name in chosen if name in names]
    if options.resample == "count":
        return list(wanted.inputs)
    if kind == "independent" and ids.columns and "y" in names and len(names) > 1 and not wanted.names:
        others = [name for name in names if name != "y"]
        notes.append(f"Only 'y' was read; --columns can add {listing(others)} as series of their own.")
        return ["y"]
    counters = [
        name for name in names if len(names) > 1 and name not in wanted.names and _counts_rows(sheet, name)
    ]
    if counters:
        notes.append(f"Columns that only number the rows were set aside: {listing(counters)}.")
    names = [name for name in names if name not in counters]
    codes = [
        name
        for name in names
        if len(names) > 1 and name not in wanted.names and holds_codes(sheet, name, options.adds_rows)
    ]
    if codes:
        notes.append(f"Columns of codes were set aside: {listing(codes)}. --columns reads one as numbers.")
    return [name for name in names if name not in codes]


def _counts_rows(sheet: Sheet, name: str) -> bool:
    lone_blank = name == sheet.names[0] and roles.is_unnamed(name) and is_text(sheet[name])
    numbers = plain_numbers(sheet[name]) if lone_blank or roles.names_counter(name) else None
    if numbers is None or len(numbers) < 3:
        return False
    return bool((numbers % 1 == 0).all() and (np.abs(np.diff(numbers)) == 1).mean() > 0.9)


def _names(ids: Ids, columns: list[str]) -> list[str]:
    if not ids.columns:
        return columns
    return (
        ids.labels if len(columns) == 1 else [f"{label}/{name}" for label in ids.labels for name in columns]
    )


def _parts(ids: Ids, columns: list[str], kind: Kind) -> list[Part]:
    """With no ids, the columns are those of one series, unless each is a series with a period of its own."""
    if ids.columns:
        return [(label, name) for label in ids.labels for name in columns]
    return [("", name) if kind == "aligned" else (name, "y") for name in columns]


def _without_sum_row(records: Records, notes: list[str]) -> Records:
    """With no time and no label, a row of totals shows only by being the sum of the others."""
    values = records.values
    if len(values) < 8 or records.series.any() or not np.isfinite(values[-1]).all() or not values[-1].all():
        return records
    if not np.allclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0):
        return records
    notes.append("The last row is the sum of the others, and was skipped as totals.")
    return records.take(np.arange(len(values) - 1))
