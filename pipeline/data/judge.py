"""The one judge of odd values, for the first fit, the backtest and each night alike.

It is a function of the rows before an origin, their inputs, and the user's decisions, and remembers nothing.
`surprise` scores each value, `verdicts` tells what kind of run it is in, and `causes` finds what explains it. Many
series are judged once more as one, since all of them being low together is evidence that none has alone.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pipeline.data import causes, masked, verdicts
from pipeline.data.causes import Plan
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.data.surprise import ODD, Surprise, pooled, reach, surprise_of, window_length
from pipeline.data.verdicts import Runs, Verdicts

NOT_REAL = (Reason.SET_ASIDE, Reason.UNFINISHED, Reason.STALE, Reason.OUTAGE)
"""No forecast is scored against these. A spike did happen."""
PLANNED = (Reason.PLANNED, Reason.FIRST_EFFECT)
_CELLS_PER_PASS = 500_000
_MOST_POOLED = 200
_LONG_HISTORY = 1100


class Marks(NamedTuple):
    """R marked values."""

    windows: np.ndarray
    """Positions among the windows that were looked at."""
    variables: np.ndarray
    rows: np.ndarray
    reasons: np.ndarray
    is_alarming: np.ndarray
    """Whether it is so far off that somebody should look."""

    @classmethod
    def joined(cls, parts: "list[Marks]") -> "Marks":
        none = np.zeros(0, int)
        return cls(*map(np.concatenate, zip((none, none, none, none, none > 0), *parts, strict=True)))

    def take(self, which: np.ndarray) -> "Marks":
        return Marks(*(cells[which] for cells in self))

    def having(self, *reasons: Reason) -> "Marks":
        return self.take(np.isin(self.reasons, reasons))

    def hidden_in(self, panel: Panel) -> Panel:
        """The panel with these values missing."""
        hidden = self.take(self.reasons != Reason.NEW_LEVEL)
        return panel.hide((hidden.variables, hidden.rows), hidden.reasons)


def find_marks(panel: Panel, windows: WindowSet) -> Marks:
    """What is wrong in the rows before each window's origin, going by those rows alone."""
    if not windows.size or panel.rows <= verdicts.LEVEL_ROWS:
        return Marks.joined([])
    parts = [
        _in_whole_rows(panel, windows),
        _in_each_series(panel, windows),
        _absurd_long_ago(panel, windows),
    ]
    marks = Marks.joined(parts)
    # Where two verdicts meet, the first counts; but a new level of all series excuses no fault of one.
    marks = marks.take(np.argsort(marks.reasons == Reason.NEW_LEVEL, kind="stable"))
    _, firsts = np.unique(marks.windows * panel.rows + marks.rows, return_index=True)
    marks = marks.take(firsts)
    is_observed = ~np.isnan(panel.values[marks.variables, marks.rows])
    if panel.hidden is not None:
        is_observed &= panel.hidden[marks.variables, marks.rows] != Reason.ACCEPTED
    return marks.take(is_observed)


def expected_at(panel: Panel, marks: Marks) -> np.ndarray:
    """(R,): what was expected of the cells that were marked at the newest origin. NaN for one of long ago."""
    length = min(window_length(panel.season), panel.rows)
    variables, which = np.unique(marks.variables, return_inverse=True)
    expected = surprise_of(panel.history(panel.latest(variables), length), panel.season).expected
    places = marks.rows - panel.rows + length
    return np.where(places >= 0, expected[which, places.clip(min=0)], np.nan)


