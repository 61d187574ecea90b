"""The levels of a hierarchy as series of their own, for the models to forecast.

A node's history is that of the series which are forecast now. Where one of them has no value, before its launch or in
a hole, it is taken to have kept its share. So a series that comes or goes makes no step that a model would follow.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.keys import groups_of
from pipeline.data.panel import Input, Panel, WindowSet
from pipeline.data.roles import Roles
from pipeline.data.sizes import recent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_SHARE = 0.25
"""A row in which a smaller part of a node has values says too little of the whole."""
_ROWS_PER_PASS = 64


@dataclass(frozen=True)
class UpperLevels:
    """U nodes above B variables."""

    panel: Panel
    """With a series and a variable for each node."""
    summing: "csr_array"
    """(U, B)"""
    levels: np.ndarray
    """(U,): the name of each node's level."""
    sizes: np.ndarray
    """(B,): each variable's recent mean absolute value."""

    @classmethod
    def of(
        cls, panel: Panel, roles: Roles, hierarchy: list[list[str]], variables: np.ndarray, as_of: int
    ) -> Self:
        """The shares are those of the rows before `as_of`, or of the first rows of a series that starts later."""
        from scipy.sparse import vstack

        levels = [groups_of(panel, roles, columns, variables) for columns in hierarchy]
        summing = vstack([groups.summing_matrix() for groups in levels], "csr")
        names = [name for groups in levels for name in groups.names]
        origins = np.maximum(panel.first[variables] + 1, as_of).clip(max=panel.rows)
        past = recent(panel, WindowSet(variables, origins))
        sizes = masked.zeroed(masked.mean(np.abs(past))) + 1e-12
        means = masked.zeroed(masked.mean(past))
        largest = variables[(summing * sizes).argmax(1).ravel()]
        series = panel.series[variables]

        def averaged(column: Input) -> Input:
            cells = column.values.reshape(len(column.values), -1)
            is_category = column.labels is not None
            parts = [
                _average(summing, sizes, cells[series, start : start + _ROWS_PER_PASS], is_category)
                for start in range(0, cells.shape[1], _ROWS_PER_PASS)
            ]
            values = np.hstack(parts).reshape(-1, *column.values.shape[1:])
            return replace(column, values=values.astype(np.float32))

        totals = []
        now = np.full(len(variables), panel.rows)
        for rows in np.array_split(np.arange(panel.rows), panel.rows // _ROWS_PER_PASS + 1):
            values = panel.at(variables, np.tile(rows, (len(variables), 1)), now)
            totals.append(_total(summing, sizes, means, values))
        upper = replace(
            panel,
            names=names,
            values=np.hstack(totals),
            is_target=np.ones(len(names), bool),
            series=np.arange(len(names)),
            columns=[panel.columns[i] for i in largest],
            ids=names,
            keys=pd.DataFrame(index=range(len(names))),
            timeline_of=panel.timeline_of[panel.series[largest]],
            offsets=np.zeros(len(names)),
            known=list(map(averaged, panel.known)),
            static=list(map(averaged, panel.static)),
            hidden=None,
            source_rows=None,
        )
        level_of_node = np.array([groups.level for groups in levels for _ in groups.names], object)
        return cls(upper, summing, level_of_node, sizes)

    def windows(self, origins: np.ndarray) -> WindowSet:
        """Those that are worth a forecast of their own: of nodes with several series, and with a history."""
        windows = WindowSet.grid(np.flatnonzero(np.diff(self.summing.indptr) > 1), origins)
        return windows.take(self.panel.first[windows.variables] < windows.origins)


def _total(summing: "csr_array", sizes: np.ndarray, means: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(U, rows), from values (B, rows). A missing one is its series' mean, moved as the node's other series are."""
    is_missing = np.isnan(values)
    values = masked.zeroed(values)
    reported = (summing * sizes) @ ~is_missing
    movement = masked.ratio(summing @ np.abs(values), reported)
    totals = summing @ values + ((summing * means) @ is_missing) * movement
    return np.where(reported < _LEAST_SHARE * (summing @ sizes)[:, None], np.nan, totals)


def _average(summing: "csr_array", sizes: np.ndarray, cells: np.ndarray, is_category: bool) -> np.ndarray:
    """(U, rows): a number's mean, weighted by the series' sizes; or the label that all of them have."""
    weighted = summing if is_category else summing * sizes
    weights = weighted @ ~np.isnan(cells)
    cells = masked.zeroed(cells).astype(float)
    means = masked.ratio(weighted @ cells, weights)
    if not is_category:
        return means
    all_agree = masked.ratio(weighted @ cells**2, weights) == means**2
    return np.where(all_agree, means, np.nan)
