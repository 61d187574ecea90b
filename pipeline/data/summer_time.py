"""Which clock a series' season follows when the clocks change: shops keep local hours, and the sun ignores them."""

from dataclasses import replace
from datetime import timezone

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Input, Panel, WindowSet

_CHANGES = 6
"""The evidence comes from the week on either side of this many of the latest changes."""


def offsets_in_rows(panel: Panel) -> np.ndarray | None:
    """(timelines, T + H): by how many rows the local clock is ahead of UTC.

    None unless the rows follow elapsed time, and the clocks change among them.
    """
    clock = panel.clock
    if not (clock.steps_per_week and clock.zone and clock.is_always_open):
        return None
    offsets = np.rint(panel.places.utc_offset / clock.length.total_seconds()).astype(int)
    return offsets if np.ptp(offsets, 1).any() else None


def follows_local_clock(panel: Panel, windows: WindowSet, offsets: np.ndarray) -> np.ndarray:
    """(B,): true, unless the mean day has clearly kept to elapsed time at the changes before the origin."""
    week = panel.clock.steps_per_week
    day = week // 7
    timelines = panel.timeline_of[panel.series[windows.variables]]
    by_local, by_elapsed = np.zeros((2, windows.size))
    for timeline in np.unique(timelines):
        jumps = np.diff(offsets[timeline], prepend=offsets[timeline, 0])
        changes = np.flatnonzero(jumps)
        age = changes.searchsorted(windows.origins - day, "right")[:, None] - np.arange(len(changes))
        is_evidence = (age > 0) & (age <= _CHANGES) & (timelines == timeline)[:, None]
        for position in np.flatnonzero(is_evidence.any(0)):
            change = changes[position]
            chosen = is_evidence[:, position]
            variables, origins = windows.take(chosen)
            rows = np.tile(change + np.arange(-week, week), (len(variables), 1))
            days = panel.at(variables, rows, origins).reshape(-1, 2, 7, day)
            before, after = masked.mean(days.transpose(1, 0, 3, 2))
            by_local[chosen] += _unlikeness(before, np.roll(after, jumps[change], 1))
            by_elapsed[chosen] += _unlikeness(before, after)
    return by_elapsed >= 0.7 * by_local


def _unlikeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(B,): one less the correlation of two days' shapes (B, steps); 0 where it cannot be told."""
    first = first - masked.mean(first)[:, None]
    second = second - masked.mean(second)[:, None]
    sizes = np.sqrt(masked.mean(first**2) * masked.mean(second**2))
    return masked.zeroed(1 - masked.ratio(masked.mean(first * second), sizes)).clip(min=0)


def at_fixed_offset(panel: Panel, offset: int) -> Panel:
    """The same rows, on a clock that is always this many rows ahead of UTC."""
    zone = timezone(offset * panel.clock.length.to_pytimedelta())
    return replace(panel, timelines=[timeline.tz_convert(zone) for timeline in panel.timelines])


def at_local_hours(panel: Panel, offset: int, offsets: np.ndarray) -> Panel:
    """On that clock, with each value moved to the row of its local time. So a day has the same rows all year."""
    rows = np.arange(offsets.shape[1])
    sources = (rows + offset - offsets).clip(0, rows[-1])
    # An hour that was skipped repeats its neighbour. No value crosses a change, which might be an origin.
    sources = np.where(np.take_along_axis(offsets, sources, 1) == offsets, sources, rows)

    def moved(cells: np.ndarray, timelines: np.ndarray) -> np.ndarray:
        length = cells.shape[1]
        own_sources = sources if len(sources) == 1 else sources[timelines]
        return np.take_along_axis(cells, own_sources[:, :length].clip(max=length - 1), 1)

    def moved_inputs(columns: list[Input], timelines: np.ndarray) -> list[Input]:
        return [replace(column, values=moved(column.values, timelines)) for column in columns]

    timelines = panel.timeline_of[panel.series]
    return replace(
        at_fixed_offset(panel, offset),
        values=moved(panel.values, timelines),
        hidden=None if panel.hidden is None else moved(panel.hidden, timelines),
        known=moved_inputs(panel.known, panel.timeline_of),
        holidays=moved_inputs(panel.holidays, np.arange(len(sources))),
    )
