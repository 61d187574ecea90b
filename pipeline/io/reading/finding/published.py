"""The catalog's data sets, read as the published results read them."""

import pandas as pd

from pipeline.config.catalog import Entry
from pipeline.config.source import ReadOptions
from pipeline.io.reading.cells.numbers import NO_CODES
from pipeline.io.reading.cells.stamps import from_dates
from pipeline.io.reading.sheet import Notes, Sheet


def options_for(entry: Entry, given: ReadOptions) -> ReadOptions:
    """The entry's read options under those that the user changed."""
    changed = given.model_dump(include=set(ReadOptions.model_fields), exclude_defaults=True)
    as_published = {"missing_value": NO_CODES, "blank": "missing"}
    return ReadOptions.model_validate(as_published | entry.options | changed)


def restamped(sheet: Sheet, entry: Entry, notes: Notes) -> Sheet:
    """The sheet with its rows one step apart, from the entry's start or the file's first stamp."""
    cells = sheet.cells
    start = entry.start
    if start is None:
        start = from_dates(sheet.head(1), sheet.names[0], ReadOptions(), notes).wall[0]
        cells = cells.remove_column(0)
    times = pd.date_range(start, periods=len(sheet), freq=entry.step, unit="us")
    notes.add(f"As in published results, the rows are consecutive steps of {entry.step} from {times[0]}.")
    return sheet.with_cells(cells.add_column(0, "date", [times.to_numpy()]))
