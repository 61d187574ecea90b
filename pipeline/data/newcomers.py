"""Series that have no history yet: giving them a place in a panel, with their keys and their plan.

They are kept beside a panel's values and not among them, so they are neither validated nor trained on.
"""

from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.future import Newcomer
from pipeline.data.keys import Spellings, names_of
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError, suggestion


def unplanned(new_id: str) -> Newcomer:
    """A series that `like` names, and no plan does."""
    return {"id": new_id, "static": {}, "keys": {}, "ticks": None, "known": {}}


def like_names(panel: Panel, roles: Roles) -> np.ndarray:
    """(N,): what `like` calls each variable: its series' id, or in a wide table its column."""
    return np.array(panel.ids, object)[panel.series] if roles.long else names_of(panel, roles)


def require_likes(panel: Panel, roles: Roles, like: dict[str, str], where: str = "") -> None:
    """Once a new series has values, the one that it resembled may leave the data."""
    if not like:
        return
    present = dict.fromkeys(like_names(panel, roles)[panel.is_target & (panel.first < panel.rows)])
    for new, old in like.items():
        if old not in present and new not in present:
            hint = suggestion(old, present)
            raise UserError(
                f"{where}like: {new!r} is to be like {old!r}, and no series with a history has that id. {hint}"
            )
        if len(roles.id_columns) > 1 and new.count("/") < len(roles.id_columns) - 1:
            raise UserError(
                f"{where}like: {new!r} should have the form {'/'.join(roles.id_columns)}, as {old!r} has."
            )


def with_newcomers(
    panel: Panel, roles: Roles, newcomers: list[Newcomer], like: dict[str, str]
) -> tuple[Panel, np.ndarray, np.ndarray]:
    """The panel with these series in it; their target variables; and the first step that each is listed for."""
    present = set(like_names(panel, roles))
    if absent := [newcomer for newcomer in newcomers if newcomer["id"] not in present]:
        panel = _with_variables(panel, roles, [newcomer["id"] for newcomer in absent])
        if roles.long:
            panel = _with_series(panel, absent, like)
    by_id = {newcomer["id"]: newcomer for newcomer in newcomers}
    names = like_names(panel, roles)
    variables = np.flatnonzero(panel.is_target & pd.Index(names).isin(by_id))
    first_steps = []
    for variable in variables:
        steps = _steps(panel, by_id[names[variable]], panel.timeline_of[panel.series[variable]])
        first_steps.append(max(steps.min(), 0) if len(steps) else 0)
    return panel, variables, np.array(first_steps, int)


def _with_variables(panel: Panel, roles: Roles, ids: list[str]) -> Panel:
    """With blank targets for these ids after its own: in a wide table a column, and otherwise a series' columns."""
    if roles.long:
        columns = dict.fromkeys(panel.columns[i] for i in np.flatnonzero(panel.is_target))
        parts = [(new_id, column) for new_id in ids for column in columns]
        series = len(panel.ids) + np.arange(len(ids)).repeat(len(columns))
    else:
        parts = [("", new_id) for new_id in ids]
        series = np.zeros(len(ids), int)
    return replace(
        panel,
        names=[*panel.names, *map(roles.name_of, parts)],
        values=np.vstack([panel.values, np.full((len(parts), panel.rows), np.nan)]),
        is_target=np.r_[panel.is_target, np.ones(len(parts), bool)],
        series=np.r_[panel.series, series],
        columns=[*panel.columns, *(column for _, column in parts)],
        offsets=np.r_[panel.offsets, np.zeros(len(parts))],
        hidden=None if panel.hidden is None else np.pad(panel.hidden, ((0, len(parts)), (0, 0))),
        source_rows=None,
    )


