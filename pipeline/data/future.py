"""Known inputs over the horizon: adding them to a table, and naming the holes in them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.clock.steps import between, extend
from pipeline.data.arranging import panel_of
from pipeline.data.keys import SeriesKeys
from pipeline.data.newcomers import LISTED, Newcomer, newcomers_in, without_values
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import UserError, listing

# A calendar of promotions may run for years, and a mistyped date for centuries.
_MOST_ROWS_AHEAD = 20_000


class KnownAbsent(UserError):
    """A known input has no value for any series at any step of the horizon."""


def with_blank_rows(table: Table, counts: np.ndarray | int) -> Table:
    """The table with this many empty rows after each stretch."""
    ends = table.bounds[1:]
    counts = np.broadcast_to(counts, len(ends))
    places, added = np.repeat(ends, counts), np.r_[0, counts.cumsum()]
    times, steps, ahead = table.times, table.steps, np.arange(len(places)) - np.repeat(added[:-1], counts)
    if not len(places):
        return table
    if times is not None and table.frequency is not None:
        which, lasts = pd.factorize(times[ends - 1])
        most = int(counts.max())
        futures = [extend(last, table.frequency, most) for last in lasts]
        order = np.insert(np.arange(len(times)), places, len(times) + np.repeat(which, counts) * most + ahead)
        times = times.append(futures)[order]
    if steps is not None:
        steps = np.insert(steps, places, np.repeat(steps[ends - 1], counts) + table.stride * (ahead + 1))
    values = np.insert(table.values, places, np.nan, 0)
    return replace(table, values=values, bounds=table.bounds + added, times=times, steps=steps)


def with_future(
    table: Table, future: Table, roles: Roles, blanks_only: bool = False, like: Collection[str] = ()
) -> Table:
    """The table with the known columns of `future`. Up to a series' last target, they only fill blanks.

    A `future` with no ids holds for every series, one by store for each of that store's series, and one with no
    dates starts after each last target. An id that only `future` names is a newcomer, if it has static values or is
    among those of `like`.
    """
    served_by, given = (
        _coarser_ids(table, future, roles),
        list(future.parts.values()) or roles.parts_of(future),
    )
    named, warnings = (
        {series for series, _ in given} if roles.long else {""},
        [*table.warnings, *future.warnings],
    )
    strangers = named - {series for series, _ in roles.parts_of(table)} - {"", *served_by.values()}
    found = (
        [] if served_by or blanks_only else newcomers_in(future, roles, strangers, _ticks_like(future, table))
    )
    newcomers = {one["id"]: one for one in found if one["static"] or one["id"] in like}
    if roles.known and named != newcomers.keys():
        table = _with_known(table, future, roles, served_by, blanks_only)
    elif not roles.known and (unused := {column for _, column in given} - {*roles.static, LISTED}):
        warnings.append(
            f"No input is known, so these columns of `future` change nothing: {listing(sorted(unused))}."
        )
    if left_out := sorted(strangers - newcomers.keys()):
        warnings.append(
            f"Not forecast, for want of any history: {listing(left_out)}, which only `future` names."
        )
    newcomers = {one["id"]: one for one in table.newcomers or ()} | newcomers
    return replace(table, warnings=warnings, newcomers=list(newcomers.values()) or None)


def newcomers_of(table: Table, roles: Roles) -> list[Newcomer]:
    """Those from `future`, and the ids that have only rows with blank targets, after the others' last."""
    blank = without_values(table, roles) if roles.long and roles.inputs else set()
    if not blank:
        return table.newcomers or []
    present = max(_presents(table, roles).values())
    found = newcomers_in(table, roles, blank, _ticks(table))
    return [*(one for one in found if max(one["ticks"], default=present) > present), *(table.newcomers or ())]


