"""Which columns hold the values, once the time and the ids are known, and those values."""

import numpy as np
import pyarrow.compute as pc

from pipeline.config.source import Kind, ReadOptions
from pipeline.data.future import LISTED
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import plain_numbers, read_categories, read_values
from pipeline.io.reading.cells.units import without_units
from pipeline.io.reading.orientation.id_columns import Ids, holds_codes
from pipeline.io.reading.sheet import Notes, Sheet, flags, is_text
from pipeline.io.reading.wanted import COUNT, Wanted


def value_columns(
    sheet: Sheet, names: list[str], ids: Ids, kind: Kind, options: ReadOptions, wanted: Wanted, notes: Notes
) -> list[str]:
    """Those of these columns that the options name, or else all but row numbers and codes."""
    if options.columns:
        chosen = dict.fromkeys([*sheet.resolve(options.columns, "--columns"), *wanted.names])
        return [name for name in chosen if name in names]
    if options.resample == "count":
        return list(wanted.inputs)
    if kind == "independent" and ids.columns and "y" in names and len(names) > 1 and not wanted.names:
        others = [name for name in names if name != "y"]
        notes.add(f"Only 'y' was read; --columns can add {listing(others)} as series of their own.")
        return ["y"]

    def optional() -> list[str]:
        return [name for name in names if name not in wanted.names] if len(names) > 1 else []

    counters = [name for name in optional() if _counts_rows(sheet, name)]
    if counters:
        notes.add(f"Columns that only number the rows were set aside: {listing(counters)}.")
    names = [name for name in names if name not in counters]
    codes = [
        name
        for name in optional()
        if name in sheet.key_columns or holds_codes(sheet, name, options.adds_rows)
    ]
    if codes:
        notes.add(f"Columns of codes were set aside: {listing(codes)}. --columns reads one as numbers.")
    return [name for name in names if name not in codes]


def _counts_rows(sheet: Sheet, name: str) -> bool:
    lone_blank = name == sheet.names[0] and hints.is_unnamed(name) and is_text(sheet[name])
    numbers = plain_numbers(sheet[name]) if lone_blank or hints.names_counter(name) else None
    if numbers is None or len(numbers) < 3:
        return False
    return bool((numbers % 1 == 0).all() and (np.abs(np.diff(numbers)) == 1).mean() > 0.9)


def read_columns(
    sheet: Sheet, names: list[str], options: ReadOptions, wanted: Wanted, notes: Notes
) -> tuple[list[str], np.ndarray, dict[str, list[str]]]:
    """The columns that can be read, their values as (rows, columns), and the labels of the categories."""
    sheet, scales = without_units(sheet, [name for name in names if name not in wanted.words], options, notes)
    words = read_categories(sheet, wanted, options)
    names = [name for name in names if name not in words]
    added = {name: codes for name, (_, codes) in words.items()}
    if options.resample == "count":
        counted = {name: flags(pc.is_valid(sheet[name])) for name in names if name not in wanted.inputs}
        names = [name for name in names if name not in counted]
        added = (counted or {COUNT: np.ones(len(sheet))}) | added
    columns, values = read_values(sheet, names, options, notes)
    for name in scales.keys() & columns:
        values[:, columns.index(name)] *= scales[name]
    if not columns and not added and wanted.levels:  # a plan that only lists new series
        added = {LISTED: np.ones(len(sheet))}
    if not columns and not added:
        latest = "".join(f"{note} " for note in notes[-1:])
        raise UserError(
            f"{sheet.label} has no column of numbers to forecast. {latest}"
            "To count its rows by day, give --frequency D --resample count."
        )
    if added:
        columns = [*columns, *added]
        values = np.column_stack([values, *added.values()])
    return columns, values, {name: labels for name, (labels, _) in words.items()}
