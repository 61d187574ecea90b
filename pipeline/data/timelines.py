"""Laying series out on the rows of a panel as read, and moving values to another layout or clock."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.data.panel import Input, Panel, Part, ticks_of
from pipeline.errors import UserError
from pipeline.notices import Notice


class EndToEnd(NamedTuple):
    """The rows of all variables, one variable after another, as in a long file."""

    values: np.ndarray
    times: pd.Index
    bounds: np.ndarray
    """(N + 1,): variable i has the rows from `bounds[i]` to `bounds[i + 1]`, and at least one."""


Rows = EndToEnd | tuple[np.ndarray, pd.Index]
"""Those of series with periods of their own, or else (N, T) values and their one timeline."""


def panel_as_read(names: list[str], parts: list[Part], rows: Rows, clock: Clock) -> Panel:
    """The variables with these names, ids and columns."""
    series, ids = pd.factorize(np.array([series_id for series_id, _ in parts], object))
    panel = Panel(
        names=names,
        values=rows[0],
        is_target=np.ones(len(names), bool),
        series=series,
        columns=[column for _, column in parts],
        ids=ids.tolist(),
        horizon=0,
        season=1,
        clock=clock,
        timelines=[rows[1]],
        timeline_of=np.zeros(len(ids), int),
        shared_clock=True,
        offsets=np.zeros(len(names)),
        keys=pd.DataFrame(index=range(len(ids))),
    )
    return with_rows(panel, rows)


def _ending_together(panel: Panel, rows: EndToEnd) -> Panel:
    """The panel with these rows, laid out so that each series' newest one is the panel's last."""
    ticks = ticks_of(rows.times)
    variables = pd.DataFrame({"start": rows.bounds[:-1], "stop": rows.bounds[1:]})
    variables["first"] = ticks[variables["start"]]
    variables["last"] = ticks[variables["stop"] - 1]
    timeline_of, _ = pd.factorize(variables.groupby(panel.series)["last"].max())
    variables["timeline"] = timeline_of[panel.series]

    # A timeline has every date of its variables. Of those that end together, the longest has all the dates.
    longest = variables.sort_values("first").drop_duplicates(["timeline", "last"])
    dates: list[list[np.ndarray]] = [[] for _ in range(timeline_of.max() + 1)]
    for timeline, start, stop in longest[["timeline", "start", "stop"]].to_numpy().tolist():
        dates[timeline].append(np.arange(start, stop))
    places = [_one_for_each_tick(np.concatenate(parts), ticks) for parts in dates]
    length = max(map(len, places))

    stops = np.empty(len(variables), int)
    last_ticks = variables["last"].to_numpy()
    for timeline, members in variables.groupby("timeline").indices.items():
        later = len(places[timeline]) - ticks[places[timeline]].searchsorted(last_ticks[members], "right")
        stops[members] = length - later
    spans = np.column_stack([stops - np.diff(rows.bounds), stops])
    # In one array, which `Panel.ticks` then shares.
    block = np.empty(len(places) * length, "int64")
    for padded, place in zip(block.reshape(-1, length), places, strict=True):
        padded[:] = ticks[place[np.arange(len(place) - length, len(place)).clip(0)]]
    joined = _times_like(rows.times, block)
    timelines = [joined[start : start + length] for start in range(0, len(block), length)]
    panel = replace(
        panel,
        values=np.full((len(variables), length), np.nan, rows.values.dtype),
        timelines=timelines,
        timeline_of=timeline_of,
        shared_clock=False,
        source_rows=spans,
        hidden=None,
    )
    panel.values[panel.in_spans()] = rows.values
    return panel


def _times_like(example: pd.Index, ticks: np.ndarray) -> pd.Index:
    """The ticks as dates or step numbers, as the example has them, in the same memory."""
    if not isinstance(example, pd.DatetimeIndex):
        return pd.Index(ticks, copy=False)
    return pd.DatetimeIndex(ticks, dtype=example[:1].as_unit("us").dtype, copy=False)


def _one_for_each_tick(places: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    return places[np.unique(ticks[places], return_index=True)[1]]


def end_to_end(panel: Panel) -> EndToEnd:
    """The source's rows of a panel as read, without the padding."""
    starts, stops = panel.spans.T
    bounds = np.r_[0, np.cumsum(stops - starts)]
    firsts = panel.timeline_of[panel.series] * panel.rows + starts
    places = np.repeat(firsts - bounds[:-1], stops - starts)
    places += np.arange(bounds[-1])
    times = _times_like(panel.timelines[0], panel.ticks.ravel()[places])
    return EndToEnd(panel.values[panel.in_spans()], times, bounds)