def _with_known(
    table: Table, future: Table, roles: Roles, served_by: dict[str, str], blanks_only: bool
) -> Table:
    parts, given = roles.parts_of(table), roles.parts_of(future)
    source = {part: i for i, part in enumerate(given) if part[1] in roles.known}
    if not source:
        raise UserError(f"`future` has none of the known columns: {listing(map(repr, roles.known))}.")
    found = [
        (i, source.get((served_by.get(series, series), column), source.get(("", column))))
        for i, (series, column) in enumerate(parts)
    ]
    pairs = [(own, theirs) for own, theirs in found if theirs is not None]
    if not pairs:
        named = listing(map(repr, dict.fromkeys(series for series, _ in source)))
        existing = listing(map(repr, dict.fromkeys(served_by.get(series, series) for series, _ in parts)), 3)
        raise UserError(f"`future` has other ids than the data: {named}, where the data has {existing}.")
    table, future = _same_labels(table, future, roles)
    now, ticks = _presents(table, roles), _ticks_like(future, table)
    table = with_blank_rows(table, _rows_to_add(table, future, ticks, [own for own, _ in pairs]))
    table, own_ticks = replace(table, values=table.values.copy(order="K")), _ticks(table)
    for own, theirs in pairs:
        clock, cells, values = own_ticks[table.rows_of(own)], table.series(own), future.series(theirs)
        present = now.get(parts[own][0], clock[0] - 1)
        if ticks is None:
            rows = clock.searchsorted(present, "right") + np.arange(len(values))
            usable = np.isfinite(values) & (rows < len(clock))
        else:
            wanted = ticks[future.rows_of(theirs)]
            rows = clock.searchsorted(wanted).clip(max=len(clock) - 1)
            usable = (
                np.isfinite(values) & (clock[rows] == wanted) & ((wanted > present) | np.isnan(cells[rows]))
            )
        usable &= np.isnan(cells[rows.clip(max=len(clock) - 1)]) | (not blanks_only)
        cells[rows[usable]] = values[usable]
    return table


def _coarser_ids(table: Table, future: Table, roles: Roles) -> dict[str, str]:
    """Each series' id in a `future` that goes by only some of the id columns, or by static ones. Else empty."""
    columns = future.id_columns
    if not columns or columns == table.id_columns or not set(columns) <= {*table.id_columns, *roles.static}:
        return {}
    panel = panel_of(table, roles, 1)
    keys = SeriesKeys(panel, roles).frame[columns].to_numpy()
    return {panel.ids[series]: "/".join(own) for series, own in zip(panel.series, keys, strict=True)}


def _ticks(table: Table) -> np.ndarray:
    return table.index().to_numpy() if table.times is None else table.times.as_unit("us").asi8


def _ticks_like(future: Table, table: Table) -> np.ndarray | None:
    """The future's rows on the table's axis; None if they are just in order."""
    if future.times is None:
        if future.steps is not None and table.times is not None:
            raise UserError("`future` has numbers where the data has dates.")
        return future.steps
    if table.times is None:
        raise UserError("`future` has dates, and the data has none.")
    if (future.times.tz is None) != (table.times.tz is None):
        raise UserError("The times of `future` and of the data must both have a zone, or neither.")
    return _ticks(future)


def _presents(table: Table, roles: Roles) -> dict[str, int]:
    """By series, the tick of the last observed target."""
    parts, last, ticks = roles.parts_of(table), table.last_rows(), _ticks(table)
    presents: dict[str, int] = {}
    for i in np.flatnonzero(roles.are_targets(parts) & (last >= 0)):
        presents[parts[i][0]] = max(presents.get(parts[i][0], ticks[last[i]]), ticks[last[i]])
    return presents


def _rows_to_add(table: Table, future: Table, ticks: np.ndarray | None, names: list[int]) -> np.ndarray:
    """By stretch: enough to reach the future's end, for those that get values."""
    counts = np.zeros(len(table.bounds) - 1, int)
    stretches = np.unique(table.places(np.array(names))[0])
    lasts = table.bounds[stretches + 1] - 1
    if ticks is None:
        counts[stretches] = np.diff(future.bounds).max()
    elif table.times is None or table.frequency is None or future.times is None:
        counts[stretches] = (ticks.max() - _ticks(table)[lasts]) // table.stride
    else:
        end = future.times.max() if future.times.tz is None else future.times.max().tz_convert(table.times.tz)
        which, ends = pd.factorize(table.times[lasts])
        reach = [len(between(last, end, table.frequency)) - 1 if last < end else 0 for last in ends]
        counts[stretches] = np.array(reach)[which]
    return counts.clip(0, _MOST_ROWS_AHEAD)


