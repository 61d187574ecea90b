"""Series that have no history yet: finding them in a plan, and giving them a place in a panel.

They are kept beside a table's values and not among them, so they are neither validated nor trained on.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.labels import names_of
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import UserError, suggestion

LISTED = "listed"
"""The one column that the reader gives a plan which has only ids and dates."""
Newcomer = dict[str, Any]
"""An `id`, its `static` values, the `ticks` of its rows (None with no dates), and at those its `known` values."""


def newcomers_in(plan: Table, roles: Roles, ids: Collection[str], ticks: np.ndarray | None) -> list[Newcomer]:
    """What a table says of these ids. `ticks` are its rows' times or step numbers."""
    columns: dict[str, dict[str, int]] = {series: {} for series in sorted(ids)}
    for position, (series, column) in enumerate(
        plan.parts.get(name, ("", name)) for name in plan.names if ids
    ):
        if series in columns:
            columns[series][column] = position
    found = []
    for series, own in columns.items():
        cells = {}
        for column, position in own.items():
            values, labels = plan.series(position), plan.categories.get(column)
            when = np.arange(len(values)) if ticks is None else ticks[plan.rows_of(position)]
            given = pd.Series(values, when).dropna()
            given = given if labels is None else given.map(lambda code, labels=labels: labels[int(code)])
            cells[column] = given[given != ""] if column in roles.static else given
        rows = pd.DataFrame(cells).sort_index()
        static = {name: cells[name].tolist()[-1] for name in roles.static if len(cells.get(name, ()))}
        if len(roles.id_columns) > 1:
            static |= dict(zip(roles.id_columns, plan.id_values.get(series, ()), strict=False))
        known = rows[[name for name in roles.known if name in rows]].astype(object)
        known = known.where(known.notna(), None).to_dict("list")
        found.append(
            {
                "id": series,
                "static": static,
                "ticks": None if ticks is None else rows.index.tolist(),
                "known": known,
            }
        )
    return found


def without_values(table: Table, roles: Roles) -> set[str]:
    """The ids that have inputs in the table, and no measured value."""
    parts, is_observed = roles.parts_of(table), (table.last_rows() >= 0).tolist()
    seen = [part for part, own in zip(parts, is_observed, strict=True) if own]
    return {series for series, _ in seen} - {
        "",
        *(series for series, column in seen if column in roles.measured),
    }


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
    if absent := [one for one in newcomers if one["id"] not in present]:
        panel = _extended(panel, roles, absent, like)
    by_id, names = {one["id"]: one for one in newcomers}, like_names(panel, roles)
    variables = np.flatnonzero(panel.is_target & pd.Index(names).isin(by_id))
    steps = [_steps(panel, by_id[names[i]], panel.timeline_of[panel.series[i]]) for i in variables]
    return panel, variables, np.array([max(own.min(), 0) if len(own) else 0 for own in steps], int)


def _extended(panel: Panel, roles: Roles, newcomers: list[Newcomer], like: dict[str, str]) -> Panel:
    """With these series after its own. A static value that is not given is that of the series which it is like."""
    ids, targets = [one["id"] for one in newcomers], np.flatnonzero(panel.is_target)
    if roles.long:
        columns = dict.fromkeys(panel.columns[i] for i in targets)
        parts, series_ids = [(new, column) for new in ids for column in columns], [*panel.ids, *ids]
        series = np.arange(len(panel.ids), len(series_ids)).repeat(len(columns))
    else:
        parts, series_ids, series = [("", new) for new in ids], panel.ids, np.zeros(len(ids), int)
    added = newcomers if roles.long else []
    models = pd.Index(panel.ids).get_indexer([like.get(one["id"], "") for one in added])
    latest = int(np.argmax([_ticks(clock[-1:])[0] for clock in panel.timelines]))
    clock_of = np.where(models < 0, latest, panel.timeline_of[models])
    steps = [_steps(panel, one, clock) for one, clock in zip(added, clock_of, strict=True)]

    def static(column: Input) -> Input:
        given = [_static_value(one, column.name, roles) for one in added]
        column, values = _coded(column, given)
        values = np.where(np.isnan(values) & (models >= 0), column.values[models], values)
        return replace(column, values=np.r_[column.values, values.astype(column.values.dtype)])

    def known(column: Input) -> Input:
        cells = np.full((len(added), panel.rows + panel.horizon), np.nan, np.float32)
        for row, one, own in zip(cells, added, steps, strict=True):
            column, values = _coded(column, one["known"].get(column.name, [None] * len(own)))
            is_ahead = (own >= 0) & (own < panel.horizon)
            row[panel.rows + own[is_ahead]] = values[is_ahead]
        return replace(column, values=np.vstack([column.values, cells]))

    blank = np.full((len(parts), panel.rows), np.nan)
    return replace(
        panel,
        names=[*panel.names, *map(roles.name_of, parts)],
        values=np.vstack([panel.values, blank]),
        is_target=np.r_[panel.is_target, np.ones(len(parts), bool)],
        series=np.r_[panel.series, series],
        columns=[*panel.columns, *(column for _, column in parts)],
        ids=series_ids,
        timeline_of=np.r_[panel.timeline_of, clock_of],
        offsets=np.r_[panel.offsets, np.zeros(len(parts))],
        known=list(map(known, panel.known)),
        static=list(map(static, panel.static)),
        hidden=None if panel.hidden is None else np.pad(panel.hidden, ((0, len(parts)), (0, 0))),
        source_rows=None,
    )


def _ticks(clock: pd.Index) -> np.ndarray:
    return clock.as_unit("us").asi8 if isinstance(clock, pd.DatetimeIndex) else clock.to_numpy("int64")


def _steps(panel: Panel, newcomer: Newcomer, clock: int) -> np.ndarray:
    """The step of each of its rows: negative before the horizon, and H beyond it."""
    if newcomer["ticks"] is None:
        return np.arange(max(map(len, newcomer["known"].values()), default=0))
    return _ticks(panel.timelines[clock][panel.rows - 1 :]).searchsorted(np.asarray(newcomer["ticks"])) - 1


def _static_value(newcomer: Newcomer, column: str, roles: Roles) -> Any:
    if column in roles.id_columns and column not in newcomer["static"]:
        values = newcomer["id"].split("/", len(roles.id_columns) - 1)
        return dict(zip(roles.id_columns, values, strict=False)).get(column)
    return newcomer["static"].get(column)


def _coded(column: Input, given: list[Any]) -> tuple[Input, np.ndarray]:
    """The column with any new labels after its own, and these values as it holds them."""
    if column.labels is None:
        return column, pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").to_numpy(float)
    texts = [f"{one:.15g}" if isinstance(one, float) else one for one in given]
    labels = list(dict.fromkeys([*column.labels, *(text for text in texts if text is not None)]))
    codes = pd.Index(labels).get_indexer(pd.Index(texts, dtype=object))
    return replace(column, labels=labels), np.where(codes < 0, np.nan, codes)
