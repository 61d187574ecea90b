"""The past of a hierarchy's sums, added up from their series. G is the number of sums, and W of the rows drawn."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.data.keys import UNIQUE_ID, SeriesKeys
from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel
from pipeline.forecasting.plot import first_row_shown

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SumHistory:
    """Series may end apart, so all are placed by date on the clock of the one that ends last."""

    def __init__(self, panel: Panel, keys: SeriesKeys, names: list[str]) -> None:
        self._panel = panel
        matches = (keys.matching({UNIQUE_ID: name}) for name in names)
        self.members = [variables[panel.is_target[variables]] for variables in matches]
        """By sum: its variables."""
        self.timeline = int(panel.ticks[:, -1].argmax())
        self.start = first_row_shown(panel)

    @cached_property
    def actual(self) -> np.ndarray:
        """(G, W): the sum of the values that are there, or NaN if none is."""
        values = self._panel.values[:, self.start :] - self._panel.offsets[:, None]
        return np.where(self._observed > 0, self._added(values), np.nan)

    @cached_property
    def lacking(self) -> np.ndarray:
        """(G, W): how many of the series have a gap there, or are late."""
        panel = self._panel
        rows = np.arange(self.start, panel.rows)
        is_alive = (rows >= panel.first[:, None]) & (rows <= panel.last[:, None])
        alive = self._by_date(is_alive.astype(float))
        has_begun = np.maximum.accumulate(alive, 1)
        return self._summing @ np.where(ended(panel)[:, None], alive, has_begun) - self._observed

    def past_forecasts(self, of_series: pd.DataFrame) -> pd.DataFrame:
        """The series' past forecasts added up, where each series with a value has one. `variable` is the sum's place.

        Bands do not add up, so these have none.
        """
        cells = of_series["variable"].to_numpy(int), of_series["row"].to_numpy(int) - self.start
        has_value = np.isfinite(self._panel.values[:, self.start :])

        def added(column: pd.Series | float) -> np.ndarray:
            values = np.zeros(has_value.shape, np.float32)
            values[cells] = column
            return self._added(values * has_value)

        is_whole = (added(1.0) == self._observed) & (self._observed > 0)
        sums, rows = np.nonzero(is_whole)
        counts = self._observed[is_whole]
        columns = {
            "variable": sums,
            "row": self.start + rows,
            "step": (added(of_series["step"])[is_whole] / counts).round(),
            "y": self.actual[is_whole],
            "forecast": added(of_series["forecast"])[is_whole],
            "issued": added(of_series["issued"])[is_whole] == counts,
        }
        return pd.DataFrame(columns, dtype=float)

    @cached_property
    def _observed(self) -> np.ndarray:
        """(G, W): how many of the series have a value."""
        return self._added(np.isfinite(self._panel.values[:, self.start :]))

    def _added(self, values: np.ndarray) -> np.ndarray:
        """(N, W) -> (G, W)."""
        return self._summing @ self._by_date(np.nan_to_num(values.astype(float)))

    @cached_property
    def _summing(self) -> "csr_array":
        """(G, N): 1 where a variable is part of a sum."""
        from scipy.sparse import csr_array

        variables = np.concatenate(self.members)
        edges = np.cumsum([0, *map(len, self.members)])
        shape = (len(self.members), len(self._panel.names))
        return csr_array((np.ones(len(variables)), variables, edges), shape)

    def _by_date(self, values: np.ndarray) -> np.ndarray:
        """(N, W): each variable's values, moved to the rows that have their dates on the common clock."""
        panel = self._panel
        if panel.shared_clock:
            return values
        common = panel.timelines[self.timeline][self.start : panel.rows]
        moved = np.zeros(values.shape)
        timelines = panel.timeline_of[panel.series]
        for timeline, variables in pd.Series(timelines).groupby(timelines).indices.items():
            dates = panel.timelines[timeline][self.start : panel.rows]
            # A short series repeats its first date on the rows before it.
            is_drawn = dates.isin(common) & ~dates.duplicated(keep="last")
            rows = common.searchsorted(dates[is_drawn], side="right") - 1
            moved[np.ix_(variables, rows)] = values[variables][:, is_drawn]
        return moved
