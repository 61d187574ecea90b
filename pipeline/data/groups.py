"""Series in groups, by their id and static columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pipeline.config.sums import TOTAL, level_name
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError, suggestion

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NO_VALUE = "(none)"
"""Stands for a blank cell in the name of a group."""


class Groups(NamedTuple):
    """G groups of some variables, at one level."""

    level: str
    names: list[str]
    """(G,): each group's `unique_id`."""
    group_of: np.ndarray
    """By variable: its position in `names`."""

    def summing_matrix(self) -> "csr_array":
        """(G, variables): 1 where a variable belongs to a group."""
        from scipy.sparse import csr_array

        count = len(self.group_of)
        return csr_array((np.ones(count), (self.group_of, np.arange(count))), (len(self.names), count))


def groups_of(panel: Panel, roles: Roles, columns: Sequence[str], variables: np.ndarray) -> Groups:
    """Several target columns of a series, such as units and revenue, are never added to one another."""
    series = panel.series[variables]
    keys = [_labelled(grouping_column(panel, roles, name), series) for name in columns]
    parts = [
        (codes, [f"{name}={text}" for text in texts])
        for name, (codes, texts) in zip(columns, keys, strict=True)
    ]
    parts = parts or [(np.zeros(len(variables), int), [TOTAL])]
    targets = np.array(panel.columns, object)
    if roles.long and len(set(targets[panel.is_target])) > 1:
        codes, texts = pd.factorize(targets[variables], sort=True)
        parts.append((codes, list(texts)))
    distinct, group_of = np.unique(np.stack([codes for codes, _ in parts], 1), axis=0, return_inverse=True)
    names = [
        "/".join(texts[code] for code, (_, texts) in zip(row, parts, strict=True))
        for row in distinct.tolist()
    ]
    return Groups(level_name(list(columns)), names, group_of.ravel())


def grouping_columns(panel: Panel, roles: Roles) -> list[str]:
    ids = (roles.id_columns or ["unique_id"]) if roles.long else []
    return list(dict.fromkeys([*ids, *(column.name for column in panel.static)]))


def require_columns(panel: Panel, roles: Roles, columns: Sequence[str], key: str) -> None:
    """`key` is the setting that names them."""
    present = grouping_columns(panel, roles)
    for name in columns:
        if name in present or (name == "unique_id" and roles.long):
            continue
        hint = suggestion(name, present) if present else "This data has none, so only its total can be had."
        raise UserError(f"{key}: {name!r} is neither an id column nor a static one. {hint}")


def grouping_column(panel: Panel, roles: Roles, name: str) -> Input:
    """A static column, or else the series' ids."""
    for column in panel.static:
        if column.name == name:
            return column
    require_columns(panel, roles, [name], "by")
    ids = np.array(panel.ids, object)
    numbers = pd.to_numeric(ids, errors="coerce")
    order = np.argsort(numbers if roles.integer_ids else ids, kind="stable")
    return Input(name, np.argsort(order).astype(float), ids[order].tolist())


def _labelled(column: Input, series: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """These series' values as positions in a list of texts."""
    values, codes = np.unique(column.values[series], return_inverse=True)

    def text(value: np.floating) -> str:
        if np.isnan(value):
            return NO_VALUE
        if column.labels is None:
            return np.format_float_positional(value, trim="-")
        return column.labels[int(value)] or NO_VALUE

    return codes, list(map(text, values))
