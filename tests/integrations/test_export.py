"""Exported files under onnxruntime, fed from plain frames by their metadata, against nightcast's own forecasts."""

import json
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

from nightcast import Forecaster
from pipeline.cli import app
from pipeline.clock import Clock, Places
from pipeline.errors import NightcastError, UserError
from pipeline.models import NETWORKS
from pipeline.predictors.base import Prediction
from pipeline.serving.export import clock, file
from pipeline.training.calendar_features import FEATURES, scaled_features
from tests.making import BRIEF, waves
from tests.models.variants import VARIANTS, shaken

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
slow = pytest.mark.slow


class Runtime:
    """What a user of the file has."""

    def __init__(self, content):
        onnx.checker.check_model(content, full_check=True)
        self.session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        self.about = json.loads(self.session.get_modelmeta().custom_metadata_map["nightcast"])
        self.inputs, self.rows = self.about["inputs"], self.session.get_inputs()[0].shape[1]

    def __call__(self, *windows):
        return self.session.run(
            None, {name: np.stack([one[name] for one in windows]) for name in self.inputs}
        )[0]

    def wide(self, frame, horizon=6):
        times = pd.date_range(frame.index[-self.rows], periods=self.rows + horizon, freq=frame.index.freq)
        return {
            "history": frame[self.inputs["history"]["columns"]][-self.rows :].to_numpy(),
            "time": ticks(times),
        }


def ticks(times):
    return pd.DatetimeIndex(times).tz_localize(None).as_unit("us").asi8


def exported(forecaster):
    """With noise on the weights, since a brief training leaves some at zero."""
    torch.manual_seed(0)
    shaken(forecaster._bundle.members[0].fitted.network)
    return Runtime(file.to_onnx(forecaster._bundle, forecaster._source, {}).content)


