"""Data on a regular grid, and its Parquet form."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.clock import Clock
from pipeline.data.blocks import in_order
from pipeline.data.panel import NO_EVENT as NO_EVENT
from pipeline.data.panel import Panel
from pipeline.data.timelines import EndToEnd, end_to_end, panel_as_read
from pipeline.files import fingerprint, replacing
from pipeline.notices import Notice, Severity

FORMAT = 2
Kind = Literal["aligned", "independent"]
_HEADER = ("kind", "names", "frequency", "notes", "stride")
_HEADER_SINCE_2 = ("warnings", "parts", "id_columns", "id_values", "id_type", "categories", "detected")
_OPTIONAL = ("exclude", "events", "newcomers")


@dataclass(frozen=True)
class Table:
    """Series on a regular grid, with NaN where nothing was observed.

    Aligned variables share their rows: `values` is (T, C) and `bounds` is [0, T]. Independent series lie end
    to end in one column: `values` is (T, 1) and series i has rows `bounds[i]` to `bounds[i + 1]`.
    """

    kind: Kind
    names: list[str]
    values: np.ndarray
    bounds: np.ndarray
    times: pd.DatetimeIndex | None
    frequency: str | None
    notes: list[str] = field(default_factory=list)
    steps: np.ndarray | None = None
    """With no dates, the user's own whole numbers for the rows, if a column has them."""
    stride: int = 1
    """How far apart those numbers are."""
    warnings: list[str] = field(default_factory=list)
    """What the user should act on. It is not repeated in `notes`."""
    parts: dict[str, tuple[str, str]] = field(default_factory=dict)
    """In long data, the id and the source column of each name."""
    id_columns: list[str] = field(default_factory=list)
    id_values: dict[str, list[str]] = field(default_factory=dict)
    """With several id columns, each id's value in each of them."""
    id_type: Literal["text", "integer"] = "text"
    categories: dict[str, list[str]] = field(default_factory=dict)
    """The sorted labels of each source column of words. Its values are positions in that list."""
    detected: dict[str, Any] = field(default_factory=dict)
    """The read options, given or detected, under which later rows are read as these were."""
    exclude: list[dict[str, Any]] | None = None
    events: list[dict[str, Any]] | None = None
    """The dataset's excluded periods and its events. Where one is None, a model goes by those of its own fit."""
    newcomers: list[dict[str, Any]] | None = None
    """The series that only `future` names; see `data.newcomers`."""

    @property
    def clock(self) -> Clock:
        return Clock.parse(self.frequency, None if self.times is None else self.times.tz, self.stride)

    @property
    def words(self) -> dict[str, bool]:
        """The columns of words, each with whether it is one of events."""
        return {name: NO_EVENT in self.categories[name][:1] for name in sorted(self.categories)}

    def places(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stretch of `bounds` and the column of `values` that hold each of these positions in `names`."""
        return np.divmod(positions, self.values.shape[1])

    def rows_of(self, position: int) -> slice:
        """The rows of the variable or series at this position in `names`."""
        part = position // self.values.shape[1]
        return slice(int(self.bounds[part]), int(self.bounds[part + 1]))

    def series(self, position: int) -> np.ndarray:
        """A view of the values of the variable or series at this position in `names`."""
        return self.values[self.rows_of(position), position % self.values.shape[1]]

    def last_rows(self, cells: np.ndarray | None = None) -> np.ndarray:
        """For each name, the row of its last observed value, or of its last cell in a mask; -1 if it has none."""
        cells = np.isfinite(self.values) if cells is None else cells
        if self.kind == "aligned":
            return np.where(cells.any(0), len(cells) - 1 - cells[::-1].argmax(0), -1)
        return self.reduce(np.maximum, np.where(cells, np.arange(len(cells))[:, None], -1))

    def reduce(self, operation: np.ufunc, cells: np.ndarray, dtype: type | None = None) -> np.ndarray:
        """Fold an array shaped like `values` into one number per name."""
        if self.kind == "aligned":
            return operation.reduce(cells, axis=0, dtype=dtype)
        return operation.reduceat(cells[:, 0], self.bounds[:-1], dtype=dtype)

    def count(self, cells: np.ndarray) -> np.ndarray:
        """How many cells of each name a mask shaped like `values` marks."""
        if self.kind == "aligned":  # several times faster than a sum, which widens each flag first
            return np.array([np.count_nonzero(column) for column in in_order(cells, "F").T])
        return self.reduce(np.add, cells, int)

    def expand(self, by_name: np.ndarray) -> np.ndarray:
        """Shape one number per name so that it broadcasts against `values`."""
        if self.kind == "aligned":
            return by_name[None]
        return np.repeat(by_name, np.diff(self.bounds))[:, None]

    def part_of(self, rows: np.ndarray) -> np.ndarray:
        """Which stretch of `bounds` each row lies in."""
        return np.searchsorted(self.bounds, rows, side="right") - 1

    def past(self, origins: np.ndarray, lookback: int) -> np.ndarray:
        """(B, L, C): the rows before each origin. A series that is too short repeats its first."""
        first = self.bounds[self.part_of(origins)]
        return self.values[np.maximum(origins[:, None] + np.arange(-lookback, 0), first[:, None])]

    def index(self) -> pd.Index:
        """Each row's `ds`: its time, or else the user's number for it, or else its position in its series."""
        if self.times is not None:
            return self.times
        if self.steps is not None:
            return pd.Index(self.steps)
        return pd.Index(np.arange(len(self.values)) - np.repeat(self.bounds[:-1], np.diff(self.bounds)))

    def label(self, row: int) -> str | int:
        """A row's `ds` as JSON holds it."""
        if self.times is not None:
            return self.times[row].isoformat()
        return int(row - self.bounds[self.part_of(np.array(row))] if self.steps is None else self.steps[row])

    def take(self, rows: np.ndarray, bounds: np.ndarray) -> "Table":
        """The rows that a mask or a list picks, as stretches with these bounds."""
        times = None if self.times is None else self.times[rows]
        steps = None if self.steps is None else self.steps[rows]
        return replace(self, values=self.values[rows], bounds=bounds, times=times, steps=steps)

    def only(self, positions: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> "Table":
        """These names, each over its rows [start, stop). Aligned variables all take the first one's."""
        names = [self.names[i] for i in positions]
        if self.kind == "aligned":
            cut = self.take(np.arange(starts[0], stops[0]), np.array([0, stops[0] - starts[0]]))
            return replace(cut, names=names, values=cut.values[:, positions])
        bounds = np.r_[0, np.cumsum(stops - starts)]
        rows = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], stops - starts)
        return replace(self.take(rows, bounds), names=names)

    def fingerprint(self) -> str:
        """A hash of the names, times and values, which does not depend on the file they came from."""
        digest = hashlib.sha256(self.bounds.astype("int64").tobytes())
        for column in self.values.T:
            gaps = np.isnan(column)  # NaN has many bit patterns, and one stands for them all
            cells = np.where(gaps, np.nan, column) if gaps.any() else np.ascontiguousarray(column)
            digest.update(cells.data)
        if self.times is not None:
            digest.update(self.times.as_unit("us").asi8.tobytes() + str(self.times.tz).encode())
        else:
            digest.update(self.index().to_numpy("int64").tobytes())
        labels = [self.categories] if self.categories else []
        return fingerprint(digest.hexdigest(), self.names, self.frequency, *labels)

    def save(self, path: Path) -> None:
        """Write Parquet. Columns are named by position, so no variable can clash with `time`."""
        import pyarrow.parquet as pq

        columns = {f"v{i}": pa.array(column) for i, column in enumerate(in_order(self.values, "F").T)}
        if self.times is not None:
            columns["time"] = pa.array(self.times.as_unit("us"))
        if self.steps is not None:
            columns["step"] = pa.array(self.steps)
        header = {"format": FORMAT, "bounds": self.bounds.tolist()}
        header |= {key: getattr(self, key) for key in (*_HEADER, *_HEADER_SINCE_2)}
        header |= {key: getattr(self, key) for key in _OPTIONAL if getattr(self, key) is not None}
        # A gap is NaN and never null, which spares Parquet a flag for every cell.
        fields = [pa.field(name, column.type, nullable=False) for name, column in columns.items()]
        content = pa.table(columns, pa.schema(fields, {"nightcast": json.dumps(header)}))
        with replacing(path) as draft:
            pq.write_table(content, draft, use_dictionary=False, write_statistics=False, compression="none")

    @classmethod
    def load(cls, path: Path) -> "Table":
        import pyarrow.parquet as pq

        with pq.ParquetFile(path, pre_buffer=False) as file:
            schema = file.schema_arrow
            header = json.loads(schema.metadata[b"nightcast"])
            if header["format"] > FORMAT:
                return as_table(load_panel(path))
            index = file.read([name for name in ("time", "step") if name in schema.names], use_threads=False)
            shape = (file.metadata.num_rows, len(schema) - index.num_columns)
            values = np.empty(shape, schema.field(0).type.to_pandas_dtype(), order="F")
            # Column by column, so that Arrow reuses one buffer and never holds a second copy of them all.
            for position, column in enumerate(values.T):
                column[:] = file.reader.read_column(position).to_numpy()
        columns = dict(zip(index.column_names, index.columns, strict=True))
        times, steps = columns.get("time"), columns.get("step")
        header["parts"] = {name: tuple(part) for name, part in header.get("parts", {}).items()}
        return cls(
            **{key: header[key] for key in (*_HEADER, *_HEADER_SINCE_2, *_OPTIONAL) if key in header},
            values=values,
            bounds=np.array(header["bounds"]),
            times=None if times is None else pd.DatetimeIndex(times.to_pandas()).rename(None),
            steps=None if steps is None else steps.to_numpy(),
        )


