import numpy as np
import pandas as pd
import pytest

from pipeline.clock import Clock, Places
from pipeline.clock.periods import RowFinder
from pipeline.errors import UserError


@pytest.mark.parametrize(
    ("last", "zone", "frequency", "expected"),
    [
        ("2023-03-26 01:00", "Europe/Berlin", "h", ["2023-03-26 03:00+02:00", "2023-03-26 04:00+02:00"]),
        ("2023-10-29 01:00", "Europe/Berlin", "h", ["2023-10-29 02:00+02:00", "2023-10-29 02:00+01:00"]),
        ("2023-10-28", "Europe/Berlin", "D", ["2023-10-29 00:00+02:00", "2023-10-30 00:00+01:00"]),
        ("2017-10-14", "America/Sao_Paulo", "D", ["2017-10-15 01:00-02:00", "2017-10-16 00:00-02:00"]),
        ("2017-10-15 01:00", "America/Sao_Paulo", "D", ["2017-10-16 00:00-02:00", "2017-10-17 00:00-02:00"]),
        ("2024-01-04", None, "B", ["2024-01-05", "2024-01-08"]),
        ("2024-01-31", None, "ME", ["2024-02-29", "2024-03-31"]),
        ("2024-01-02", None, "W", ["2024-01-09", "2024-01-16"]),
    ],
)
def test_the_steps_after_a_time_follow_the_calendar(last, zone, frequency, expected):
    following = Clock.parse(frequency, zone).following(pd.Timestamp(last, tz=zone), 2)
    assert list(following) == list(map(pd.Timestamp, expected))


def test_the_season_is_the_main_cycle():
    seasons = {"10min": 144, "h": 24, "H": 24, "7min": 1, "D": 7, "3D": 1, "B": 5, "W-TUE": 52, "7D": 52}
    seasons |= {"MS": 12, "BME": 12, "QE-DEC": 4, "YS": 1, None: 1}
    seasons |= {"2W-FRI": 26, "14D": 26, "SMS": 24, "SME": 24, "4W-SAT": 13, "28D": 13, "13W": 4, "2MS": 6}
    seasons |= {
        "3W": 1,
        "10D": 1,
        "5MS": 1,
        "2YS": 1,
        "4-4-5 to 2024-01-27": 12,
        "13x4 to Sun nearest Dec": 13,
    }
    assert {frequency: Clock.parse(frequency).season for frequency in seasons} == seasons


@pytest.mark.parametrize("frequency", ["often", "0h", "-1D", "bh", "2B", ""])
def test_an_unsupported_frequency_is_refused(frequency):
    with pytest.raises(UserError, match="not a frequency"):
        Clock.parse(frequency)


@pytest.mark.parametrize(
    "frequency",
    [
        *(
            None,
            "15min",
            "h",
            "D",
            "B",
            "D Mon-Sat",
            "h Mon-Fri 09:00-16:00; Sat 09:00-12:00",
            "2W-FRI",
            "SMS-16",
        ),
        *("MS", "BME", "QE-DEC", "4-5-4 to Sat nearest Jan", "13x4 to 2024-01-27, by start"),
    ],
)
def test_a_stored_frequency_is_written_as_it_was_read(frequency):
    assert Clock.parse(frequency).frequency == frequency


@pytest.mark.parametrize(
    ("spelling", "frequency"), [("D Mon-Fri", "B"), ("h Mon-Sun", "h"), ("15T", "15min")]
)
def test_two_spellings_of_a_frequency_give_one_clock(spelling, frequency):
    assert Clock.parse(spelling) == Clock.parse(frequency)
    assert Clock.parse(spelling).frequency == frequency


def test_rows_with_no_dates_go_on_by_their_stride_and_have_no_cycles():
    clock = Clock.parse(None, stride=5)
    assert list(clock.following(20, 3)) == [25, 30, 35]
    assert (clock.season, clock.steps_per_week, clock.steps_per_year, clock.unit) == (1, 0, 0, "steps")
    assert not (clock.is_dated or clock.is_intraday or clock.is_daily or clock.is_weekly_or_finer)


def test_daily_means_a_row_a_day_on_most_days_of_the_week():
    # The last two have as many rows in a year as daily data has.
    frequencies = ["D", "B", "D Mon-Thu", "D Sat-Sun", "2D", "W", "36h", "h Mon 09:00-13:00"]
    assert [text for text in frequencies if Clock.parse(text).is_daily] == ["D", "B", "D Mon-Thu"]


def test_the_steps_between_two_times_include_both_and_skip_closed_days():
    days = Clock.parse("B").between(pd.Timestamp("2024-01-04"), pd.Timestamp("2024-01-09"))
    assert list(days.day) == [4, 5, 8, 9]


def test_places_follow_the_wall_clock_when_summer_time_begins():
    times = pd.date_range("2024-03-31 00:00", periods=4, freq="h", tz="Europe/Berlin")
    places = Places(Clock.parse("h", times.tz), times)
    assert places.in_cycle(24).tolist() == [0, 1, 3, 4]
    assert (places.second_of_week / 3600).tolist() == [144, 145, 147, 148]
    assert (places.utc_offset / 3600).tolist() == [1, 1, 2, 2]


def test_a_date_has_the_same_place_in_a_leap_year():
    timelines = [pd.date_range(start, periods=3) for start in ("2023-02-27", "2024-02-28")]
    assert Places(Clock.parse("D"), timelines).day_of_common_year.tolist() == [[57, 58, 59], [58, 58, 59]]


@pytest.mark.parametrize(
    ("frequency", "season"), [("MS", 12), ("QE-DEC", 4), ("2MS", 6), ("B", 5), ("4W-SAT", 13)]
)
def test_each_step_has_the_next_place_in_the_season(frequency, season):
    times = pd.date_range("2020-01-01", periods=30, freq=frequency)
    assert set(np.diff(Places(Clock.parse(frequency), times).in_cycle(season)) % season) == {1}


@pytest.mark.parametrize(
    ("frequency", "moment", "row"),
    [
        ("MS", "2024-02-29", 1),
        ("MS", "2024-03-31", 2),
        ("ME", "2024-03-01", 2),
        ("W-MON", "2024-01-21", 2),
        ("h", "2024-01-01T01:30", 1),
        ("B", "2024-01-02T23:00", 1),
    ],
)
def test_a_moment_means_the_row_whose_period_holds_it(frequency, moment, row):
    timeline = pd.date_range("2024-01-01", periods=3, freq=frequency)
    finder = RowFinder(Clock.parse(frequency), [timeline], np.zeros(1, int), "exclude")
    assert [rows for _, rows in finder.cells(np.arange(1), moment, moment)] == [slice(row, row + 1)]
