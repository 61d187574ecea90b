"""Events from a list, plans at a coarser grain, and the user's own id columns."""

import sqlite3

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning, UserError
from pipeline.io.forecast_files import as_csv
from tests.making import shop
from tests.planning.sales import HORIZON, aligned

IDS = ["store", "item"]


def days_with_events(events, rows, **options):
    """By series, the name of each date that has an event."""
    static = ["region"] if "region" in rows else None
    panel = Forecaster(3, "naive", events=events, static=static).fit(rows, **options)._recipe.backtest.panel
    (column,) = panel.known
    return {
        name: {
            str(panel.timelines[0][row])[:10]: column.labels[int(own[row])] for row in np.flatnonzero(own > 0)
        }
        for name, own in zip(panel.ids, column.values, strict=True)
    }


def test_the_forecast_of_a_listed_event_has_its_effect(fitted, sales):
    forecast = fitted.predict()
    truth = aligned(sales[1], forecast)
    at_fair = truth["ds"].isin(sales[2]["date"])
    assert at_fair.sum() == 4
    np.testing.assert_allclose(forecast["forecast"][at_fair], truth["expected"][at_fair], rtol=0.1)


def test_an_event_may_last_and_be_for_some_series_and_the_shorter_of_two_counts(sales):
    events = pd.DataFrame(
        {
            "date": ["2024-05-02", "2024-05-01", "2024-06-01"],
            "until": [None, "2024-05-03", None],
            "name": ["Launch", "Sale", "Parade"],
            "store": [1, 1, None],
            "item": ["tea", None, None],
            "region": [None, None, "south"],
        }
    )
    sale = dict.fromkeys(["2024-05-01", "2024-05-02", "2024-05-03"], "Sale")
    assert days_with_events(events, sales[0][[*IDS, "region", "ds", "units"]], id=IDS) == {
        "1/jam": sale,
        "1/tea": sale | {"2024-05-02": "Launch"},
        "2/jam": {"2024-06-01": "Parade"},
        "2/tea": {"2024-06-01": "Parade"},
    }


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("date,name\n2024-08-13,Fête\n", "utf-8"),
        ("Date;Name;\r\n13.08.2024;Fête;\r\n;;\r\n", "utf-8-sig"),
        ('name\tds\n"Fête"\t08/13/2024', "utf-16"),
        ("\ndate, name, until\n13 Aug 2024, Fête\n", "cp1252"),
    ],
)
def test_a_list_is_read_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "events.csv").write_bytes(text.encode(encoding))
    assert days_with_events(tmp_path / "events.csv", shop(60)) == {"": {"2024-08-13": "Fête"}}


def test_a_list_may_be_a_workbook_parquet_or_a_table(tmp_path):
    events = pd.DataFrame({"date": pd.to_datetime(["2024-08-13", "2024-08-15"]), "name": ["Fair", "Total"]})
    events.to_excel(tmp_path / "events.xlsx", index=False)
    events.to_parquet(tmp_path / "events.parquet")
    with sqlite3.connect(tmp_path / "shop.db") as database:
        events.to_sql("events", database, index=False)
    table = {"path": f"sqlite:///{tmp_path}/shop.db", "table": "events"}
    for source in (tmp_path / "events.xlsx", tmp_path / "events.parquet", table):
        assert days_with_events(source, shop(60)) == {"": {"2024-08-13": "Fair", "2024-08-15": "Total"}}


