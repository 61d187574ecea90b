"""BRIDGE: `Clock` and `Places` have all of this."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from pipeline.clock.opening import ALWAYS
from pipeline.clock.steps import extend, is_uneven, nominal_length, offset_of, opening_of

DAY = pd.Timedelta(days=1)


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
