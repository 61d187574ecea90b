"""From a table and its columns' roles to a Panel."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.clock.holidays import holiday_inputs
from pipeline.clock.steps import extend
from pipeline.config.exclusions import exclusion_columns
from pipeline.data.events import with_events
from pipeline.data.exclusions import with_exclusions
from pipeline.data.lifetimes import has_strays, undo_restarts
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import UserError, listing, suggestion


@dataclass(frozen=True)
class Placement:
    """Where a table's cells lie in its panel."""

    positions: np.ndarray
    """(N,): each variable's position in the table's names."""
    shifts: np.ndarray
    """By the table's names: what to add to a row of the table to get the row of the panel."""


def panel_of(table: Table, roles: Roles, horizon: int) -> Panel:
    return arrange(table, roles, horizon)[0]


def arrange(table: Table, roles: Roles, horizon: int) -> tuple[Panel, Placement]:
    parts = roles.parts_of(table)
    _require_columns(roles, {column for _, column in parts})
    measured = set(roles.measured)
    positions = np.array(sorted((i for i, p in enumerate(parts) if p[1] in measured), key=parts.__getitem__))
    ids = list(dict.fromkeys(parts[i][0] for i in positions))
    owner = pd.Index(ids).get_indexer([series for series, _ in parts])
    is_target, last = roles.are_targets(parts), table.last_rows()
    if not (last[is_target] >= 0).any():
        wanted = [name for name, chosen in zip(table.names, is_target, strict=True) if chosen]
        raise UserError(
            f"the data has no observed value of {listing(map(repr, wanted or roles.targets or []))}."
        )
    is_shared = roles.shared_clock and (
        roles.as_read or len(ids) == 1 or not has_strays(table, last, is_target)
    )
    layout = _shared(table, last, is_target) if is_shared else None
    shifts, rows, clocks, clock_of = layout or _own(table, last, is_target, owner, len(ids))
    clock_of = np.broadcast_to(clock_of, len(ids))
    clocks = [clock.append(_following(table, clock[-1], horizon)) for clock in clocks]

    def inputs(column: str, length: int, dtype: type = np.float32) -> np.ndarray:
        own = np.array([i for i, part in enumerate(parts) if part[1] == column and owner[i] >= 0], int)
        cells: np.ndarray = np.full((len(ids), length), np.nan, dtype)
        cells[owner[own]] = _cells(table, own, shifts, length, dtype)
        return cells

    def static(column: str) -> Input:
        if column in roles.id_columns and not any(part[1] == column for part in parts):
            return _id_input(table, roles, ids, column)
        cells = inputs(column, rows + horizon)
        if (np.abs(cells) >= 2**24).any():  # long codes, which single precision would run together
            cells = inputs(column, rows + horizon, np.float64)
        if table.words.get(column):  # written on one row of each series
            cells[cells == 0] = np.nan
        low, high = np.fmin.reduce(cells, 1), np.fmax.reduce(cells, 1)
        if (low < high).any():
            place = f" within {ids[(low < high).argmax()]!r}" if roles.long else ""
            raise UserError(f"static: {column!r} changes{place}. List a column that changes under known.")
        return Input(column, low, table.categories.get(column))

    def flag(column: str) -> Input:
        if column not in (columns := dict.fromkeys(part[1] for part in parts)):
            raise UserError(f"exclude: there is no column {column!r}. {suggestion(column, columns)}")
        return Input(column, inputs(column, rows), table.categories.get(column))

    holidays = []
    if roles.holidays or roles.holiday_column:
        regions = (
            _regions(static(roles.holiday_column)) if roles.holiday_column else [roles.holidays] * len(ids)
        )
        clock_of, pairs = pd.factorize(pd.Series(list(zip(clock_of, regions, strict=True))))
        clocks = [clocks[clock] for clock, _ in pairs]
        holidays = holiday_inputs(
            clocks, [region for _, region in pairs], table.frequency, roles.holiday_version
        )
    # A store and a product that together name a series each say something of it.
    keys = roles.id_columns if len(roles.id_columns) > 1 else []
    values = _cells(table, positions, shifts, rows, np.float64)
    panel = Panel(
        names=[roles.name_of(parts[i]) for i in positions],
        values=values,
        is_target=is_target[positions],
        series=owner[positions],
        columns=[parts[i][1] for i in positions],
        ids=ids,
        horizon=horizon,
        season=roles.season,
        frequency=table.frequency,
        timelines=clocks,
        timeline_of=clock_of,
        shared_clock=layout is not None,
        known=[Input(c, inputs(c, rows + horizon), table.categories.get(c)) for c in sorted(roles.known)],
        static=[static(column) for column in sorted({*roles.static, *keys})],
        holidays=holidays,
        offsets=np.zeros(len(values)),
    )
    if table.exclude:
        panel = with_exclusions(
            panel, roles, table.exclude, list(map(flag, exclusion_columns(table.exclude)))
        )
    if table.events is not None:
        panel = with_events(panel, roles, table.events)
    if not roles.as_read:
        panel = replace(panel, offsets=undo_restarts(panel.values, roles.season))
    return panel, Placement(positions, shifts)