def test_an_empty_list_has_no_event(tmp_path):
    (tmp_path / "events.csv").write_text("date,name\n")
    pd.DataFrame(columns=["date", "name"]).to_excel(tmp_path / "events.xlsx", index=False)
    for name in ("events.csv", "events.xlsx"):
        assert days_with_events(tmp_path / name, shop(60)) == {"": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "date,name,stroe\n2024-08-13,Fair,1",
            "column 'stroe', which means nothing here. Did you mean 'store'",
        ),
        ("date\n2024-08-13", "needs a column 'name'"),
        ("date,name\n2024-08-13,Fair\nsoon,Sale", "line 3: date is 'soon'"),
        ("date,name\n2024-08-13,\n", "line 2 has no `name`"),
        ("date,name,until\n2024-08-13,Fair,2024-08-01", "before it starts"),
        ("date,name\n2024-08-13,Fair, the big one", "line 2 has more cells than the header"),
        ("date,name\n03/04/2024,Fair", "may be 2024-04-03 or 2024-03-04"),
    ],
)
def test_a_wrong_list_is_refused_with_its_line(tmp_path, sales, text, message):
    (tmp_path / "events.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        days_with_events(tmp_path / "events.csv", sales[0][[*IDS, "ds", "units"]], id=IDS)


def test_an_event_for_nobody_is_a_warning(sales):
    events = pd.DataFrame({"date": ["2024-05-01"], "name": "Sale", "store": 9})
    with pytest.warns(NightcastWarning, match="for no series of the data: 'Sale' for store '9'"):
        days_with_events(events, sales[0][[*IDS, "ds", "units"]], id=IDS)


def test_a_saved_model_keeps_its_events_and_takes_more(fitted, sales, tmp_path):
    fitted.save(tmp_path / "model")
    plan = sales[1][[*IDS, "ds", "promo", "price"]]
    loaded = Forecaster.load(tmp_path / "model")
    forecast = loaded.predict(sales[0], plan)
    pd.testing.assert_frame_equal(forecast, fitted.predict())
    loaded.events = pd.concat(
        [sales[2], pd.DataFrame({"date": [pd.Timestamp("2024-09-05")], "name": "Fair"})]
    )
    rises = loaded.predict(sales[0], plan)["forecast"] / forecast["forecast"]
    assert (rises[forecast["ds"] == "2024-09-05"] > 1.5).all()


@pytest.mark.parametrize("by", [["store"], ["item"], ["region"], ["region", "item"]])
def test_a_coarser_plan_gives_the_forecast_of_the_same_plan_written_out(fitted, sales, by):
    ahead = sales[1][[*IDS, "region", "ds"]]
    group = ahead.groupby(by).ngroup()
    whole = ahead.assign(promo=1 * (ahead["ds"].dt.day % 4 == group), price=2 - 0.1 * group)
    coarse = whole[[*by, "ds", "promo", "price"]].drop_duplicates()
    expected = fitted.predict(future=whole.drop(columns="region"))
    pd.testing.assert_frame_equal(fitted.predict(future=coarse), expected)
    assert not expected["forecast"].equals(fitted.predict()["forecast"])


def test_a_plan_for_one_store_leaves_the_others_alone(fitted, sales):
    plan = pd.DataFrame({"store": 2, "ds": sales[1]["ds"][:HORIZON], "promo": 1})
    before, after = fitted.predict(), fitted.predict(future=plan)
    ratios = after.groupby("store")["forecast"].sum() / before.groupby("store")["forecast"].sum()
    assert ratios[1] == 1
    assert ratios[2] > 1.2


def test_a_plan_for_other_stores_is_refused_with_both_kinds_of_id(fitted, sales):
    plan = pd.DataFrame({"store": 7, "ds": sales[1]["ds"][:HORIZON], "promo": 1, "price": 2})
    with pytest.raises(UserError, match=r"other ids than the data: '7', where the data has '1', '2'\."):
        fitted.predict(future=plan)


def test_the_id_columns_join_a_forecast_to_the_users_own_rows(fitted, sales):
    forecast = fitted.predict()
    assert list(forecast)[:4] == ["unique_id", "store", "item", "ds"]
    joined = forecast.merge(sales[1], on=[*IDS, "ds"])
    assert len(joined) == len(forecast)
    assert joined["unique_id"].tolist() == [f"{row.store}/{row.item}" for row in joined.itertuples()]


def test_no_text_in_a_csv_starts_like_a_formula():
    rows = pd.DataFrame({"unique_id": ["a", "b"], "=item": ["=1+1", None], "forecast": [-1.5, 2]})
    assert as_csv(rows) == "unique_id,'=item,forecast\na,'=1+1,-1.5\nb,,2.0\n"
