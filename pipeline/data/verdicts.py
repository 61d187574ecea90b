"""What the odd values of a window are: a spike, an outage, an unfinished row, or the start of a new level.

A run is a stretch of rows that are odd in one direction, or that repeat one value. Axes: B windows, L rows, R runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, Reason
from pipeline.data.sizes import is_sparse
from pipeline.data.surprise import ODD, Surprise, reach, surprise_of

HIDDEN_FROM = 2.5
"""A run is hidden if it is this many times as far off as anything else in its window."""
ALARMING_FROM = 5.0
"""And from this many on, it is worth an alert."""
LOW_ODD = 2.75
"""A dip is odd from this many standard deviations on, since an amount has less room below than above."""
LEAST_RATIO = 1.4
"""A value within this ratio of the expected one raises no alert, however steady its series is."""
ABSURD = 50
"""A value of this many times its series' large values is not real, whatever the cause."""
BY_CHANCE = 1e-7
"""A run of equal values that is less likely than this is no accident."""
LEVEL_ROWS = 3
"""A run that has lasted this many rows is a level, and this many runs are a habit."""
LEAST_VALUES = 20


History = Callable[[int], np.ndarray]
"""Gives a window's longer past, to see what its series has done before."""


class Verdicts(NamedTuple):
    """Each is (B, L)."""

    reasons: np.ndarray
    """A `Reason`, or 0."""
    is_alarming: np.ndarray


