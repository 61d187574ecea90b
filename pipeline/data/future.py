"""Known inputs over the horizon: adding them to a panel as read, the new series in them, and their holes."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.arranging import with_roles
from pipeline.data.panel import Panel, Part, as_text
from pipeline.data.roles import Roles
from pipeline.data.timelines import relabelled, resized, rows_at
from pipeline.errors import UserError, listing
from pipeline.notices import Notice, Severity

LISTED = "listed"
"""The one column that the reader gives a plan which has only ids and dates."""
Newcomer = dict[str, Any]
"""A series with no history: its `id`, its `static` values, its `keys` as text, the `ticks` of its rows (None with no
dates), and at those its `known` values. It is kept beside the values, so it is neither validated nor trained on."""
# A calendar of promotions may run for years, and a mistyped date for centuries.
_MOST_ROWS_AHEAD = 20_000


class KnownAbsent(UserError):
    """A known input has no value for any series at any step of the horizon."""


def with_future(
    source: Panel, future: Panel, roles: Roles, blanks_only: bool = False, like: Collection[str] = ()
) -> Panel:
    """The panel with the known columns of `future`. Up to a series' last target, they only fill blanks.

    A `future` with no ids holds for every series, one by store for each of that store's series, and one with no
    dates starts after each last target. An id that only `future` names is a newcomer, if it has static values or is
    among those of `like`.
    """
    planned_under = _coarser_ids(source, future, roles)
    given = future.parts if future.id_columns else roles.parts_of(future)
    named = {series_id for series_id, _ in given} if roles.long else {""}
    present = {series_id for series_id, _ in roles.parts_of(source)}
    strangers = named - present - {"", *planned_under.values()}
    newcomers = {}
    if not planned_under and not blanks_only:
        _require_same_axis(source, future)
        for newcomer in _newcomers_in(future, roles, strangers, _has_ticks(future)):
            if newcomer["static"] or newcomer["id"] in like:
                newcomers[newcomer["id"]] = newcomer

    notices = [notice for notice in future.notices if notice.severity > Severity.NOTE]
    if roles.known and named != newcomers.keys():
        source = _with_known(source, future, roles, planned_under, blanks_only)
    elif not roles.known and (unused := {column for _, column in given} - {*roles.static, LISTED}):
        text = f"No input is known, so these columns of `future` change nothing: {listing(sorted(unused))}."
        notices.append(Notice.warning(text))
    if left_out := sorted(strangers - newcomers.keys()):
        text = f"Not forecast, for want of any history: {listing(left_out)}, which only `future` names."
        notices.append(Notice.warning(text, left_out))
    newcomers = {newcomer["id"]: newcomer for newcomer in source.newcomers or ()} | newcomers
    return replace(source, newcomers=list(newcomers.values()) or None).with_notices(*notices)


def _has_ticks(future: Panel) -> bool:
    """Whether its rows have dates or numbers, and are not just in order."""
    return future.clock.is_dated or future.numbered


def _require_same_axis(source: Panel, future: Panel) -> None:
    if future.numbered and source.clock.is_dated:
        raise UserError("`future` has numbers where the data has dates.")
    if future.clock.is_dated and not source.clock.is_dated:
        raise UserError("`future` has dates, and the data has none.")
    if future.clock.is_dated and (future.clock.zone is None) != (source.clock.zone is None):
        raise UserError("The times of `future` and of the data must both have a zone, or neither.")


def _coarser_ids(source: Panel, future: Panel, roles: Roles) -> dict[str, str]:
    """Each series' id in a `future` that goes by only some of the id columns, or by static ones. Else empty."""
    columns = future.id_columns
    if not columns or columns == source.id_columns or not set(columns) <= {*source.id_columns, *roles.static}:
        return {}
    panel = with_roles(source, roles, 1)
    keys = panel.keys[columns].to_numpy()
    return {series_id: "/".join(values) for series_id, values in zip(panel.ids, keys, strict=True)}


