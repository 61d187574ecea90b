import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline import Forecaster, read_table
from pipeline.errors import UserError
from tests.making import BRIEF, make_project, run_stages, waves


def test_wide_and_long_frames_give_the_same_dated_forecast():
    wide = waves()
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    first, second = (Forecaster(6, "ridge", lookback=24).fit(frame).predict() for frame in (wide, long))
    pd.testing.assert_frame_equal(first, second)
    assert list(first) == ["unique_id", "ds", "forecast", "lo_80", "hi_80", "lo_95", "hi_95"]
    assert first["ds"][0] == wide.index[-1] + pd.Timedelta("1h")


def test_series_of_other_years_and_lengths_share_one_model():
    parts = [
        pd.DataFrame({"unique_id": name, "ds": pd.date_range(start, periods=days), "y": np.arange(days) % 7})
        for name, start, days in (("old", "2001-01-01", 200), ("new", "2020-01-01", 140))
    ]
    forecaster = Forecaster(7, ["ridge", "timemixer"], lookback=14, **BRIEF).fit(pd.concat(parts))
    starts = forecaster.predict().groupby("unique_id")["ds"].first()
    assert starts.astype(str).to_dict() == {"old": "2001-07-20", "new": "2020-05-20"}
    assert "owa" in forecaster.leaderboard


@pytest.mark.parametrize("other_start", [1005, 9000])
def test_whole_numbers_as_ds_go_on_in_their_own_stride(other_start):
    parts = [
        pd.DataFrame({"unique_id": name, "ds": start + 5 * np.arange(200), "y": np.arange(200) % 7})
        for name, start in (("a", 1005), ("b", other_start))
    ]
    forecast = Forecaster(2, "ridge", lookback=14).fit(pd.concat(parts)).predict()
    assert forecast["ds"].tolist() == [2005, 2010, other_start + 1000, other_start + 1005]


def test_the_default_contest_saves_and_loads(tmp_path):
    forecaster = Forecaster(6, lookback=24, **BRIEF).fit(waves())
    assert forecaster.leaderboard["selected"].sum() == 1 and len(forecaster.leaderboard) == 6
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(waves()), forecaster.predict())
    with pytest.raises(UserError, match="holds no data"):
        loaded.predict()
    with pytest.raises(UserError, match="something other than a model"):
        forecaster.save(tmp_path)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Forecaster(6, "timemixr"), "Did you mean 'timemixer'"),
        (lambda: Forecaster(6, "timemixer", widht=8), "Did you mean 'width'"),
        (lambda: Forecaster(6, epoch=1), "Did you mean 'epochs'"),
        (lambda: Forecaster(6).predict(), "not trained"),
        (lambda: Forecaster(6).fit("a.csv"), "use read_table"),
    ],
)
def test_a_mistake_says_what_to_do(mistake, message):
    with pytest.raises(UserError, match=message):
        mistake()


def test_read_table_gives_the_grid_and_its_notes(sample_project):
    frame = read_table(sample_project / "data/raw/nyc_weather.csv")
    assert frame.shape == (8730, 12) and frame.attrs["notes"]


SERVICE = """
import sys
import pipeline
assert not {"torch", "pandas"} & set(sys.modules)
forecast = pipeline.load_production("waves").predict(pipeline.read_table("waves.csv").tail(24))
assert len(forecast) == 18 and set(forecast["version"]) == {1}
assert not {"dvc", "prefect", "wandb", "great_expectations"} & set(sys.modules)
"""


def test_a_service_forecasts_from_fresh_rows_without_the_orchestration_tools(tmp_path):
    run_stages(make_project(tmp_path, waves(), {"ridge": {}}))
    subprocess.run([sys.executable, "-c", SERVICE], cwd=tmp_path, check=True)
    assert sorted(pipeline.__all__) == ["Forecaster", "load_production", "read_table"]
