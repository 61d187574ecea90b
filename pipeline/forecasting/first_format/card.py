"""A bundle's description of the data that it was made from and can be used on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.ranges import Limits, blanked, outside
from pipeline.data.reclocking import on_model_clock
from pipeline.data.scaling import Scaler
from pipeline.data.table import Kind, Table
from pipeline.errors import UserError, listing


@dataclass(frozen=True)
class FirstCard:
    """The variables, clock and scaler of a bundle."""

    kind: Kind
    variables: list[str]
    targets: list[str]
    frequency: str | None
    timezone: str | None
    scaler: Scaler
    limits: Limits
    fingerprint: str
    trained_until: list[str | int]
    """The last training row of the table, or of each independent series: its `ds`."""
    seen_until: list[str | int]
    """Likewise the last validation row."""

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "FirstCard":
        return cls(**{**content, "scaler": Scaler.from_json(content["scaler"])})

    def conform(self, table: Table) -> Table:
        """The table as the model expects it: its variables by name, its clock, and no impossible value."""
        table = on_model_clock(self._by_name(table), self.frequency, self.timezone)
        return blanked(table, outside(table, self.limits) | np.isinf(table.values))

    def _by_name(self, table: Table) -> Table:
        if table.kind == "aligned" and self.kind == "independent":
            count, rows = len(table.names), np.arange(len(table.values))
            stacked = replace(table, values=table.values[:, :1]).take(
                np.tile(rows, count), np.arange(count + 1) * len(rows)
            )
            return replace(stacked, kind="independent", values=table.values.T.reshape(-1, 1))
        if table.kind != self.kind:
            raise UserError("the model needs variables that share their rows, and these series do not.")
        if self.kind == "independent" or table.names == self.variables:
            return table
        if absent := [name for name in self.variables if name not in table.names]:
            raise UserError(f"the data lacks {listing(map(repr, absent))}, which the model was trained with.")
        columns = [table.names.index(name) for name in self.variables]
        return replace(table, names=self.variables, values=table.values[:, columns])

    def scaler_for(self, table: Table) -> tuple[Scaler, np.ndarray]:
        """The scaler for a conforming table, and which of its names had no training rows and use their own."""
        stored = pd.DataFrame(vars(self.scaler), index=self.variables).reindex(table.names)
        mean, scale = stored["mean"].to_numpy(), stored["scale"].to_numpy()
        unfitted = np.isnan(mean)
        if unfitted.any():
            own = Scaler.fit(table)
            mean, scale = np.where(unfitted, own.mean, mean), np.where(unfitted, own.scale, scale)
        return Scaler(mean, scale), unfitted

    def first_rows_after(self, labels: list[str | int], table: Table) -> np.ndarray:
        """For each stretch of a conforming table, its first row later than `trained_until` or `seen_until`."""
        known = dict(zip(self.variables, labels, strict=False))
        rows = table.bounds[:-1].copy()
        index = table.index() if table.times is None else table.times.tz_localize(None)
        for part, name in enumerate(table.names[: len(rows)]):
            label = known.get(name)
            if label is not None and isinstance(label, int) == (table.times is None):
                last = label if isinstance(label, int) else pd.Timestamp(label).tz_localize(None)
                rows[part] += index[table.rows_of(part)].searchsorted(last, side="right")
        return rows
