"""The panel that a fit reads, and the panel that forecasts are scored against. `judge` finds what each leaves out."""

from dataclasses import replace

import numpy as np

from pipeline.data.judge import NOT_REAL, PLANNED, Marks, find_marks
from pipeline.data.panel import Panel, Reason


def latest_marks(panel: Panel, variables: np.ndarray | None = None) -> Marks:
    """What the judge finds in these variables, or else in every target, as of the newest row."""
    if variables is None:
        variables = np.flatnonzero(panel.is_target)
    return find_marks(panel, panel.latest(variables))


def clean(panel: Panel) -> Panel:
    """The panel without the values that would mislead a fit. An input's first effect stays, to be learned from."""
    marks = latest_marks(panel)
    return marks.take(marks.reasons != Reason.FIRST_EFFECT).hidden_in(without_extra_weeks(panel)[0])


def as_it_happened(panel: Panel, variables: np.ndarray | None = None) -> Panel:
    """The panel without the values that are not real, such as an unfinished row or a frozen feed's copies."""
    return latest_marks(panel, variables).having(*NOT_REAL).hidden_in(panel)


def without_incidents(panel: Panel) -> Panel:
    """The panel that monitoring watches: without what is not real, is over, was planned, or has had its own alert."""
    panel = latest_marks(panel).having(*NOT_REAL, Reason.SPIKE, *PLANNED).hidden_in(panel)
    if panel.hidden is None:
        return panel
    return panel.hide(panel.hidden > 0, panel.hidden[panel.hidden > 0])


def without_extra_weeks(panel: Panel) -> tuple[Panel, np.ndarray | None]:
    """The panel with every fiscal period at its usual length, and the factors (N, T + H) that undo that, if any.

    A 53rd week makes one period's amounts larger than in other years, and a season carries only the usual lengths,
    such as 4-4-5. So the forecast for a long period is multiplied by its weeks over its usual weeks.
    """
    calendar = panel.clock.fiscal
    if calendar is None:
        return panel, None
    days = panel.places.dates.astype("int64")
    weeks = calendar.weeks_at(days)
    ratios = weeks / calendar.usual_weeks_at(days)
    if (ratios == 1).all():
        return panel, None
    timelines = panel.timeline_of[panel.series]
    factors = np.where(_is_amount(panel, weeks[timelines]), ratios[timelines], 1).astype(panel.values.dtype)
    return replace(panel, values=panel.values / factors[:, : panel.rows]), factors


def _is_amount(panel: Panel, weeks: np.ndarray) -> np.ndarray:
    """(N, T + H): whether a variable grows with its period's length, as sales do and a price or a stock does not.

    It does if its logarithm changes less from row to row when taken per week. Each row goes by the rows at least a
    horizon before it, which every forecast of that row has seen.
    """
    changes = np.diff(np.log(np.where(panel.values > 0, panel.values, np.nan)))
    per_week = changes - np.diff(np.log(weeks[:, : panel.rows]))
    gains = np.nancumsum(np.abs(changes) - np.abs(per_week), axis=1)
    return np.pad(gains > 0, ((0, 0), (weeks.shape[1] - gains.shape[1], 0)))
