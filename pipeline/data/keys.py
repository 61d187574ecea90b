"""The columns that tell series apart: naming, finding and grouping series by them.

Keys are text, as the source has them. A name such as `state=NSW/sex=F` is made of them on the way out, and is never
taken apart, since a key may itself hold a slash.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pipeline.config.sums import TOTAL, level_name
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError, suggestion

if TYPE_CHECKING:
    from scipy.sparse import csr_array

UNIQUE_ID = "unique_id"
AS_SERIES = " (series)"
AS_SUM = " (sum)"
"""After a name that both a series and a sum have, such as `total`, these say which is meant."""
NO_VALUE = "(none)"
"""Stands for a blank cell in the name of a group."""
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_NOBODY = np.zeros(0, int)


def names_of(panel: Panel, roles: Roles) -> np.ndarray:
    """(N,): each variable's `unique_id`, as text."""
    return np.array(panel.ids, object)[panel.series] if roles.bare_ids else np.array(panel.names, object)


def unique_ids(panel: Panel, roles: Roles, variables: np.ndarray) -> pd.Index:
    """The `unique_id` of these variables, as whole numbers if the user's ids are."""
    ids = pd.Index(names_of(panel, roles)[variables].tolist())
    try:
        return ids.astype("int64") if roles.bare_ids and panel.integer_ids else ids
    except (ValueError, OverflowError):  # a wide frame may name a new series in words
        return ids.astype(str)


