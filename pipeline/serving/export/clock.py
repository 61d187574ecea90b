"""Calendar features and `Places.in_cycle` in operations that ONNX has. Times are microseconds on the wall clock."""

import pandas as pd
import torch
from torch import Tensor

from pipeline.clock import Clock
from pipeline.clock.opening import DAY, FIRST_MONDAY, WEEK
from pipeline.clock.places import origin_of_uneven_steps
from pipeline.training.calendar_features import FEATURES

_MINUTE = 60_000_000
_DAYS_BEFORE_1970 = 719_162
_DAYS_IN_400_YEARS = 146_097
# Those of a common year, and then those of a leap year.
_DATES = pd.date_range("2023-01-01", "2024-12-31")
_MONTHS = _DATES.month.tolist()
_DAYS = _DATES.day.tolist()


def features(times: Tensor, names: list[str]) -> Tensor:
    """(T,) -> (T, F)."""
    fields = _fields(times)
    scaled = []
    for name in names:
        first, last, _ = FEATURES[name]
        scaled.append((fields[name] - first).float() / (last - first) - 0.5)
    return torch.stack(scaled, -1) if scaled else torch.zeros(len(times), 0)


def phases(times: Tensor, clock: Clock, period: int) -> Tensor:
    """(T,): each time's place in a cycle of `period` steps."""
    since_monday = times - FIRST_MONDAY
    if not clock.is_always_open:
        steps = torch.tensor(clock.opening.steps(clock.microseconds).tolist())
        count = since_monday // WEEK * len(steps) + (steps <= (since_monday % WEEK)[:, None]).sum(1) - 1
    elif clock.is_uneven:
        count = (times - origin_of_uneven_steps(clock)) // clock.microseconds
    elif clock.months:
        fields = _fields(times)
        count = (fields["year"] * 12 + fields["month"]) // clock.months
    elif clock.microseconds == WEEK and period == 52:
        count = ((_fields(times)["day_of_year"] - 1) // 7).clamp(max=51)
    else:
        count = since_monday // clock.microseconds
    return count % period


def _fields(times: Tensor) -> dict[str, Tensor]:
    """As pandas' attributes of these names."""
    days = times // DAY + _DAYS_BEFORE_1970  # since a Monday, 1 January of the year 1
    years = days * 400 // _DAYS_IN_400_YEARS  # those that are complete, or one fewer
    years = years + (_days_in(years + 1) <= days).long()
    within = days - _days_in(years)
    leap = _days_in(years + 1) - _days_in(years) - 365
    return {
        "minute": times // _MINUTE % 60,
        "hour": times // (60 * _MINUTE) % 24,
        "day_of_week": days % 7,
        "day": torch.tensor(_DAYS)[within + 365 * leap],
        "day_of_year": within + 1,
        "month": torch.tensor(_MONTHS)[within + 365 * leap],
        "year": years + 1,
    }


def _days_in(years: Tensor) -> Tensor:
    return 365 * years + years // 4 - years // 100 + years // 400
