import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nightcast
import pipeline
from nightcast import Forecaster, read_table
from pipeline.config.arguments import in_arguments
from pipeline.errors import UserError
from tests.making import BRIEF, SPLIT, make_project, run_stages, waves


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
    forecaster = Forecaster(7, ["ridge", "timemixer"], lookback=14, split=SPLIT, **BRIEF).fit(
        pd.concat(parts)
    )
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


@pytest.mark.parametrize(("split", "models"), [(None, 11), (SPLIT, 19)])
def test_the_default_contest_saves_and_loads(tmp_path, split, models):
    forecaster = Forecaster(6, lookback=24, split=split, **BRIEF).fit(waves(300))
    assert forecaster.leaderboard["selected"].sum() == 1 and len(forecaster.leaderboard) == models
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(waves(300)), forecaster.predict())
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
import nightcast
assert not {"torch", "pandas"} & set(sys.modules)
forecast = nightcast.load_production("waves").predict(nightcast.read_table("waves.csv").tail(24))
assert len(forecast) == 18 and set(forecast["version"]) == {1}
assert not {"dvc", "prefect", "wandb", "great_expectations"} & set(sys.modules)
"""


def test_a_service_forecasts_from_fresh_rows_without_the_orchestration_tools(tmp_path):
    run_stages(make_project(tmp_path, waves(), {"ridge": {}}))
    subprocess.run([sys.executable, "-c", SERVICE], cwd=tmp_path, check=True)
    assert sorted(nightcast.__all__) == [
        "Forecaster",
        "Network",
        "Prediction",
        "Predictor",
        "load_production",
        "read_table",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("give --frequency D --resample sum (or count)", 'give frequency="D", resample="sum" (or count)'),
        (
            "Give --dayfirst or --monthfirst, or --time-format if",
            "Give dayfirst=True or dayfirst=False, or `time_format` if",
        ),
        ("Give --decimal . or --decimal ,", 'Give decimal="." or decimal=","'),
        ("give --missing-value -999.", "give missing_value=-999."),
        ("give --missing-value 'n/a', or", "give missing_value='n/a', or"),
        ("give --id store; if not, --id if a column", 'give id="store"; if not, `id` if a column'),
        ("with `table` or --table.", "with `table`."),
        ("or set datasets.the data.split.", "or set split."),
        ("the column '--time' and --force", "the column '--time' and --force"),
    ],
)
def test_a_message_names_the_apis_arguments(text, expected):
    assert in_arguments(text) == expected


def test_every_flag_in_the_readers_messages_is_an_argument():
    for file in (Path(pipeline.__file__).parent / "io/reading").glob("*.py"):
        assert not re.findall(r" --[a-z]+", in_arguments(file.read_text(encoding="utf-8"))), file.name


def test_the_arguments_of_the_first_release_still_work():
    settings = {
        "lookback": 24,
        "groups": {"x": ["a", "c"]},
        "targets": ["a", "b"],
        "season": 24,
        "preset": "paper",
    }
    forecaster = Forecaster(
        horizon=6, model="timesmr_down", split=SPLIT, width=4, seed=2, **settings, **BRIEF
    )
    forecast = forecaster.fit(data=waves(300).reset_index(), time="time").predict(
        data=waves(300), kind="aligned"
    )
    assert forecast["unique_id"].tolist() == ["a"] * 6 + ["b"] * 6
    assert forecaster.leaderboard["windows"].tolist() == [60 - 5]


def test_outputs_get_each_forecast_under_its_origin(tmp_path):
    forecast = Forecaster(6, "naive", outputs=tmp_path / "{origin}.csv").fit(waves()).predict()
    (file,) = tmp_path.iterdir()
    assert file.name.startswith("2024")
    np.testing.assert_allclose(pd.read_csv(file)["forecast"], forecast["forecast"], rtol=1e-6)


@pytest.mark.parametrize("has_own_plan", [True, False])
def test_a_what_if_does_not_replace_the_forecast_in_the_outputs(tmp_path, has_own_plan):
    rows = waves(312, 2).reset_index()
    plan = rows[["time", "b"]][300:306]
    file = tmp_path / "forecast.csv"
    forecaster = Forecaster(6, "lightgbm", known="b", future=plan if has_own_plan else None, outputs=file)
    real = forecaster.fit(rows[:300]).predict(future=plan)
    published = file.read_bytes()
    assert pd.read_csv(file)["forecast"].tolist() == pytest.approx(real["forecast"].tolist())
    other = forecaster.predict(future=plan.assign(b=plan["b"][::-1].to_numpy() + 5))
    assert not other["forecast"].equals(real["forecast"]) and file.read_bytes() == published
    forecaster.predict(rows[:306], future=rows[["time", "b"]][306:])
    assert pd.read_csv(file)["ds"][0] == str(rows["time"][306])
