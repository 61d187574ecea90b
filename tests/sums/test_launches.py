"""Series with no history."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import UserError
from tests.making import week
from tests.sums.stores import AHEAD, DAYS, assert_adds_up, sales

SIZES = {"jam": 20, "tea": 200}


def product(name, kind, days=DAYS, factor=1.0, seed=0):
    units = np.random.default_rng(seed).poisson(SIZES[kind] * week(days) * factor)
    return pd.DataFrame({"ds": days, "sku": name, "kind": kind, "y": units})


def catalogue():
    return pd.concat(product(f"{kind}{i}", kind, seed=i) for kind in SIZES for i in range(5))


def with_launches(spread):
    """Twelve teas that each took two weeks to reach a level of their own."""
    factors = np.exp(spread * np.tile([-1, 1], 6)) / np.cosh(spread)
    ramp = np.minimum(np.arange(1, len(DAYS)) / 14, 1)
    launches = (
        product(f"late{i}", "tea", (days := DAYS[20 + 8 * i :]), factor * ramp[: len(days)], i)
        for i, factor in enumerate(factors)
    )
    return pd.concat([catalogue(), *launches])


def listed(kind="tea", days=AHEAD):
    return pd.DataFrame({"ds": days, "sku": "new", "kind": kind})


def new(rows):
    return rows[rows["unique_id"] == "new"]


@pytest.fixture(scope="module")
def fitted():
    return Forecaster(14, "ets", static="kind").fit(catalogue())


@pytest.mark.parametrize("kind", SIZES)
def test_a_new_id_follows_the_series_of_its_kind_and_changes_no_other(fitted, kind):
    rows = fitted.predict(future=listed(kind))
    assert new(rows)["forecast"].to_numpy() == pytest.approx(SIZES[kind] * week(AHEAD), rel=0.12)
    assert f"Forecast with no history: new (by kind, from {kind}" in rows.attrs["notes"][0]
    pd.testing.assert_frame_equal(rows[:-14], fitted.predict())


def test_it_starts_on_its_first_listed_date_or_at_once(fitted):
    assert (new(fitted.predict(future=listed(days=AHEAD[4:5])))["forecast"] > 0).tolist() == [False] * 4 + [
        True
    ] * 10
    assert new(fitted.predict(future=pd.DataFrame({"sku": ["new"], "kind": ["tea"]})))["forecast"].min() > 0


def test_it_begins_as_past_launches_did_and_is_as_uncertain_as_they_were():
    found = {}
    for spread in (0.05, 0.7):
        forecaster = Forecaster(14, "ets", static="kind").fit(with_launches(spread))
        rows, total = forecaster.predict(future=listed()), new(forecaster.predict(future=listed(), every=14))
        found[spread] = np.log(total["hi_80"] / total["lo_80"]).item() / (2 * 1.2816)
        assert "12 past launches" in rows.attrs["notes"][0]
        expected = 200 * week(AHEAD) * np.arange(1, 15) / 14
        assert new(rows)["forecast"].to_numpy() == pytest.approx(expected, abs=0.2 * SIZES["tea"])
    assert found[0.05] < 0.2 and found[0.7] == pytest.approx(0.7, rel=0.2)


@pytest.mark.parametrize("factor", [0.05, 0.6, 10])
def test_its_own_rows_take_over_smoothly(fitted, factor):
    own, levels = product("new", "tea", DAYS, factor, 99), {}
    for age in (1, 3, 7, 14, 27, 28):
        levels[age] = new(fitted.predict(pd.concat([catalogue(), own[-age:]])))["forecast"].mean()
    truth = 200 * factor * week(AHEAD).mean()
    assert levels[1] == pytest.approx(truth, rel=0.5) and levels[7] == pytest.approx(truth, rel=0.25)
    assert levels[14] == pytest.approx(truth, rel=0.15) and levels[27] == pytest.approx(levels[28], rel=0.05)


def test_a_launch_follows_its_own_plan_from_future_or_from_blank_rows():
    rows = catalogue()
    rows["deal"] = (np.random.default_rng(0).random(len(rows)) < 0.15) * 1
    rows["y"] *= 1 + rows["deal"]
    plan = rows[["sku"]].drop_duplicates().merge(pd.DataFrame({"ds": AHEAD, "deal": 0}), "cross")
    plan = pd.concat([plan, listed().assign(deal=(AHEAD[3] == AHEAD) * 1)])
    forecaster = Forecaster(14, "ets", static="kind", known="deal").fit(rows)
    found = new(forecaster.predict(future=plan))["forecast"].to_numpy()
    assert found[3] / found[10] == pytest.approx(2, rel=0.1)
    assert new(forecaster.predict(pd.concat([rows, plan])))["forecast"].to_numpy() == pytest.approx(found)


@pytest.mark.parametrize("wide", [False, True])
def test_like_needs_neither_static_columns_nor_a_future(wide):
    rows = catalogue().drop(columns="kind")
    rows = rows.pivot(index="ds", columns="sku", values="y") if wide else rows
    found = Forecaster(14, "ets", like={"new": "jam2"}).fit(rows).predict()
    model = found[found["unique_id"] == "jam2"]
    assert new(found)["forecast"].to_numpy() == pytest.approx(model["forecast"].to_numpy())
    assert (new(found)["hi_80"].to_numpy() > model["hi_80"]).all() and "new (like jam2)" in found.attrs[
        "notes"
    ][0]


def test_a_successor_may_be_like_a_product_that_has_ended():
    rows = pd.concat([catalogue(), product("old", "tea", DAYS[:-42], 3)]).drop(columns="kind")
    found = Forecaster(14, "ets", like={"new": "old"}).fit(rows).predict()
    assert new(found)["forecast"].to_numpy() == pytest.approx(600 * week(AHEAD), rel=0.12)


def test_a_new_store_is_part_of_each_level_and_of_the_paths(crossed):
    opening = pd.DataFrame({"ds": AHEAD[0], "store": 4, "product": ["jam", "tea"], "region": "south"})
    rows = crossed.predict(future=opening)
    assert_adds_up(rows)
    means = rows.groupby("unique_id")["forecast"].mean()
    assert means["4/tea"] / means["4/jam"] == pytest.approx(2, rel=0.2)
    assert {"4/jam", "4/tea"} < set(crossed.sample(3, future=opening)["unique_id"])


def test_an_id_with_nothing_to_go_by_is_left_out_with_a_warning(fitted):
    rows = fitted.predict(future=listed().drop(columns="kind"))
    assert new(rows).empty and "for want of any history: new" in rows.attrs["notes"][0]


def test_a_series_of_the_fit_is_not_new_when_a_table_leaves_it_out(flat):
    history = sales()
    rows = flat.predict(history[history["store"] < 3], sales(AHEAD).drop(columns="y"))
    assert (
        rows["unique_id"].nunique() == 4 and "for want of any history: 3/jam, 3/tea" in rows.attrs["notes"][0]
    )


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        ({"4/jam": "3/jan"}, "no series with a history has that id. Did you mean '3/jam'"),
        ({"4": "3/jam"}, "should have the form store/product"),
        (["3/jam"], "should map each new id"),
    ],
)
def test_a_like_that_names_nobody_is_refused(like, cause):
    with pytest.raises(UserError, match=cause):
        Forecaster(3, "naive", static="region", like=like).fit(sales())
