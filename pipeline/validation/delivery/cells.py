"""Reading and hiding a panel's cells by their ticks."""

from collections.abc import Sequence

import numpy as np

from pipeline.data.panel import Panel, Reason
from pipeline.data.timelines import resized, rows_at


def source_rows(panel: Panel, variable: int) -> tuple[np.ndarray, np.ndarray]:
    """One variable's ticks and values, without the padding."""
    rows = slice(*panel.spans[variable])
    return panel.ticks[panel.timeline_of[panel.series[variable]], rows], panel.values[variable, rows]


def values_on(panel: Panel, variable: int, ticks: np.ndarray) -> np.ndarray:
    """As `values_at`, and quicker in a loop over variables."""
    timeline, values = source_rows(panel, variable)
    rows = rows_at(timeline, ticks)
    return np.where((rows >= 0) & np.isfinite(values[rows]), values[rows], np.nan)


def cells_on(panel: Panel, ticks: np.ndarray | Sequence[int]) -> np.ndarray:
    """(N, T): every variable's cells at these ticks."""
    return np.isin(panel.ticks, ticks)[panel.timeline_of[panel.series]] & panel.in_spans()


def set_aside(panel: Panel, cells: np.ndarray) -> Panel:
    """The panel with these cells hidden, and without any rows at the end that this leaves empty."""
    if not cells.any():
        return panel
    panel = panel.hide(cells & ~np.isnan(panel.values), Reason.SET_ASIDE)
    is_edited = cells.any(1) | panel.shared_clock
    return resized(panel, np.where(is_edited, panel.last + 1, panel.spans[:, 1]))