def _same_labels(table: Table, future: Table, roles: Roles) -> tuple[Table, Table]:
    """Both with each category coded by the labels of the two."""
    if mixed := [name for name in future.categories if name in roles.known and name not in table.categories]:
        raise UserError(f"`future` has words in {mixed[0]!r}, where the data has numbers.")
    shared = [name for name in roles.known if name in table.categories and name in future.categories]
    labels = {name: sorted({*table.categories[name], *future.categories[name]}) for name in shared}

    def recoded(one: Table) -> Table:
        changed = {name for name in shared if one.categories[name] != labels[name]}
        if not changed:
            return one
        new = replace(one, values=one.values.copy(order="K"), categories=one.categories | labels)
        for i, (_, column) in enumerate(roles.parts_of(one)):
            if column in changed:
                old = Input(column, one.series(i), one.categories[column])
                new.series(i)[:] = old.coded(old.values, labels[column])
        return new

    return recoded(table), recoded(future)


def withdrawn(panel: Panel) -> np.ndarray:
    """(S,): the series that are missing both from the newest row and from the plan, as a delisted product is."""
    reporting = np.isin(np.arange(len(panel.ids)), panel.series[panel.is_target & (panel.silence == 0)])
    lacking = [np.isnan(column.values[:, panel.rows :]).all(1) for column in panel.known]
    return ~reporting & np.any(lacking, 0)


def ids_with_holes(panel: Panel) -> set[str]:
    """The series that lack a known input at some step of the horizon."""
    absent = (np.isnan(column.values[:, panel.rows :]).any(1) for column in panel.known)
    return {panel.ids[series] for lacking in absent for series in np.flatnonzero(lacking)}


def holes_in_plan(panel: Panel, series: np.ndarray) -> list[str]:
    """A warning for each known input that some of these series lack over the horizon.

    Raises `KnownAbsent` for one that none of them has at any step.
    """
    warnings = []
    for column in panel.known:
        absent = np.isnan(column.values[series, panel.rows :])
        if not absent.any():
            continue
        # A store that misses a week does so for all of its products, and is told of in one go.
        alike: dict[tuple[int, bytes], list[int]] = {}
        for place in np.flatnonzero(absent.any(1)).tolist():
            alike.setdefault((panel.timeline_of[series[place]], absent[place].tobytes()), []).append(place)
        named, unnamed = list(alike.values())[:5], sum(map(len, list(alike.values())[5:]))
        cells = [_cells_in_words(panel, series[places], absent[places[0]]) for places in named]
        if absent.all():
            first = _cells_in_words(panel, series[:1], absent[0])
            others = ", and for every other series" * (len(series) > 1)
            raise KnownAbsent(
                f"the known input {column.name!r} is absent {first}{others}. Give its values over the horizon as "
                "`future`, or in rows after the last whose targets are blank."
            )
        more = f"; and for {unnamed:,} more series" * bool(unnamed)
        warnings.append(
            f"The known input {column.name!r} is absent {'; '.join(cells)}{more}. It counts as unknown there, and "
            "the bands are wider."
        )
    return warnings


def _cells_in_words(panel: Panel, series: np.ndarray, absent: np.ndarray) -> str:
    """Of series that share a clock, and lack the same steps."""
    dates = panel.timelines[panel.timeline_of[series[0]]][panel.rows :][absent].astype(str)
    when = listing(dates) if len(dates) <= 5 else f"{len(dates):,} steps from {dates[0]} to {dates[-1]}"
    names = listing(repr(panel.ids[one]) for one in series)
    return f"for {names} on {when}" if panel.ids[series[0]] else f"for {when}"