def places_of(panel: Panel, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a forecast, its variable and its row among the panel's T. Either is -1 where there is none."""
    by_name = panel.by_unique_id()
    id_of_row, ids = pd.factorize(rows["unique_id"])
    variables = np.array([by_name.get(str(unique_id), -1) for unique_id in ids], int)[id_of_row]
    timelines = np.where(variables < 0, -1, panel.timeline_of[panel.series[variables]])
    places = np.full(len(rows), -1)
    for timeline, members in pd.Series(timelines).groupby(timelines).indices.items():
        # A series that is shorter than the longest repeats its first date on the rows before it.
        by_date = pd.Series(np.arange(panel.rows), panel.timelines[timeline][: panel.rows])
        by_date = by_date[~by_date.index.duplicated(keep="last")]
        places[members] = by_date.reindex(pd.Index(rows["ds"].iloc[members]), fill_value=-1).to_numpy()
    return variables, np.where(variables < 0, -1, places)


def times_at(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> pd.Index:
    """The `ds` of these rows, each by its variable's own clock. The two arrays broadcast, and the result is flat."""
    places = panel.timeline_of[panel.series[variables]] * len(panel.timelines[0]) + rows
    return panel.joined_timelines()[places.ravel()]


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


def groups_of(
    panel: Panel, roles: Roles, columns: Sequence[str], variables: np.ndarray, by_target: bool = True
) -> Groups:
    """`by_target` keeps several target columns, such as units and revenue, from being added to one another."""
    require_key_columns(panel, roles, columns, "by")
    codes = []
    name_parts = []
    for column in columns:
        code_of_series, keys = _in_order(panel, roles, column)
        codes.append(code_of_series[panel.series[variables]])
        name_parts.append([f"{column}={key or NO_VALUE}" for key in keys])
    if not columns:
        codes.append(np.zeros(len(variables), int))
        name_parts.append([TOTAL])
    targets = np.array(panel.columns, object)
    if by_target and roles.long and len(set(targets[panel.is_target])) > 1:
        code_of_variable, target_names = pd.factorize(targets[variables], sort=True)
        codes.append(code_of_variable)
        name_parts.append(list(target_names))
    combinations, group_of = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)
    names = [
        "/".join(parts[code] for parts, code in zip(name_parts, combination, strict=True))
        for combination in combinations.tolist()
    ]
    return Groups(level_name(list(columns)), names, group_of.ravel())


def _in_order(panel: Panel, roles: Roles, column: str) -> tuple[np.ndarray, list[str]]:
    """Each series' position among a column's keys, and those keys. Numbers go by size, and a blank comes last."""
    keys = panel.keys[column] if column in panel.keys else pd.Series(panel.ids)
    is_static_number = any(static.name == column and static.labels is None for static in panel.static)
    is_integer_id = roles.integer_ids and roles.id_columns in ([], [column])
    ordered = pd.Series(sorted(set(keys), key=lambda key: (key == "", key)), dtype=object)
    if is_static_number or is_integer_id:
        ordered = ordered.sort_values(key=lambda texts: pd.to_numeric(texts, errors="coerce"), kind="stable")
    return pd.Index(ordered).get_indexer(keys), ordered.tolist()


def require_key_columns(panel: Panel, roles: Roles, columns: Sequence[str], setting: str) -> None:
    """Raise for a column that series cannot be grouped by."""
    present = list(panel.keys.columns)
    if roles.long and not roles.id_columns:
        present.insert(0, UNIQUE_ID)
    for name in columns:
        if name in present or (name == UNIQUE_ID and roles.long):
            continue
        hint = suggestion(name, present) if present else "This data has none, so only its total can be had."
        raise UserError(f"{setting}: {name!r} is neither an id column nor a static one. {hint}")


class SeriesKeys:
    """For each variable of a panel: its `unique_id`, its id columns and its static columns."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self._panel = panel
        self._roles = roles
        keys = panel.keys.drop(columns=UNIQUE_ID, errors="ignore")
        columns = {name: cells.to_numpy()[panel.series] for name, cells in keys.items()}
        self.frame = pd.DataFrame({UNIQUE_ID: names_of(panel, roles), **columns}, dtype=object)
        self._by_column: dict[str, dict[str, np.ndarray]] = {}
        self._spellings: dict[str, Spellings] = {}
        self._by_level: dict[tuple[str, ...], dict[str, np.ndarray]] = {}

    def require(self, columns: Sequence[str], setting: str, others: Sequence[str] = ()) -> None:
        """Raise for a column that is neither one of these keys nor among the `others`."""
        known = [*self.frame.columns, *others]
        for column in columns:
            if column not in known:
                raise UserError(
                    f"{setting}: {column!r} is not an id or static column. {suggestion(column, known)}"
                )

    def matching(self, where: Mapping[str, str | Sequence[str]]) -> np.ndarray:
        """The variables that have one of the given values in each of these columns. With no column, all."""
        matches = []
        for column, given in where.items():
            values = [given] if isinstance(given, str) else given
            having = [self._having(column, value) for value in values]
            matches.append(np.unique(np.concatenate([_NOBODY, *having])))
        return reduce(np.intersect1d, matches) if matches else np.arange(len(self.frame))

    def picks_one_series(self, where: Mapping[str, str]) -> bool:
        """Whether these keys would pick a single series, whichever others the data had."""
        if UNIQUE_ID in where:
            return len(self._with_key(UNIQUE_ID, where[UNIQUE_ID].removesuffix(AS_SERIES))) > 0
        return bool(self._roles.id_columns) and set(self._roles.id_columns) <= set(where)

    def shared(self, variables: np.ndarray, group_of: np.ndarray) -> pd.DataFrame:
        """By group of these variables: the keys that all of them have, and None where they differ."""
        groups = self.frame.iloc[variables].groupby(group_of)
        first = groups.first()
        return first.where((groups.nunique() == 1) & (first != ""), None)

    def typed(self, keys: pd.Series) -> pd.Series:
        """Some of a column's keys as users get them: as numbers, if the column has nothing but whole numbers."""
        keys = keys.astype("str")
        has_text_ids = self._roles.id_columns == [keys.name] and not self._roles.integer_ids
        if (
            has_text_ids
            or not self.frame[keys.name].drop_duplicates().str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
        ):
            return keys
        return keys.astype("Int64" if keys.hasnans else "int64")

    def _having(self, column: str, value: str) -> np.ndarray:
        variables = self._with_key(column, value)
        if len(variables) or column != UNIQUE_ID:
            return variables
        if value.endswith(AS_SERIES):
            return self._with_key(column, value.removesuffix(AS_SERIES))
        return self._in_sum(value.removesuffix(AS_SUM))

    def _with_key(self, column: str, key: str) -> np.ndarray:
        if column not in self.frame:
            return _NOBODY
        if column not in self._by_column:
            variables = self.frame.groupby(column).indices
            if column == UNIQUE_ID:  # a series' id stands for all of its variables
                variables = _positions(np.array(self._panel.ids, object)[self._panel.series]) | variables
            self._by_column[column] = variables
            self._spellings[column] = Spellings(variables)
        return self._by_column[column].get(self._spellings[column].find(key), _NOBODY)

    def _in_sum(self, name: str) -> np.ndarray:
        """The variables of the sum that has this name, such as `total`, `total/units` or `state=NSW/sex=F`."""
        starts = {column: f"/{name}".find(f"/{column}=") for column in self._panel.keys.columns}
        level = tuple(sorted((column for column in starts if starts[column] >= 0), key=starts.__getitem__))
        if level not in self._by_level:
            self._by_level[level] = {}
            for by_target in (False, True):
                groups = groups_of(self._panel, self._roles, level, np.arange(len(self.frame)), by_target)
                self._by_level[level] |= _positions(np.array(groups.names, object)[groups.group_of])
        return self._by_level[level].get(name, _NOBODY)


def _positions(texts: np.ndarray) -> dict[str, np.ndarray]:
    return pd.Series(texts).groupby(texts).indices


class Spellings:
    """A column's keys, to look up a number that has lost its own spelling in a spreadsheet or a frame.

    So `5.0` finds `5`, and `5` finds `05` if no other key is that number. But `1.10` never finds `1.1`.
    """

    def __init__(self, keys: Collection[str]) -> None:
        by_number = defaultdict(list)
        for key in filter(_NUMBER.fullmatch, keys):
            by_number[f"{Decimal(key).normalize():f}"].append(key)
        self._keys = {number: spelled[0] for number, spelled in by_number.items() if len(spelled) == 1}
        self._keys |= {key: key for key in keys}

    def find(self, given: str) -> str:
        return self._keys.get(given) or self._keys.get(re.sub(r"^(-?\d+)\.0+$", r"\1", given), given)


def key_column(rows: pd.DataFrame, panel: Panel, roles: Roles, column: str) -> pd.Series:
    """An id or static column for the rows of a backtest or of an issued forecast, by their `unique_id`."""
    keys = SeriesKeys(panel, roles)
    places, names = pd.factorize(rows[UNIQUE_ID])
    by_name = keys.frame.set_index(UNIQUE_ID)[column]
    return keys.typed(by_name.reindex(names.astype(str))).take(places).set_axis(rows.index)