def positions_within(bounds: np.ndarray) -> pd.Index:
    """For rows that lie end to end, each one's position in its own series."""
    return pd.Index(np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds)))


def with_hidden(panel: Panel, reasons: np.ndarray) -> Panel:
    """The panel as read with these reasons for its cells, which lie end to end."""
    hidden = np.zeros(panel.values.shape, np.uint8)
    hidden[panel.in_spans()] = reasons
    return replace(panel, hidden=hidden)


def resized(panel: Panel, stops: np.ndarray | int) -> Panel:
    """The panel as read with each variable's rows up to its stop. Those beyond T are blank.

    On a shared clock, all go up to the latest stop. A variable keeps at least one row.
    """
    stops = np.maximum(stops, panel.spans[:, 0] + 1)
    if (added := int(np.max(stops)) - panel.rows) > 0:
        padding = ((0, 0), (0, added))
        panel = replace(
            panel,
            values=np.pad(panel.values, padding, constant_values=np.nan),
            hidden=None if panel.hidden is None else np.pad(panel.hidden, padding),
            timelines=[times.append(panel.clock.following(times[-1], added)) for times in panel.timelines],
        )
    if panel.shared_clock:
        return panel.until(int(np.max(stops)))
    panel = replace(panel, source_rows=np.column_stack([panel.spans[:, 0], stops]))
    laid_out = _ending_together(panel, end_to_end(panel))
    return laid_out if panel.hidden is None else with_hidden(laid_out, panel.hidden[panel.in_spans()])


def with_rows(panel: Panel, rows: Rows) -> Panel:
    """The same variables of a panel as read, with other rows."""
    if isinstance(rows, EndToEnd):
        return _ending_together(panel, rows)
    return replace(panel, values=rows[0], timelines=[rows[1]], source_rows=None, hidden=None)


