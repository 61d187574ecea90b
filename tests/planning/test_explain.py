"""Why a forecast is what it is."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster, Prediction, Predictor
from pipeline.forecasting.bundle import Bundle
from tests.making import days, shop
from tests.planning.sales import aligned, true_parts


class Formula(Predictor):
    """100, times a factor for each input, so that the right explanation can be worked out by hand."""

    def predict(self, panel, windows):
        rows = windows.origins[:, None] + np.arange(panel.horizon)
        known = {
            one.name: np.nan_to_num(one.values[panel.series[windows.variables, None], rows])
            for one in panel.known
        }
        return Prediction(100.0 * (1 + 0.5 * known["a"]) * (1 + 0.3 * known["b"]) + 7 * known["c"])


def test_the_parts_add_up_to_the_forecast(fitted):
    parts, forecast = fitted.explain(), fitted.predict()
    assert list(parts) == ["unique_id", "store", "item", "ds", "baseline", "events", "price", "promo"]
    assert parts.loc[:, :"ds"].equals(forecast.loc[:, :"ds"])
    np.testing.assert_allclose(parts.loc[:, "baseline":].sum(axis=1), forecast["forecast"])


@pytest.mark.parametrize("name", ["baseline", "promo", "price", "events"])
def test_each_part_is_within_15_percent_of_the_truth_where_it_acts(fitted, sales, name):
    parts = fitted.explain()
    truth = aligned(sales[1], parts)
    expected = true_parts(truth, sales[2])[name]
    found, right = (one[expected != 0].groupby(parts["unique_id"]).sum() for one in (parts[name], expected))
    np.testing.assert_allclose(found, right, rtol=0.15)
    # The models look at the days around a step too, which gives those a small part.
    assert (parts[name].abs() < 0.05 * truth["baseline"])[expected == 0].all()


def test_inputs_that_act_together_get_their_shapley_values():
    random = np.random.default_rng(0)
    # `a` is on most of the time, and is still measured against none. `c` is usually 20.
    history = shop(60).assign(
        a=1 * (random.random(60) < 0.8), b=random.integers(0, 2, 60), c=[10, 20, 30] * 20
    )
    plan = pd.DataFrame({"a": [1, 1, 0, 1], "b": [1, 1, 0, 0], "c": [20, 30, 20, 20]})
    parts = Forecaster(4, Formula, targets="y", known=list(plan)).fit(history).explain(future=plan)
    expected = [[240, 57.5, 37.5, 0], [240, 57.5, 37.5, 70], [240, 0, 0, 0], [240, 50, 0, 0]]
    np.testing.assert_allclose(parts[["baseline", "a", "b", "c"]], expected, atol=1e-3)
    pair = (
        Forecaster(4, Formula, targets="y", known=list(plan)).fit(history).explain(future=plan.assign(c=20))
    )
    np.testing.assert_allclose(pair[["a", "b"]][:1], [[57.5, 37.5]], atol=1e-3)


def test_a_closed_day_is_measured_against_an_open_one():
    rows = shop(200).assign(open=1 * (np.random.default_rng(0).random(200) > 0.1))
    forecaster = Forecaster(3, "ets", targets="y", known="open").fit(rows.assign(y=rows["y"] * rows["open"]))
    parts = forecaster.explain(future=pd.DataFrame({"open": [1, 1, 0]}))
    assert parts["baseline"][2] > 50
    np.testing.assert_allclose(parts["open"], [0, 0, -parts["baseline"][2]], atol=1e-9)


def test_a_holiday_that_no_scored_window_holds_is_still_credited():
    times = days(1100, "2024-11-24")
    thanksgiving = pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23"])
    others = pd.to_datetime(
        [f"{year}-{day}" for year in range(2021, 2025) for day in ("07-04", "12-25", "01-01")]
    )
    rows = shop(1100, end=times[-1])
    rows["y"] *= np.where(times.isin([*thanksgiving, *others]), 2, 1)
    parts = Forecaster(7, "lightgbm", holidays="US", preset="fast").fit(rows).explain().set_index("ds")
    assert parts["holidays"].idxmax() == pd.Timestamp("2024-11-28")
    assert parts["holidays"].max() > 20


def test_with_no_input_all_is_baseline():
    forecaster = Forecaster(3, "ets").fit(shop(60))
    assert forecaster.explain().equals(
        forecaster.predict().iloc[:, :3].rename(columns={"forecast": "baseline"})
    )


def test_an_input_cannot_take_the_name_of_the_baseline():
    rows = shop(60).assign(baseline=np.arange(60) % 3)
    forecaster = Forecaster(2, "ets", targets="y", known="baseline").fit(rows)
    assert list(forecaster.explain(future=pd.DataFrame({"baseline": [0, 2]})))[2:] == [
        "baseline",
        "baseline (input)",
    ]


def test_where_a_hierarchy_halves_a_forecast_the_parts_are_halved_and_the_baseline_stays_above_zero(
    monkeypatch,
):
    random = np.random.default_rng(0)
    history = shop(60).assign(a=random.integers(0, 2, 60), b=random.integers(0, 2, 60), c=0)
    forecaster = Forecaster(1, Formula, targets="y", known=["a", "b", "c"]).fit(history)
    monkeypatch.setattr(
        Bundle, "reconcile", lambda _, base, *more: Prediction(base.mean / 2, base.quantiles / 2)
    )
    parts = forecaster.explain(future=pd.DataFrame({"a": [0], "b": [0], "c": [100]}))
    np.testing.assert_allclose(parts[["baseline", "c"]], [[50, 350]])
