"""A table as the rows and columns of its source, for a user's own expectations, and the way back to its cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.data.table import Table


@dataclass(frozen=True)
class Rows:
    """Wide data has a row for each time. Long data has one for each id and time, from its first value to its last."""

    frame: pd.DataFrame
    cells: dict[str, np.ndarray]
    """For each column of values, where each row's lies in `Table.values` laid out column by column; -1 for none."""
    table: Table

    def mask(self, columns: list[str], rows: list[int]) -> np.ndarray:
        """The cells of these rows: in these columns, or if none of them holds values, in all."""
        chosen = np.zeros(self.table.values.size, bool)
        for column in [column for column in columns if column in self.cells] or self.cells:
            cells = self.cells[column][rows]
            chosen[cells[cells >= 0]] = True
        return chosen.reshape(self.table.values.shape, order="F")


def rows_of(table: Table, kept: np.ndarray) -> Rows:
    """`kept` marks the rows of the table to take."""
    is_long = bool(table.parts) or table.kind == "independent"
    parts = [table.parts.get(name, (name, "y") if is_long else ("", name)) for name in table.names]
    id_codes, ids = pd.factorize(pd.Index([one for one, _ in parts]))
    time_codes, times = pd.factorize(table.index(), sort=True)
    # A row's key orders it by id, then by time.
    keys: dict[str, list[np.ndarray]] = {column: [] for _, column in parts}
    places: dict[str, list[np.ndarray]] = {column: [] for column in keys}
    for position, (_, column) in enumerate(parts):
        stretch, taken = table.rows_of(position), kept[table.rows_of(position)]
        if is_long:
            seen = ~np.isnan(table.series(position))
            taken = taken & np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]
        rows = stretch.start + np.flatnonzero(taken)
        keys[column].append(id_codes[position] * len(times) + time_codes[rows])
        places[column].append(rows + (position * len(table.values) if table.kind == "aligned" else 0))
    order = np.unique(np.concatenate([key for column in keys.values() for key in column]))
    columns = _id_columns(table, ids, order // len(times)) if is_long else {}
    named = table.detected.get("time") or []
    columns[named[0] if len(named) == 1 else "time"] = times[order % len(times)]
    flat, cells = table.values.ravel("F"), {}
    for column in keys:
        cells[column] = np.full(len(order), -1)
        cells[column][order.searchsorted(np.concatenate(keys[column]))] = np.concatenate(places[column])
        columns[column] = _decoded(np.where(cells[column] >= 0, flat[cells[column]], np.nan), table, column)
    return Rows(pd.DataFrame(columns), cells, table)


def _id_columns(table: Table, ids: pd.Index, codes: np.ndarray) -> dict[str, object]:
    if len(table.id_columns) > 1:
        values = np.array([table.id_values[one] for one in ids], object)
        return {column: values[codes, i] for i, column in enumerate(table.id_columns)}
    typed = ids.astype("int64") if table.id_type == "integer" else ids
    return {table.id_columns[0] if table.id_columns else "unique_id": typed[codes]}


def _decoded(values: np.ndarray, table: Table, column: str) -> np.ndarray:
    if column not in table.categories:
        return values
    labels = np.array([*(label or None for label in table.categories[column]), None], object)
    return labels[np.where(np.isfinite(values), values, -1).astype(int)]