def _with_series(panel: Panel, newcomers: list[Newcomer], like: dict[str, str]) -> Panel:
    """With the keys and inputs of these series. A key that is not given is that of the series which it is like."""
    models = pd.Index(panel.ids).get_indexer([like.get(newcomer["id"], "") for newcomer in newcomers])
    latest_timeline = panel.ticks[:, -1].argmax()
    timeline_of = np.where(models < 0, latest_timeline, panel.timeline_of[models])
    steps = [_steps(panel, *pair) for pair in zip(newcomers, timeline_of, strict=True)]
    keys = _keys_of(panel, newcomers, models)

    def static(column: Input) -> Input:
        column, values = _coded(column, [key or None for key in keys[column.name]])
        return replace(column, values=np.r_[column.values, values.astype(column.values.dtype)])

    def known(column: Input) -> Input:
        cells = np.full((len(newcomers), panel.rows + panel.horizon), np.nan, np.float32)
        for row, newcomer, listed in zip(cells, newcomers, steps, strict=True):
            column, values = _coded(column, newcomer["known"].get(column.name, [None] * len(listed)))
            is_ahead = (listed >= 0) & (listed < panel.horizon)
            row[panel.rows + listed[is_ahead]] = values[is_ahead]
        return replace(column, values=np.vstack([column.values, cells]))

    return replace(
        panel,
        ids=[*panel.ids, *(newcomer["id"] for newcomer in newcomers)],
        keys=pd.concat([panel.keys, keys], ignore_index=True),
        timeline_of=np.r_[panel.timeline_of, timeline_of],
        known=list(map(known, panel.known)),
        static=list(map(static, panel.static)),
    )


def _keys_of(panel: Panel, newcomers: list[Newcomer], models: np.ndarray) -> pd.DataFrame:
    """`models` are the series that they are like, or -1."""
    present = {column: set(keys) for column, keys in panel.keys.items()}
    spellings = {column: Spellings(keys) for column, keys in present.items()}
    rows = []
    for newcomer, model in zip(newcomers, models, strict=True):
        keys = panel.keys.iloc[model].to_dict() if model >= 0 else dict.fromkeys(present, "")
        keys |= _id_values(newcomer["id"], {column: present[column] for column in panel.id_columns})
        for column, key in newcomer["keys"].items():
            if column in present:
                keys[column] = key if column in panel.id_columns else spellings[column].find(key)
        rows.append(keys)
    return pd.DataFrame(rows, columns=panel.keys.columns, dtype=object)


def _id_values(new_id: str, present: dict[str, set[str]]) -> dict[str, str]:
    """The keys of an id that the user has written under `like`, given those that each id column has.

    A key may hold a slash, as the store `A/S Nord` does. So of all the ways to read the id, this is the one with the
    most keys that other series have.
    """
    if not present:
        return {}
    slashes = [place for place, character in enumerate(new_id) if character == "/"]
    readings = []
    for cuts in combinations(slashes, len(present) - 1):
        keys = [new_id[start + 1 : stop] for start, stop in pairwise([-1, *cuts, len(new_id)])]
        readings.append(dict(zip(present, keys, strict=True)))
    return max(readings, key=lambda keys: sum(keys[column] in present[column] for column in keys), default={})


def _steps(panel: Panel, newcomer: Newcomer, timeline: int) -> np.ndarray:
    """The step of each of its rows: negative before the horizon, and H beyond it."""
    if newcomer["ticks"] is None:
        return np.arange(max(map(len, newcomer["known"].values()), default=0))
    return panel.ticks[timeline, panel.rows - 1 :].searchsorted(np.asarray(newcomer["ticks"])) - 1


def _coded(column: Input, given: list[Any]) -> tuple[Input, np.ndarray]:
    """The column with any new labels after its own, and these values as it holds them."""
    if column.labels is None:
        return column, pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").to_numpy(float)
    texts = [f"{value:.15g}" if isinstance(value, float) else value for value in given]
    labels = list(dict.fromkeys([*column.labels, *(text for text in texts if text is not None)]))
    codes = pd.Index(labels).get_indexer(pd.Index(texts, dtype=object))
    return replace(column, labels=labels), np.where(codes < 0, np.nan, codes)
