"""What the calendar tells a network: which features it gets, and their values."""

import numpy as np
import pandas as pd

from pipeline.clock import DAY, Clock

# Attribute of a timestamp: its first value, its last, and the length of its cycle.
FEATURES = {
    "minute": (0, 59, pd.Timedelta(hours=1)),
    "hour": (0, 23, DAY),
    "day_of_week": (0, 6, 7 * DAY),
    "day": (1, 31, 30 * DAY),
    "day_of_year": (1, 366, 365 * DAY),
}
LEAST_CYCLES = 3
_LEAST_MONTHS = 24
# By chance the ratio is near 1. From 2 on, the means hold more signal than noise; the rest is a margin.
_TELLING_RATIO = 3


def choose_features(times: pd.DatetimeIndex, clock: Clock, which: str) -> list[str]:
    """The features worth having for these training times: those whose cycle is longer than a step."""
    cycles = {name: cycle for name, (_, _, cycle) in FEATURES.items() if cycle > 1.1 * clock.length}
    if which == "all":
        return list(cycles)
    # A network that has seen a date once or twice memorises it.
    span = times.max() - times.min()
    least = dict.fromkeys(cycles, LEAST_CYCLES) | {"day": _LEAST_MONTHS}
    return [name for name, cycle in cycles.items() if span / cycle >= least[name]]


def telling(values: np.ndarray, times: pd.DatetimeIndex, names: list[str]) -> list[str]:
    """Those of the features that tell something about these values (T, C)."""
    frame = pd.DataFrame(values)
    return [name for name in names if _f_ratio(frame, getattr(times, name).to_numpy()) > _TELLING_RATIO]


def _f_ratio(values: pd.DataFrame, feature: np.ndarray) -> float:
    """The variance of the means by the feature's value, over what the differences between cycles would give."""
    cycle = np.cumsum(np.diff(feature, prepend=feature[0]) < 0)
    cells = values.groupby([cycle, feature]).mean()
    by_value = (cells - cells.groupby(level=0).transform("mean")).groupby(level=1)
    signal = (by_value.mean() ** 2).mean()
    noise = (by_value.var() / by_value.count()).mean()
    return float((signal / (noise + 1e-12)).mean())


def scaled_features(times: pd.DatetimeIndex, names: list[str]) -> np.ndarray:
    """(T, F), each scaled to [-0.5, 0.5]."""
    scaled = np.empty((len(times), len(names)), np.float32)
    for column, name in enumerate(names):
        first, last, _ = FEATURES[name]
        scaled[:, column] = (getattr(times, name) - first) / (last - first) - 0.5
    return scaled
