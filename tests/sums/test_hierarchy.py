"""Levels above the series, and their reconciliation."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from nightcast import Forecaster
from pipeline.errors import UserError
from pipeline.forecasting.reconciliation import reconciled
from tests.sums.stores import AHEAD, DAYS, LEVELS, assert_adds_up, sales

SUMMING = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]], float)


def test_every_level_adds_up_by_step_and_by_month(crossed):
    rows = crossed.predict()
    assert rows["unique_id"].unique()[:6].tolist() == [
        "total", "region=north", "region=south", "product=jam", "product=tea", "1/jam",
    ]  # fmt: skip
    assert_adds_up(rows)
    assert_adds_up(crossed.predict(every="month"))
    regions = rows[rows["level"] == "region"].reset_index(drop=True)
    pd.testing.assert_frame_equal(crossed.predict(by="region"), regions, rtol=1e-6)


def test_a_loaded_model_reconciles_as_the_fitted_one_does(crossed, tmp_path):
    crossed.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").predict(sales()), crossed.predict())


def test_the_means_are_those_of_mint_with_a_diagonal_covariance():
    random = np.random.default_rng(0)
    means, variances, upper = (
        random.uniform(5, 9, (4, 1)),
        random.uniform(1, 3, (4, 1)),
        random.uniform(12, 25, (4, 1)),
    )
    weights = np.array([[0.5], [0.2], [0.2], [0.7]])
    found = reconciled(
        csr_array(SUMMING), means, variances, upper - SUMMING @ means, weights, np.full((2, 4, 1), np.nan)
    )
    whole = np.r_[SUMMING, np.eye(4)]
    precision = np.diag(1 / np.r_[SUMMING @ variances * (1 - weights) / weights, variances].ravel())
    assert found == pytest.approx(
        np.linalg.solve(whole.T @ precision @ whole, whole.T @ precision @ np.r_[upper, means])
    )


def test_a_mean_that_would_go_below_zero_stays_there_and_the_others_take_the_rest():
    means, bounds = np.array([[0.1], [10.0]]), np.array([[[0], [0]], [[np.nan], [np.nan]]])
    found = reconciled(
        csr_array(np.ones((1, 2))), means, np.ones((2, 1)), np.array([[-6.1]]), np.array([[0.5]]), bounds
    )
    # The second alone then minimises (b - 10)^2 / 1 + (b - 4)^2 / 2.
    assert found.ravel() == pytest.approx([0, 8])


def test_a_pattern_that_only_the_total_shows_reaches_the_series():
    days = pd.date_range("2024-01-01", periods=200)
    rate = 0.3 * np.where(days.day_of_week == 5, 1.6, 0.9)
    counts = np.random.default_rng(0).poisson(rate, (150, len(days)))
    rows = pd.DataFrame(
        {"unique_id": np.arange(150).repeat(len(days)), "ds": np.tile(days, 150), "y": counts.ravel()}
    )
    forecaster = Forecaster(7, ["croston", "ensemble"], hierarchy=[[]]).fit(rows)
    total, series = forecaster.leaderboard["levels"].dropna().item()
    assert (total["level"], total["series"], series["level"], series["series"]) == ("total", 1, "series", 150)
    assert total["after"] < 0.9 * total["bottom_up"]
    forecast = forecaster.predict()
    own = forecast[forecast["level"] == "series"]
    by_day = own.groupby(own["ds"].dt.day_of_week)["forecast"].sum()
    assert by_day[5] > 1.3 * by_day.drop(5).mean() and own["lo_95"].min() >= 0


def test_the_leaderboards_errors_are_those_of_the_backtest(crossed):
    rows, levels = (
        crossed.backtest(),
        {one["level"]: one for one in crossed.leaderboard["levels"].dropna().item()},
    )
    for level, own in {
        "series": rows,
        "total": rows.groupby(["cutoff", "ds"])[["y", "forecast"]].sum(),
    }.items():
        assert levels[level]["after"] == pytest.approx(
            (own["y"] - own["forecast"]).abs().sum() / own["y"].sum()
        )


@pytest.mark.parametrize("change", ["ends", "is launched", "has a hole"])
def test_a_large_series_that_comes_or_goes_leaves_the_others_alone(crossed, change):
    rows = sales()
    absent = {
        "ends": rows["ds"] > DAYS[-32],
        "is launched": rows["ds"] < DAYS[-5],
        "has a hole": rows["ds"].between(DAYS[-9], DAYS[-2]),
    }
    found = crossed.predict(rows[~(absent[change] & (rows["store"] == 3) & (rows["product"] == "tea"))])
    assert_adds_up(found)
    means = found.groupby("unique_id")["forecast"].mean()
    assert ("3/tea" in means) == (change != "ends")
    others, before = ["1/jam", "2/tea", "3/jam"], crossed.predict().groupby("unique_id")["forecast"].mean()
    assert means[others].to_numpy() == pytest.approx(before[others].to_numpy(), rel=0.03)


def test_a_planned_promotion_and_a_closure_reach_the_total_and_no_other_series():
    rows, random = sales(), np.random.default_rng(1)
    rows["deal"], rows["open"] = (random.random(len(rows)) < 0.15) * 1, (random.random(len(rows)) > 0.05) * 1
    rows["y"] *= (1 + rows["deal"]) * rows["open"]
    forecaster = Forecaster(14, "ets", known=["deal", "open"], hierarchy=LEVELS).fit(rows)
    plan = sales(AHEAD)[["ds", "store", "product"]].assign(deal=0, open=1)
    plan.loc[(plan["ds"] == AHEAD[2]) & (plan["store"] == 3), "deal"] = 1
    plan.loc[(plan["ds"] == AHEAD[5]) & (plan["store"] == 3), "open"] = 0
    found = forecaster.predict(future=plan)
    assert_adds_up(found)
    means = found.pivot(index="ds", columns="unique_id", values="forecast").iloc[[0, 2, 5]]
    assert means["region=south"].to_numpy() == pytest.approx([180, 360, 0], rel=0.1)
    assert means["region=north"].to_numpy() == pytest.approx(180, rel=0.1)


def test_under_a_split_the_levels_are_the_sums_of_the_series():
    assert_adds_up(Forecaster(3, "ets", hierarchy=LEVELS, lookback=14, split={}).fit(sales()).predict())


@pytest.mark.parametrize(
    ("hierarchy", "cause"),
    [
        (["region"], "'region' is no level"),
        ("region", "no list of levels"),
        ([["total"]], r"the total is \[\]"),
        ([["region", "store"], ["store", "region"]], "listed twice"),
        ([["regoin"]], "hierarchy: there is no column 'regoin'"),
        ([["y"]], "hierarchy: 'y' is a target"),
        ([["week"]], "'week' changes within"),
    ],
)
def test_a_level_that_is_none_is_refused(hierarchy, cause):
    with pytest.raises(UserError, match=cause):
        rows = sales().assign(week=lambda rows: rows["ds"].dt.day_of_year // 7)
        Forecaster(3, "naive", targets="y", hierarchy=hierarchy).fit(rows, id=["store", "product"], time="ds")
