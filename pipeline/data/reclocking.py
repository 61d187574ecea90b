"""A panel as read on the clock that a model was trained on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.data.panel import Panel
from pipeline.data.table import bridged
from pipeline.data.timelines import EndToEnd, aligned_with, end_to_end, with_rows
from pipeline.errors import UserError
from pipeline.notices import Notice


@bridged
def on_model_clock(source: Panel, frequency: str | None, timezone: str | None) -> Panel:
    """The panel in a model's zone and on its opening hours. Another step is refused."""
    clock = Clock.parse(frequency, timezone)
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
