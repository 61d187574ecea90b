"""From a panel as read, and its columns' roles, to the panel that models read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock.holidays import holiday_columns
from pipeline.config.exclusions import exclusion_columns
from pipeline.data.lifetimes import has_strays, undo_restarts
from pipeline.data.marked_periods import with_events, with_exclusions
from pipeline.data.panel import Input, Panel, Part, as_text
from pipeline.data.roles import Roles
from pipeline.errors import UserError, listing, suggestion

_MOST_MOVES = 3


def with_roles(source: Panel, roles: Roles, horizon: int) -> Panel:
    """The measured variables up to the newest observed target, with their inputs, exclusions and events."""
    columns = _Columns.of(source, roles)
    measured = columns.measured
    layout = columns.layout
    timelines = [times.append(source.clock.following(times[-1], horizon)) for times in layout.timelines]
    keys = _id_keys(source, roles, columns.ids)

    # A store and a product that together name a series each say something of it.
    described_by = {*roles.static, *(roles.id_columns if len(roles.id_columns) > 1 else ())}
    static = [columns.static(name, keys, horizon) for name in sorted(described_by)]
    for column in static:
        if column.name not in keys:
            keys[column.name] = _as_written(column, source, columns.ids)

    panel = replace(
        source,
        names=[roles.name_of(columns.parts[variable]) for variable in measured],
        values=columns.cells(measured, layout.rows, np.float64),
        is_target=columns.is_target[measured],
        series=columns.series[measured],
        columns=[columns.parts[variable][1] for variable in measured],
        ids=columns.ids,
        horizon=horizon,
        season=roles.season,
        timelines=timelines,
        timeline_of=layout.timeline_of,
        shared_clock=layout.is_shared,
        offsets=np.zeros(len(measured)),
        known=[columns.input(name, layout.rows + horizon) for name in sorted(roles.known)],
        static=static,
        hidden=None,
        keys=keys,
        id_columns=roles.id_columns,
        source_rows=source.spans[measured] + layout.shifts[measured, None],
    )
    if source.hidden is not None:
        panel = replace(
            panel, hidden=_shifted(source.hidden, measured, layout.shifts, layout.rows, np.uint8, 0)
        )
    if roles.holiday_column:
        panel = _with_holidays(panel, roles, _regions(columns.static(roles.holiday_column, keys, horizon)))
    elif roles.holidays:
        panel = _with_holidays(panel, roles, [roles.holidays] * len(panel.ids))
    if source.exclude:
        flags = [columns.flag(name) for name in exclusion_columns(source.exclude)]
        panel = with_exclusions(panel, roles, source.exclude, flags)
    if source.events is not None:
        panel = with_events(panel, roles, source.events)
    if not roles.as_read:
        panel = replace(panel, offsets=undo_restarts(panel.values, roles.season))
    return panel


def changing_often(values: np.ndarray) -> int | None:
    """Of a column (S, T): a series in which it changes too often to be static, if there is one.

    A store may move to another region, and even back. A price that is listed as static changes all the time.
    """
    for series in np.flatnonzero(np.fmin.reduce(values, 1) < np.fmax.reduce(values, 1)):
        given = values[series, ~np.isnan(values[series])]
        if np.count_nonzero(np.diff(given)) > _MOST_MOVES:
            return int(series)
    return None


class _Layout(NamedTuple):
    """Where the rows of a panel as read go."""

    shifts: np.ndarray
    """By the source's variables: what to add to a row."""
    rows: int
    timelines: list[pd.Index]
    timeline_of: np.ndarray
    is_shared: bool


