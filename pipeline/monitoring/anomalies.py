"""The values that were far from what was expected, as a table for people."""

import numpy as np
import pandas as pd

from pipeline.clock.periods import Moment
from pipeline.data import masked
from pipeline.data.cleaning import latest_marks
from pipeline.data.judge import Marks, find_marks, without_the_explained
from pipeline.data.keys import unique_ids
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.data.roles import Roles
from pipeline.data.surprise import ODD, reach, surprise_of, window_length
from pipeline.data.verdicts import LEAST_VALUES, Verdicts, odd_runs

REASONS = {
    Reason.SET_ASIDE: "implausible",
    Reason.SPIKE: "spike",
    Reason.NEWEST_SPIKE: "spike or new level",
    Reason.UNFINISHED: "unfinished",
    Reason.STALE: "stuck",
    Reason.OUTAGE: "outage",
    Reason.NEW_LEVEL: "new level",
    Reason.PLANNED: "planned",
    Reason.FIRST_EFFECT: "planned",
    Reason.ACCEPTED: "accepted",
}
_KEPT = (0, Reason.NEW_LEVEL, Reason.ACCEPTED)
_CELLS_PER_PASS = 500_000


def anomalies(
    panel: Panel,
    roles: Roles,
    since: Moment | None = None,
    first_row: int = 0,
    targets: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row for each odd value of the `targets` (by default all) from `since` and `first_row` on, by time and series.

    The columns are `unique_id`, `ds`, `y`, `expected`, `score` (in standard deviations, negative if too low),
    `set_aside` (whether today's forecast leaves it out) and `reason` (the judge's verdict today, or "").
    """
    if targets is None:
        targets = np.flatnonzero(panel.is_target)
    first_rows = np.full(len(panel.names), panel.rows)
    for variables, rows_since in panel.row_finder("--since").cells(targets, since, None):
        first_rows[variables] = max(rows_since.start, first_row)

    # Windows end one reach apart, and each answers for its last rows. The earliest answers for all of its own.
    length = min(window_length(panel.season), panel.rows)
    stride = reach(panel.season)
    origins = np.unique(np.arange(panel.rows, 0, -stride).clip(min=length))
    windows = WindowSet.grid(targets, origins)
    starts = np.repeat(np.r_[0, origins[:-1]], len(targets)).clip(min=first_rows[windows.variables])
    is_wanted = starts < windows.origins
    windows = windows.take(is_wanted)
    starts = starts[is_wanted]

    today = latest_marks(panel, targets)
    reasons = np.zeros(panel.values.shape, np.uint8)
    if panel.hidden is not None:
        reasons[panel.hidden == Reason.ACCEPTED] = Reason.ACCEPTED
    reasons[today.variables, today.rows] = today.reasons
    size = _CELLS_PER_PASS // length + 1
    parts = [
        _odd_cells(panel, windows.take(slice(at, at + size)), starts[at : at + size], length, reasons)
        for at in range(0, max(windows.size, 1), size)
    ]
    variables, rows, expected, scores = map(np.concatenate, zip(*parts, strict=True))
    timelines = panel.timeline_of[panel.series[variables]]
    table = pd.DataFrame(
        {
            "unique_id": unique_ids(panel, roles, variables),
            "ds": panel.joined_timelines()[timelines * len(panel.timelines[0]) + rows],
            "y": panel.values[variables, rows] - panel.offsets[variables],
            "expected": expected - panel.offsets[variables],
            "score": scores.round(1),
            "set_aside": ~np.isin(reasons[variables, rows], _KEPT),
            "reason": pd.array(
                [REASONS.get(reason, "") for reason in reasons[variables, rows].tolist()], str
            ),
        }
    )
    return table.sort_values(["ds", "unique_id"], ignore_index=True)


def _odd_cells(
    panel: Panel, windows: WindowSet, starts: np.ndarray, length: int, reasons: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The variables, rows, expected values and scores of those from each window's start on."""
    past = panel.history(windows, length)
    rows = windows.origins[:, None] + np.arange(-length, 0)
    surprise = surprise_of(past, panel.season)
    is_odd = _stands_out(surprise.scores) & (masked.count(past) >= LEAST_VALUES)[:, None]
    is_odd &= rows >= starts[:, None]
    unexplained = without_the_explained(
        panel, windows, past, surprise, Verdicts(is_odd * Reason.SPIKE, is_odd)
    )
    judged = find_marks(panel, windows)
    marks = Marks.joined([unexplained.take(unexplained.is_alarming), judged.take(judged.is_alarming)])
    marks = marks.take(marks.rows >= starts[marks.windows])

    is_listed = reasons[windows.variables[:, None], rows] > 0
    is_listed[marks.windows, marks.rows - rows[marks.windows, 0]] = True
    cells = np.nonzero(is_listed & (rows >= starts[:, None]) & ~np.isnan(past))
    return windows.variables[cells[0]], rows[cells], surprise.expected[cells], surprise.scores[cells]


def _stands_out(scores: np.ndarray) -> np.ndarray:
    """(B, L): the odd runs' cores. Where errors have long tails, a run must be twice their 95% quantile."""
    sizes = np.abs(scores)
    runs = odd_runs(scores, sizes > ODD)
    peaks = runs.max(sizes[runs.cells])
    tails = 2 * masked.quantiles(sizes, [0.95])[:, 0]
    peaks = runs.spread(np.where(peaks > tails[runs.windows], peaks, 0), scores.shape)
    return (peaks > 0) & (sizes > peaks / 2)