def _with_known(
    source: Panel, future: Panel, roles: Roles, planned_under: dict[str, str], blanks_only: bool
) -> Panel:
    parts = roles.parts_of(source)
    plans = _plans_by_variable(parts, roles.parts_of(future), roles, planned_under)
    if words := [name for name in roles.known if name in future.labels and name not in source.labels]:
        raise UserError(f"`future` has words in {words[0]!r}, where the data has numbers.")
    _require_same_axis(source, future)
    source = relabelled(source, {name: future.labels[name] for name in roles.known if name in future.labels})
    future = relabelled(future, source.labels)
    presents = _presents(source, roles)

    stops = source.spans[:, 1].copy()
    stops[list(plans)] += _rows_to_reach(future, source, np.array(list(plans)))
    source = resized(source, stops)
    values = source.values.copy()
    for variable, plan in plans.items():
        ticks, cells = _own_rows(source, variable, values)
        plan_ticks, planned = _own_rows(future, plan, future.values)
        present = presents.get(parts[variable][0], ticks[0] - 1)
        if _has_ticks(future):
            rows = rows_at(ticks, plan_ticks)
        else:
            rows = ticks.searchsorted(present, "right") + np.arange(len(planned))
            rows[rows >= len(ticks)] = -1
        may_change = np.isnan(cells[rows])
        if not blanks_only:
            may_change |= ticks[rows] > present
        usable = (rows >= 0) & np.isfinite(planned) & may_change
        cells[rows[usable]] = planned[usable]
    return replace(source, values=values)


