"""How far a table's measurements reach, which known inputs over the horizon may go beyond."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from pipeline.clock.calendar import step_of
from pipeline.data.table import Table
from pipeline.errors import UserError, count, unit_of

_LEAST_VALUES = 3


def named(table: Table, columns: Sequence[str]) -> np.ndarray:
    """Which variables these names, patterns or columns of long data pick."""

    def picked(name: str) -> bool:
        return any(name == one or name.endswith(f"/{one}") or fnmatchcase(name, one) for one in columns)

    return np.array([picked(name) for name in table.names], bool)


def size_in_words(table: Table, inputs: Sequence[str] = ()) -> str:
    """Such as "16,005 rows: 120 series, 139 weeks, 5 inputs"."""
    rows, *others = (count(*size) for size in sizes_of(table, inputs))
    return f"{rows}: {', '.join(others)}"


def sizes_of(table: Table, inputs: Sequence[str] = ()) -> list[tuple[int, str]]:
    """How many rows, series, steps and inputs, each with its noun. Rows that hold only a plan are not counted."""
    measured = ~named(table, inputs)
    observed = np.isfinite(table.values) & table.expand(measured)
    rows = int(observed.any(1).sum())
    if table.parts:  # in long form, each id has rows of its own
        by_id: dict[str, int] = {}
        for name, values in zip(table.names, table.count(observed).tolist(), strict=True):
            series = table.parts.get(name, (name,))[0]
            by_id[series] = max(by_id.get(series, 0), values)
        rows = sum(by_id.values())
    steps = table.index()[past_rows(table, inputs)].nunique()
    unit = unit_of(step_of(table.frequency).total_seconds() if table.frequency else 0)
    return [
        (rows, "rows"),
        (int(measured.sum()), "series"),
        (steps, unit),
        *[(len(inputs), "inputs")] * bool(inputs),
    ]


def last_observed(table: Table, chosen: np.ndarray) -> Any:
    """The time or step of the chosen variables' last value, or None if they have none."""
    rows = (np.isfinite(table.values) & table.expand(chosen)).any(1)
    return table.index()[rows].max() if rows.any() else None


def past_rows(table: Table, inputs: Sequence[str]) -> np.ndarray:
    """All rows but the last ones that hold only inputs."""
    end = last_observed(table, ~named(table, inputs)) if inputs else None
    return np.ones(len(table.values), bool) if end is None else np.asarray(table.index() <= end)


def without_plan(table: Table, inputs: Sequence[str]) -> Table:
    """The table without the last rows that hold only inputs: their targets are to come, not missing."""
    past = past_rows(table, inputs)
    return table if past.all() else table.take(past, np.r_[0, np.cumsum(past)][table.bounds])


def require_values(table: Table, targets: np.ndarray, dataset: str) -> None:
    most = int(table.count(np.isfinite(table.values))[targets].max(initial=0))
    if most < _LEAST_VALUES:
        raise UserError(
            f"{dataset} has no target with {_LEAST_VALUES} observed values; the most is {most}. "
            "Check that its file is whole."
        )