def by_step(forecast, columns):
    return forecast.pivot(index="ds", columns="unique_id", values="forecast")[columns].to_numpy()


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def test_the_command_writes_a_file_that_gives_the_forecast_commands_numbers(project):
    assert (
        "agrees with nightcast" in run("export", "waves", "--model", "ridge", "-o", "new/ridge.onnx").stderr
    )
    content = (project.root / "new/ridge.onnx").read_bytes()
    runtime = Runtime(content)
    assert [runtime.about[key] for key in ("format", "dataset", "model", "horizon")] == [
        1,
        "waves",
        "ridge",
        6,
    ]
    assert b".py" not in content
    run("forecast", "waves", "-o", "ours.parquet")
    ours = by_step(pd.read_parquet("ours.parquet"), runtime.about["forecast"]["columns"])
    assert np.abs((runtime(runtime.wide(waves()))[0] - ours) / waves().std().to_numpy()).max() < 1e-4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model naive -o m.onnx", "cannot be exported. Export one of ridge"),
        ("--model rige -o m.onnx", "Did you mean 'ridge'"),
        ("--model ridge --horizon 7 -o m.onnx", "only at 6, 12"),
        ("--model ridge -o waves.csv", "ends in .onnx"),
        ("--model ridge -o m.onnx", r"nightcast\[onnx\]"),
    ],
)
def test_what_cannot_be_exported_is_named(options, cause, project, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(UserError, match=cause):
        run("export", "waves", *options.split())
    assert not (project.root / "m.onnx").exists()


def cases():
    """Each network, and each setting that brings an operation of its own."""
    special = ("dft", "cell=lstm", "mixer=attention", "convolution=True", "directions=full", "=hierarchical")
    for key, (name, settings) in VARIANTS.items():
        if (key in NETWORKS or any(word in key for word in special)) and "naive" not in name:
            yield pytest.param(name, settings, id=key, marks=slow)


@pytest.mark.parametrize(("name", "settings"), list(cases()))
def test_a_network_forecasts_alike_at_any_batch_size(name, settings):
    frame = (waves(700, 4) + np.array([0, -60, 1e9, 0])).tz_localize("UTC").tz_convert("Europe/Berlin")
    frame.iloc[[-20, -19, -1], 0] = np.nan
    training = {} if name == "ridge" else BRIEF | {"calendar_features": "all"}
    forecaster = Forecaster(6, name, lookback=48, profile="season", **training, **settings).fit(frame[:600])
    runtime, ends = exported(forecaster), (600, 633, 700)
    ours = np.stack([by_step(forecaster.predict(frame[:end]), list(frame)) for end in ends])
    windows = [runtime.wide(frame[:end]) for end in ends]
    deviation = np.abs((runtime(*windows) - ours) / frame.std().to_numpy()).max()
    print(f"deviation {deviation:.1e}")
    assert deviation < 1e-4
    np.testing.assert_array_equal(runtime(windows[1])[0], runtime(*windows * 20)[1])


def shops(lengths, ends):
    """Daily sales with a planned price and display, footfall, a size and a country, and 6 planned days."""
    random, parts = np.random.default_rng(0), []
    for i, (length, end) in enumerate(zip(lengths, ends, strict=True)):
        days = pd.date_range(end=end, periods=length + 6)
        price, noise = random.uniform(2, 4, len(days)), random.normal(size=(2, len(days)))
        measured = {
            "units": (i + 1) * (60 - 9 * price + days.day_of_week + noise[0]),
            "visits": 90 + noise[1],
        }
        part = pd.DataFrame({"shop": f"s{i}", "day": days, **measured, "price": price})
        part = part.assign(display=random.choice(["aisle", "door"], len(days)), size=10.0 + i)
        part.loc[[length - 3, *range(length, length + 6)], ["units", "visits"]] = np.nan
        parts.append(part.assign(country=["US", "DE"][i % 2]))
    return pd.concat(parts, ignore_index=True)


def fitted_to_shops(frame):
    roles = {"targets": "units", "known": ["price", "display"], "static": "size"}
    forecaster = Forecaster(6, "dlinear", lookback=36, holidays={"column": "country"}, **roles, **BRIEF)
    return forecaster.fit(frame, id="shop")


def shop_inputs(runtime, parts):
    """From each shop's rows over the history and the horizon."""
    known, regions = runtime.inputs["known"], runtime.inputs["region"]["labels"]
    codes = {label: i for i, label in enumerate(known["labels"]["display"])}
    coded = [part.assign(display=part["display"].map(codes))[known["columns"]] for part in parts]
    return {
        "time": ticks(parts[0].index),
        "known": np.stack(coded, 1).astype(float),
        "static": np.array([[part["size"].iloc[-1]] for part in parts]),
        "region": np.array([regions.index(part["country"].iloc[-1]) for part in parts]),
    }


def test_series_apart_with_inputs_and_holidays_a_short_one_and_a_new_one():
    frame = shops(
        [400, 400, 300, 30, 60], ["2024-12-27", "2024-10-05", "2024-07-06", "2024-05-03", "2024-12-01"]
    )
    forecaster = fitted_to_shops(frame[frame["shop"] != "s4"])
    runtime, ours = exported(forecaster), forecaster.predict(frame, id="shop")
    names, windows = runtime.inputs["series"]["names"], []
    assert names == [f"s{i}/units" for i in range(4)]
    assert runtime.inputs["history"]["columns"] == ["the series", "visits"]
    for place, (_, part) in zip([0, 1, 2, 3, -1], frame.groupby("shop"), strict=True):
        part = part.set_index("day").reindex(pd.date_range(end=part["day"].max(), periods=runtime.rows + 6))
        history = part[["units", "visits"]][:-6].to_numpy()
        windows.append({"history": history, "series": np.array(place), **shop_inputs(runtime, [part])})
    scales = frame.groupby("shop")["units"].std().to_numpy()[:, None]
    assert (
        np.abs((runtime(*windows)[..., 0] - ours["forecast"].to_numpy().reshape(5, 6)) / scales).max() < 1e-4
    )
    assert runtime.about["holidays_span"][1] == "2034-12-31"
    late = windows[0] | {"time": ticks(pd.date_range("2035-01-01", periods=runtime.rows + 6))}
    assert np.isnan(runtime(late, windows[0] | {"history": windows[0]["history"] * np.nan})).all()
    assert runtime(windows[0] | {"history": -windows[0]["history"]}).min() == 0


@slow
def test_series_side_by_side_with_inputs_and_holidays():
    frame = shops([400] * 3, ["2024-12-27"] * 3)
    forecaster = fitted_to_shops(frame)
    runtime = exported(forecaster)
    parts = {shop: part.set_index("day")[-runtime.rows - 6 :] for shop, part in frame.groupby("shop")}
    columns = [name.split("/") for name in runtime.inputs["history"]["columns"]]
    window = shop_inputs(runtime, [parts[shop] for shop in runtime.inputs["known"]["series"]])
    window["history"] = np.stack([parts[shop][column][:-6] for shop, column in columns], 1)
    assert runtime.about["forecast"]["columns"] == ["s0/units", "s1/units", "s2/units"]
    scales = frame.groupby("shop")["units"].std().to_numpy()
    assert np.abs((runtime(window)[0] - by_step(forecaster.predict(), list(parts))) / scales).max() < 1e-4


@slow
def test_rows_with_no_dates_need_no_time_and_a_file_that_disagrees_is_refused(monkeypatch):
    frame = waves().reset_index(drop=True)
    forecaster = Forecaster(6, "context_mlp", lookback=24, split={"train": 0.7}, **BRIEF).fit(frame)
    bundle, runtime = forecaster._bundle, exported(forecaster)
    assert list(runtime.inputs) == ["history"]
    ours = by_step(forecaster.predict(), list(frame))
    assert (
        np.abs((runtime({"history": frame[-24:].to_numpy()})[0] - ours) / frame.std().to_numpy()).max() < 1e-4
    )
    predict = bundle.members[0].predict
    monkeypatch.setattr(bundle.members[0], "predict", lambda *given: Prediction(2 * predict(*given).mean))
    with pytest.raises(NightcastError, match="off its own forecast"):
        file.to_onnx(bundle, forecaster._source, {})


@pytest.mark.parametrize(
    ("frequency", "period"),
    [
        ("15min", 96),
        ("h", 168),
        ("D", 7),
        ("B", 5),
        ("h Mon-Fri 09:00-16:00", 40),
        ("W-SUN", 52),
        ("QS-JAN", 4),
    ],
)
def test_the_graphs_clock_is_the_calendars(frequency, period):
    for start in ("1899-12-25", "1969-12-29", "2000-02-27", "2023-12-30"):
        steps = Clock.parse(frequency)
        times = steps.following(pd.Timestamp(start), 600)
        given, names = torch.tensor(ticks(times)), list(FEATURES)
        np.testing.assert_array_equal(
            clock.phases(given, steps, period), Places(steps, times).in_cycle(period)
        )
        np.testing.assert_allclose(clock.features(given, names), scaled_features(times, names), atol=1e-6)


def test_an_error_correction_is_exported_with_its_network():
    frame = waves()
    frame["b"] = frame["a"].shift(3).bfill()
    forecaster = Forecaster(6, "ridge").fit(frame)
    assert forecaster._bundle.members[0].fitted.correction is not None
    runtime = Runtime(file.to_onnx(forecaster._bundle, forecaster._source, {}).content)
    ours = by_step(forecaster.predict(), runtime.about["forecast"]["columns"])
    np.testing.assert_allclose(runtime(runtime.wide(frame))[0], ours, rtol=1e-4)
