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
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.catalog import lookup
from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel import Panel
from pipeline.errors import UserError
from pipeline.io import database
from pipeline.io.fetch import local_files, partition_folders, redacted
from pipeline.io.reading.assembly import assemble
from pipeline.io.reading.finding.frames import INDEPENDENT, database_sheet, frame_sheet, to_frame
from pipeline.io.reading.finding.published import options_for, restamped
from pipeline.io.reading.orientation.across import upright
from pipeline.io.reading.placing.dating import without_empty_variables
from pipeline.io.reading.sheet import Notes, Sheet, stack
from pipeline.io.reading.wanted import Wanted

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
    """The time series in the source's database or files."""
    if database.is_database(source):
        return [database_sheet(source, root)]
    # A DataFrame needs none of the parsers, so they are imported only here.
    from pipeline.io.reading.finding.file_formats import FileReader, with_partition_keys
    from pipeline.io.reading.finding.several_tables import time_series_among

    is_published = lookup(source.path) is not None
    files = [file.absolute() for file in local_files(source, root, cache)]
    reader = FileReader(options, notes, first_feature=is_published)
    common_folder = os.path.commonpath([file.parent for file in files])
    is_local = "://" not in source.path and not is_published
    sheets = []
    for file in files:
        folders = partition_folders(file, source.path)
        label = file.relative_to(common_folder).as_posix() if is_local else "/".join([*folders, file.name])
        if file.stat().st_size or not folders:  # Spark writes a file for a part with no rows too
            sheets += [with_partition_keys(sheet, folders) for sheet in reader.read(file, label)]
    return time_series_among(sheets, options, notes)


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
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    is_pandas = isinstance(frame, pd.DataFrame)
    sheet = frame_sheet(frame, "The DataFrame" if is_pandas else "The table", notes)
    if is_pandas and options.kind is None and frame.attrs.get(INDEPENDENT) and "unique_id" in sheet.names:
        options = options.model_copy(update={"kind": "independent"})
    names_a_column = options.time and set(options.time) <= {*sheet.names, "none"}
    if is_pandas and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and not names_a_column:
        options = options.model_copy(update={"time": sheet.names[:1], "time_format": None})
    return assemble(upright(sheet, options, wanted, notes), options, wanted, notes)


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
