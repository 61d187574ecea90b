"""Periods that nothing learns from."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning, UserError
from tests.making import days, shop, shops

pytestmark = pytest.mark.filterwarnings("error::pipeline.errors.NightcastWarning")


def out_of_stock(rows, first, last, value=0.0):
    return rows.assign(y=rows["y"].mask((rows["unique_id"] == "a") & rows["ds"].between(first, last), value))


@pytest.fixture(scope="module")
def whole():
    rows = shops(300, a=4400, b=900)
    return rows, Forecaster(14, preset="fast").fit(rows).predict()


@pytest.mark.parametrize(
    ("first", "last", "value"),
    [("2024-08-14", "2024-08-23", 0), ("2024-08-08", "2024-08-17", 0), ("2024-07-10", "2024-08-23", np.nan)],
    ids=["up to today", "last week", "45 blank days"],
)
def test_an_excluded_stock_out_is_forecast_within_5_percent_of_a_series_that_had_none(
    whole, first, last, value
):
    rows, expected = whole
    exclude = [{"from": first, "to": last, "ids": ["a"]}]
    forecaster = Forecaster(14, preset="fast", exclude=exclude).fit(out_of_stock(rows, first, last, value))
    forecast = forecaster.predict()
    assert forecast[["unique_id", "ds"]].equals(expected[["unique_id", "ds"]])
    np.testing.assert_allclose(forecast["forecast"], expected["forecast"], rtol=0.05)
    scored = forecaster.backtest()
    assert set(scored.loc[scored["ds"].between(first, last), "unique_id"]) == {"b"}


def test_an_excluded_stock_out_does_not_reach_a_series_through_its_total(whole):
    rows, expected = whole
    forecaster = Forecaster(14, "ets", hierarchy=[[]], exclude={"from": "2024-08-14", "ids": ["a"]})
    forecast = forecaster.fit(out_of_stock(rows, "2024-08-14", "2024-08-23")).predict()
    np.testing.assert_allclose(
        forecast.query("level == 'series'")["forecast"], expected["forecast"], rtol=0.05
    )


def test_zeros_that_are_not_excluded_get_a_note_that_names_the_remedy(whole):
    forecaster = Forecaster(14, "ets").fit(out_of_stock(whole[0], "2024-08-14", "2024-08-23"))
    with pytest.warns(NightcastWarning, match=r"run of zeros.*`exclude`.* a \(2024-08-14 to 2024-08-23\)"):
        forecaster.predict()


def test_zeros_that_are_a_series_habit_get_no_note():
    times, random = days(800), np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "shut for long weekends": 50.0 * (times.day_of_week < 4),
            "rare": random.poisson(0.15, 800),
            "lumpy": random.poisson(9, 800) * (random.random(100) < 0.6).repeat(8),
            "shut in August": random.poisson(90, 800) * (times.month != 8),
        },
        times,
    )
    notes = Forecaster(7, "seasonal_naive").fit(rows).predict().attrs["notes"]
    assert notes == []


def test_what_an_excluded_period_holds_changes_nothing(whole):
    exclude = {"from": "2024-08-01", "to": "2024-08-20", "ids": "a"}
    one, other = (
        Forecaster(7, "ets", exclude=exclude).fit(out_of_stock(whole[0], "2024-08-01", "2024-08-20", value))
        for value in (0, 1e6)
    )
    pd.testing.assert_frame_equal(one.predict(), other.predict())
    pd.testing.assert_frame_equal(one.backtest(), other.backtest())


def test_a_fixed_split_does_not_score_an_excluded_period(whole):
    settings = {"exclude": {"from": "2024-08-01", "to": "2024-08-09", "ids": "a"}, "split": {"test": 60}}
    boards = [
        Forecaster(7, "seasonal_naive", lookback=14, **settings)
        .fit(out_of_stock(whole[0], "2024-08-01", "2024-08-09", value))
        .leaderboard
        for value in (0, 1e6)
    ]
    assert boards[0]["mse"][0] == boards[1]["mse"][0]


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), (1, 0), ("yes", "no"), ("stock-out", None), (1, np.nan)]
)
def test_a_column_excludes_the_same_rows_as_their_dates_do(whole, yes, no):
    rows = out_of_stock(whole[0], "2024-08-14", "2024-08-23")
    expected = Forecaster(7, "ets", exclude={"from": "2024-08-14", "ids": ["a"]}).fit(rows).predict()
    flagged = rows.assign(empty=[yes if value == 0 else no for value in rows["y"]])
    forecaster = Forecaster(7, "ets", exclude={"column": "empty"}).fit(flagged)
    pd.testing.assert_frame_equal(forecaster.predict(), expected)
    pd.testing.assert_frame_equal(forecaster.predict(flagged), expected)


def test_a_saved_model_keeps_its_exclusions(whole, tmp_path):
    rows = out_of_stock(whole[0], "2024-08-14", "2024-08-23")
    forecaster = Forecaster(7, "ets", exclude={"from": pd.Timestamp("2024-08-14"), "ids": ["a"]}).fit(rows)
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").predict(rows), forecaster.predict())


def test_a_closure_of_all_series_revives_none_that_had_ended(whole):
    rows = out_of_stock(whole[0], "2024-01-01", "2024-08-23", np.nan)
    forecaster = Forecaster(7, "ets", exclude={"from": "2024-08-01"}).fit(rows, kind="aligned")
    with pytest.warns(NightcastWarning, match="have ended: a"):
        forecast = forecaster.predict()
    assert set(forecast["unique_id"]) == {"b"}
    assert forecast["ds"].min() == pd.Timestamp("2024-08-24")


def test_ids_may_go_by_a_column(sales):
    history = sales[0][["store", "item", "ds", "units"]]
    exclude = {"from": "2024-08-01", "to": "2024-08-05", "ids": {"store": 2}}
    scored = Forecaster(7, "naive", exclude=exclude).fit(history, id=["store", "item"]).backtest()
    assert set(scored.loc[scored["ds"].between("2024-08-01", "2024-08-05"), "unique_id"]) == {
        "1/tea",
        "1/jam",
    }


@pytest.mark.parametrize(
    ("times", "period", "expected"),
    [
        (pd.date_range(end="2024-03-31 23:00", periods=400, freq="h", tz="Europe/Berlin"), "2024-03-31", 23),
        (pd.date_range(end="2024-06-30", periods=60, freq="ME"), "2024-05-10", 1),
        (pd.date_range(end="2024-06-01", periods=60, freq="MS"), "2024-05-10", 1),
        (pd.date_range(end="2024-06-03", periods=90, freq="W-MON"), "2024-05-10", 1),
    ],
    ids=["hours of a short day", "month ends", "month starts", "weeks"],
)
def test_a_date_excludes_the_rows_that_it_falls_in(times, period, expected):
    rows = pd.Series(np.arange(len(times)) % 5 + 9.0, times)
    panel = Forecaster(1, "naive", exclude={"from": period, "to": period}).fit(rows)._recipe.backtest.panel
    excluded = times[np.isnan(panel.values[0])]
    assert len(excluded) == expected
    assert set(excluded.strftime("%Y-%m")) == {period[:7]}


def test_an_id_that_names_nobody_is_a_warning(whole):
    with pytest.warns(NightcastWarning, match="`exclude` names 'c', which the data does not have"):
        Forecaster(7, "naive", exclude={"from": "2024-08-14", "ids": ["a", "c"]}).fit(whole[0])


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ({"from": "2024-08-14", "until": "2024-08-20"}, "unknown key 'until'"),
        ({"from": "2024-08-14", "to": "2024-08-01"}, "ends before it starts"),
        ({"from": "14/08/2024"}, "is not a date such as"),
        ({"from": 3, "to": 9}, "the data has dates"),
        ({"column": "stock"}, "there is no column 'stock'"),
        ({"from": "2024-08-14", "ids": {"shop": "a"}}, "'shop' is not an id or static column"),
        ({"from": "2000-01-01"}, "outside the excluded periods"),
        ("2024-08-14", "is not a period"),
    ],
)
def test_a_wrong_exclusion_is_refused_with_its_cause(exclude, message):
    with pytest.raises(UserError, match=message):
        Forecaster(7, "naive", exclude=exclude).fit(shop(60))
