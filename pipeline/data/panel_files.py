"""A panel as read, stored as Parquet, and the fingerprint of its rows.

On a shared clock, variable i is the column `vi`. Series with periods of their own lie end to end in `v0`, so their
padding takes no room. All else is JSON in the file's metadata. See docs/formats.md.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.clock import Clock
from pipeline.data.panel import Panel, ticks_of
from pipeline.data.timelines import EndToEnd, end_to_end, panel_as_read, positions_within, with_hidden
from pipeline.files import check_format, fingerprint, replacing
from pipeline.notices import Notice

FORMAT = 3
_AS_THEY_ARE = ("id_columns", "integer_ids", "labels", "read_options", "exclude", "events", "newcomers")
Header = dict[str, Any]


def save_panel(panel: Panel, path: Path) -> None:
    """Columns are named by position, so that no variable can clash with `time`."""
    import pyarrow.parquet as pq

    values, times, bounds = _stored_rows(panel)
    columns = {f"v{position}": pa.array(column) for position, column in enumerate(values)}
    if panel.hidden is not None:
        reasons = panel.hidden if panel.shared_clock else panel.hidden[panel.in_spans()][None]
        for position in np.flatnonzero(reasons.any(1)):
            columns[f"hidden{position}"] = pa.array(reasons[position])
    if panel.clock.is_dated:
        columns["time"] = pa.array(times.as_unit("us"))
    elif panel.numbered:
        columns["step"] = pa.array(times)
    header = {
        "format": FORMAT,
        "names": panel.names,
        "parts": panel.parts,
        "keys": panel.keys.to_dict("list"),
        "bounds": None if panel.shared_clock else bounds.tolist(),
        "frequency": panel.clock.frequency,
        "stride": panel.clock.stride,
        "notices": [notice.to_json() for notice in panel.notices],
        **{name: getattr(panel, name) for name in _AS_THEY_ARE},
    }
    # A gap is NaN and never null, which spares Parquet a flag for every cell.
    fields = [pa.field(name, column.type, nullable=False) for name, column in columns.items()]
    content = pa.table(columns, pa.schema(fields, {"nightcast": json.dumps(header)}))
    with replacing(path) as draft:
        pq.write_table(content, draft, use_dictionary=False, write_statistics=False, compression="none")


def read_panel(path: Path, upgrade: Callable[[Header], Header]) -> Panel:
    """`upgrade` brings the metadata to today's format; `migrations.tables.load_panel` has it."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, pre_buffer=False) as file:
        schema = file.schema_arrow
        header = json.loads(schema.metadata[b"nightcast"])
        check_format(header["format"], FORMAT, str(path))
        header = upgrade(header)
        width = 1 if header["bounds"] else len(header["names"])
        values = np.empty((width, file.metadata.num_rows))
        # Column by column, so that Arrow reuses one buffer and never holds a second copy of them all.
        for position, column in enumerate(values):
            column[:] = file.reader.read_column(position).to_numpy()
        others = file.read(schema.names[width:], use_threads=False)

    bounds = np.array(header["bounds"] or [0, values.shape[1]])
    times = _times(others, bounds)
    clock = Clock.parse(header["frequency"], getattr(times, "tz", None), header["stride"])
    rows = EndToEnd(values[0], times, bounds) if header["bounds"] else (values, times)
    panel = panel_as_read(header["names"], [tuple(part) for part in header["parts"]], rows, clock)
    panel = replace(
        panel,
        keys=pd.DataFrame(header["keys"], range(len(panel.ids)), dtype=object),
        numbered="step" in others.column_names,
        notices=tuple(map(Notice.from_json, header["notices"])),
        **{name: header[name] for name in _AS_THEY_ARE},
    )
    hidden = [name for name in others.column_names if name.startswith("hidden")]
    if not hidden:
        return panel
    reasons = np.zeros(values.shape, np.uint8)
    for name in hidden:
        reasons[int(name.removeprefix("hidden"))] = others[name].to_numpy()
    return with_hidden(panel, reasons.ravel())


def _times(columns: pa.Table, bounds: np.ndarray) -> pd.Index:
    """Each row's time, or else the user's number for it, or else its position in its series."""
    if "time" in columns.column_names:
        return pd.DatetimeIndex(columns["time"].to_pandas()).rename(None)
    if "step" in columns.column_names:
        return pd.Index(columns["step"].to_numpy())
    return positions_within(bounds)


def rows_fingerprint(panel: Panel) -> str:
    """A hash of the names, times and values of a panel as read, which does not depend on the file they came from.

    Bundles and validation results hold it, so a change to it would pass for a change of the user's data.
    """
    values, times, bounds = _stored_rows(panel)
    digest = hashlib.sha256(bounds.astype("int64").tobytes())
    for column in values:
        gaps = np.isnan(column)  # NaN has many bit patterns, and one stands for them all
        cells = np.where(gaps, np.nan, column) if gaps.any() else np.ascontiguousarray(column)
        digest.update(cells.data)
    digest.update(ticks_of(times).tobytes())
    if panel.clock.is_dated:
        digest.update(str(times.tz).encode())
    labels = [panel.labels] if panel.labels else []
    return fingerprint(digest.hexdigest(), panel.names, panel.clock.frequency, *labels)


def _stored_rows(panel: Panel) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """The columns of values, each row's `ds`, and where the stretches of rows begin and end."""
    if panel.shared_clock:
        return panel.values, panel.timelines[0], np.array([0, panel.rows])
    values, times, bounds = end_to_end(panel)
    return values[None], times, bounds
