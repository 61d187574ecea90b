"""The 53rd week of a fiscal year, which makes one period's amounts larger than in other years.

A season of a year carries the usual lengths, such as 4-4-5. So models read a long period at its usual length, and
their forecast for one is multiplied by its weeks over its usual weeks.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.clock.fiscal import FiscalCalendar
from pipeline.clock.steps import offset_of
from pipeline.data.panel import Panel


def without_extra_weeks(panel: Panel) -> tuple[Panel, np.ndarray | None]:
    """The panel with every period at its usual length, and the factors (N, T + H) that undo that, if any."""
    calendar = offset_of(panel.frequency) if panel.frequency else None
    if not isinstance(calendar, FiscalCalendar):
        return panel, None
    clocks = [pd.DatetimeIndex(clock).tz_localize(None).to_numpy() for clock in panel.timelines]
    days = np.stack(clocks).astype("datetime64[D]").astype("int64")
    weeks, usual = calendar.weeks_at(days), calendar.usual_weeks_at(days)
    if (weeks == usual).all():
        return panel, None
    own = panel.timeline_of[panel.series]
    factors = np.where(_is_amount(panel, weeks[own]), (weeks / usual)[own], 1).astype(panel.values.dtype)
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
