import numpy as np
import pandas as pd
import pytest

from pipeline.errors import UserError
from tests.seeing import cells_of, times_of

BERLIN = "Europe/Berlin"


def counted(times):
    """A column that counts the rows, under these times."""
    return pd.DataFrame({"v": np.arange(len(times)) + 0.5}, pd.DatetimeIndex(times, name="time"))


def with_columns(frame, **columns):
    return pd.DataFrame(columns | {name: frame[name].to_numpy() for name in frame}).to_csv(index=False)


@pytest.mark.parametrize(
    "pattern",
    [
        *(
            "%Y-%m-%dT%H:%M:%S.%f",
            "%Y/%m/%d %H:%M",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%y %H.%M.%S",
        ),
        *("%m/%d/%y %H:%M", "%d-%b-%Y %H:%M", "%A, %B %d, %Y %I %p", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H"),
        *(
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M%S",
            "%Y%m%d %H:%M",
            "%Y年%m月%d日 %H:%M",
            "%d.%m.%Y %H:%M - %d.%m.%Y 23:59",
        ),
    ],
)
def test_a_spelling_of_the_time_gives_the_same_data(pattern, frame, read, holds):
    holds(read(frame.to_csv(date_format=pattern)), frame)


SPLIT = {
    "date and clock": lambda t: {"Date": t.strftime("%d/%m/%Y"), "Time": t.strftime("%H.%M.%S")},
    "clock with a point": lambda t: {"Date": t.date, "Time": t.strftime("%H.%M")},
    "end before start": lambda t: {"day": t.date, "End": t.shift(1).time, "Start": t.time},
    "two stamps": lambda t: {"end_time": t.shift(1), "start_time": t},
    "date and hour": lambda t: {"date": t.date, "hour": t.hour},
    "date and digits": lambda t: {"date": t.strftime("%Y%m%d"), "time": t.strftime("%H%M")},
    "parts": lambda t: {"No": range(len(t)), "Year": t.year, "Month": t.month, "Day": t.day, "Hour": t.hour},
    "short parts": lambda t: {"YY": t.year, "MM": t.month, "DD": t.day, "hh": t.hour, "mm": t.minute},
    "month names": lambda t: {"year": t.year, "month": t.month_name(), "day": t.day, "hour": t.hour},
    "day of the year": lambda t: {"YEAR": t.year, "DOY": t.day_of_year, "HR": t.hour},
    "spreadsheet days": lambda t: {"date": ((t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).round(6)},
}


@pytest.mark.parametrize("way", SPLIT)
def test_time_over_several_columns_is_put_together(way, frame, read, holds):
    holds(read(with_columns(frame, **SPLIT[way](frame.index))), frame)


def test_the_time_option_takes_parts_by_position(frame, read, holds):
    t = frame.index
    holds(read(with_columns(frame, a=t.year, b=t.month, c=t.day, d=t.hour), time="a,b,c,d"), frame)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_an_epoch_is_utc(unit, frame, read, holds):
    holds(read(with_columns(frame, timestamp=frame.index.as_unit(unit).asi8)), frame.tz_localize("UTC"))


def test_an_epoch_with_no_header_is_known_by_its_even_steps(frame, read, holds):
    text = frame.set_axis(frame.index.as_unit("s").asi8).to_csv(header=False)
    holds(read(text), frame.tz_localize("UTC"), names=False)


def test_a_measurement_named_after_time_is_a_variable(frame, read):
    table = read(frame.set_axis(["T", "response_time"], axis=1).to_csv(index=False))
    assert (table.names, times_of(table)) == (["T", "response_time"], None)


def test_24_00_is_the_next_midnight(read):
    table = read("date,time,v\n13.01.2024,23:00,1\n13.01.2024,24:00,2\n14.01.2024,01:00,3\n")
    assert list(times_of(table)) == list(pd.date_range("2024-01-13 23:00", periods=3, freq="h"))


def test_dates_that_fit_either_order_need_the_option(read):
    text = counted(pd.date_range("2024-02-01", periods=10)).to_csv(date_format="%d/%m/%Y")
    with pytest.raises(UserError, match="--dayfirst or --monthfirst"):
        read(text)
    assert read(text, dayfirst=True).clock.frequency == "D"
    assert read(text, dayfirst=False).clock.frequency == "MS"


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
@pytest.mark.parametrize("frequency", ["h", "MS"])
def test_the_order_that_spaces_dates_evenly_is_taken(pattern, frequency, read, holds):
    frame = counted(pd.date_range("2024-02-01", periods=100, freq=frequency))
    holds(read(frame.to_csv(date_format=pattern)), frame)


def test_times_in_an_unknown_spelling_need_a_pattern(frame, read, holds):
    text = frame.rename_axis("quand").to_csv(date_format="le %j de %Y, %H")
    with pytest.raises(UserError, match="--time-format"):
        read(text)
    holds(read(text, time_format="le %j de %Y, %H"), frame)
    assert times_of(read(text, time="none")) is None


@pytest.mark.parametrize(
    ("cells", "frequency"),
    [
        ("2023-11 2023-12 2024-01", "MS"),
        ("Nov-23 Dec-23 Jan-24", "MS"),
        ("202311 202312 202401", "MS"),
        ("2023Q3 2023Q4 2024Q1", "QS-JAN"),
        ("2023-W51 2023-W52 2024-W01", "W-MON"),
        ("2022 2023 2024", "YS-JAN"),
    ],
)
def test_a_period_is_dated_by_its_start(cells, frequency, read):
    table = read("date,v\n" + "".join(f"{cell},1.5\n" for cell in cells.split()))
    assert (table.clock.frequency, times_of(table)[-1]) == (frequency, pd.Timestamp("2024-01-01"))


def test_mid_month_dates_stay_monthly(read):
    table = read(counted(pd.date_range("2020-01-01", periods=30, freq="MS") + pd.Timedelta("14D")).to_csv())
    assert (table.clock.frequency, len(cells_of(table)), times_of(table)[0]) == (
        "MS",
        30,
        pd.Timestamp("2020-01-01"),
    )


def test_holidays_are_gaps_among_business_days(read):
    table = read(counted(pd.bdate_range("2024-01-01", periods=40).delete([4, 20])).to_csv())
    assert (table.clock.frequency, np.flatnonzero(np.isnan(cells_of(table))).tolist()) == ("B", [4, 20])


def test_step_numbers_order_the_rows_and_show_the_gaps(read):
    table = read("step,v\n50,5\n40,4\n20,2\n10,1\n0,0\n")
    np.testing.assert_array_equal(cells_of(table)[:, 0], [0, 1, 2, np.nan, 4, 5])


@pytest.mark.parametrize("frequency", ["15min", "h"])
@pytest.mark.parametrize("order", ["oldest first", "newest first", "sorted"])
def test_local_time_loses_and_invents_nothing(frequency, order, read, holds):
    frame = counted(pd.date_range("2023-03-25", "2023-10-30", freq=frequency, tz=BERLIN))
    local = frame.tz_localize(None)
    saved = {"oldest first": local, "newest first": local[::-1], "sorted": local.sort_index(kind="stable")}
    table = read(saved[order].to_csv(), timezone=BERLIN)
    holds(table, frame)
    assert str(times_of(table).tz) == BERLIN


def test_overlapping_files_agree_on_the_repeated_hour(read, holds, tmp_path):
    frame = counted(pd.date_range("2023-10-28", periods=72, freq="h", tz=BERLIN))
    frame[:48].tz_localize(None).to_csv(tmp_path / "1.csv")
    frame[24:].tz_localize(None).to_csv(tmp_path / "2.csv")
    holds(read(path="*.csv", timezone=BERLIN), frame)


def test_a_repeated_hour_with_no_zone_asks_for_one(read):
    frame = counted(pd.date_range("2023-10-28", periods=72, freq="h", tz=BERLIN)).tz_localize(None)
    with pytest.raises(UserError, match=r"line 29.*--timezone"):
        read(frame.to_csv())


def test_a_time_that_the_clocks_skip_is_refused_unless_it_is_empty(read):
    frame = counted(pd.date_range("2023-03-26", periods=30, freq="h"))
    with pytest.raises(UserError, match=r"line 4.*does not exist"):
        read(frame.to_csv(), timezone=BERLIN)
    frame.iloc[2] = np.nan
    assert cells_of(read(frame.to_csv(), timezone=BERLIN))[:, 0].tolist() == frame["v"].dropna().tolist()


@pytest.mark.parametrize("zone", [None, BERLIN])
def test_written_offsets_fix_the_instants(zone, read, holds):
    frame = counted(pd.date_range("2023-10-28", periods=72, freq="h", tz=BERLIN))
    table = read(frame.to_csv(), timezone=zone)
    holds(table, frame)
    assert str(times_of(table).tz) == BERLIN


@pytest.mark.parametrize("zone", [BERLIN, "Europe/London", "America/Sao_Paulo"])
def test_daily_data_stamped_in_utc_stays_daily(zone, read, holds):
    days = pd.date_range("2017-01-01", periods=365).tz_localize(zone, nonexistent="shift_forward")
    text = counted(days).tz_convert("UTC").to_csv()
    unzoned = read(text, timezone="UTC")
    assert (unzoned.clock.frequency, cells_of(unzoned).tolist()) == ("D", counted(days).to_numpy().tolist())
    holds(read(text, timezone=zone), counted(days))


def test_steps_of_some_hours_that_follow_the_clock_stay_on_it(read, holds):
    frame = counted(pd.date_range("2023-03-20", periods=60, freq="6h"))
    holds(read(frame.to_csv(), timezone=BERLIN), frame)


def test_times_with_and_without_an_offset_are_refused(frame, read):
    with pytest.raises(UserError, match="no UTC offset"):
        read(frame.to_csv() + "2024-01-15T00:00:00+01:00,1,2\n")


@pytest.mark.parametrize(("rule", "value"), [("last", 9), ("first", 3.5), ("mean", 6.25), ("sum", 12.5)])
def test_a_repeated_time_follows_the_rule(rule, value, read):
    text = counted(pd.date_range("2024-01-01", periods=30)).to_csv() + "2024-01-04,9\n"
    assert cells_of(read(text, repeated=rule))[3, 0] == value
    for no_rule in ("stop", None):
        with pytest.raises(UserError, match=r"line 5 and data\.csv, line 32.*--repeated"):
            read(text, repeated=no_rule)


@pytest.mark.parametrize("frequency", ["6h", "D", "W", "MS", "ME"])
@pytest.mark.parametrize("how", ["mean", "max"])
def test_resampling_equals_pandas(frequency, how, read, holds):
    frame = counted(pd.date_range("2023-02-03 05:00", periods=2000, freq="h", tz=BERLIN))
    table = read(frame.to_csv(), timezone=BERLIN, frequency=frequency, resample=how)
    holds(table, frame.resample(frequency).agg(how))


def test_a_sum_leaves_out_periods_that_are_covered_in_part(read, holds):
    frame = counted(pd.date_range("2024-01-01 12:00", periods=120, freq="h"))
    holds(read(frame.to_csv(), frequency="D", resample="sum"), frame.resample("D").sum()[1:-1])


def test_uneven_times_need_a_frequency(read, holds):
    seconds = np.random.default_rng(0).exponential(300, 400).cumsum().round()
    frame = counted(pd.Timestamp("2024-01-01") + pd.to_timedelta(np.unique(seconds), "s"))
    with pytest.raises(UserError, match="--frequency"):
        read(frame.to_csv())
    holds(read(frame.to_csv(), frequency="h", resample="mean"), frame.resample("h").mean())


def test_a_rare_extra_reading_between_steps_is_not_lost_unasked(frame, read, holds):
    with pytest.raises(UserError, match=r"line 122.*--repeated"):
        read(frame.to_csv() + "2024-01-11 03:27:00,1,2\n")
    holds(read(repeated="first"), frame)


@pytest.mark.parametrize("year", ["0224", "2023", "2042", "9024"])
def test_one_mistyped_year_is_named(year, frame, read):
    with pytest.raises(UserError, match=r"line 26: .*mistyped"):
        read(frame.to_csv().replace("2024-01-11 00", f"{year}-01-11 00"))


def test_a_grid_that_would_be_mostly_invented_is_refused_unless_asked_for(frame, read):
    text = pd.concat([frame, frame.shift(1000, "h")]).to_csv()
    with pytest.raises(UserError, match=r"240 of the 1,120.*line 121 to data\.csv, line 122"):
        read(text)
    assert len(cells_of(read(text, frequency="h"))) == 1120


def test_an_unknown_frequency_is_refused(frame, read):
    with pytest.raises(UserError, match="not a frequency"):
        read(frame.to_csv(), frequency="often")


def test_a_mistyped_year_close_to_the_end_is_named_by_its_place_in_the_file(read):
    text = counted(pd.date_range("2023-01-01", "2023-12-31", freq="6h")).to_csv()
    with pytest.raises(UserError, match=r"line 42: .*mistyped"):
        read(text.replace("2023-01-11 00", "2024-01-11 00"))


def test_a_frequency_finer_than_the_data_is_refused(frame, read):
    with pytest.raises(UserError, match="finer than the data, whose step is h"):
        read(frame.to_csv(), frequency="15min")


def test_a_copied_row_on_a_sunday_night_is_no_clock_change(read, holds):
    frame = counted(pd.date_range("2023-10-28", periods=72, freq="h"))
    holds(read(pd.concat([frame, frame[26:27]]).to_csv()), frame)
