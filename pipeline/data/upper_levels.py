"""The levels of a hierarchy as series of their own, for the models to forecast.

A node's history is that of the series which are forecast now. Where one of them has no value, before its launch or in
a hole, it is taken to have kept its share. So a series that comes or goes makes no step that a model would follow.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from pipeline.data import masked
from pipeline.data.groups import groups_of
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

        groups = [groups_of(panel, roles, columns, variables) for columns in hierarchy]
        summing = vstack([one.summing_matrix() for one in groups], "csr")
        past = recent(
            panel, WindowSet(variables, np.maximum(panel.first[variables] + 1, as_of).clip(max=panel.rows))
        )
        sizes, means = masked.zeroed(masked.mean(np.abs(past))) + 1e-12, masked.zeroed(masked.mean(past))
        names, nodes = [name for one in groups for name in one.names], np.arange(summing.shape[0])
        largest, series = variables[(summing * sizes).argmax(1).ravel()], panel.series[variables]

        def averaged(column: Input) -> Input:
            cells = column.values.reshape(len(column.values), -1)
            parts = [
                _average(
                    summing, sizes, cells[series, start : start + _ROWS_PER_PASS], column.labels is not None
                )
                for start in range(0, cells.shape[1], _ROWS_PER_PASS)
            ]
            return replace(
                column, values=np.hstack(parts).reshape(-1, *column.values.shape[1:]).astype(np.float32)
            )

        totals = []
        for rows in np.array_split(np.arange(panel.rows), panel.rows // _ROWS_PER_PASS + 1):
            values = panel.at(
                variables, np.tile(rows, (len(variables), 1)), np.full(len(variables), panel.rows)
            )
            totals.append(_total(summing, sizes, means, values))
        upper = replace(
            panel,
            names=names,
            values=np.hstack(totals),
            is_target=np.ones(len(names), bool),
            series=nodes,
            columns=[panel.columns[i] for i in largest],
            ids=names,
            timeline_of=panel.timeline_of[panel.series[largest]],
            offsets=np.zeros(len(names)),
            known=list(map(averaged, panel.known)),
            static=list(map(averaged, panel.static)),
            hidden=None,
            source_rows=None,
        )
        return cls(upper, summing, np.array([one.level for one in groups for _ in one.names], object), sizes)

    def windows(self, origins: np.ndarray) -> WindowSet:
        """Those that are worth a forecast of their own: of nodes with several series, and with a history."""
        windows = WindowSet.grid(np.flatnonzero(np.diff(self.summing.indptr) > 1), origins)
        return windows.take(self.panel.first[windows.variables] < windows.origins)


def _total(summing: "csr_array", sizes: np.ndarray, means: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(U, rows), from values (B, rows). A missing one is its series' mean, moved as the node's other series are."""
    is_missing, values = np.isnan(values), masked.zeroed(values)
    reported = (summing * sizes) @ ~is_missing
    totals = summing @ values + ((summing * means) @ is_missing) * masked.ratio(
        summing @ np.abs(values), reported
    )
    return np.where(reported < _LEAST_SHARE * (summing @ sizes)[:, None], np.nan, totals)


def _average(summing: "csr_array", sizes: np.ndarray, cells: np.ndarray, is_category: bool) -> np.ndarray:
    """(U, rows): a number's mean, weighted by the series' sizes; or the label that all of them have."""
    weighted, known = summing if is_category else summing * sizes, ~np.isnan(cells)
    weights, cells = weighted @ known, masked.zeroed(cells).astype(float)
    means = masked.ratio(weighted @ cells, weights)
    return (
        np.where(masked.ratio(weighted @ cells**2, weights) == means**2, means, np.nan)
        if is_category
        else means
    )