def _in_each_series(panel: Panel, windows: WindowSet) -> Marks:
    length = min(window_length(panel.season), panel.rows)
    parts = []
    start = 0
    for part in windows.parts(_CELLS_PER_PASS // length):
        past = panel.history(part, length)
        flats = verdicts.unlikely_flats(past, panel.season)
        suspects = np.flatnonzero(verdicts.has_a_leap(past, panel.season) | flats.any(1))
        if len(suspects):
            marks = _in_suspects(panel, part.take(suspects), past[suspects], flats[suspects])
            parts.append(marks._replace(windows=start + suspects[marks.windows]))
        start += part.size
    return Marks.joined(parts)


def _in_suspects(panel: Panel, windows: WindowSet, past: np.ndarray, flats: np.ndarray) -> Marks:
    def longer_past(window: int) -> np.ndarray:
        variable = windows.variables[window]
        origin = windows.origins[window]
        return panel.values[
            variable, max(origin - _LONG_HISTORY - past.shape[1], panel.first[variable]) : origin
        ]

    surprise = surprise_of(past, panel.season)
    on_flats = verdicts.on_flat_runs(past, surprise, flats, panel, longer_past)
    is_flat = on_flats.reasons > 0
    on_odd = verdicts.on_odd_runs(past, surprise, panel, is_flat, longer_past)
    both = Verdicts(*(np.where(is_flat, flat, odd) for flat, odd in zip(on_flats, on_odd, strict=True)))
    return without_the_explained(panel, windows, past, surprise, both)


def without_the_explained(
    panel: Panel, windows: WindowSet, past: np.ndarray, surprise: Surprise, judged: Verdicts
) -> Marks:
    """The verdicts' cells as marks, but for those that a holiday, last year or the known inputs account for."""
    runs = Runs(judged.reasons)
    marked, places = runs.cells
    variables, origins = windows.take(marked)
    rows = origins - past.shape[1] + places
    reasons = judged.reasons[runs.cells]
    values = past[runs.cells]
    expected = surprise.expected[runs.cells]
    departures = masked.zeroed(masked.ratio(values - expected, np.abs(expected)))
    is_due = causes.is_holiday(panel, variables, rows)
    is_due |= causes.came_before(panel, lambda at: panel.at(variables, at, origins), rows, departures)
    plans = np.zeros(len(rows), int)
    if panel.known:
        others = np.where(judged.reasons > 0, np.nan, surprise.scores)[marked]
        others *= np.sign(values - expected)[:, None]
        plans = causes.plans_for(panel, (variables, rows), origins, others, runs.lengths[runs.of_cell])
    has_no_excuse = np.isin(reasons, (Reason.STALE, Reason.SET_ASIDE))
    plans[has_no_excuse] = Plan.NOTHING
    is_due |= (plans == Plan.GOES_ON) | ((plans != Plan.NOTHING) & (values == 0))
    reasons = np.select(
        [plans == Plan.FIRST, plans == Plan.SEEN], [Reason.FIRST_EFFECT, Reason.PLANNED], reasons
    )
    is_alarming = judged.is_alarming[runs.cells] & (plans == Plan.NOTHING)
    return Marks(marked, variables, rows, reasons, is_alarming).take(has_no_excuse | ~is_due)


def _absurd_long_ago(panel: Panel, windows: WindowSet) -> Marks:
    """An absurd value would spoil a fit at any age. It keeps the verdict that it had as it left the judge's reach."""
    variables = np.unique(windows.variables)
    values = panel.values if len(variables) == len(panel.values) else panel.values[variables]
    # Only the stretches whose largest value dwarfs a neighbour's are judged.
    stretch = reach(panel.season) // 2
    starts = np.arange(0, panel.rows, stretch)
    largest = np.fmax.reduceat(np.abs(values), starts, 1)
    padded = np.pad(np.where(largest > 0, largest, np.nan), ((0, 0), (2, 1)), constant_values=np.nan)
    neighbours = np.fmin(np.fmin(padded[:, :-3], padded[:, 1:-2]), padded[:, 3:])
    suspects, stretches = np.nonzero(largest > verdicts.ABSURD / 2 * neighbours)
    then = WindowSet(variables[suspects], starts[stretches] + 2 * stretch)
    then = then.take(then.origins < windows.origins.max())
    marks = _in_each_series(panel, then).having(Reason.SET_ASIDE)
    parts = []
    for mark in np.flatnonzero(marks.rows < then.origins[marks.windows] - stretch):
        is_later = windows.origins > then.origins[marks.windows[mark]]
        later = np.flatnonzero(is_later & (windows.variables == marks.variables[mark]))
        parts.append(marks.take(np.full(len(later), mark))._replace(windows=later))
    return Marks.joined(parts)


def _in_whole_rows(panel: Panel, windows: WindowSet) -> Marks:
    """The verdicts on a sample of the series together, which then hold for every one of them."""
    members = _sharing_the_present(panel)
    sample = members[np.linspace(0, len(members) - 1, min(len(members), _MOST_POOLED)).astype(int)]
    length = min(window_length(panel.season), panel.rows)
    is_member = np.isin(windows.variables, members)
    origins = np.unique(windows.origins[is_member])
    if not len(origins):
        return Marks.joined([])
    judged = [_pooled_marks(panel, sample, origins, length)] if len(sample) >= verdicts.LEVEL_ROWS else []
    if origins[-1] == panel.rows and causes.is_under_way(panel, sample[0], panel.rows - 1):
        judged.insert(0, _period_so_far(panel, sample, length, len(origins) - 1))
    on_rows = Marks.joined(judged)
    parts = []
    for mark, origin in enumerate(origins[on_rows.windows]):
        at_origin = np.flatnonzero(is_member & (windows.origins == origin))
        copies = on_rows.take(np.full(len(at_origin), mark))
        parts.append(copies._replace(windows=at_origin, variables=windows.variables[at_origin]))
    return Marks.joined(parts)


def _sharing_the_present(panel: Panel) -> np.ndarray:
    """The targets whose rows are the same dates. One that is yet to be launched has no say."""
    targets = np.flatnonzero(panel.is_target & (panel.last >= 0))
    if panel.shared_clock:
        return targets
    if not panel.clock.is_dated or not len(targets):
        return targets[:0]
    ends = panel.ticks_at(targets, np.array(panel.rows - 1))
    dates, counts = np.unique(ends, return_counts=True)
    return targets[ends == dates[counts.argmax()]]


def _pooled_marks(panel: Panel, sample: np.ndarray, origins: np.ndarray, length: int) -> Marks:
    """Their `windows` are positions among the origins."""

    def pool_at(rows: np.ndarray, row_origins: np.ndarray) -> np.ndarray:
        pools = [
            pooled(
                panel.at(sample, np.broadcast_to(at, (len(sample), len(at))), np.full(len(sample), origin))
            )
            for at, origin in zip(rows, row_origins, strict=True)
        ]
        return np.array(pools)

    @cache
    def surprise_at(origin: int) -> Surprise:
        past = panel.history(WindowSet.grid(sample, np.array([origin])), length)
        return surprise_of(past, panel.season)

    pool = pool_at(origins[:, None] + np.arange(-length, 0), origins)
    suspects = np.flatnonzero(verdicts.has_a_leap(pool, panel.season, ODD / 2))
    if not len(suspects):
        return Marks.joined([])
    pool = pool[suspects]
    surprise = surprise_of(pool, panel.season)
    judged = verdicts.on_odd_runs(pool, surprise, panel)
    runs = Runs(judged.reasons)
    marked, places = runs.cells
    row_origins = origins[suspects[marked]]
    rows = row_origins - length + places
    departures = masked.zeroed(masked.ratio(pool[runs.cells], surprise.expected[runs.cells]) - 1)
    is_due = causes.came_before(panel, lambda at: pool_at(at, row_origins), rows, departures)
    for mark, row in enumerate(rows):
        by_series = surprise_at(row_origins[mark])
        is_due[mark] |= _spares_some(by_series, places[mark], departures[mark])
        same_row = np.full(len(sample), row)
        is_explained = causes.is_holiday(panel, sample, same_row)
        if panel.known:
            at_origin = np.full(len(sample), row_origins[mark])
            scores = surprise_at(row_origins[mark]).scores * np.sign(departures[mark])
            others = np.where(judged.reasons[marked[mark]] > 0, np.nan, scores)
            lengths = np.full(len(sample), runs.lengths[runs.of_cell[mark]])
            is_explained |= causes.plans_for(panel, (sample, same_row), at_origin, others, lengths) > 0
        # A series that has ended, or has a gap, has nothing to explain.
        is_observed = ~np.isnan(panel.values[sample, row])
        is_due[mark] |= is_explained[is_observed].sum() > 3 / 4 * is_observed.sum()
    marks = Marks(suspects[marked], marked, rows, judged.reasons[runs.cells], judged.is_alarming[runs.cells])
    return marks.take(~is_due)


def _spares_some(by_series: Surprise, place: int, departure: float) -> bool:
    """Whether over a tenth of the series hardly moved, though they are steady enough to have shown the departure.

    A row that is half loaded is so in all of them, where a dull day leaves the air's pressure as it was.
    """
    scores = by_series.scores[:, place]
    deviations = masked.ratio(np.abs(by_series.errors[:, place]), np.abs(scores))
    due = np.sqrt(np.abs(by_series.expected[:, place])) * abs(np.sqrt(1 + departure) - 1)
    is_spared = (np.abs(by_series.errors[:, place]) < due / 4) & (due > 2 * ODD * deviations)
    return bool(is_spared.sum() > masked.count(scores) / 10)


def _period_so_far(panel: Panel, sample: np.ndarray, length: int, position: int) -> Marks:
    """A period that is still under way needs little evidence: it is unfinished if the typical series is low."""
    scores = surprise_of(panel.history(panel.latest(sample), length), panel.season).scores[:, -1]
    if not masked.quantiles(scores, [0.5])[0] < -1:
        return Marks.joined([])
    return Marks(*(np.array([cell]) for cell in (position, 0, panel.rows - 1, Reason.UNFINISHED, True)))
