"""Why an odd value may have been due: a known input, a holiday, or the same time last year or last week.

Each function answers for R cells, given by their variables and rows, from what was known at their origins.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
import pandas as pd

from pipeline.clock import DAY
from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.data.surprise import ODD

_COINCIDENCE = 0.05
"""A run that meets a flag or a label with less than this chance is put down to it."""


class Plan(IntEnum):
    """What the known inputs say of an odd value."""

    NOTHING = 0
    SEEN = 1
    """They explain it, and the series has had such inputs before, with a smaller effect."""
    FIRST = 2
    """They explain it, and it is all that the series has to show for them."""
    GOES_ON = 3
    """They explain it, and the forecast will need it."""


def plans_for(
    panel: Panel,
    cells: tuple[np.ndarray, np.ndarray],
    origins: np.ndarray,
    others: np.ndarray,
    runs: np.ndarray,
) -> np.ndarray:
    """(R,): a `Plan`.

    `others` (R, L) has the scores of the ordinary rows before each origin, positive in the direction of the odd
    value and NaN elsewhere. `runs` has the length of the run that each cell is in.
    """
    variables, rows = cells
    series = panel.series[variables]
    length = others.shape[1]
    window = (origins[:, None] + np.arange(-length, panel.horizon)).clip(min=0)
    # To explain a zero, an input must do more than lower the values a little.
    is_zero = panel.values[variables, rows] == 0
    plans = np.zeros(len(rows), int)
    for column in panel.known:
        inputs = column.values[series[:, None], window]
        at_cell = column.values[series, rows, None]
        under_it = np.where(inputs[:, :length] == at_cell, others, np.nan)
        two_standard_errors = masked.ratio(np.full(len(rows), 2.0), np.sqrt(masked.count(under_it)))
        has_moved_it = masked.mean(under_it) > np.where(is_zero, ODD, two_standard_errors)
        # An input's usual value explains nothing.
        has_moved_it &= masked.count(under_it) < masked.count(others) / 2
        low = np.fmin.reduce(inputs, 1, keepdims=True)
        high = np.fmax.reduce(inputs, 1, keepdims=True)
        is_flag = ~((low < inputs) & (inputs < high)).any(1) | (column.labels is not None)
        is_number = column.labels is None
        for is_alike in (inputs >= at_cell, inputs <= at_cell) if is_number else (inputs == at_cell,):
            alike = np.where(is_alike[:, :length], others, np.nan)
            share = masked.ratio(masked.count(alike), masked.count(others))
            is_first = share == 0
            explains = is_first | ((share**runs < _COINCIDENCE) & (runs > 1) & is_flag & ~is_zero)
            explains = (explains | (has_moved_it & (share < 1))) & ~np.isnan(at_cell[:, 0])
            goes_on = is_alike[:, length - 1 : length + 1].all(1) & ((runs > 2) | is_first)
            goes_on |= is_first & is_alike[:, length:].any(1)
            plan = np.select(
                [~explains, goes_on, is_first], [Plan.NOTHING, Plan.GOES_ON, Plan.FIRST], Plan.SEEN
            )
            plans = np.maximum(plans, plan)
    return plans


def is_holiday(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(R,): in daily rows, the days before and after count too. Nearly every month has one, so months never do."""
    if not panel.holidays or not panel.clock.is_weekly_or_finer:
        return np.zeros(len(rows), bool)
    offsets = np.arange(-1, 2) if panel.clock.length == DAY else np.zeros(1, int)
    timelines = panel.timeline_of[panel.series[variables]]
    return (panel.holidays[0].values[timelines[:, None], (rows[:, None] + offsets).clip(min=0)] > 0).any(1)


def came_before(
    panel: Panel, values_at: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, departures: np.ndarray
) -> np.ndarray:
    """(R,): whether a year or a week earlier the series left its level in the same direction, and two thirds as far.

    A departure is relative to the level, which is the median of the same time in the four weeks or days to either
    side. `values_at` gives each cell's series at rows (R, K).
    """
    clock = panel.clock
    year = round(clock.steps_per_year)
    week = max(clock.steps_per_week or round(year / 52), 1)
    day = max(round(week / 7), 1)
    lags = [(year + np.array([-day, 0, day]), week)] if year > 1 else []
    if week > 1:  # a feast on a weekday comes back after 52 or 53 weeks
        lags.append((week * np.array([52, 53]), week))
    if clock.steps_per_week:
        lags.append((week + np.arange(-1, 2), panel.season))
    has_come = np.zeros(len(rows), bool)
    for back, spacing in lags:
        if not len(rows) or back.min() > rows.max():
            continue
        around = (rows[:, None] - back)[..., None] + spacing * np.arange(-4, 5)
        values = values_at(around.reshape(len(rows), -1)).reshape(around.shape)
        level = masked.quantiles(values, [0.5])[..., 0]
        earlier = masked.ratio(values[..., 4] - level, np.abs(level))
        has_come |= (earlier * np.sign(departures[:, None]) > np.abs(departures[:, None]) * 2 / 3).any(1)
        # Out of season, the level itself is zero.
        has_come |= (departures == -1) & (values[..., 4] == 0).all(1)
    return has_come


def is_under_way(panel: Panel, variable: int, row: int) -> bool:
    """Whether the clock says that this row's day, week or month may not be over. Weeks are named by either end."""
    clock = panel.clock
    if clock.length < DAY:
        return False
    label = panel.timeline(variable)[row]
    now = pd.Timestamp.now(label.tz)
    if abs(now - label) > 2 * clock.length:
        return False
    is_named_by_end = clock.months and label.is_month_end
    stop = label + DAY if is_named_by_end else clock.following(label, 1)[0]
    return bool(label - clock.length < now < stop)
