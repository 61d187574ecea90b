"""What `ets` and `theta` take from other series and from known inputs, where there is too little to train on."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from tests.making import days, shop, shops, week

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
SMOOTHERS = pytest.mark.parametrize("model", ["ets", "theta"])


@SMOOTHERS
@pytest.mark.parametrize("age", [1, 2, 6, 10])
def test_a_new_shop_gets_the_others_week_and_no_trend_from_its_first_days(model, age, tmp_path):
    frame = shops(a=100, b=20, c=7, new=500)
    Forecaster(7, model).fit(frame[(frame["unique_id"] != "new") & (frame["ds"] < days(4)[0])]).save(tmp_path)
    young = frame[frame["unique_id"] == "new"][-age:]
    forecast = Forecaster.load(tmp_path).predict(young)
    np.testing.assert_allclose(forecast["forecast"], 500 * week(forecast["ds"]), 0.08)


@SMOOTHERS
def test_shops_whose_weeks_disagree_lend_none(model):
    shapes = {name: np.roll([2, 1, 1, 1, 1, 1, 1], i) for i, name in enumerate("abcdefg")}
    frame = pd.DataFrame({name: np.resize(shape, 70) * 50.0 for name, shape in shapes.items()}, days(70))
    frame["new"] = np.r_[np.full(68, np.nan), 30, 30]
    forecast = Forecaster(7, model).fit(frame).predict()
    np.testing.assert_allclose(forecast.loc[forecast["unique_id"] == "new", "forecast"], 30, 0.05)


@SMOOTHERS
def test_two_values_make_no_trend(model):
    frame = pd.DataFrame({"old": 5.0, "new": np.r_[np.full(28, np.nan), 10, 30]})
    forecast = Forecaster(12, model).fit(frame).predict()
    assert forecast.loc[forecast["unique_id"] == "new", "forecast"].between(10, 30).all()


def planned(rows, seed=0):
    """A shop with 14 days to come. Offers add 60%, rain takes 30% off, and `fuel` does nothing."""
    frame, random = shop(rows + 14, seed=seed), np.random.default_rng(seed + 1)
    offer, rain = random.random((2, len(frame))) < 0.25
    frame = frame.assign(offer=1.0 * offer, sky=np.where(rain, "rain", "sun"))
    frame["fuel"] = random.normal(size=len(frame)).cumsum()
    factor = (1 + 0.6 * offer) * (1 - 0.3 * rain)
    frame["y"] = (frame["y"] * factor).where(frame.index < rows)
    return frame, (100 * week(frame["ds"]) * factor)[rows:]


@pytest.mark.parametrize("model", ["ets", "theta", None])
def test_seven_weeks_of_one_shop_are_enough_to_follow_its_plan(model):
    frame, truth = planned(49)
    forecast = Forecaster(14, model, targets="y", known=["offer", "sky", "fuel"]).fit(frame).predict()
    assert np.abs(forecast["forecast"] / truth - 1).mean() < (0.06 if model else 0.08)  # the noise is 3%


def test_a_load_that_rises_with_cold_and_with_heat_is_followed_both_ways():
    random = np.random.default_rng(0)
    degrees = random.normal(18, 6, 100).clip(8, 28)
    load = 5 * np.abs(degrees - 18) - 20
    frame = pd.DataFrame({"y": load + random.normal(0, 1, 100), "degrees": degrees}, days(100))
    frame.iloc[-10:, 0] = np.nan
    forecast = Forecaster(10, "ets", targets="y", known="degrees").fit(frame).predict()
    np.testing.assert_allclose(forecast["forecast"], load[-10:], atol=5)


def test_a_price_far_below_any_seen_gives_little_more_than_the_best_day():
    random = np.random.default_rng(0)
    price = np.r_[random.uniform(8, 10, 90), np.full(7, 0.1)]
    frame = pd.DataFrame({"y": np.r_[1e5 * price[:90] ** -3, np.full(7, np.nan)], "price": price}, days(97))
    forecast = Forecaster(7, "ets", targets="y", known="price").fit(frame).predict()
    assert forecast["forecast"].between(frame["y"].max(), 1.2 * frame["y"].max()).all()


def test_an_explanation_credits_an_input_that_only_smoothing_reads():
    frame = planned(90)[0].drop(columns="sky").set_index("ds").asfreq("D")
    forecaster = Forecaster(6, "ets", targets="y", known=["offer", "fuel"]).fit(frame.dropna())
    plan = pd.DataFrame({"offer": 1, "fuel": [frame["fuel"].max()] * 6})
    parts = forecaster.explain(future=plan)[["baseline", "offer", "fuel"]].sum()
    assert parts["offer"] > 0.1 * parts["baseline"] and abs(parts["fuel"]) < 0.3 * parts["offer"]
