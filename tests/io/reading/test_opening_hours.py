"""Closed times are no steps, and the clock goes on at the next open one."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import UserError
from tests.seeing import cells_of, times_of, warnings_of

DAYS = pd.date_range("2024-01-01", periods=200)
HOURS = pd.date_range("2024-02-05", "2024-04-15", freq="h")
BARS = pd.date_range("2024-02-05", "2024-04-15", freq="30min", tz="America/New_York")
TRADING = BARS[(BARS.day_of_week < 5) & (BARS.hour * 60 + BARS.minute >= 570) & (BARS.hour < 16)]
WEEKDAY, SATURDAY = HOURS.day_of_week < 5, HOURS.day_of_week == 5
TIMETABLES = {
    "D Mon-Sat": DAYS[DAYS.day_of_week < 6],
    "D Sun-Thu": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "D Mon,Wed,Fri": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "h 07:00-21:00": HOURS[HOURS.hour.isin(range(7, 22))],
    "h 00:00-01:00,18:00-23:00": HOURS[~HOURS.hour.isin(range(2, 18))],
    "h Mon-Fri 09:00-11:00,14:00-15:00": HOURS[WEEKDAY & HOURS.hour.isin([9, 10, 11, 14, 15])],
    "h Mon-Fri 08:00-17:00; Sat 09:00-12:00": HOURS[
        (WEEKDAY & HOURS.hour.isin(range(8, 18))) | (SATURDAY & HOURS.hour.isin(range(9, 13)))
    ],
    "30min Mon-Fri 09:30-15:30": TRADING,
}


def counted(times):
    return pd.DataFrame({"time": times, "y": 100.5 + np.arange(len(times))})


@pytest.mark.parametrize("frequency", TIMETABLES)
def test_a_timetable_is_found_and_continued(saved, frequency):
    times = TIMETABLES[frequency]
    table = saved(counted(times[:-30]).drop(index=20))
    assert (table.clock.frequency, list(times_of(table))) == (frequency, list(times[:-30]))
    assert np.flatnonzero(np.isnan(cells_of(table))).tolist() == [20]
    assert list(table.clock.following(times_of(table)[-1], 30)) == list(times[-30:])


@pytest.mark.parametrize("seed", range(5))
def test_gaps_at_random_close_nothing(saved, seed):
    assert saved(counted(HOURS[:400]).sample(frac=0.7, random_state=seed)).clock.frequency == "h"


def test_one_open_sunday_is_named_and_opens_no_other(saved):
    table = saved(counted(DAYS[(DAYS.day_of_week < 6) | (DAYS == "2024-03-03")]))
    assert table.clock.frequency == "D Mon-Sat" and "outside the opening hours" in warnings_of(table)[0]


def test_one_row_between_the_hours_makes_no_finer_timetable(saved):
    assert (
        saved(counted(HOURS.union([pd.Timestamp("2024-03-01 10:30")])), repeated="first").clock.frequency
        == "h"
    )


def test_every_step_can_be_kept(saved):
    table = saved(counted(TIMETABLES["D Mon-Sat"]), frequency="D Mon-Sun")
    assert (table.clock.frequency, list(times_of(table))) == ("D", list(DAYS))


def test_local_hours_stamped_in_utc_ask_for_the_zone(saved):
    rows = counted(TRADING.tz_convert("UTC"))
    with pytest.raises(UserError, match="--timezone"):
        saved(rows)
    assert list(times_of(saved(rows, timezone="America/New_York"))) == list(TRADING)
