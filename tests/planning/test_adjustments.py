"""A planner's changes to the forecast."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning, UserError
from tests.planning.sales import plan_of

pytestmark = pytest.mark.filterwarnings("error::pipeline.errors.NightcastWarning")
DAY, BANDS = "2024-08-26", ["lo_95", "lo_80", "hi_80", "hi_95"]


@pytest.fixture(scope="module")
def tree(sales):
    roles = {"targets": "units", "known": ["promo", "price"], "static": "region", "id_columns": True}
    forecaster = Forecaster(7, "ets", hierarchy=[[], ["region"]], future=plan_of(sales[1]), **roles)
    return forecaster.fit(sales[0], id=["store", "item"])


@pytest.fixture
def adjust(tree):
    def with_rows(*rows):
        tree.adjustments = pd.DataFrame([{"ds": DAY, "reason": "agreed"} | row for row in rows])
        return tree

    yield with_rows
    tree.adjustments = None


@pytest.fixture(scope="module")
def modelled(tree):
    return on_the_day(tree.predict())


def on_the_day(forecast):
    return forecast[forecast["ds"] == DAY].set_index("unique_id")


def test_set_add_and_scale_change_their_own_cell_and_keep_the_models_number(modelled, adjust):
    forecast = adjust(
        {"store": 1, "item": "tea", "set": 20, "reason": "=refit"},
        {"unique_id": "1/jam", "add": 500},
        {"store": 2, "item": "tea", "scale": 1.5},
    ).predict()
    day, before = on_the_day(forecast), modelled["forecast"]
    expected = {
        "1/tea": 20,
        "1/jam": before["1/jam"] + 500,
        "2/tea": 1.5 * before["2/tea"],
        "2/jam": before["2/jam"],
    }
    assert day["forecast"][list(expected)].tolist() == pytest.approx(list(expected.values()))
    assert day["reason"][list(expected)].tolist() == ["=refit", "agreed", "agreed", ""]
    np.testing.assert_allclose(day["model_forecast"], before)
    others = forecast[forecast["ds"] != DAY]
    np.testing.assert_allclose(others["forecast"], others["model_forecast"])
    bands, old = day[BANDS], modelled[BANDS]
    np.testing.assert_allclose(bands.loc["1/tea"], old.loc["1/tea"] * 20 / before["1/tea"])
    np.testing.assert_allclose(bands.loc["1/jam"], old.loc["1/jam"] + 500)
    np.testing.assert_allclose(bands.loc["2/tea"], old.loc["2/tea"] * 1.5)
    assert day.loc["1/tea", ["store", "item", "level"]].tolist() == [1, "tea", "series"]


@pytest.mark.parametrize("which", [{}, {"unique_id": "total"}], ids=["no id", "by name"])
def test_one_on_the_total_is_spread_in_proportion(modelled, adjust, which):
    day = on_the_day(adjust(which | {"set": 2000}).predict())
    np.testing.assert_allclose(day["forecast"], modelled["forecast"] * 2000 / modelled["forecast"]["total"])
    assert day["lo_80"]["total"] < 2000 < day["hi_80"]["total"]


def test_a_series_that_was_set_keeps_its_number_whatever_the_order(adjust):
    rows = [{"store": 1, "item": "tea", "set": 10}, {"region": "north", "set": 1000}, {"set": 1600}]
    for order in (rows, rows[::-1]):
        day = on_the_day(adjust(*order).predict())["forecast"]
        names = ["1/tea", "1/jam", "region=north", "region=south", "total"]
        assert day[names].tolist() == pytest.approx([10, 990, 1000, 600, 1600])


def test_sums_paths_and_explanations_all_have_the_agreed_number(adjust):
    forecaster = adjust({"store": 1, "until": "2024-08-28", "add": 900}, {"unique_id": "2/jam", "set": 0})
    forecast = forecaster.predict()
    series = forecast[forecast["level"] == "series"]
    assert (series["forecast"] - series["model_forecast"]).clip(lower=0).sum() == pytest.approx(3 * 900)
    both = ["forecast", "model_forecast"]
    np.testing.assert_allclose(forecast.query("level == 'total'")[both], series.groupby("ds")[both].sum())
    weeks = forecaster.predict(by="store", every=7)
    np.testing.assert_allclose(weeks[both], series.groupby("store")[both].sum())
    assert weeks["lo_80"][0] > weeks["model_forecast"][0] + 1000
    paths = on_the_day(forecaster.sample(400)).groupby("unique_id")["value"]
    assert paths.max()["2/jam"] == 0
    assert paths.mean()["1/jam"] == pytest.approx(on_the_day(forecast)["forecast"]["1/jam"], rel=0.05)
    parts = forecaster.explain()
    np.testing.assert_allclose(
        parts.loc[:, "baseline":"adjustment"].sum(axis=1), forecast["forecast"], atol=1e-6
    )
    np.testing.assert_allclose(
        parts["adjustment"], forecast["forecast"] - forecast["model_forecast"], atol=1e-6
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"store": 9, "set": 1}, r"match no series.*store '9' \(`adjustments`, row 1\)"),
        (
            {"ds": "2023-08-26", "set": 1},
            "match no step of the forecast from 2024-08-24 to 2024-08-30: 2023-08-26",
        ),
    ],
)
def test_one_that_matches_no_row_is_a_warning(modelled, adjust, row, message):
    with pytest.warns(NightcastWarning, match=message):
        forecast = adjust(row).predict()
    assert on_the_day(forecast)[list(modelled)].equals(modelled)


def test_demand_stops_at_zero_with_a_warning(adjust):
    with pytest.warns(NightcastWarning, match="below zero"):
        day = on_the_day(adjust({"unique_id": "1/tea", "add": -1e6}).predict())
    assert day.loc["1/tea", ["forecast", *BANDS]].tolist() == [0] * 5


def test_an_amount_is_not_spread_over_different_targets(sales):
    rows = sales[0][["store", "item", "ds", "units", "price"]]
    forecaster = Forecaster(7, "naive", adjustments=[{"store": 1, "ds": DAY, "set": 5}])
    with pytest.warns(NightcastWarning, match="different target columns"):
        forecast = forecaster.fit(rows, id=["store", "item"]).predict()
    assert forecast["forecast"].equals(forecast["model_forecast"])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({}, "row 1 has none of set, add and scale"),
        ({"set": 1, "add": 2}, "row 1 has set, add of set"),
        ({"scale": "10%"}, "scale is '10%', and should be a factor such as 1.1"),
        ({"scale": -0.1}, "scale is a factor"),
        ({"set": "lots"}, "set is 'lots'"),
        ({"set": np.inf}, "should be a number"),
        ({"shop": 1, "set": 5}, "column 'shop', which means nothing here"),
    ],
)
def test_a_wrong_adjustment_is_refused_with_its_row(adjust, row, message):
    with pytest.raises(UserError, match=message):
        adjust(row).predict()


def test_a_sheet_with_decimal_commas_is_read(tree, adjust, modelled, tmp_path):
    tree.adjustments = tmp_path / "agreed.csv"
    tree.adjustments.write_text('store;item;ds;scale;reason\n1;tea;26.08.2024;1,25;"Fair; ""big"""\n')
    row = on_the_day(tree.predict()).loc["1/tea"]
    assert row["forecast"] == pytest.approx(1.25 * modelled["forecast"]["1/tea"])
    assert row["reason"] == 'Fair; "big"'
