import pandas as pd
import pytest

from pipeline.clock.steps import extend, season_of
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
    assert list(extend(pd.Timestamp(last, tz=zone), frequency, 2)) == list(map(pd.Timestamp, expected))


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
    assert {frequency: season_of(frequency) for frequency in seasons} == seasons


@pytest.mark.parametrize("frequency", ["often", "0h", "-1D", "bh", ""])
def test_an_unsupported_frequency_is_refused(frequency):
    with pytest.raises(UserError, match="not a frequency"):
        season_of(frequency)
