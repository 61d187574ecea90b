"""Turning inputs into numbers, in a way that the training rows settle and the model keeps."""

import numpy as np
import pandas as pd

from pipeline.config.base import Settings
from pipeline.data import masked
from pipeline.data.panel import Input, Panel
from pipeline.data.stretches import Stretches

_SERIES_TO_MEASURE = 2000
_MOST_PAST_INPUTS = 12
MOST_FLAGS = 24
LIMIT = 8.0


class Coding(Settings):
    """How an input becomes numbers: a position among labels, or (value - centre) / spread."""

    name: str
    labels: list[str] | None = None
    floor: float | None = None
    """If given, the value's logarithm is taken first, so that a tenth off means the same for every price."""
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, column: Input, values: np.ndarray) -> "Coding":
        if column.labels is not None:
            return cls(name=column.name, labels=column.labels_in(values))
        values = values[:: len(values) // _SERIES_TO_MEASURE + 1].astype(float)
        if not np.isfinite(values).any():
            return cls(name=column.name)
        floor = None
        if len(values) > 1 and np.nanmin(values) > 0:
            floor = float(np.nanmin(values)) / 2
            values = np.log(values)
        spread = np.sqrt(np.nanmean((values - masked.mean(values)[..., None]) ** 2))
        return cls(
            name=column.name, floor=floor, centre=np.nanmean(values), spread=spread if spread > 1e-9 else 1
        )

    def apply(self, column: Input, values: np.ndarray) -> np.ndarray:
        if self.labels is not None:
            return column.coded(values, self.labels)
        if column.labels is not None:
            numbers = np.r_[pd.to_numeric(column.labels, errors="coerce"), np.nan]
            values = numbers[np.nan_to_num(values, nan=-1).astype(int)]
        values = np.log(np.maximum(values, self.floor)) if self.floor else values
        return ((values - self.centre) / self.spread).astype(np.float32)


class Codings(Settings):
    """Of all the inputs of a panel."""

    known: list[Coding]
    static: list[Coding]
    holidays: list[Coding]
    past: list[Coding]

    @classmethod
    def of(cls, panel: Panel) -> "Codings":
        live = panel.first < panel.rows
        series = np.unique(panel.series[live & panel.is_target])
        columns = np.array(panel.columns, object)
        past = sorted({*columns[live & ~panel.is_target]} - {*columns[panel.is_target]})[:_MOST_PAST_INPUTS]
        return cls(
            known=[Coding.of(column, column.values[series, : panel.rows]) for column in panel.known],
            static=[Coding.of(column, column.values[series]) for column in panel.static if len(series) > 1],
            holidays=[
                Coding.of(column, column.values[:, : panel.rows].reshape(1, -1)) for column in panel.holidays
            ],
            past=[Coding.of(Input(name, panel.values), panel.values[columns == name]) for name in past],
        )

    def __bool__(self) -> bool:
        return bool(self.known or self.static or self.holidays or self.past)

    def matrix(self, panel: Panel, stretches: Stretches, shared: bool) -> np.ndarray:
        """(R, G, K + P): the inputs at the stretches' rows, a category as flags. G is 1 if all variables share them."""
        variables = stretches.spread(stretches.variables)
        series = panel.series[variables[:, :1].clip(min=0) if shared else variables]
        rows = stretches.rows[:, None]
        columns = {column.name: column for column in (*panel.known, *panel.static)}
        cells = []
        for coding in self.known:
            column = columns[coding.name]
            cells.append((coding, coding.apply(column, column.values[series, rows])))
        for coding in self.static:
            column = columns[coding.name]
            cells.append((coding, coding.apply(column, column.values[series])))
        for coding, column in zip(self.holidays, panel.holidays, strict=True):
            cells.append((coding, coding.apply(column, column.values[panel.timeline_of[series], rows])))
        for coding in self.past:
            sources = panel.column(coding.name)[series]
            values = panel.values[sources, rows.clip(max=panel.rows - 1)]
            values = np.where((sources >= 0) & (rows < panel.rows), values, np.nan)
            values = coding.apply(Input(coding.name, values), values)
            # A gap is filled within its own stretch, never from the series before it.
            starts = stretches.bounds[:-1]
            values[starts] = masked.zeroed(values[starts])
            cells.append((coding, masked.carried(values.T).T))
        parts = [
            values[..., None]
            if coding.labels is None
            else values[..., None] == np.arange(len(coding.labels[:MOST_FLAGS]))
            for coding, values in cells
        ]
        shape = (len(rows), series.shape[1])
        matrix = np.concatenate(
            [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1, dtype=np.float32
        )
        return np.nan_to_num(matrix, copy=False).clip(-LIMIT, LIMIT)
