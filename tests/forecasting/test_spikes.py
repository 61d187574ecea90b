"""Values far outside all the others."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.data.cleaning import clean
from pipeline.errors import NightcastWarning
from tests.making import days, task_of

DAYS = days(157)
USUAL = 200 * np.array([1, 1, 1, 1, 1.2, 1.5, 0.8])[DAYS.day_of_week]


def sales(ago, value):
    rows = pd.DataFrame({"ds": DAYS[:150], "y": np.random.default_rng(0).poisson(USUAL[:150])})
    rows.loc[150 - ago, "y"] = value
    return rows


@pytest.mark.parametrize(("ago", "value"), [(2, 5000), (6, 5000), (3, -3000)])
def test_a_spike_that_is_over_is_named_and_not_repeated(ago, value):
    with pytest.warns(NightcastWarning, match=rf"A spike .* y \({value} on {DAYS[150 - ago].date()}\)"):
        forecast = Forecaster(7, preset="fast").fit(sales(ago, value)).predict()
    np.testing.assert_allclose(forecast["forecast"], USUAL[150:], 0.1)


def test_after_a_stray_newest_value_the_band_holds_the_old_level_and_the_new():
    with pytest.warns(NightcastWarning, match="may be a spike or a new level"):
        forecast = Forecaster(7, preset="fast").fit(sales(1, 5000)).predict()
    assert (forecast["lo_95"] < USUAL[150:]).all() and (forecast["hi_95"] > 5000).all()


def test_the_last_season_as_a_model_repeats_even_a_spike():
    assert Forecaster(7, model="seasonal_naive").fit(sales(2, 5000)).predict()["forecast"][5] == 5000


@pytest.mark.parametrize(
    ("also", "offers", "over"),
    [
        ([], [], [147]),
        ([145, 146], [], [145, 146, 147]),
        ([148, 149], [], []),
        ([117], [], []),
        ([146], [146, 147], []),
        ([], [100, 147], [147]),
    ],
    ids=["alone", "a long weekend", "a new level", "it recurs", "the first offer", "offers do less"],
)
def test_a_peak_with_a_reason_is_no_spike(also, offers, over):
    rows = sales(3, 5000).assign(offer=np.isin(np.arange(150), offers) * 1)
    rows.loc[also, "y"] = 4800
    panel = task_of(rows.set_index("ds").asfreq("D"), known=["offer"]).panel
    calm = clean(panel)
    assert np.flatnonzero(np.isnan(calm.values[0])).tolist() == over


@pytest.mark.filterwarnings("ignore:A spike")
@pytest.mark.parametrize("model", ["ets", "theta"])
def test_the_months_of_a_closure_leave_the_season_as_it_was(model):
    months = np.arange(72)
    usual = (1000 + 5 * months) * (1 + 0.2 * np.sin(2 * np.pi * months / 12))
    values = usual[:60] * np.random.default_rng(0).normal(1, 0.02, 60)
    values[38:42] *= [0.5, 0.1, 0.2, 0.6]
    rows = pd.DataFrame({"ds": pd.date_range("2017-01-01", periods=60, freq="MS"), "y": values})
    np.testing.assert_allclose(Forecaster(12, model).fit(rows).predict()["forecast"], usual[60:], 0.06)
