"""Where a panel's series end, by date, and how a message names a series and a date.

Two deliveries have other rows for the same date, so they are compared by ticks; see `ticks_of`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pipeline.data.extent import past_stops
from pipeline.data.panel import Panel
from pipeline.errors import listing

NEVER = np.iinfo(np.int64).min


def all_ticks(panel: Panel) -> np.ndarray:
    """Every tick that some series has a row for, in order."""
    ticks = panel.ticks
    without_padding = ticks[:, 1:][ticks[:, 1:] != ticks[:, :-1]]
    return np.union1d(ticks[:, 0], pd.unique(without_padding))


def last_ticks(panel: Panel) -> np.ndarray:
    """(N,): the tick of each variable's last value, or NEVER."""
    return np.where(panel.last >= 0, panel.ticks_at(np.arange(len(panel.names)), panel.last), NEVER)


def end_of(panel: Panel) -> int:
    """The tick of the newest observed target."""
    return int(last_ticks(panel)[panel.is_target].max(initial=panel.ticks[:, 0].min()))


def past_ticks(panel: Panel) -> np.ndarray:
    """Those up to the newest observed target."""
    ticks = all_ticks(panel)
    return ticks[ticks <= end_of(panel)]


def past_cells(panel: Panel, inputs: Sequence[str]) -> np.ndarray:
    """(N, T): the source's rows, but for the last ones that hold only inputs."""
    return panel.in_spans() & (np.arange(panel.rows) < past_stops(panel, inputs)[:, None])


def count_reporting(panel: Panel) -> pd.Series:
    """By each of the past ticks, how many targets have a value."""
    observed = np.isfinite(panel.values) & panel.is_target[:, None]
    timelines = pd.Series(panel.timeline_of[panel.series])
    ticks = past_ticks(panel)
    counts = np.zeros(len(ticks), int)
    for timeline, variables in timelines.groupby(timelines).indices.items():
        by_row = observed[variables].sum(0)
        rows = np.flatnonzero(by_row)
        counts[ticks.searchsorted(panel.ticks[timeline, rows])] += by_row[rows]
    return pd.Series(counts, ticks)


def ends_together(panel: Panel) -> bool:
    """Whether the series share a present, so that one which ends early has fallen silent."""
    if panel.ids == [""]:  # the columns of a wide table
        return True
    ends = pd.Series(last_ticks(panel)[panel.is_target & (panel.last >= 0)])
    return bool(ends.value_counts(normalize=True).max() > 0.5)


def time_of(panel: Panel, tick: int) -> pd.Timestamp:
    return pd.Timestamp(int(tick), unit="us", tz=panel.timelines[0].tz)


def when(panel: Panel, tick: int) -> str:
    """A tick as a person reads it."""
    if not panel.clock.is_dated:
        return f"step {tick}"
    return f"{time_of(panel, tick):%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def labels_of(panel: Panel, ticks: Iterable[int]) -> list[str]:
    """Ticks as a notice holds them: in ISO 8601, or as the rows' numbers."""
    return [time_of(panel, tick).isoformat() if panel.clock.is_dated else str(tick) for tick in ticks]


def names_of(panel: Panel, variables: Iterable[int]) -> list[str]:
    """What a user calls these variables: a series' only target goes by its id."""
    has_one_target = len({panel.columns[target] for target in np.flatnonzero(panel.is_target)}) == 1
    goes_by_id = panel.is_target & has_one_target & (panel.ids != [""])
    return [
        panel.parts[variable][0] if goes_by_id[variable] else panel.names[variable] for variable in variables
    ]


def quoted_names(panel: Panel, variables: Iterable[int]) -> str:
    return listing(map(repr, names_of(panel, variables)))
