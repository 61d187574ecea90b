"""What the clock tells a model: calendar features, and each row's place in a cycle."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from pipeline.clock.opening import ALWAYS
from pipeline.clock.steps import extend, is_uneven, nominal_length, offset_of, opening_of
from pipeline.data.table import Table

DAY = pd.Timedelta(days=1)
# Attribute of a timestamp: its first value, its last, and the length of its cycle.
FEATURES = {
    "minute": (0, 59, pd.Timedelta(hours=1)),
    "hour": (0, 23, DAY),
    "day_of_week": (0, 6, 7 * DAY),
    "day": (1, 31, 30 * DAY),
    "day_of_year": (1, 366, 365 * DAY),
}
LEAST_CYCLES = 3
# By chance the ratio is near 1. From 2 on, the means hold more signal than noise; the rest is a margin.
_TELLING_RATIO = 3


def step_of(frequency: str) -> pd.Timedelta:
    """The length of one step; roughly so for months, fiscal periods and business days."""
    offset = offset_of(frequency)
    if is_uneven(offset):
        return pd.Timedelta(nominal_length(offset), "us")
    start = pd.Timestamp("2001-01-01") + offset
    return (start + offset) - start


def count_origin(frequency: str) -> int:
    """For uneven steps: the time, in microseconds, from which whole average steps number them.

    It lies half a step before one of them, since none strays that far from its average place.
    """
    first = extend(pd.Timestamp("2001-01-01"), frequency, 1)
    return int(first.asi8[0]) - nominal_length(offset_of(frequency)) // 2


def choose_features(times: pd.DatetimeIndex | None, frequency: str | None, which: str) -> list[str]:
    """The features worth having for these training times: those whose cycle is longer than a step."""
    if times is None or frequency is None or which == "none":
        return []
    step, span = step_of(frequency), times.max() - times.min()
    names = [name for name, (_, _, cycle) in FEATURES.items() if cycle > 1.1 * step]
    if which == "all":
        return names
    # A network that has seen a date once or twice memorises it.
    repeats = {name: span / FEATURES[name][2] for name in names}
    return [name for name in names if repeats[name] >= (24 if name == "day" else LEAST_CYCLES)]


def telling(table: Table, rows: int, names: list[str]) -> list[str]:
    """Those of the features whose values tell something about the first `rows` rows of aligned variables."""
    if table.kind != "aligned" or table.times is None:
        return names
    values, times = pd.DataFrame(table.values[:rows]), table.times[:rows]
    return [name for name in names if _f_ratio(values, getattr(times, name).to_numpy()) > _TELLING_RATIO]


def _f_ratio(values: pd.DataFrame, feature: np.ndarray) -> float:
    """The variance of the means by the feature's value, over what the differences between cycles would give."""
    cycle = np.cumsum(np.diff(feature, prepend=feature[0]) < 0)
    cells = values.groupby([cycle, feature]).mean()
    by_value = (cells - cells.groupby(level=0).transform("mean")).groupby(level=1)
    signal, noise = (by_value.mean() ** 2).mean(), (by_value.var() / by_value.count()).mean()
    return float((signal / (noise + 1e-12)).mean())


def features(table: Table, names: list[str]) -> np.ndarray:
    """(T, F), each scaled to [-0.5, 0.5]."""
    scaled = np.empty((len(table.values), len(names)), np.float32)
    for column, name in enumerate(names):
        first, last, _ = FEATURES[name]
        scaled[:, column] = (getattr(table.times, name) - first) / (last - first) - 0.5
    return scaled


def phases(table: Table, period: int) -> np.ndarray:
    """(T,): each row's place in a cycle of `period` steps, by the local clock rather than by its position."""
    assert table.times is not None and table.frequency is not None
    return phases_at(table.times, table.frequency, period)


def phases_at(times: pd.DatetimeIndex, frequency: str, period: int) -> np.ndarray:
    wall, offset, step = times.tz_localize(None), offset_of(frequency), step_of(frequency)
    if (opening := opening_of(frequency)) != ALWAYS:
        count = opening.number(wall.as_unit("us").asi8, nominal_length(offset))
    elif is_uneven(offset):
        count = (wall.as_unit("us").asi8 - count_origin(frequency)) // nominal_length(offset)
    elif step >= 28 * DAY and not isinstance(offset, offsets.Tick | offsets.Day | offsets.Week):
        count = (wall.year * 12 + wall.month) // round(step / (30.4 * DAY))
    elif step == 7 * DAY and period == 52:
        count = np.minimum((wall.day_of_year - 1) // 7, 51)
    else:
        count = (wall - pd.Timestamp("1970-01-05")) // step
    return np.asarray(count, np.int64) % period
