"""From a user's source or DataFrame to a `Panel` as read, in four steps.

| step | package | the options that override its guesses |
| --- | --- | --- |
| find the table | `finding` | member, sheet, lines, header, separator, encoding |
| find its orientation | `orientation` | across, time, id |
| read the cells | `cells` | columns, decimal, missing_value, blank, dayfirst, time_format |
| place them on a clock | `placing` | frequency, timezone, resample, repeated, absent, kind |

The first step gives a `Sheet` of named columns, and `assembly` takes it through the others. Every step notes
what it assumed or changed, and warns of what the user should decide. Those become the panel's notices.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.catalog import lookup
from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel import Panel
from pipeline.errors import UserError
from pipeline.io import database
from pipeline.io.fetch import local_files, partition_folders, redacted
from pipeline.io.reading.assembly import assemble
from pipeline.io.reading.finding.frames import INDEPENDENT, arrow_sheet, as_arrow, frame_sheet, to_frame
from pipeline.io.reading.finding.partitions import with_partition_keys
from pipeline.io.reading.finding.published import options_for, restamped
from pipeline.io.reading.orientation.across import upright
from pipeline.io.reading.placing.filling import without_empty_variables
from pipeline.io.reading.sheet import Notes, Sheet, stack
from pipeline.io.reading.wanted import Wanted

__all__ = ["read_frame", "read_future", "read_new_source", "read_options_of", "read_source", "to_frame"]


def read_source(
    source: Source,
    root: Path,
    cache: Path,
    inputs: Sequence[str] = (),
    keep: Sequence[str] = (),
    *,
    like: ReadOptions | None = None,
    words: Mapping[str, bool] | None = None,
    levels: Sequence[str] = (),
) -> Panel:
    """Read a source. A relative path starts at `root`, and downloads go to `cache`.

    The columns in `inputs` and `keep` are always read, and names that are no columns are ignored. Inputs may
    hold words, which become categories, and are never summed; those in `words`, as an earlier panel gives
    them, are categories even if these rows hold only digits. `like`, from `read_options_of`, fills the options that
    are unset, where it fits. If no ids follow from that, those of the columns `levels` that are there name the series.
    """
    wanted = Wanted(tuple(inputs), tuple(keep), words or {}, like, tuple(levels))
    notes = Notes()
    if database.is_database(source):
        label, rows = database.read_rows(source, root)
        sheet = upright(arrow_sheet(rows, label, Notes()), source, wanted, notes)
        return without_empty_variables(assemble(sheet, source, wanted, notes), label)
    entry = lookup(source.path)
    options = options_for(entry, source) if entry else source
    label = Path(redacted(source.path)).name or source.path

    def whole_sheet() -> Sheet:
        tables = _tables_of(source, options, root, cache, notes)
        sheet = stack(label, [upright(table, options, wanted, notes) for table in tables], notes)
        return restamped(sheet, entry, notes) if entry and entry.step else sheet

    # No name here holds the sheet, so that its cells are freed as soon as they are read.
    return without_empty_variables(assemble(whole_sheet(), options, wanted, notes), label)


def _tables_of(source: Source, options: ReadOptions, root: Path, cache: Path, notes: Notes) -> list[Sheet]:
    """The time series in the source's files."""
    # A DataFrame needs none of the parsers, so they are imported only here.
    from pipeline.io.reading.finding.file_formats import FileReader
    from pipeline.io.reading.finding.several_tables import time_series_among

    entry = lookup(source.path)
    files = local_files(source, root, cache)
    reader = FileReader(options, notes, first_feature=entry is not None)
    folder = Path(os.path.commonpath([file.absolute().parent for file in files]))
    nested = "://" not in source.path and entry is None
    sheets = []
    for file in files:
        folders = partition_folders(file, source.path)
        label = file.absolute().relative_to(folder).as_posix() if nested else "/".join([*folders, file.name])
        if folders and not file.stat().st_size:  # Spark writes a file for a part with no rows too
            continue
        sheets += [with_partition_keys(sheet, folders) for sheet in reader.read(file, label)]
    return time_series_among(sheets, options, notes)


def read_new_source(
    source: Source, root: Path, cache: Path, inputs: Sequence[str], keep: Sequence[str]
) -> Panel:
    """Like `read_source`, for a source whose options are about to be written down for every later night.

    Series that share a present go on one clock, so that no later launch or end changes their `kind`.
    """

    def read(options: dict[str, Any]) -> Panel:
        return read_source(source.model_copy(update=options), root, cache, inputs, keep)

    panel = read({})
    if source.kind is None and not panel.shared_clock and _most_reach_the_newest_time(panel):
        columns = list(dict.fromkeys(panel.columns)) if panel.id_columns else None
        with suppress(UserError):  # too large on one clock, say
            aligned = read({"kind": "aligned"})
            has_same_variables = set(aligned.names) == set(panel.names)
            panel = aligned if has_same_variables else read({"kind": "aligned", "columns": columns})
    return panel


def _most_reach_the_newest_time(panel: Panel) -> bool:
    """As a shop's products do, whenever they were launched."""
    if not panel.clock.is_dated:
        return False
    ends = panel.ticks_at(np.arange(len(panel.names)), panel.spans[:, 1] - 1)
    return bool((ends == ends.max()).mean() > 0.5)


def read_frame(
    frame: Any,
    options: ReadOptions,
    inputs: Sequence[str] = (),
    keep: Sequence[str] = (),
    *,
    like: ReadOptions | None = None,
    words: Mapping[str, bool] | None = None,
    levels: Sequence[str] = (),
) -> Panel:
    """Read a pandas frame or series, a pyarrow table or a polars frame. For the arguments, see `read_source`.

    It may be wide or long, with its time in the index, in its columns or absent.
    """
    notes = Notes()
    wanted = Wanted(tuple(inputs), tuple(keep), words or {}, like, tuple(levels))

    def read(sheet: Sheet, options: ReadOptions) -> Panel:
        return assemble(upright(sheet, options, wanted, notes), options, wanted, notes)

    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        return read(arrow_sheet(as_arrow(frame), "The table", notes), options)
    sheet = frame_sheet(frame, "The DataFrame", notes)
    implied: dict[str, object] = {}
    if options.kind is None and frame.attrs.get(INDEPENDENT) and "unique_id" in sheet.names:
        implied["kind"] = "independent"
    names_a_column = options.time and set(options.time) <= {*sheet.names, "none"}
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and not names_a_column:
        implied |= {"time": sheet.names[:1], "time_format": None}
    return read(sheet, options.model_copy(update=implied))


def read_future(
    source: Panel, known: Sequence[str], read: Callable[..., Panel], static: Sequence[str] = ()
) -> Panel:
    """A panel's known inputs over the horizon, and the static values of series that are new in it.

    `read` is a reader above, given its arguments before `inputs`.
    """
    if not (known or source.id_columns):
        raise UserError("`future` gives the values of the `known` columns, and none is named.")
    levels = list(dict.fromkeys([*source.id_columns, *static]))
    return read([*known, *static], like=read_options_of(source), words=source.words, levels=levels)


def read_options_of(source: Panel) -> ReadOptions:
    """How the panel was read: the options that were given, and all that was detected."""
    return ReadOptions.model_validate(source.read_options)
