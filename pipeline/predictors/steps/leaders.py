"""Finding variables whose changes another one repeats some rows later."""

import numpy as np

from pipeline.config.models import MOST_FOR_LEADERS
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet

Leader = tuple[str, int, float]
"""A variable's name, by how many rows it leads, and what a change of it is multiplied by."""

LEADERS = 2
_ROWS = 2000
_MOST_LAG = 96
_MOST_WORK = 2e10
# Among thousands of pairs and lags, chance alone reaches four standard errors.
_STANDARD_ERRORS = 5
_LEAST_CORRELATION = 0.25


def find_leaders(panel: Panel, season: int) -> dict[str, list[Leader]]:
    """By target. Candidates are the other columns of its series, and in a small panel the other series too."""
    live = np.flatnonzero(panel.first < panel.rows)
    if panel.shared_clock and len(live) <= MOST_FOR_LEADERS:
        groups = [live]
    else:
        groups = np.split(live, np.flatnonzero(np.diff(panel.series[live])) + 1)
    groups = [group for group in groups if len(group) > 1]
    rows = min(panel.rows, _ROWS)
    lags = min(max(2 * panel.horizon, season), _MOST_LAG, rows // 4)
    work = sum(len(group) ** 2 + 50 for group in groups) * rows * lags
    if lags < 1 or work > _MOST_WORK:
        return {}
    leaders: dict[str, list[Leader]] = {}
    for group in groups:
        past = panel.history(WindowSet(group, np.full(len(group), panel.rows)), rows)
        changes, sizes = _surprises(past, season)
        lead = _lagged_correlations(changes, lags)
        best_lag = np.abs(lead).argmax(0)
        strength = np.abs(lead).max(0)
        threshold = max(_STANDARD_ERRORS / np.sqrt(changes.shape[1]), _LEAST_CORRELATION)
        for target in np.flatnonzero(panel.is_target[group]):
            for other in np.argsort(-strength[target], kind="stable")[:LEADERS]:
                if strength[target, other] > threshold:
                    lag = int(best_lag[target, other])
                    slope = float(lead[lag, target, other] * sizes[target] / sizes[other])
                    leader = (panel.names[group[other]], lag, slope)
                    leaders.setdefault(panel.names[group[target]], []).append(leader)
    return leaders


def _lagged_correlations(changes: np.ndarray, lags: int) -> np.ndarray:
    """(1 + lags, N, N): how each variable follows each other one. It is zero at lag 0, and for a variable itself."""
    count, length = changes.shape
    by_lag = np.stack([changes[:, lag:] @ changes[:, : length - lag].T for lag in range(lags + 1)]) / length
    # What two variables do at the same time shows at other lags too, through each one's own rhythm.
    autocorrelation = np.einsum("lii->li", by_lag)
    lead = by_lag - by_lag[0] * autocorrelation[:, :, None]
    lead[0] = 0
    lead[:, np.arange(count), np.arange(count)] = 0
    return lead


def _surprises(past: np.ndarray, season: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's change less what is usual at its phase, with outliers cut and in units of its size (N,)."""
    changes = masked.changes(past, 1)
    phases = (np.arange(changes.shape[1]) - changes.shape[1]) % season
    changes = masked.zeroed(changes - masked.mean(masked.by_phase(changes, season))[:, phases])
    limit = 4 * changes.std(1, keepdims=True)
    changes = changes.clip(-limit, limit)
    sizes = changes.std(1) + 1e-12
    return (changes / sizes[:, None]).astype(np.float32), sizes
