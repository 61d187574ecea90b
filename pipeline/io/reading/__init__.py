"""From a user's source or DataFrame to a `Table` on a regular grid.

`formats` turns each file into a `Sheet` of named columns. `assembly` finds its time, its series and its
numbers, and lays them on the grid. Every step adds to the table's notes what it assumed or changed.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.catalog import lookup
from pipeline.config.source import ReadOptions, Source
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.io import database
from pipeline.io.fetch import local_files, redacted
from pipeline.io.reading.assembly import assemble
from pipeline.io.reading.finding.frames import INDEPENDENT, arrow_sheet, as_arrow, frame_sheet, to_frame
from pipeline.io.reading.finding.published import options_for, restamped
from pipeline.io.reading.orientation.series import has_series_rows, rows_to_long
from pipeline.io.reading.placing.filling import without_empty_variables
from pipeline.io.reading.sheet import Sheet, stack
from pipeline.io.reading.wanted import Wanted, settings_of

__all__ = ["read_frame", "read_future", "read_options_of", "read_source", "to_frame"]


def read_source(
    source: Source,
    root: Path,
    cache: Path,
    inputs: Sequence[str] = (),
    keep: Sequence[str] = (),
    *,
    like: ReadOptions | None = None,
    words: Mapping[str, bool] | None = None,
) -> Table:
    """Read a source. A relative path starts at `root`, and downloads go to `cache`.

    The columns in `inputs` and `keep` are always read, and names that are no columns are ignored. Inputs may
    hold words, which become categories, and are never summed; those in `words`, as an earlier table gives
    them, are categories even if these rows hold only digits. `like`, from `read_options_of`, fills the options that
    are unset, where it fits.
    """
    wanted = Wanted(tuple(inputs), tuple(keep), words or {}, like)
    if database.is_database(source):
        label, rows = database.read_rows(source, root)
        sheet = arrow_sheet(rows, label, [])
        return without_empty_variables(assemble(sheet, source, wanted, []), label)
    entry = lookup(source.path)
    options = options_for(entry, source) if entry else source
    label = Path(redacted(source.path)).name or source.path
    notes: list[str] = []
    made_up: set[str] = set()
    # No name here holds the sheet, so that its cells are freed as soon as they are read.
    table = assemble(_sheet_of(source, options, label, root, cache, notes, made_up), options, wanted, notes)
    table = without_empty_variables(table, label)
    detected = {key: value for key, value in table.detected.items() if key not in made_up}
    return replace(table, notes=list(dict.fromkeys(table.notes)), detected=detected)


def _sheet_of(
    source: Source,
    options: ReadOptions,
    label: str,
    root: Path,
    cache: Path,
    notes: list[str],
    made_up: set[str],
) -> Sheet:
    """The source's files as one. `made_up` gains the options that would name columns which no file has."""
    from pipeline.io.reading.finding.formats import FileReader  # a DataFrame needs none of the parsers

    entry, files = lookup(source.path), local_files(source, root, cache)
    reader = FileReader(options, notes, first_feature=entry is not None)
    folder = Path(os.path.commonpath([file.absolute().parent for file in files]))
    nested = "://" not in source.path and entry is None
    sheets = []
    for file in files:
        for sheet in reader.read(
            file, file.absolute().relative_to(folder).as_posix() if nested else file.name
        ):
            across = has_series_rows(sheet, options)
            sheets.append(rows_to_long(sheet, notes) if across else sheet)
            if across:
                made_up |= {"time", "id"} - settings_of(options).keys()
    sheet = stack(label, sheets, notes)
    return restamped(sheet, entry, notes) if entry and entry.step else sheet


def read_frame(
    frame: Any,
    options: ReadOptions,
    inputs: Sequence[str] = (),
    keep: Sequence[str] = (),
    *,
    like: ReadOptions | None = None,
    words: Mapping[str, bool] | None = None,
) -> Table:
    """Read a pandas frame or series, a pyarrow table or a polars frame. For the arguments, see `read_source`.

    It may be wide or long, with its time in the index, in its columns or absent.
    """
    notes: list[str] = []
    wanted = Wanted(tuple(inputs), tuple(keep), words or {}, like)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        return assemble(arrow_sheet(as_arrow(frame), "The table", notes), options, wanted, notes)
    sheet = frame_sheet(frame, "The DataFrame", notes)
    implied: dict[str, object] = {}
    if options.kind is None and frame.attrs.get(INDEPENDENT) and "unique_id" in sheet.names:
        implied["kind"] = "independent"
    columns = {*sheet.names, "none"}
    if (
        isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        and not set(options.time or [""]) <= columns
    ):
        implied |= {"time": sheet.names[:1], "time_format": None}
    return assemble(sheet, options.model_copy(update=implied), wanted, notes)


def read_future(table: Table, known: Sequence[str], read: Callable[..., Table]) -> Table:
    """A table's known inputs over the horizon. `read` is a reader above, given its arguments before `inputs`."""
    if not known:
        raise UserError("`future` gives the values of the `known` columns, and none is named.")
    return read(known, like=read_options_of(table), words=table.words)


def read_options_of(table: Table) -> ReadOptions:
    """How the table was read: the options that were given, and all that was detected."""
    return ReadOptions.model_validate(table.detected)
