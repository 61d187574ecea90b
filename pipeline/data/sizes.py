"""How large a series' movements are, which puts the errors of all series on one scale."""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet

_SPARSE_SHARE = 0.25
_CELLS_PER_PASS = 2_000_000


def recent(panel: Panel, windows: WindowSet) -> np.ndarray:
    """(B, L): the latest observed rows before each origin, about eight seasons of them."""
    length = max(min(8 * panel.season, 600), 2 * panel.season, 56)
    return panel.history(panel.resumed(windows), length)


def typical_change(past: np.ndarray, season: int) -> np.ndarray:
    """(B,): the mean absolute change over a season, which is the divisor of MASE. It is never zero."""
    size = masked.mean(np.abs(past))
    seasonal = masked.mean(np.abs(masked.changes(past, season)))
    plain = masked.mean(np.abs(masked.changes(past, 1)))
    unit = np.fmax(masked.otherwise(seasonal, plain, 0.2 * size), 1e-4 * size)
    return np.where(unit > 0, unit, 1.0)


def error_scale(panel: Panel, windows: WindowSet) -> np.ndarray:
    """(B,): the typical change over at least the 365 rows before each origin.

    A short stretch would not do: after a few flat weeks its scale is near zero, and one window outvotes hundreds.
    """
    wanted = max(min(8 * panel.season, 1200), 2 * panel.season, 365)
    length = min(wanted, panel.rows + 1)
    scales = [
        typical_change(panel.history(panel.resumed(part), length), panel.season)
        for part in windows.parts(_CELLS_PER_PASS // length)
    ]
    return np.concatenate([np.zeros(0), *scales])


def is_sparse(past: np.ndarray, season: int) -> np.ndarray:
    """(B,): whether a window is often zero when the season gives no reason, as solar power at night would."""
    after_demand = np.where(past[:, :-season] > 0, past[:, season:], np.nan)
    zeros = masked.ratio((after_demand == 0).sum(1), masked.count(after_demand))
    return (zeros >= _SPARSE_SHARE) & ~(past < 0).any(1)
