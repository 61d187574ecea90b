"""`pipeline.clock.calendar` in operations that ONNX has. Times are microseconds since 1970 on the wall clock."""

import pandas as pd
import torch
from pandas.tseries import offsets
from torch import Tensor

from pipeline.clock import calendar
from pipeline.clock.opening import ALWAYS, DAY, WEEK
from pipeline.clock.steps import is_uneven, nominal_length, offset_of, opening_of

_MINUTE = 60_000_000
_FIRST_MONDAY = 4 * DAY
_DAYS_BEFORE_1970 = 719_162
_DAYS_IN_400_YEARS = 146_097
# Those of a common year, and then those of a leap year.
_DATES = pd.date_range("2023-01-01", "2024-12-31")
_MONTHS, _DAYS = _DATES.month.tolist(), _DATES.day.tolist()


def features(times: Tensor, names: list[str]) -> Tensor:
    """(T,) -> (T, F)."""
    fields, scaled = _fields(times), []
    for name in names:
        first, last, _ = calendar.FEATURES[name]
        scaled.append((fields[name] - first).float() / (last - first) - 0.5)
    return torch.stack(scaled, -1) if scaled else torch.zeros(len(times), 0)


def phases(times: Tensor, frequency: str, period: int) -> Tensor:
    """(T,): each time's place in a cycle of `period` steps."""
    offset, step, since_monday = offset_of(frequency), calendar.step_of(frequency), times - _FIRST_MONDAY
    if (opening := opening_of(frequency)) != ALWAYS:
        steps = torch.tensor(opening.steps(nominal_length(offset)).tolist())
        count = since_monday // WEEK * len(steps) + (steps <= (since_monday % WEEK)[:, None]).sum(1) - 1
    elif is_uneven(offset):
        count = (times - calendar.count_origin(frequency)) // nominal_length(offset)
    elif step.days >= 28 and not isinstance(offset, offsets.Tick | offsets.Day | offsets.Week):
        fields = _fields(times)
        count = (fields["year"] * 12 + fields["month"]) // round(step / (30.4 * calendar.DAY))
    elif step == 7 * calendar.DAY and period == 52:
        count = ((_fields(times)["day_of_year"] - 1) // 7).clamp(max=51)
    else:
        count = since_monday // (step // pd.Timedelta(microseconds=1))
    return count % period


def _fields(times: Tensor) -> dict[str, Tensor]:
    """As pandas' attributes of these names."""
    days = times // DAY + _DAYS_BEFORE_1970  # since a Monday, 1 January of the year 1
    years = days * 400 // _DAYS_IN_400_YEARS  # those that are complete, or one fewer
    years = years + (_days_in(years + 1) <= days).long()
    within, leap = days - _days_in(years), _days_in(years + 1) - _days_in(years) - 365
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