@dataclass(frozen=True)
class _Columns:
    """A source's variables by series and column, on the rows that models read."""

    source: Panel
    parts: list[Part]
    is_target: np.ndarray
    series: np.ndarray
    """By the source's variables: positions in `ids`, or -1 for a series that has nothing but inputs."""
    ids: list[str]
    measured: np.ndarray
    """The source's targets and past inputs, sorted by series and column."""
    layout: _Layout

    @classmethod
    def of(cls, source: Panel, roles: Roles) -> "_Columns":
        parts = roles.parts_of(source)
        present = {column for _, column in parts}
        wanted = [*roles.measured, *(column for column in roles.inputs if column not in roles.id_columns)]
        if absent := [column for column in wanted if column not in present]:
            raise UserError(f"the data lacks {listing(map(repr, absent))}, which the model was trained with.")
        is_target = roles.are_targets(parts)
        if not (source.last[is_target] >= 0).any():
            targets = [source.names[variable] for variable in np.flatnonzero(is_target)] or roles.targets
            raise UserError(f"the data has no observed value of {listing(map(repr, targets or []))}.")

        measured_columns = set(roles.measured)
        measured = [variable for variable, (_, column) in enumerate(parts) if column in measured_columns]
        measured.sort(key=parts.__getitem__)
        ids = list(dict.fromkeys(parts[variable][0] for variable in measured))
        series = pd.Index(ids).get_indexer([series_id for series_id, _ in parts])
        layout = None
        if roles.shared_clock and (roles.as_read or len(ids) == 1 or not has_strays(source, is_target)):
            layout = _on_one_timeline(source, is_target, len(ids))
        layout = layout or _on_own_timelines(source, is_target, series, len(ids))
        return cls(source, parts, is_target, series, ids, np.array(measured), layout)

    def cells(self, variables: np.ndarray, length: int, dtype: type) -> np.ndarray:
        """(variables, length): their finite values."""
        cells = _shifted(self.source.values, variables, self.layout.shifts, length, dtype, np.nan)
        cells[np.isinf(cells)] = np.nan
        return cells

    def has(self, column: str) -> bool:
        return any(name == column for _, name in self.parts)

    def input(self, column: str, length: int, dtype: type = np.float32) -> Input:
        """A column as (S, length)."""
        variables = np.flatnonzero(np.array([name == column for _, name in self.parts]) & (self.series >= 0))
        values: np.ndarray = np.full((len(self.ids), length), np.nan, dtype)
        values[self.series[variables]] = self.cells(variables, length, dtype)
        return Input(column, values, self.source.labels.get(column))

    def static(self, column: str, keys: pd.DataFrame, horizon: int) -> Input:
        """A column that has one value for each series. Where that has changed, the newest counts."""
        if not self.has(column):  # an id column
            codes, labels = pd.factorize(keys[column], sort=True)
            return Input(column, codes.astype(np.float32), list(labels))
        length = self.layout.rows + horizon
        values = self.input(column, length).values
        if (np.abs(values) >= 2**24).any():  # long codes, which single precision would run together
            values = self.input(column, length, np.float64).values
        if self.source.words.get(column):  # written on one row of each series
            values[values == 0] = np.nan
        if (restless := changing_often(values)) is not None:
            series_id = self.ids[restless]
            place = f" within {series_id!r}" if series_id else ""
            raise UserError(f"static: {column!r} changes{place}. List a column that changes under known.")
        newest_rows = length - 1 - np.isfinite(values[:, ::-1]).argmax(1)
        newest = values[np.arange(len(values)), newest_rows]
        return Input(column, newest, self.source.labels.get(column))

    def flag(self, column: str) -> Input:
        """A column that marks the rows to exclude."""
        if not self.has(column):
            hint = suggestion(column, dict.fromkeys(name for _, name in self.parts))
            raise UserError(f"exclude: there is no column {column!r}. {hint}")
        return self.input(column, self.layout.rows)


def _shifted(
    array: np.ndarray, variables: np.ndarray, shifts: np.ndarray, length: int, dtype: type, blank: float
) -> np.ndarray:
    """(variables, length): each variable's row of the array, moved by its shift."""
    cells: np.ndarray = np.full((len(variables), length), blank, dtype)
    for row, variable in zip(cells, variables.tolist(), strict=True):
        shift = int(shifts[variable])
        kept = array[variable, max(-shift, 0) : max(length - shift, 0)]
        start = max(shift, 0)
        row[start : start + len(kept)] = kept
    return cells


def _on_one_timeline(source: Panel, is_target: np.ndarray, n_series: int) -> _Layout | None:
    """None if the series' dates fall between one another's."""
    variables = np.arange(len(source.names))
    if source.shared_clock:
        shifts = np.zeros(len(variables), int)
        timeline = source.timelines[0]
    else:
        ticks, places = np.unique(source.ticks, return_index=True)
        timeline = source.joined_timelines()[places]
        starts, stops = source.spans.T
        shifts = ticks.searchsorted(source.ticks_at(variables, starts)) - starts
        if (ticks.searchsorted(source.ticks_at(variables, stops - 1)) != stops - 1 + shifts).any():
            return None
    rows = int((source.last + shifts)[is_target & (source.last >= 0)].max()) + 1
    return _Layout(shifts, rows, [timeline[:rows]], np.zeros(n_series, int), is_shared=True)


