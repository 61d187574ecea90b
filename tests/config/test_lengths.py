import pytest

from nightcast import Forecaster
from pipeline.errors import UserError
from tests.making import waves


@pytest.mark.parametrize("model", [None, "timemixer"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 100_000}, "400 rows, which is too few to forecast 100,000 steps"),
        ({"horizon": 7, "lookback": 10**8}, "400 rows, which is too few to look back 100,000,000 steps"),
    ],
)
def test_a_length_far_beyond_the_rows_is_refused_before_any_work(model, settings, message):
    with pytest.raises(UserError, match=message):
        Forecaster(model=model, **settings).fit(waves(400))


def test_a_few_rows_may_still_be_forecast_further_than_they_reach():
    history = waves(10, 1)
    forecast = Forecaster(14, "naive", lookback=96).fit(history).predict()
    assert forecast["forecast"].tolist() == pytest.approx([history.iloc[-1, 0]] * 14, abs=1e-5)
