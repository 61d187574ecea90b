"""Standardising values and filling gaps, from the past alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.data.blocks import blocks, for_each, in_threads
from pipeline.data.table import Table


@dataclass(frozen=True)
class Scaler:
    """A mean and a population standard deviation per name; NaN for a name with nothing to fit on."""

    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, table: Table, rows: np.ndarray | None = None) -> "Scaler":
        """Fit on the rows that the (T,) mask marks, or on all."""
        parts = [replace(table, values=table.values[:, block]) for block in blocks(*table.values.T.shape)]
        mean, scale = np.hstack(list(in_threads(lambda part: _moments(part, rows), parts)))
        # A constant has no spread, so later changes are measured against its size.
        constant = scale <= 1e-12 * np.abs(mean)
        return cls(mean, np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), scale))

    def standardise(self, table: Table) -> tuple[Table, np.ndarray]:
        """The table in float32 with each gap holding the last value before it, and what was observed."""
        shape = table.values.shape
        values, observed = np.empty(shape, np.float32), np.empty(shape, bool)
        mean, scale = (np.broadcast_to(table.expand(by_name), shape) for by_name in (self.mean, self.scale))

        def fill(rows: slice) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                cells = np.subtract(table.values[rows], mean[rows], order="F")
                values[rows] = np.divide(cells, scale[rows], out=np.empty_like(cells, np.float32))
            np.isfinite(values[rows], out=observed[rows])

        for_each(fill, blocks(*shape))
        starts = table.bounds[:-1]
        # Before its first observation a series stands at the training mean.
        values[starts] = np.where(observed[starts], values[starts], 0)
        for column in np.flatnonzero(~observed.all(0)):
            latest = np.where(observed[:, column], np.arange(len(values)), 0)
            latest[starts] = starts
            values[:, column] = values[np.maximum.accumulate(latest), column]
        return replace(table, values=values), observed

    def to_json(self) -> dict[str, Any]:
        return {"mean": numbers(self.mean), "scale": numbers(self.scale)}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Scaler":
        return cls(np.array(content["mean"], float), np.array(content["scale"], float))


def _moments(table: Table, rows: np.ndarray | None) -> np.ndarray:
    """(2, names): the mean and the standard deviation of the finite values in these rows."""
    used = np.isfinite(table.values)
    if rows is not None:
        used &= rows[:, None]
    count = table.count(used)
    cells, unused = table.values.astype(float), ~used
    np.copyto(cells, 0, where=unused)
    with np.errstate(invalid="ignore"):
        mean = table.reduce(np.add, cells) / count
        cells -= table.expand(mean)
        np.copyto(cells, 0, where=unused)
        return np.stack([mean, np.sqrt(table.reduce(np.add, np.square(cells, out=cells)) / count)])


def numbers(array: np.ndarray) -> list[float | None]:
    """The array as JSON holds it, with null for what is not finite."""
    return [value if np.isfinite(value) else None for value in array.tolist()]
