"""Mean seasonal profiles of the training rows."""

import math

import numpy as np
from scipy.sparse import csr_array

from pipeline.clock.calendar import DAY, LEAST_CYCLES, phases, step_of
from pipeline.data.table import Table

# Of a row's weight in a recent profile, as a share of the training rows.
_HALF_LIFE = 0.15
# The earliest rows have no past to average, and take the profile of this many first seasons.
_FIRST_SEASONS = 7


def mean_profiles(table: Table, observed: np.ndarray, rows: int, season: int) -> dict[str, np.ndarray]:
    """(period, C) means of the first `rows` rows by phase: over one season, and for sub-daily data a week.

    Each also has a `recent_` form that weighs the later rows more, for a shape that drifts.
    """
    if table.kind != "aligned" or table.times is None or table.frequency is None:
        return {}
    if season < 2 or rows < LEAST_CYCLES * season:
        return {}
    weekly = step_of(table.frequency) * season == DAY and rows >= LEAST_CYCLES * 7 * season
    period, seen = 7 * season if weekly else season, observed[:rows]
    phase, complete = phases(table, period)[:rows], seen.all()
    values = np.ascontiguousarray(table.values[:rows] if complete else table.values[:rows] * seen)
    age = np.arange(rows, dtype=np.float32)[::-1] / rows
    profiles = {}
    for prefix, weights in (("", np.ones_like(age)), ("recent_", 0.5 ** (age / _HALF_LIFE))):
        by_phase = csr_array((weights, (phase, np.arange(rows))), (period, rows))
        sums, counts = (
            (by_phase @ cells).reshape(-1, season, cells.shape[1])
            for cells in (values, seen[:, :1] if complete else seen)
        )
        daily = profiles[f"{prefix}season"] = sums.sum(0) / np.maximum(counts.sum(0), 1e-9)
        if weekly:
            # Each hour of the week has a seventh of the daily profile's evidence, so it is shrunk towards that.
            week = np.where(counts > 0, sums / np.maximum(counts, 1e-9), daily)
            profiles[f"{prefix}week"] = ((week + daily) / 2).reshape(period, -1)
    return profiles


def profile_drift(table: Table, observed: np.ndarray, rows: int, season: int, horizon: int) -> np.ndarray:
    """(T, C): the recent profile as it stood a horizon before each of the first `rows` rows, less its last form.

    Later rows get zero. Only the shape counts: a change of level is left in the series.
    """
    phase = phases(table, season)[:rows]
    cycle = (np.arange(rows) + phase[0]) // season
    sums, counts = np.zeros((2, cycle[-1] + 1, season, table.values.shape[1]), np.float32)
    sums[cycle, phase], counts[cycle, phase] = table.values[:rows] * observed[:rows], observed[:rows]
    decay = 0.5 ** (season / (_HALF_LIFE * rows))
    for running in (sums, counts):
        for later in range(1, len(running)):
            running[later] += decay * running[later - 1]
    means, known = sums / np.maximum(counts, 1e-9), counts > 0
    change = (means - means[-1]) * known
    change -= known * change.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    drift = np.zeros(table.values.shape, np.float32)
    then = np.maximum(cycle - math.ceil(horizon / season), min(_FIRST_SEASONS - 1, cycle[-1]))
    drift[:rows] = change[then, phase]
    return drift
