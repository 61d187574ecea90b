import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.clock.holidays import MOVING, holiday_columns, holidays_of


def test_swedens_ordinary_sundays_are_no_holidays():
    """Older releases of the `holidays` package list every one."""
    days = holidays_of("SE", range(2024, 2025))
    assert days["2024-06-06"] == "National Day" and "2024-09-15" not in days.index


def test_the_days_around_easter_count_down_to_it_and_a_timeline_with_no_region_has_none():
    days = pd.date_range("2024-03-27", "2024-04-02")  # Good Friday was on the 29th
    columns = {
        column.name: column for column in holiday_columns(Clock.parse("D"), [days, days], ["DE", None])
    }
    assert columns["holiday"].values[0].tolist() == [0, 0, 1, 0, 0, 1, 0]
    assert columns["holiday in"].values[0, :2].tolist() == [2, 1]
    moving = columns[MOVING]
    assert [moving.labels[int(code)] for code in moving.values[0, 1:3]] == [
        "Good Friday -1",
        "Good Friday -0",
    ]
    assert all(np.isnan(column.values[1]).all() for column in columns.values())