def _on_own_timelines(source: Panel, is_target: np.ndarray, series: np.ndarray, n_series: int) -> _Layout:
    """Each series ends at its own last observed target."""
    variables = np.arange(len(source.names))
    starts, stops = source.spans.T
    last_rows = np.where(source.last >= 0, source.last, stops - 1)
    last_ticks = source.ticks_at(variables, last_rows)

    # The target whose values reach furthest leads its series; any variable, in a series with no target.
    order = np.lexsort((last_ticks, is_target & (source.last >= 0)))
    order = order[series[order] >= 0]
    leaders = np.zeros(n_series, int)
    leaders[series[order]] = order
    lengths = last_rows[leaders] - starts[leaders] + 1
    rows = int(lengths.max())
    shifts = rows - 1 - last_rows[leaders][series]

    # Columns that were read as series of their own, and are now those of one series, may end at other dates.
    timelines = source.timeline_of[source.series]
    for variable in np.flatnonzero(timelines != timelines[leaders][series]):
        ticks = source.ticks[timelines[variable]]
        leader_ticks = source.ticks[timelines[leaders[series[variable]]]]
        shifts[variable] += np.count_nonzero(ticks > leader_ticks[-1]) - np.count_nonzero(
            leader_ticks > ticks[-1]
        )

    timeline_of, _ = pd.factorize(last_ticks[leaders])
    longest = np.zeros(timeline_of.max() + 1, int)
    by_length = np.argsort(lengths)
    longest[timeline_of[by_length]] = leaders[by_length]
    back = np.arange(1 - rows, 1)
    dates = [
        source.timeline(leader)[np.maximum(last_rows[leader] + back, starts[leader])] for leader in longest
    ]
    return _Layout(shifts, rows, dates, timeline_of, is_shared=False)


def _id_keys(source: Panel, roles: Roles, ids: list[str]) -> pd.DataFrame:
    """Each series' values in the id columns."""
    columns = roles.id_columns
    if len(columns) <= 1:
        return pd.DataFrame(dict.fromkeys(columns, ids), range(len(ids)), dtype=object)
    places = pd.Index(source.ids).get_indexer(ids)
    if set(columns) <= set(source.id_columns) and (places >= 0).all():
        return source.keys[columns].take(places).reset_index(drop=True)
    # A wide frame has no id columns. Its headings, such as `store/product`, are all that it says of them.
    headings = pd.Series(ids, dtype=object).str.split("/", n=len(columns) - 1, expand=True)
    return headings.reindex(columns=range(len(columns))).set_axis(columns, axis=1).astype(object).fillna("")


def _as_written(column: Input, source: Panel, ids: list[str]) -> pd.Series:
    """A static column as text. As numbers, the codes `1.1` and `1.10` would be one, and `01` would be `1`."""
    codes, values = pd.factorize(column.values)
    texts = [as_text(value) if column.labels is None else column.labels[int(value)] for value in values]
    plain = pd.Series(np.array([*texts, ""], object)[codes], dtype=object)
    if column.name not in source.keys:
        return plain
    written = source.keys[column.name].set_axis(source.ids).reindex(ids, fill_value="").to_numpy()
    return plain.where(written == "", written)


def _regions(column: Input) -> list[str | None]:
    if column.labels is None:
        raise UserError(f"holidays: the column {column.name!r} holds numbers, not codes such as US or DE-BY.")
    return [column.labels[int(code)] if np.isfinite(code) else None for code in column.values]


def _with_holidays(panel: Panel, roles: Roles, regions: list[str | None]) -> Panel:
    """Series of different regions get a timeline each, since holidays are kept by timeline."""
    timeline_of, pairs = pd.factorize(pd.Series(list(zip(panel.timeline_of, regions, strict=True))))
    timelines = [panel.timelines[timeline] for timeline, _ in pairs]
    columns = holiday_columns(panel.clock, timelines, [region for _, region in pairs], roles.holiday_inputs)
    holidays = [Input(*column) for column in columns]
    return replace(panel, timelines=timelines, timeline_of=timeline_of, holidays=holidays)
