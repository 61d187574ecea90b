"""Forecasts through the US retail calendar's 53rd week, in the period that ends on 3 February 2024."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster

WEEKS = np.tile([4, 5, 4], 32)
WEEKS[[11, 83]] = 5
ENDS = pd.Timestamp("2017-01-28") + pd.to_timedelta(7 * WEEKS.cumsum(), "D")


@pytest.mark.parametrize("known", [80, 86], ids=["the long period", "the year after it"])
def test_sales_follow_the_weeks_of_their_period_and_a_price_does_not(known):
    assert ENDS[83] == pd.Timestamp("2024-02-03")
    truth = pd.DataFrame({"sales": 250.0 * WEEKS, "price": 8.0}, ENDS)
    rows = truth * np.random.default_rng(0).normal(1, 0.01, truth.shape)
    forecaster = Forecaster(10, ["seasonal_naive", "ets", "ensemble"])
    forecast = (
        forecaster.fit(rows[24:known], frequency="4-5-4 to Sat nearest Jan")
        .predict()
        .pivot(index="ds", columns="unique_id", values="forecast")
    )
    assert list(forecast.index) == list(ENDS[known : known + 10])
    np.testing.assert_allclose(forecast[["sales", "price"]], truth[known : known + 10], rtol=0.04)