def rows_at(timeline: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """The row that has each of these ticks, among a timeline's ticks, or -1."""
    rows = timeline.searchsorted(ticks, "right") - 1  # the last of a repeated first date
    return np.where(timeline[rows] == ticks, rows, -1)


def values_at(panel: Panel, variables: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """(variables, ticks): the finite values at these ticks, and otherwise NaN. A variable of -1 has none."""
    cells = np.full((len(variables), len(ticks)), np.nan)
    timelines = np.where(variables >= 0, panel.timeline_of[panel.series[variables]], -1)
    for timeline, members in pd.Series(timelines).groupby(timelines).indices.items():
        if timeline >= 0:
            rows = rows_at(panel.ticks[timeline, : panel.rows], ticks)
            values = panel.values[np.ix_(variables[members], rows)]
            cells[members] = np.where((rows >= 0) & np.isfinite(values), values, np.nan)
    return cells


def variables_of(panel: Panel, parts: list[Part]) -> np.ndarray:
    """The variable that has each of these ids and columns, or -1."""
    by_part = {part: variable for variable, part in enumerate(panel.parts)}
    return np.array([by_part.get(part, -1) for part in parts], int)


def aligned_with(panel: Panel, other: Panel) -> np.ndarray:
    """(N, T): what the other panel has for each cell of this one, by id, column and date. NaN where it has nothing."""
    cells = np.empty(panel.values.shape)
    counterparts = variables_of(other, panel.parts)
    timelines = panel.timeline_of[panel.series]
    for timeline, members in pd.Series(timelines).groupby(timelines).indices.items():
        cells[members] = values_at(other, counterparts[members], panel.ticks[timeline, : panel.rows])
    cells[~panel.in_spans()] = np.nan
    return cells


def relabelled(panel: Panel, labels: Mapping[str, list[str]]) -> Panel:
    """The panel as read with each of its columns of words coded by these labels as well as its own."""
    merged = {column: sorted({*own, *labels.get(column, ())}) for column, own in panel.labels.items()}
    changed = [column for column in merged if merged[column] != panel.labels[column]]
    if not changed:
        return panel
    values = panel.values.copy()
    for column in changed:
        variables = np.array(panel.source_columns, object) == column
        words = Input(column, values[variables], panel.labels[column])
        values[variables] = words.coded(words.values, merged[column])
    return replace(panel, values=values, labels=merged)


def variable_series(panel: Panel, variable: int) -> pd.Series:
    """One variable's rows in the source, indexed by `ds`."""
    rows = slice(*panel.spans[variable])
    return pd.Series(panel.values[variable, rows], panel.timeline(variable)[rows])


def with_series(panel: Panel, replacements: Mapping[Part, pd.Series], keys_from: Panel) -> Panel:
    """The panel as read with these variables, each indexed by `ds`, in place of its own or after them.

    A series that is new takes its keys from `keys_from`. On a shared clock, the rows stay as they are.
    """
    present = set(panel.parts)
    added = [part for part in replacements if part not in present]
    parts = [*panel.parts, *added]
    named_by_id = panel.names == [series_id for series_id, _ in panel.parts]
    names = [*panel.names, *(part[0] if named_by_id else "/".join(filter(None, part)) for part in added)]
    if panel.shared_clock:
        values = np.pad(panel.values, ((0, len(added)), (0, 0)))
        for variable, part in enumerate(parts):
            if part in replacements:
                values[variable] = replacements[part].reindex(panel.timelines[0]).to_numpy()
        new = panel_as_read(names, parts, (values, panel.timelines[0]), panel.clock)
    else:
        stretches = [
            replacements[part] if part in replacements else variable_series(panel, variable)
            for variable, part in enumerate(parts)
        ]
        joined = pd.concat(stretches)
        bounds = np.cumsum([0, *map(len, stretches)])
        new = panel_as_read(names, parts, EndToEnd(joined.to_numpy(), joined.index, bounds), panel.clock)
    new_ids = new.ids[len(panel.ids) :]
    new_keys = keys_from.keys.set_axis(keys_from.ids).reindex(index=new_ids, columns=panel.keys.columns)
    layout = (
        "names",
        "values",
        "is_target",
        "series",
        "columns",
        "ids",
        "timelines",
        "timeline_of",
        "offsets",
    )
    return replace(
        panel,
        **{name: getattr(new, name) for name in layout},
        source_rows=new.source_rows,
        hidden=None if panel.hidden is None else _hidden_like(new, panel),
        keys=pd.concat([panel.keys, new_keys.fillna("")], ignore_index=True),
    )


def _hidden_like(panel: Panel, other: Panel) -> np.ndarray:
    """(N, T): the other panel's reasons, for the cells that are still without a value."""
    assert other.hidden is not None
    reasons = aligned_with(panel, replace(other, values=other.hidden))
    return np.where(np.isnan(panel.values), np.nan_to_num(reasons), 0).astype(np.uint8)


def on_model_clock(source: Panel, clock: Clock) -> Panel:
    """The panel in a model's zone and on its opening hours. Another step is refused."""
    if not clock.is_dated:
        return source
    if not source.clock.is_dated:
        raise UserError("the data has no time column, and the model was trained with one.")
    if not source.clock.has_same_step(clock):
        raise UserError(
            f"the data has a row every {source.clock.frequency!r}, and the model was trained on {clock.frequency!r}."
        )
    if clock.zone is not None and source.clock.zone != clock.zone:
        if source.clock.zone is None:
            raise UserError(f"the data's times have no zone, and the model's are in {clock.zone}.")
        timelines = [times.tz_convert(clock.zone) for times in source.timelines]
        source = replace(source, timelines=timelines, clock=replace(source.clock, zone=clock.zone))
    if source.clock.opening == clock.opening:
        return source
    return _on_opening_hours(source, replace(clock, zone=source.clock.zone))


def _on_opening_hours(source: Panel, clock: Clock) -> Panel:
    """Steps that the source lacks are missing values. Rows at closed times are left out, with a warning."""

    def open_steps(first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        steps = clock.between(first, last)
        return steps if len(steps) else pd.DatetimeIndex([last])  # a variable has at least one row

    if source.shared_clock:
        times = source.timelines[0]
        has_value = ~np.isnan(source.values).all(0)
        steps = open_steps(times[0], times[-1])
        blank = with_rows(source, (np.empty((len(source.names), len(steps))), steps))
    else:
        values, times, bounds = end_to_end(source)
        has_value = ~np.isnan(values)
        periods = list(zip(times[bounds[:-1]], times[bounds[1:] - 1], strict=True))
        by_period = {period: open_steps(*period) for period in set(periods)}
        first, *others = [by_period[period] for period in periods]
        bounds = np.cumsum([0, len(first), *map(len, others)])
        blank = with_rows(source, EndToEnd(np.empty(bounds[-1]), first.append(others), bounds))
    moved = replace(blank, values=aligned_with(blank, source), clock=clock)
    lost = has_value & ~clock.is_open(times)
    if not lost.any():
        return moved
    text = (
        f"{lost.sum():,} row(s), first {times[lost.argmax()]}, lie outside the opening hours that the "
        f"model was trained on ({clock.frequency}), and were left out. Train again to forecast those times."
    )
    return moved.with_notices(Notice.warning(text))