def _own_rows(panel: Panel, variable: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ticks of a variable's rows, and a view of those rows in (N, T) values."""
    rows = slice(*panel.spans[variable])
    return panel.ticks[panel.timeline_of[panel.series[variable]], rows], values[variable, rows]


def _plans_by_variable(
    parts: list[Part], given: list[Part], roles: Roles, planned_under: dict[str, str]
) -> dict[int, int]:
    """For the source's variables that `future` has values for, its variable that holds them."""
    known = {part: variable for variable, part in enumerate(given) if part[1] in roles.known}
    if not known:
        raise UserError(f"`future` has none of the known columns: {listing(map(repr, roles.known))}.")
    wanted = [(planned_under.get(series_id, series_id), column) for series_id, column in parts]
    plans = {}
    for variable, (series_id, column) in enumerate(wanted):
        plan = known.get((series_id, column), known.get(("", column)))
        if plan is not None:
            plans[variable] = plan
    if not plans:
        named = listing(map(repr, dict.fromkeys(series_id for series_id, _ in known)))
        existing = listing(map(repr, dict.fromkeys(series_id for series_id, _ in wanted)), 3)
        raise UserError(f"`future` has other ids than the data: {named}, where the data has {existing}.")
    return plans


def _presents(source: Panel, roles: Roles) -> dict[str, int]:
    """By series, the tick of the last observed target."""
    parts = roles.parts_of(source)
    observed = np.flatnonzero(roles.are_targets(parts) & (source.last >= 0))
    ends = pd.Series(source.ticks_at(observed, source.last[observed]))
    return ends.groupby([parts[variable][0] for variable in observed]).max().to_dict()


def _rows_to_reach(future: Panel, source: Panel, variables: np.ndarray) -> np.ndarray:
    """How many rows each of the source's variables needs, to end where `future` does."""
    last_rows = source.spans[variables, 1] - 1
    last_ticks = source.ticks_at(variables, last_rows)
    if not _has_ticks(future):
        counts = np.full(len(variables), np.diff(future.spans).max())
    elif not source.clock.is_dated:
        counts = (future.ticks.max() - last_ticks) // source.clock.stride
    else:
        end = max(times[-1] for times in future.timelines)
        end = end if end.tz is None else end.tz_convert(source.timelines[0].tz)
        _, examples, which = np.unique(last_ticks, return_index=True, return_inverse=True)
        lasts = [source.timeline(variables[example])[last_rows[example]] for example in examples]
        counts = np.array([len(source.clock.between(last, end)) - 1 if last < end else 0 for last in lasts])[
            which
        ]
    return counts.clip(0, _MOST_ROWS_AHEAD)


def newcomers_of(source: Panel, roles: Roles) -> list[Newcomer]:
    """Those from `future`, and the ids that have only rows with blank targets, after the others' last."""
    planned = source.newcomers or []
    if not (roles.long and roles.inputs):
        return planned
    parts = roles.parts_of(source)
    observed = [parts[variable] for variable in np.flatnonzero(source.last >= 0)]
    measured = {series_id for series_id, column in observed if column in roles.measured}
    only_inputs = {series_id for series_id, _ in observed} - measured - {""}
    if not only_inputs:
        return planned
    present = max(_presents(source, roles).values())
    blank = _newcomers_in(source, roles, only_inputs, has_ticks=True)
    return [*(newcomer for newcomer in blank if max(newcomer["ticks"], default=present) > present), *planned]


def _newcomers_in(plan: Panel, roles: Roles, ids: Collection[str], has_ticks: bool) -> list[Newcomer]:
    """What a panel as read says of these ids."""
    variables: dict[str, list[int]] = {series_id: [] for series_id in sorted(ids)}
    for variable, (series_id, _) in enumerate(plan.parts if plan.id_columns and ids else ()):
        if series_id in variables:
            variables[series_id].append(variable)
    return [_newcomer(series_id, plan, variables[series_id], roles, has_ticks) for series_id in variables]


def _newcomer(series_id: str, plan: Panel, variables: list[int], roles: Roles, has_ticks: bool) -> Newcomer:
    given = {}
    for variable in variables:
        column = plan.columns[variable]
        ticks, values = _own_rows(plan, variable, plan.values)
        cells = pd.Series(values, ticks).dropna()
        if column in plan.labels:
            cells = cells.map(dict(enumerate(plan.labels[column])))
        given[column] = cells[cells != ""] if column in roles.static else cells
    static = {name: given[name].tolist()[-1] for name in roles.static if len(given.get(name, ()))}

    written = plan.keys.iloc[plan.series[variables[0]]].to_dict() if variables else {}
    ids = {}
    if len(roles.id_columns) == 1:
        ids = {roles.id_columns[0]: series_id}
    elif variables and len(plan.id_columns) > 1:
        ids = dict(zip(roles.id_columns, (written[name] for name in plan.id_columns), strict=False))
        static |= ids
    keys = {name: written.get(name) or as_text(value) for name, value in static.items()} | ids

    rows = pd.DataFrame(given).sort_index()
    known = rows[[name for name in roles.known if name in rows]].astype(object)
    return {
        "id": series_id,
        "static": static,
        "keys": keys,
        "ticks": rows.index.tolist() if has_ticks else None,
        "known": known.where(known.notna(), None).to_dict("list"),
    }


def withdrawn(panel: Panel) -> np.ndarray:
    """(S,): the series that are missing both from the newest row and from the plan, as a delisted product is."""
    reporting = np.isin(np.arange(len(panel.ids)), panel.series[panel.is_target & (panel.silence == 0)])
    lacking = [np.isnan(column.values[:, panel.rows :]).all(1) for column in panel.known]
    return ~reporting & np.any(lacking, 0)


def ids_with_holes(panel: Panel) -> set[str]:
    """The series that lack a known input at some step of the horizon."""
    absent = (np.isnan(column.values[:, panel.rows :]).any(1) for column in panel.known)
    return {panel.ids[series] for lacking in absent for series in np.flatnonzero(lacking)}


def holes_in_plan(panel: Panel, series: np.ndarray) -> list[Notice]:
    """An alert for each known input that some of these series lack over the horizon.

    Raises `KnownAbsent` for one that none of them has at any step.
    """
    alerts = []
    for column in panel.known:
        absent = np.isnan(column.values[series, panel.rows :])
        if not absent.any():
            continue
        if absent.all():
            cells = _cells_in_words(panel, series[:1], absent[0])
            others = ", and for every other series" if len(series) > 1 else ""
            raise KnownAbsent(
                f"the known input {column.name!r} is absent {cells}{others}. Give its values over the horizon as "
                "`future`, or in rows after the last whose targets are blank."
            )
        # A store that misses a week does so for all of its products, and is told of in one go.
        alike: dict[tuple[int, bytes], list[int]] = {}
        for place in np.flatnonzero(absent.any(1)).tolist():
            alike.setdefault((panel.timeline_of[series[place]], absent[place].tobytes()), []).append(place)
        groups = list(alike.values())
        holes = [_cells_in_words(panel, series[places], absent[places[0]]) for places in groups[:5]]
        if unnamed := sum(map(len, groups[5:])):
            holes.append(f"and for {unnamed:,} more series")
        text = (
            f"The known input {column.name!r} is absent {'; '.join(holes)}. It counts as unknown there, and "
            "the bands are wider. Add the values to the plan."
        )
        alerts.append(Notice.alert("plan", text))
    return alerts


def _cells_in_words(panel: Panel, series: np.ndarray, absent: np.ndarray) -> str:
    """Of series that share a clock, and lack the same steps."""
    dates = panel.timelines[panel.timeline_of[series[0]]][panel.rows :][absent].astype(str)
    when = listing(dates) if len(dates) <= 5 else f"{len(dates):,} steps from {dates[0]} to {dates[-1]}"
    names = listing(repr(panel.ids[position]) for position in series)
    return f"for {names} on {when}" if panel.ids[series[0]] else f"for {when}"
