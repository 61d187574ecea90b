import numpy as np
import pandas as pd
import pytest

from pipeline.clock import Clock, Places
from pipeline.data.timelines import on_model_clock
from pipeline.errors import UserError
from tests.making import table_of

OFFICE = "h Mon-Fri 09:00-16:00"
SHOP = "h Mon-Fri 09:00-11:00,14:00-17:00; Sat 09:00-11:00"


def table_at(times, frequency):
    return table_of(pd.DataFrame({"y": np.arange(len(times))}, times.as_unit("us")), Clock.parse(frequency))


@pytest.mark.parametrize(
    ("frequency", "last", "following"),
    [
        (OFFICE, "2024-01-05 15:00", ["2024-01-05 16:00", "2024-01-08 09:00"]),
        (SHOP, "2024-01-05 11:00", ["2024-01-05 14:00", "2024-01-05 15:00"]),
        (SHOP, "2024-01-06 11:00", ["2024-01-08 09:00", "2024-01-08 10:00"]),
        ("D Sun-Thu", "2024-01-03 00:00", ["2024-01-04 00:00", "2024-01-07 00:00"]),
        ("h Fri 22:00-01:00", "2024-01-06 00:00", ["2024-01-06 01:00", "2024-01-12 22:00"]),
        (OFFICE, "2024-03-29 16:00", ["2024-04-01 09:00", "2024-04-01 10:00"]),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_clock_skips_closed_times(frequency, last, following, zone):
    clock = Clock.parse(frequency, zone)
    assert list(clock.following(pd.Timestamp(last, tz=zone), 2)) == list(pd.DatetimeIndex(following, tz=zone))


@pytest.mark.parametrize(
    ("frequency", "season", "week", "year"),
    [
        (OFFICE, 8, 40, 2087.1),
        (SHOP, 38, 38, 1982.8),
        ("5min Mon-Fri 09:30-15:55", 78, 390, 20349.6),
        ("h Mon-Fri", 24, 120, 6261.4),
        ("D Mon-Sat", 6, 0, 313.1),
        ("B", 5, 0, 260.9),
        ("h", 24, 168, 8766),
        ("W-MON", 52, 0, 52.2),
        ("MS", 12, 0, 12),
    ],
)
def test_cycles_count_open_steps(frequency, season, week, year):
    clock = Clock.parse(frequency)
    assert (clock.season, clock.steps_per_week, round(clock.steps_per_year, 1)) == (season, week, year)


@pytest.mark.parametrize(
    "hours", ["Mon-Sat", "Sun-Thu", "Mon,Wed,Fri", "07:00-21:00", SHOP[2:], "Sat 08:00-24:00"]
)
def test_opening_hours_are_written_as_they_are_read(hours):
    assert str(Clock.parse(f"h {hours}").opening) == hours


@pytest.mark.parametrize(
    "frequency", ["h Mon-Fry", "h 25:00-26:00", "MS Mon", "D 09:00-10:00", "7h Mon", "h Mon;"]
)
def test_opening_hours_that_make_no_sense_are_refused(frequency):
    with pytest.raises(UserError, match="opening hours"):
        Clock.parse(frequency)


def test_the_step_is_the_same_whatever_the_hours():
    def same_step(first, second):
        return Clock.parse(first).has_same_step(Clock.parse(second))

    office = Clock.parse(OFFICE)
    assert (office.step, office.length) == (pd.offsets.Hour(), pd.Timedelta("1h"))
    assert same_step("D", "D Mon-Sat") and same_step("B", "D") and same_step("60min", OFFICE)
    assert not same_step("D", OFFICE) and not same_step("D", None)


def test_phases_count_open_steps():
    clock = Clock.parse(OFFICE)
    times = clock.following(pd.Timestamp("2023-12-29 16:00"), 100)
    assert Places(clock, times).in_cycle(40).tolist() == [i % 40 for i in range(100)]


def test_a_model_of_the_full_clock_gets_closed_times_as_gaps():
    days = pd.date_range("2024-01-01", periods=10)
    table = on_model_clock(table_at(days.delete(6), "D Mon-Sat"), Clock.parse("D"))
    assert (table.clock.frequency, list(table.timelines[0]), table.notices) == ("D", list(days), ())
    np.testing.assert_array_equal(table.values[0], [0, 1, 2, 3, 4, 5, np.nan, 6, 7, 8])


def test_rows_outside_a_models_hours_are_left_out_with_a_warning():
    table = on_model_clock(table_at(pd.date_range("2024-01-01", periods=10), "D"), Clock.parse("D Mon-Sat"))
    assert table.values[0].tolist() == [0, 1, 2, 3, 4, 5, 7, 8, 9]
    assert "2024-01-07" in table.notices[0].text