def _require_columns(roles: Roles, present: set[str]) -> None:
    wanted = [*roles.measured, *(column for column in roles.inputs if column not in roles.id_columns)]
    if absent := [column for column in wanted if column not in present]:
        raise UserError(f"the data lacks {listing(map(repr, absent))}, which the model was trained with.")


_Layout = tuple[np.ndarray, int, list[pd.Index], np.ndarray]
"""The shifts, T, the clocks up to T, and each series' clock."""


def _shared(table: Table, last: np.ndarray, is_target: np.ndarray) -> _Layout | None:
    """None if the series' dates fall between one another's."""
    index = table.index()
    if len(table.bounds) == 2:  # one stretch of rows
        shifts, clock = np.zeros(len(table.names), int), index
    else:
        places, clock = pd.factorize(index, sort=True)
        shifts = places[table.bounds[:-1]] - table.bounds[:-1]
        if (places[table.bounds[1:] - 1] != table.bounds[1:] - 1 + shifts).any():
            return None
    rows = int((last + shifts)[is_target & (last >= 0)].max()) + 1
    return shifts, rows, [clock[:rows]], np.array(0)


def _own(table: Table, last: np.ndarray, is_target: np.ndarray, owner: np.ndarray, count: int) -> _Layout:
    """Each series ends at its own last observed target."""
    index = table.index()
    starts = np.broadcast_to(table.bounds[:-1], len(table.names))
    stops = np.broadcast_to(table.bounds[1:], len(table.names))
    ticks = index.asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy()
    # The name whose values reach furthest stands for its series; any name, for a series with no target.
    anchor = np.where(last >= 0, last, stops - 1)
    order = np.lexsort((ticks[anchor], is_target & (last >= 0)))
    order = order[owner[order] >= 0]
    leader = np.zeros(count, int)
    leader[owner[order]] = order
    ends = anchor[leader]
    lengths = ends - starts[leader] + 1
    rows = int(lengths.max())
    shifts = rows - 1 - ends[owner]
    for name in np.flatnonzero(starts != starts[leader][owner]):  # the other columns of a series lie apart
        lead = leader[owner[name]]
        ahead = np.searchsorted(ticks[starts[lead] : stops[lead]], ticks[starts[name]])
        behind = np.searchsorted(ticks[starts[name] : stops[name]], ticks[starts[lead]])
        shifts[name] += starts[lead] - starts[name] + ahead - behind
    clock_of = pd.factorize(ticks[ends])[0]
    longest = np.zeros(clock_of.max() + 1, int)
    longest[clock_of[np.argsort(lengths)]] = np.argsort(lengths)
    clocks = [index[np.maximum(ends[s] + np.arange(1 - rows, 1), starts[leader[s]])] for s in longest]
    return shifts, rows, clocks, clock_of


def _following(table: Table, last: pd.Timestamp | int, horizon: int) -> pd.Index:
    if table.times is None or table.frequency is None:
        return pd.Index(last + table.stride * np.arange(1, horizon + 1))
    return extend(last, table.frequency, horizon)


def _cells(table: Table, positions: np.ndarray, shifts: np.ndarray, length: int, dtype: type) -> np.ndarray:
    """(len(positions), length): these names' finite values on the panel's rows."""
    cells: np.ndarray = np.full((len(positions), length), np.nan, dtype)
    for row, position in zip(cells, positions.tolist(), strict=True):
        values, start = table.series(position), table.rows_of(position).start + int(shifts[position])
        own = values[max(-start, 0) : max(length - start, 0)]
        row[max(start, 0) : max(start, 0) + len(own)] = own
    cells[np.isinf(cells)] = np.nan
    return cells


def _id_input(table: Table, roles: Roles, ids: list[str], column: str) -> Input:
    place, count = roles.id_columns.index(column), len(roles.id_columns)
    split = (table.id_values.get(name) or [*name.split("/", count - 1), *[""] * count] for name in ids)
    codes, labels = pd.factorize(np.array([values[place] for values in split], object), sort=True)
    return Input(column, codes.astype(np.float32), list(labels))


def _regions(column: Input) -> list[str | None]:
    if column.labels is None:
        raise UserError(f"holidays: the column {column.name!r} holds numbers, not codes such as US or DE-BY.")
    return [column.labels[int(code)] if np.isfinite(code) else None for code in column.values]
