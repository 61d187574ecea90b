"""Fiscal periods and half months: found from their dates, continued, and given by name."""

import numpy as np
import pandas as pd
import pytest

from pipeline.clock import Clock, Places
from pipeline.errors import UserError
from tests.seeing import cells_of, series_of, times_of, warnings_of


def periods(weeks, month, weekday, variation="nearest", extra=-1):
    """The last days and the weeks of twelve years of periods, with the years' ends from pandas."""
    years = pd.date_range(
        "2014-03-01", periods=13, freq=pd.offsets.FY5253(1, False, weekday, month, variation)
    )
    lengths = []
    for days in np.diff(years).astype("timedelta64[D]").astype(int):
        year = list(weeks) * (52 // sum(weeks))
        year[extra] += days // 7 - 52
        lengths += year
    return years[0] + pd.to_timedelta(7 * np.cumsum(lengths), "D"), np.array(lengths)


def rows(dates, weeks):
    return pd.DataFrame({"ds": dates, "y": 250.0 * weeks + np.arange(len(weeks))})


@pytest.mark.parametrize("by_start", [False, True])
@pytest.mark.parametrize(
    ("calendar", "name"),
    [
        (((4, 5, 4), 1, 5), "4-5-4 to Sat nearest Jan"),
        (((4, 4, 5), 12, 6), "4-4-5 to Sun nearest Dec"),
        (((5, 4, 4), 9, 5, "last", 2), "5-4-4 to last Sat of Sep"),
        (((4,), 6, 4), "13x4 to Fri nearest Jun"),
        (((13,), 1, 5), "4x13 to Sat nearest Jan"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_fiscal_calendar_is_found_and_continued_through_a_53_week_year(calendar, name, by_start, saved):
    dates, weeks = periods(*calendar)
    dates = dates - pd.to_timedelta(7 * weeks - 1, "D") if by_start else dates
    season = len(dates) // 12
    known = 8 * season + 2
    table = saved(rows(dates, weeks)[:known].drop(index=5))
    assert list(times_of(table)) == list(dates[:known])
    assert list(table.clock.following(times_of(table)[-1], len(dates) - known)) == list(dates[known:])
    assert table.clock.season == season
    assert len(set((Places(table.clock, dates).in_cycle(season) - np.arange(len(dates))) % season)) == 1
    days = dates.to_numpy().astype("datetime64[D]").astype(int)
    assert table.clock.fiscal.weeks_at(days).tolist() == weeks.tolist()
    usual = np.resize(calendar[0], len(days))
    assert table.clock.fiscal.usual_weeks_at(days).tolist() == usual.tolist()


def test_the_us_retail_calendar_has_its_published_53rd_week():
    following = Clock.parse("4-5-4 to Sat nearest Jan").following(pd.Timestamp("2023-11-25"), 3)
    assert list(following.astype(str)) == ["2023-12-30", "2024-02-03", "2024-03-02"]


@pytest.mark.parametrize("weeks", [(4, 4, 5), (4,)])
def test_a_stored_calendar_gives_way_when_the_first_53rd_week_arrives(weeks, read):
    dates, lengths = periods(weeks, 1, 5)
    text = rows(dates, lengths)
    early = read(text[:30].to_csv(index=False))
    later = read(text[:60].to_csv(index=False), **early.read_options)
    assert list(times_of(later)) == list(dates[:60])
    assert cells_of(later)[:, 0].tolist() == text["y"][:60].tolist()
    assert early.clock.has_same_step(later.clock)
    assert "to Sat nearest Jan" in warnings_of(later)[0]


@pytest.mark.parametrize(("suffix", "first"), [("", "2023-02-25"), (", by start", "2023-01-29")])
def test_days_are_summed_into_fiscal_periods(suffix, first, saved):
    days = pd.DataFrame({"ds": pd.date_range("2023-01-29", "2024-02-03"), "y": 1})
    table = saved(days, frequency=f"4-5-4 to Sat nearest Jan{suffix}", resample="sum")
    assert cells_of(table)[:, 0].tolist() == [28, 35, 28] * 3 + [28, 35, 35]
    assert times_of(table)[0] == pd.Timestamp(first)


def test_the_third_friday_of_each_month_is_monthly(saved):
    assert (
        saved(
            pd.DataFrame({"ds": pd.date_range("2020", periods=40, freq="WOM-3FRI"), "y": 1})
        ).clock.frequency
        == "MS"
    )


@pytest.mark.parametrize("frequency", ["4-4-5", "4-4-5 to Sat", "4-4-5 to Sat nearest Jan, extra week in 13"])
def test_half_a_fiscal_calendar_is_refused_with_examples(frequency):
    with pytest.raises(UserError, match="to Sat nearest Jan'"):
        Clock.parse(frequency)


@pytest.mark.parametrize("frequency", ["SMS", "SMS-16", "SME"])
def test_rows_twice_a_month_keep_their_days(frequency, saved):
    dates = pd.date_range("2021-03-01", periods=60, freq=frequency)
    table = saved(pd.DataFrame({"ds": dates[:50], "y": 1.5}).drop(index=7))
    assert list(times_of(table).append(table.clock.following(times_of(table)[-1], 10))) == list(dates)
    assert np.diff(Places(table.clock, dates).in_cycle(24)).tolist().count(1) == 57


def test_paydays_that_move_off_a_weekend_keep_their_half_month(saved):
    dates = pd.date_range("2021-01-01", periods=72, freq="SME")
    table = saved(pd.DataFrame({"ds": dates.map(pd.offsets.BDay().rollback), "y": range(72)}))
    assert (list(times_of(table)), cells_of(table)[:, 0].tolist()) == (list(dates), list(range(72)))


def test_a_slow_sellers_gap_is_no_mistyped_date_and_a_mistyped_year_still_is(saved, read):
    weeks = pd.date_range("2020-01-03", periods=140, freq="7D")
    steady = [pd.DataFrame({"item": item, "date": weeks, "units": 9}) for item in "ab"]
    slow = pd.DataFrame({"item": "slow", "date": weeks[[*range(12), 120]], "units": 2})
    table = saved(pd.concat([*steady, slow]))
    assert (table.names, np.nansum(series_of(table, 2))) == (["a", "b", "slow"], 26)
    slow["date"] = weeks[[*range(6), 120, *range(7, 13)]]
    with pytest.raises(UserError, match="mistyped"):
        read(pd.concat([*steady, slow]).to_csv(index=False))
