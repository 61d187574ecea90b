"""The columns that tell series apart, and finding series by them."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from pipeline.config.outputs import LABELS
from pipeline.data.labels import names_of
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError, suggestion

UNIQUE_ID = "unique_id"
_NOBODY = np.zeros(0, int)


class SeriesKeys:
    """For each variable of a panel, as text: its `unique_id`, its id columns and its static columns."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self._series_ids = np.array(panel.ids, object)[panel.series]
        columns = {one.name: _as_text(one)[panel.series] for one in panel.static}
        if len(roles.id_columns) == 1:
            columns[roles.id_columns[0]] = self._series_ids
        columns.pop(UNIQUE_ID, None)
        self.frame = pd.DataFrame({UNIQUE_ID: names_of(panel, roles), **columns}, dtype=object)
        self._positions: dict[str, dict[str, np.ndarray]] = {}

    def require(self, columns: Sequence[str], key: str, others: Sequence[str] = ()) -> None:
        """Raise for a column that is neither one of these keys nor among the `others`."""
        known = [*self.frame.columns, *others]
        if absent := [column for column in columns if column not in known]:
            raise UserError(
                f"{key}: {absent[0]!r} is not an id or static column. {suggestion(absent[0], known)}"
            )

    def matching(self, where: Mapping[str, str | Sequence[str]]) -> np.ndarray:
        """The variables that have one of the given values in each of these columns. With no column, all."""
        found = [
            np.unique(np.concatenate([_NOBODY, *(self._having(column, value) for value in _listed(values))]))
            for column, values in where.items()
        ]
        return reduce(np.intersect1d, found) if found else np.arange(len(self.frame))

    def _having(self, column: str, value: str) -> np.ndarray:
        if column not in self.frame:
            return _NOBODY
        if column not in self._positions:
            self._positions[column] = self.frame.groupby(column).indices
            if column == UNIQUE_ID:  # a series' id stands for all of its variables
                by_series = pd.Series(self._series_ids).groupby(self._series_ids).indices
                self._positions[column] = by_series | self._positions[column]
        positions = self._positions[column]
        # A column of whole numbers with blanks in it is often written with a decimal point.
        found = positions.get(value, positions.get(re.sub(r"^(-?\d+)\.0+$", r"\1", value)))
        if found is None and column == UNIQUE_ID:
            return self._under(value)
        return _NOBODY if found is None else found

    def _under(self, node: str) -> np.ndarray:
        """The series of a sum, which goes by a name such as `total` or `state=NSW/sex=F`."""
        columns = "|".join(map(re.escape, self.frame.columns[1:]))
        parts = re.split(rf"(?:^|/)({columns})=", node)
        if node == "total" or (len(parts) > 1 and not parts[0]):
            return self.matching(dict(zip(parts[1::2], parts[2::2], strict=True)))
        return _NOBODY


def key_columns(rows: pd.DataFrame, panel: Panel, roles: Roles, columns: Sequence[str]) -> pd.DataFrame:
    """These id or static columns for each row's `unique_id`. Whole numbers are given as numbers.

    The row of a sum has the value that all its series share, and otherwise none.
    """
    keys = SeriesKeys(panel, roles)
    places, names = pd.factorize(rows[UNIQUE_ID])
    names, own = names.astype(str), keys.frame[list(columns)]
    variables = pd.Index(keys.frame[UNIQUE_ID]).get_indexer(names)
    cells = own.to_numpy()[variables]
    for place in np.flatnonzero(variables < 0).tolist():
        under = own.iloc[keys.matching({UNIQUE_ID: names[place]})]
        cells[place] = [under[name].iloc[0] if under[name].nunique() == 1 else None for name in columns]
    found = pd.DataFrame(cells, columns=list(columns), dtype="str")
    for name in columns:
        is_text = roles.id_columns == [name] and not roles.integer_ids
        if not is_text and own[name].drop_duplicates().str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            found[name] = found[name].astype("Int64" if found[name].hasnans else "int64")
    return found.take(places).set_axis(rows.index)


def with_id_columns(
    rows: pd.DataFrame, panel: Panel, roles: Roles, instead: Sequence[str] | None = None
) -> pd.DataFrame:
    """The rows with the user's own id columns after `unique_id`. A name that a forecast has a use for is left out."""
    wanted = roles.id_columns if instead is None else instead
    columns = [name for name in wanted if name not in (*rows.columns, *LABELS, "version", "level")]
    if not columns:
        return rows
    place = rows.columns.get_loc(UNIQUE_ID) + 1
    own = key_columns(rows, panel, roles, columns)
    return pd.concat([rows.iloc[:, :place], own, rows.iloc[:, place:]], axis=1)


def _listed(values: str | Sequence[str]) -> Sequence[str]:
    return [values] if isinstance(values, str) else values


def _as_text(column: Input) -> np.ndarray:
    """(S,): empty where a series has no value."""
    codes, values = pd.factorize(column.values)
    if column.labels is None:
        texts = [np.format_float_positional(value, trim="-") for value in values]
    else:
        texts = [column.labels[int(value)] for value in values]
    return np.array([*texts, ""], object)[codes]