class Runs:
    """The stretches of equal, non-zero labels (B, L). Its cells are those of all runs, end to end."""

    def __init__(self, labels: np.ndarray) -> None:
        is_first = labels != 0
        is_first[:, 1:] &= labels[:, 1:] != labels[:, :-1]
        self.cells = np.nonzero(labels)
        self._firsts = np.flatnonzero(is_first[self.cells])
        self.of_cell = is_first[self.cells].cumsum() - 1
        self.windows = self.cells[0][self._firsts]
        self.starts = self.cells[1][self._firsts]
        self.lengths = np.diff(self._firsts, append=len(self.of_cell))

    def sum(self, by_cell: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_cell, by_cell, len(self.starts))

    def max(self, by_cell: np.ndarray) -> np.ndarray:
        return np.fmax.reduceat(by_cell, self._firsts)

    def spread(self, by_run: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(B, L): each run's number in its cells, and else 0."""
        cells = np.zeros(shape, by_run.dtype)
        cells[self.cells] = by_run[self.of_cell]
        return cells


def patience(panel: Panel) -> int:
    """The rows after which a run is a level. Within a day that takes longer, since an incident lasts for hours."""
    return max(LEVEL_ROWS, min(panel.season, 24)) if panel.clock.is_intraday else LEVEL_ROWS


def has_a_leap(past: np.ndarray, season: int, least: float = ODD) -> np.ndarray:
    """(B,): a quick screen for the windows that may have a run to hide, by their changes over a season."""
    has_leapt = np.zeros(len(past), bool)
    if past.shape[1] > season:
        changes = np.abs(masked.changes(past, season))
        # An earlier fault swells the mean, and leaves a quantile as it was.
        large = masked.quantiles(changes[:, ::4], [0.8])[:, 0]
        usual = masked.mean(changes)
        usual = np.where((large > 0) & (usual > 2 * large), large / 2, usual)
        has_leapt = np.fmax.reduce(changes[:, -reach(season) :], 1) > least * usual
        has_leapt |= np.fmax.reduce(changes, 1) > ALARMING_FROM * least * usual
        has_leapt |= (past[:, -1] * HIDDEN_FROM < past[:, -1 - season]) & (
            np.fmin.reduce(past[:, :-1], 1) > 0
        )
    return has_leapt | (masked.count(past) < max(LEAST_VALUES, 2 * season) + season)


def odd_runs(scores: np.ndarray, is_odd: np.ndarray) -> Runs:
    """The runs that have an odd value. A run takes in its shoulders, and goes on through gaps."""
    directions = masked.zeroed(masked.carried(np.sign(scores) * (np.abs(scores) > ODD / 2)))
    runs = Runs(directions)
    return Runs(directions * runs.spread(runs.max(is_odd[runs.cells]), scores.shape))


def on_odd_runs(
    past: np.ndarray,
    surprise: Surprise,
    panel: Panel,
    is_flat: np.ndarray | None = None,
    history: History | None = None,
) -> Verdicts:
    """`is_flat` has the cells that `on_flat_runs` has judged. Without it, each window is a pool of series.

    A large fault outshines a smaller one beside it, so a window is judged again without what has been hidden.
    """
    reasons, is_alarming = _on_largest_runs(past, surprise, panel, is_flat, history)
    is_hidden = (reasons > 0) & (reasons != Reason.NEW_LEVEL)
    again = np.flatnonzero((is_hidden & is_alarming).any(1))
    if len(again):
        rest = np.where(is_hidden, np.nan, past)[again]
        later = on_odd_runs(
            rest,
            surprise_of(rest, panel.season),
            panel,
            None if is_flat is None else is_flat[again],
            history and (lambda window: history(again[window])),
        )
        reasons[again] = np.where(is_hidden[again], reasons[again], later.reasons * later.is_alarming)
        is_alarming[again] |= later.is_alarming
    return Verdicts(reasons, is_alarming)


def _on_largest_runs(
    past: np.ndarray,
    surprise: Surprise,
    panel: Panel,
    is_flat: np.ndarray | None = None,
    history: History | None = None,
) -> Verdicts:
    is_pool = is_flat is None
    length = past.shape[1]
    scores = surprise.scores if is_flat is None else np.where(is_flat, np.nan, surprise.scores)
    runs = odd_runs(scores, np.abs(scores) > np.where(scores < 0, LOW_ODD, ODD))
    windows = runs.windows
    is_low = scores[windows, runs.starts] < 0

    sizes = np.where(np.isnan(scores), 0, np.abs(surprise.errors))
    peaks = runs.max(sizes[runs.cells])
    shares = sizes[runs.cells] / peaks[runs.of_cell]
    peak_rows = runs.max(runs.cells[1] * (shares == 1))
    is_core = shares >= 1 / 2
    durations = runs.sum(is_core)
    # A level is not over because one quiet day, such as a Sunday, has strayed less than the others.
    is_lasting = (durations >= patience(panel))[runs.of_cell]
    ends = runs.max(runs.cells[1] * (is_core | (is_lasting & (shares >= 1 / 4))))
    following = masked.carried(np.where(np.isnan(scores), np.nan, surprise.adjusted)[:, ::-1])[:, ::-1]
    after = np.where(ends + 1 < length, following[windows, np.minimum(ends + 1, length - 1)], np.nan)
    goes_on = np.isnan(after)
    came_back = np.abs(after - surprise.levels[windows, runs.starts]) < peaks / 2
    has_stayed = ~goes_on & ~came_back

    magnitudes = np.abs(past)
    large = masked.quantiles(np.where(magnitudes > 0, magnitudes, np.nan), [0.9])[:, 0]
    is_absurd = runs.max(magnitudes[runs.cells]) > ABSURD * large[windows]
    # What is not real, and a change of level, say nothing of how far the series strays.
    sizes[runs.spread(is_absurd | has_stayed, past.shape)] = 0
    if is_pool:  # a closure, or a surge beyond any dip's size, is no ordinary day of all series
        sizes[(past == 0) | (past > ODD * surprise.expected)] = 0
    rarity = _rarity(peaks, sizes, runs, panel, is_pool)
    ratios_by_cell = _ratios(past, surprise.expected)
    ratios = runs.max(ratios_by_cell[runs.cells])
    # An amount cannot fall further than to zero, so in a noisy series a collapse shows only in its ratio.
    is_earlier = ~runs.spread(goes_on, past.shape)
    falls = np.where((scores < 0) & (past > 0) & is_earlier, ratios_by_cell, 1)
    is_positive = ~((past <= 0) & is_earlier).any(1) | is_pool
    has_collapsed = goes_on & is_low & is_positive[windows] & (ratios >= HIDDEN_FROM * falls.max(1)[windows])

    # Each series has its chance to surprise, so among many of them it takes more.
    in_one_series = ALARMING_FROM * max(np.log10(panel.is_target.sum()), 1)
    least_rarity = np.where(is_low, 1, HIDDEN_FROM) if is_pool else in_one_series
    # A second row that is as far off is more evidence than one, while the forecast still goes by the old level.
    evidence = rarity * np.sqrt(np.where(goes_on & (not is_pool), durations.clip(max=2), 1))
    is_alarming = (evidence >= least_rarity) & (ratios >= LEAST_RATIO)
    # Among many series one or another always collapses, and it is for their pool to tell a fault.
    is_alarming |= has_collapsed & (is_pool or panel.is_target.sum() < LEVEL_ROWS)
    is_hidden = is_alarming.copy() if is_pool else (rarity >= HIDDEN_FROM) | has_collapsed
    # A fault begins at once, where weather and load build up.
    steps = np.abs(np.diff(masked.carried(surprise.adjusted), axis=1, prepend=np.nan))
    is_hidden &= runs.max(steps[runs.cells]) >= peaks / LEVEL_ROWS
    # What the last season had too is the series' new shape.
    last_season = np.pad(past, ((0, 0), (panel.season, 0)), constant_values=np.nan)[runs.cells]
    is_repeat = np.abs(past[runs.cells] - last_season) < np.abs(past - surprise.expected)[runs.cells] / 2
    is_hidden &= runs.sum(is_core & ~is_repeat) > 0
    # Rare demand is nothing but spikes. And with under two seasons, a peak may be the season's own.
    is_hidden &= is_alarming | ~is_sparse(past, panel.season)[windows]
    counts = masked.count(past)[windows]
    is_short = counts < max(LEAST_VALUES, 2 * panel.season)
    is_hidden &= ~is_short | (goes_on & (rarity >= ALARMING_FROM) & (ratios >= HIDDEN_FROM) & (counts > 4))
    is_hidden = (is_hidden | is_absurd) & ~has_stayed

    for run in np.flatnonzero(is_hidden & is_alarming & ~is_absurd):
        if history is None or (has_collapsed[run] and durations[run] < LEVEL_ROWS):
            continue
        earlier = history(windows[run])[: runs.starts[run] - length]
        cells = windows[run], peak_rows[run]
        is_alarming[run] = not _has_leapt_before(earlier, past[cells], surprise.expected[cells], panel.season)

    # A model reads further back than most runs matter, and an alarming one would set the scale of its whole window.
    is_hidden &= (ends >= length - reach(panel.season)) | (is_alarming & (not is_pool))

    # Only what is alarming is doubted for long. A series whose runs mostly stay, as a price's do, is believed at once.
    stays = np.bincount(windows, has_stayed, len(past)) - np.bincount(windows, came_back, len(past))
    is_believed = (stays[windows] > 1) | ((runs.sum(shares > 0) >= LEVEL_ROWS) & panel.clock.is_intraday)
    is_level = goes_on & ((durations >= patience(panel)) | (is_believed & ~is_alarming & ~is_absurd))
    is_hidden &= ~is_level | (durations <= reach(panel.season) // 2)
    # Amounts by the day fill up as they are reported. Several low readings within a day have happened.
    is_empty = runs.max(magnitudes[runs.cells] * is_core) == 0
    may_fill = is_low & (is_empty | (durations == 1) | (not panel.clock.is_intraday))
    reasons = np.select(
        [~is_hidden, is_level, is_absurd, goes_on & may_fill, goes_on, may_fill & is_pool],
        [0, Reason.NEW_LEVEL, Reason.SET_ASIDE, Reason.UNFINISHED, Reason.NEWEST_SPIKE, Reason.SET_ASIDE],
        Reason.SPIKE,
    )
    by_cell = runs.spread(reasons, past.shape)
    # Rows that are still filling fall away by degrees, so they are hidden from the first that is low.
    deepens = np.diff(sizes, axis=1, prepend=0)[runs.cells] > 0
    is_filling = goes_on & is_low & (runs.sum(deepens | is_core) == runs.lengths)
    by_cell[runs.cells] *= is_core | is_filling[runs.of_cell] | (is_low[runs.of_cell] & (shares >= 1 / 4))
    return Verdicts(by_cell, runs.spread(is_alarming | is_absurd, past.shape) & (by_cell > 0))


def _has_leapt_before(earlier: np.ndarray, value: float, expected: float, season: int) -> bool:
    """Whether the series has a habit of moving half as far within a season, as one with promotions has.

    A glitch that went absurdly further is no part of such a habit.
    """
    changes = masked.changes(earlier, season) / (value - expected)
    return len(Runs(((changes > 1 / 2) & (changes < ABSURD))[None]).starts) >= LEVEL_ROWS


def _rarity(peaks: np.ndarray, sizes: np.ndarray, runs: Runs, panel: Panel, is_pool: bool) -> np.ndarray:
    """(R,): each run's peak over the largest error elsewhere in its window; for a pool, over the third largest.

    One fault must not excuse a second. So a run that is alarming beside all others but one is rare too, unless those
    two lie whole seasons apart, or in daily rows whole months, as a rhythm's would.
    """
    numbers = np.arange(len(peaks))
    run_at = runs.spread(numbers + 1, sizes.shape) - 1
    if is_pool:
        others = np.where(run_at[runs.windows] == numbers[:, None], 0, sizes[runs.windows])
        return masked.zeroed(masked.ratio(peaks, np.sort(others, 1)[:, -LEVEL_ROWS]))
    ordinary = np.where(run_at < 0, sizes, 0).max(1)[runs.windows]
    by_run = np.r_[runs.max(sizes[runs.cells]), 0]
    # Each run's rivals are the two largest other runs of its window, or -1.
    order = np.lexsort((-by_run[:-1], runs.windows))
    places = runs.windows.searchsorted(runs.windows)[:, None] + np.arange(3)
    largest = order[places.clip(max=len(order) - 1)]
    is_rival = (
        (places < len(order))
        & (runs.windows[largest] == runs.windows[:, None])
        & (largest != numbers[:, None])
    )
    rivals = np.take_along_axis(np.where(is_rival, largest, -1), np.argsort(~is_rival, 1, kind="stable"), 1)
    rarity = masked.zeroed(masked.ratio(peaks, np.maximum(by_run[rivals[:, 0]], ordinary)))
    but_one = masked.zeroed(masked.ratio(peaks, np.maximum(by_run[rivals[:, 1]], ordinary)))
    gaps = np.abs(runs.starts - runs.starts[rivals[:, 0]])
    month = panel.clock.steps_per_year / 12
    is_rhythm = (gaps % panel.season == 0) & (panel.season > 1)
    if panel.clock.is_daily:
        is_rhythm = (gaps > month / 2) & (np.abs(gaps - month * np.round(gaps / month)) <= LEVEL_ROWS)
    return np.where((but_one >= ALARMING_FROM) & ~is_rhythm, but_one, rarity)


def _ratios(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The larger over the smaller. It is infinite if they differ in sign, or one is zero."""
    larger = np.maximum(np.abs(values), np.abs(expected))
    smaller = np.minimum(np.abs(values), np.abs(expected)) * (values * expected > 0)
    return np.where(np.isnan(values), 1, masked.otherwise(masked.ratio(larger, smaller), np.inf))


def unlikely_flats(past: np.ndarray, season: int) -> np.ndarray:
    """(B, L): the runs of zeros, and of repeats of one value, that a window would not have by chance.

    A run at the least or greatest value other than zero is a floor or a ceiling, such as a full house.
    """
    flats = np.zeros(past.shape, bool)
    repeats = np.zeros(past.shape, bool)
    repeats[:, 1:] = past[:, 1:] == past[:, :-1]
    suspects = np.flatnonzero((repeats[:, 1:] & repeats[:, :-1]).any(1))
    past = past[suspects]
    low = np.fmin.reduce(past, 1, keepdims=True)
    high = np.fmax.reduce(past, 1, keepdims=True)
    is_inside = (past > low) & (past < high)
    # A series that has never been zero seldom starts to be, while any series that is rounded repeats now and then.
    flats[suspects] = _unlikely((past == 0) & (low == 0), past, season, prior=0.1)
    flats[suspects] |= _unlikely(repeats[suspects], past, season, prior=6) & is_inside
    return flats


def _unlikely(events: np.ndarray, past: np.ndarray, season: int, prior: float) -> np.ndarray:
    """A run's chance is the product of its events' chances: their share of the other rows, or of its phase if more.

    `prior` events are added to those that were seen.
    """
    counts = masked.count(past)
    places = np.arange(1, past.shape[1] + 1, dtype=np.int32)
    longest = (places - np.maximum.accumulate(places * ~events, 1)).max(1, initial=0)
    overall = np.minimum((events.sum(1) - longest + prior) / np.maximum(counts - longest, 1), 1)
    suspects = np.flatnonzero((overall**longest < BY_CHANCE) & (counts - longest >= LEAST_VALUES))
    unlikely = np.zeros(past.shape, bool)
    runs = Runs(events[suspects])
    is_unlikely = overall[suspects][runs.windows] ** runs.lengths < BY_CHANCE
    unlikely[suspects] = runs.spread(is_unlikely, (len(suspects), past.shape[1]))
    runs = Runs(unlikely[suspects])
    usual = np.where(np.isnan(past[suspects]) | unlikely[suspects], np.nan, events[suspects])
    # A phase that has the event only in such runs has it in every cycle, as the nights of solar power do.
    by_phase = masked.otherwise(masked.mean(masked.by_phase(usual, season)), 1.0)
    windows, places = runs.cells
    chances = np.maximum(by_phase[windows, (places - past.shape[1]) % season], overall[suspects][windows])
    unlikely[suspects] = runs.spread(runs.sum(np.log(chances)) < np.log(BY_CHANCE), usual.shape)
    return unlikely


def on_flat_runs(
    past: np.ndarray, surprise: Surprise, flats: np.ndarray, panel: Panel, history: History
) -> Verdicts:
    """Outages and stuck readings."""
    length = past.shape[1]
    is_amount = ~(past < 0).any(1) & ~is_sparse(past, panel.season)
    # A sensor fails at once, where an office's traffic ebbs away before the weekend.
    before = np.pad(masked.carried(past)[:, :-1], ((0, 0), (1, 0)))
    is_sudden = before > masked.mean(past)[:, None] / LEVEL_ROWS
    is_far = (past == 0) & (surprise.scores < -ODD) & is_amount[:, None] & is_sudden
    zeros = Runs(past == 0)
    has_dropped = is_far[zeros.windows, zeros.starts]
    is_lasting = (zeros.lengths >= LEVEL_ROWS) | (zeros.starts + zeros.lengths == length)
    runs = Runs(flats | zeros.spread(has_dropped & is_lasting, past.shape))
    reasons = np.zeros(len(runs.starts), int)
    is_alarming = np.zeros(len(runs.starts), bool)
    for run, (window, start, rows) in enumerate(zip(runs.windows, runs.starts, runs.lengths, strict=True)):
        is_zero = past[window, start] == 0
        goes_on = np.isnan(past[window, start + rows :]).all()
        earlier = history(window)[: start - length]
        earlier_runs = Runs((earlier == 0 if is_zero else earlier[1:] == earlier[:-1])[None]).lengths
        # Lumpy demand has long runs of zeros all the time.
        is_habit = (2 * earlier_runs >= rows).sum() >= LEVEL_ROWS
        if (is_habit and not is_far[window, start]) or (rows > length / 2 and (is_zero or goes_on)):
            continue
        is_alarming[run] = not is_zero or surprise.scores[window, start] < -2 * ODD
        if not is_zero:
            reasons[run] = Reason.STALE
        elif not goes_on:
            reasons[run] = Reason.OUTAGE
        elif rows < patience(panel) or rows <= earlier_runs.max(initial=0):
            reasons[run] = Reason.UNFINISHED
        elif rows <= reach(panel.season):
            reasons[run] = Reason.NEW_LEVEL
    return Verdicts(runs.spread(reasons, past.shape), runs.spread(is_alarming, past.shape))
