"""Finding the rows that a user's dates mean.

A row stands for the time from its own date up to the next step, or for its whole month, quarter or year.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipeline.clock.calendar import DAY, step_of
from pipeline.clock.steps import months_in, offset_of
from pipeline.data.panel import Panel
from pipeline.errors import UserError

Moment = str | int
"""A step's number, or ISO 8601. A date with no time stands for its whole day."""


class RowSpans:
    """The stretch of time that each of a panel's T + H rows stands for."""

    def __init__(self, panel: Panel, key: str) -> None:
        """`key` is the setting that the dates come from, for a message."""
        self.panel, self.key = panel, key
        self._edges: dict[int, tuple[pd.Index, pd.Index]] = {}

    def cells(
        self, variables: np.ndarray, first: Moment | None, last: Moment | None
    ) -> Iterator[tuple[np.ndarray, slice]]:
        """The variables of each clock, with their rows that overlap the period. None is an open end."""
        clocks = self.panel.timeline_of[self.panel.series[variables]]
        for clock in np.unique(clocks).tolist():
            if clock not in self._edges:
                self._edges[clock] = _edges(self.panel.timelines[clock], self.panel.frequency)
            starts, stops = self._edges[clock]
            start = 0 if first is None else stops.searchsorted(self._span(first, starts)[0], "right")
            stop = len(starts) if last is None else starts.searchsorted(self._span(last, starts)[1], "left")
            if start < stop:
                yield variables[clocks == clock], slice(int(start), int(stop))

    def _span(self, moment: Moment, clock: pd.Index) -> tuple[pd.Timestamp | int, pd.Timestamp | int]:
        """On the wall clock of the data's zone."""
        is_dated = isinstance(clock, pd.DatetimeIndex)
        if isinstance(moment, int) == is_dated:
            kind = "dates" if is_dated else "step numbers and no dates"
            raise UserError(f"{self.key}: {moment} cannot be placed, since the data has {kind}.")
        if isinstance(moment, int):
            return moment, moment + 1
        time = pd.Timestamp(moment)
        if time.tz is not None:
            zone = self.panel.timelines[0].tz
            time = (time if zone is None else time.tz_convert(zone)).tz_localize(None)
        return time, time + (DAY if len(moment) <= 10 else pd.Timedelta(1, "us"))


def _edges(clock: pd.Index, frequency: str | None) -> tuple[pd.Index, pd.Index]:
    """Where each row starts, and where it stops."""
    if frequency is None or not isinstance(clock, pd.DatetimeIndex):
        return clock, clock + 1
    # The hour that a change of the clocks repeats would put the wall times out of order.
    starts = pd.DatetimeIndex(np.maximum.accumulate(clock.tz_localize(None).as_unit("us").to_numpy()))
    step, months = step_of(frequency), months_in(offset_of(frequency))
    if step < DAY:
        return starts, starts + step
    starts = starts.normalize()
    if months and starts.is_month_end.all():
        return starts + DAY - pd.DateOffset(months=months), starts + DAY
    if offset_of(frequency) == pd.offsets.BDay() or step == DAY:
        return starts, starts + DAY
    return starts, starts[1:].append(starts[-1:] + step)
