"""DataFrames, Arrow tables and a database's rows as sheets, and panels as DataFrames."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.config.source import Source
from pipeline.data.panel import Panel
from pipeline.data.timelines import end_to_end
from pipeline.errors import UserError, listing
from pipeline.io import database
from pipeline.io.reading.sheet import Notes, Sheet, concatenated, typed_column, unique_names
from pipeline.io.size_limits import check_shape

INDEPENDENT = "independent_series"
_INDEX_TIME = "time (index)"


def frame_sheet(frame: Any, label: str, notes: Notes) -> Sheet:
    """The frame's columns, led by those levels of a pandas index that hold times or have a name."""
    if not isinstance(frame, pd.DataFrame):
        return arrow_sheet(_as_arrow(frame), label, notes)
    check_shape(len(frame), len(frame.columns), label)
    names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [_arrow(column) for _, column in frame.items()]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        named = index.name is not None and str(index.name) not in names
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        if named or dated or (index.name is None and not pd.api.types.is_numeric_dtype(index)):
            names.insert(0, str(index.name) if named else _INDEX_TIME if dated else "")
            columns.insert(0, _arrow(index.to_series()))
    return arrow_sheet(pa.table(columns, names), label, notes)


def _as_arrow(frame: Any) -> pa.Table:
    """Anything that offers Arrow's stream interface, as pyarrow's tables and polars' frames do."""
    if not hasattr(frame, "__arrow_c_stream__"):
        hint = ""
        if isinstance(frame, str | PathLike):
            hint = "For a file, use read_table."
        elif type(frame).__name__ == "LazyFrame":
            hint = "Call its collect() first."
        raise UserError(
            "Expected a pandas DataFrame or Series, a pyarrow table or a polars frame, and got "
            f"{type(frame).__name__}. {hint}".strip()
        )
    if isinstance(frame, pa.Table):
        return frame
    rows = pa.chunked_array(frame)
    return pa.Table.from_struct_array(rows) if pa.types.is_struct(rows.type) else pa.table({"y": rows})


def arrow_sheet(table: pa.Table, label: str, notes: Notes) -> Sheet:
    check_shape(table.num_rows, table.num_columns, label)
    cells = pa.table(list(map(_plain, table.columns)), unique_names(table.column_names, notes))
    return Sheet.of(label, cells, typed=True)


def database_sheet(source: Source, root: Path) -> Sheet:
    """The rows of a table or a query, with their types."""
    label = f"The table {source.table!r}" if source.table else "The query's result"

    def collect(names: list[str], instants: list[str], chunks: database.Chunks) -> pa.Table:
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise UserError(f"{label} has {listing(map(repr, repeated))} twice. Name each column with AS.")
        parts = [pa.table(dict.fromkeys(names, pa.nulls(0)))]
        count = 0
        for rows in chunks:
            count += len(rows)
            check_shape(count, len(names), label)
            columns = dict(zip(names, map(typed_column, zip(*rows, strict=True)), strict=True))
            in_utc = {name: columns[name].cast(pa.timestamp("us", "UTC")) for name in instants}
            parts.append(pa.table(columns | in_utc))
        return concatenated(parts)

    return arrow_sheet(database.read_chunks(source, root, collect), label, Notes())


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that all of Arrow's functions take."""
    if pa.types.is_dictionary(column.type):
        parts = [_plain(pa.chunked_array([part.dictionary])).take(part.indices) for part in column.chunks]
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks]) if parts else column
    if pa.types.is_string_view(column.type):
        return column.cast(pa.large_string())
    return column.cast(pa.float32()) if pa.types.is_float16(column.type) else column


def _arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return _arrow(column.cat.categories.to_series()).take(pa.array(codes, mask=codes < 0))
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array(column.astype("str"), from_pandas=True)


def to_frame(source: Panel) -> pd.DataFrame:
    """A panel as read: on a shared clock a column for each variable, and otherwise `unique_id`, `ds` and `y`."""
    if source.shared_clock:
        index = source.timelines[0] if source.clock.is_dated else None
        if source.numbered:
            index = source.timelines[0].rename("ds")
        return pd.DataFrame(source.values.T, index=index, columns=source.names)
    values, times, bounds = end_to_end(source)
    ids = pd.Index(source.names).repeat(np.diff(bounds))
    frame = pd.DataFrame({"unique_id": ids, "ds": times, "y": values})
    frame.attrs[INDEPENDENT] = True  # series that happen to share a period would be read back as aligned
    return frame