def as_panel(table: Table | Panel) -> Panel:  # BRIDGE
    if isinstance(table, Panel):
        return table
    aligned = table.kind == "aligned"
    parts = [table.parts.get(name, ("", name) if aligned else (name, "y")) for name in table.names]
    values = in_order(table.values, "F").T if aligned else table.values[:, 0]
    rows = (values, table.index()) if aligned else EndToEnd(values, table.index(), table.bounds)
    panel = panel_as_read(table.names, parts, rows, table.clock)
    keys = [table.id_values.get(name, [name]) if table.id_columns else [] for name in panel.ids]
    notices = [Notice.note(text) for text in table.notes]
    notices += [Notice.warning(text) for text in table.warnings]
    return replace(
        panel,
        keys=pd.DataFrame(keys, columns=table.id_columns, dtype=object),
        id_columns=table.id_columns,
        integer_ids=table.id_type == "integer",
        labels=table.categories,
        numbered=table.steps is not None,
        read_options=table.detected,
        notices=tuple(notices),
        exclude=table.exclude,
        events=table.events,
        newcomers=table.newcomers,
    )


def as_table(panel: Table | Panel) -> Table:  # BRIDGE
    if isinstance(panel, Table):
        return panel
    if panel.shared_clock:
        values, index, bounds = panel.values.T, panel.timelines[0], np.array([0, panel.rows])
    else:
        values, index, bounds = end_to_end(panel)
        values = values[:, None]
    several = len(panel.id_columns) > 1
    id_values = (
        zip(panel.ids, panel.keys[panel.id_columns].to_numpy().tolist(), strict=True) if several else ()
    )
    return Table(
        "aligned" if panel.shared_clock else "independent",
        panel.names,
        values,
        bounds,
        index if panel.clock.is_dated else None,
        panel.frequency,
        notes=[notice.text for notice in panel.notices if notice.severity == Severity.NOTE],
        steps=index.to_numpy() if panel.numbered else None,
        stride=panel.clock.stride,
        warnings=[notice.text for notice in panel.notices if notice.severity > Severity.NOTE],
        parts=dict(zip(panel.names, panel.parts, strict=True)) if panel.id_columns else {},
        id_columns=panel.id_columns,
        id_values=dict(id_values),
        id_type="integer" if panel.integer_ids else "text",
        categories=panel.labels,
        detected=panel.read_options,
        exclude=panel.exclude,
        events=panel.events,
        newcomers=panel.newcomers,
    )


def load_panel(path: Path) -> Panel:  # BRIDGE: use migrations.tables.load_panel
    from importlib import import_module

    return import_module("pipeline.migrations.tables").load_panel(path)


def bridged(function: Any) -> Any:  # BRIDGE: a function of Panels, for callers that still have Tables
    def call(*arguments: Any, **options: Any) -> Any:
        if not any(isinstance(argument, Table) for argument in arguments):
            return function(*arguments, **options)
        result = function(*(as_panel(a) if isinstance(a, Table) else a for a in arguments), **options)
        first = next(a for a in arguments if isinstance(a, Table | Panel))
        return as_table(result) if isinstance(result, Panel) and isinstance(first, Table) else result

    return call


def table_for_old_callers(read: Any) -> Any:  # BRIDGE: until forecasting/model.py has gone
    import inspect

    if not (Path(__file__).parents[1] / "forecasting/model.py").exists():
        return read

    def call(*arguments: Any, **options: Any) -> Any:
        callers = [frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(0)]
        is_old = any(name.startswith(("pipeline.api", "pipeline.serving")) for name in callers)
        panel = read(*arguments, **options)
        return as_table(panel) if is_old else panel

    return call
