"""The user's own bounds on values, applied alike in validation and to fresh rows at forecast time."""

from dataclasses import replace

import numpy as np

from pipeline.config.rules import Rules
from pipeline.data.panel import Panel
from pipeline.data.patterns import positions
from pipeline.data.table import Table, bridged

Limits = dict[str, list[float | None]]
"""[lowest, highest] by variable, with None for an open end."""


def bounded(pattern: str, names: list[str]) -> list[int]:
    """The variables that a range is for. In long data, a bare column stands for that column of every id."""
    of_column = [i for i, name in enumerate(names) if name.endswith(f"/{pattern}")]
    return (
        of_column if of_column and pattern not in names else positions([pattern], names, "validation.ranges")
    )


def masking_limits(rules: Rules, names: list[str]) -> Limits:
    """The tightest bounds of the range rules whose action is to mask."""
    limits: Limits = {}
    for pattern, rule in rules.ranges.items():
        if rule.action == "mask":
            for position in bounded(pattern, names):
                low, high = limits.get(names[position], [None, None])
                limits[names[position]] = [
                    max((bound for bound in (low, rule.min) if bound is not None), default=None),
                    min((bound for bound in (high, rule.max) if bound is not None), default=None),
                ]
    return limits


@bridged
def bounds_of(source: Panel, limits: Limits) -> np.ndarray:
    """(2, N): the lowest and the highest value, with NaN for an open end. Words have no bounds."""
    bounds = [
        limits[name] if name in limits and column not in source.labels else [None, None]
        for name, column in zip(source.names, source.columns, strict=True)
    ]
    return np.array(bounds, float).T


def outside(source: Panel, limits: Limits) -> np.ndarray:
    """(N, T): the cells that hold a value beyond their variable's limits."""
    low, high = bounds_of(source, limits)
    if isinstance(source, Table):  # BRIDGE
        return (source.values < source.expand(low)) | (source.values > source.expand(high))
    return (source.values < low[:, None]) | (source.values > high[:, None])


def beyond(source: Panel, chosen: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
    """(N, T): the cells of the chosen variables that lie outside one range."""
    return outside(source, {source.names[variable]: [low, high] for variable in np.flatnonzero(chosen)})


def blanked(table: Table, cells: np.ndarray) -> Table:  # BRIDGE: use Panel.hide
    return replace(table, values=np.where(cells, np.nan, table.values)) if cells.any() else table
