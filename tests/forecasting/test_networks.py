"""The networks through the public API: their quantiles, the panels that they take, and what their user can reach."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import torch

from nightcast import Forecaster, Network
from pipeline.config.editing import editing
from pipeline.config.models import ALWAYS, ON_A_CPU, ON_EVIDENCE, DataShape, default_models
from pipeline.errors import UserError
from pipeline.files import read_json
from pipeline.models import DLinear, TimeMixer
from pipeline.training import loop
from tests.making import make_project, run_stages, waves

BRIEFLY = {"epochs": 1, "steps_per_epoch": 5}


class Level(Network):
    def __init__(self, config, shape):
        super().__init__(config, shape)
        self.shift = torch.nn.Parameter(torch.zeros(1))

    def forward(self, past, calendar):
        return (past.mean(1, keepdim=True) + self.shift).expand(-1, self.shape.horizon, -1)


@pytest.fixture
def steps(monkeypatch):
    """A list that gains an entry for each step of a full training. Going on from trained weights adds none."""
    taken = []
    rate = loop.learning_rate
    monkeypatch.setattr(loop, "learning_rate", lambda *given: taken.append(given[1]) or rate(*given))
    return taken


def member(forecaster):
    return forecaster._bundle.members[0]


def test_a_users_network_gets_quantiles_that_are_skewed_and_change_by_hour_and_series(tmp_path):
    times = pd.date_range("2024-01-01", periods=3000, freq="h", name="time")
    noise = np.random.default_rng(0).exponential(size=(3000, 2))
    by_day = np.where(times.hour >= 12, 3, 1)
    frame = pd.DataFrame({"rises": 50 + (noise[:, 0] - 1) * by_day, "drops": 50 - noise[:, 1]}, times)
    forecaster = Forecaster(24, Level, lookback=48, profile="none", **BRIEFLY).fit(frame)
    rows = forecaster.predict()
    rises = rows[rows["unique_id"] == "rises"]
    drops = rows[rows["unique_id"] == "drops"]

    # An exponential's 2.5% and 97.5% quantiles lie 0.97 below its mean and 2.69 above.
    assert (rises["hi_95"] - 50).mean() > 1.8 * (50 - rises["lo_95"]).mean()
    assert (49 - drops["lo_95"]).mean() > 1.8 * (drops["hi_95"] - 49).mean()
    widths = (rises["hi_80"] - rises["lo_80"]).groupby(rises["ds"].dt.hour >= 12).mean()
    assert widths[True] / widths[False] == pytest.approx(3, rel=0.25)
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model", [Level]).predict(frame), rows)


def test_the_paper_preset_has_no_quantile_head():
    forecaster = Forecaster(6, "dlinear", lookback=32, preset="paper", **BRIEFLY).fit(waves(300))
    assert member(forecaster).fitted.head is None


def test_series_shorter_than_a_lookback_and_two_horizons_train_and_learn_their_season():
    random = np.random.default_rng(0)
    months = np.arange(50 + 18)
    truth = 100 + 30 * np.sin(2 * np.pi * months / 12 + random.uniform(0, 7, (100, 1)))
    values = truth[:, :50] + random.normal(size=(100, 50))
    frame = pd.DataFrame(values, columns=pd.date_range("2020-01-01", periods=50, freq="MS", name="ds"))
    frame = frame.rename_axis("unique_id").stack().rename("y").reset_index()
    forecaster = Forecaster(18, "dlinear").fit(frame)
    assert list(forecaster.leaderboard["model"]) == ["dlinear"]
    forecast = forecaster.predict()["forecast"].to_numpy().reshape(100, 18)
    assert np.abs(forecast - truth[:, 50:]).mean() < 6  # the mean would miss by 19


def test_hundreds_of_series_stand_side_by_side_in_long_form_as_in_wide():
    names = [f"{side}{i:03}" for side in ("east", "west") for i in range(150)]
    wide = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (200, 300)), waves(200).index, names)
    long = wide.rename_axis(columns="unique_id").stack().rename("y").reset_index()
    settings = {"lookback": 16, "width": 8, "groups": {"east": ["east*"], "west": ["west*"]}, "refit": False}
    from_wide = Forecaster(2, "timesmr_down", **settings, **BRIEFLY).fit(wide)
    from_long = Forecaster(2, "timesmr_down", **settings, **BRIEFLY).fit(long)
    assert from_long.views("timesmr_down")["groups"].tolist() == [0] * 150 + [1] * 150
    np.testing.assert_allclose(from_long.predict()["forecast"], from_wide.predict()["forecast"], rtol=1e-5)


def chain(variables, echo):
    """Random walks, of which each repeats this share of its neighbour's steps three rows later."""
    moves = np.random.default_rng(0).normal(size=(1200, variables))
    moves[3:, 1::2] = echo * moves[:-3, ::2] + (1 - echo) * moves[3:, 1::2]
    return pd.DataFrame(100 + moves.cumsum(0), waves(1200).index).add_prefix("s")


@pytest.mark.parametrize(("variables", "echo", "added"), [(40, 0.9, ON_A_CPU), (40, 0, ()), (4, 0.9, ())])
def test_on_a_cpu_two_networks_compete_where_many_series_tell_of_one_another(
    tmp_path, variables, echo, added
):
    project = make_project(tmp_path, chain(variables, echo), {"ets": {}}, horizons=[3])
    for stage in ("plan", "ingest", "validate", "prepare"):
        arguments = [] if stage == "plan" else ["waves"]
        import_module(f"pipeline.stages.{stage}").run(project, *arguments)
    shape = DataShape(*read_json(project.prepared("waves") / "prepared.json")["shape"])
    assert shape.neighbour_gain > 0.1 if echo else shape.neighbour_gain < 0.01
    assert default_models(shape, "cpu") == (*ALWAYS, *added)


def test_all_networks_compete_under_a_split_and_on_a_gpu_with_evidence(monkeypatch):
    assert default_models(DataShape(1, 0.0, True), "cpu") == (*ALWAYS, *ON_EVIDENCE)
    monkeypatch.setattr("pipeline.config.models.has_gpu", lambda device: True)
    assert default_models(DataShape(4, 0.2, False), "auto") == (*ALWAYS, *ON_EVIDENCE)
    assert default_models(DataShape(400, 0.02, False), "auto") == ALWAYS


def test_a_small_budget_shortens_the_training(steps):
    Forecaster(6, "dlinear", lookback=48, budget="1s", epochs=1, refit=False).fit(waves(2000, 12))
    assert max(steps) + 1 == 10  # 1/3 s over 8 epochs, at 32 x 48 x 12 values of 0.25 microseconds a step


@pytest.fixture(scope="module")
def variants():
    models = {
        "narrow": {"architecture": "timemixer", "width": 4},
        "untrained": {"architecture": DLinear, "learning_rate": 1e-9, "profile": "none"},
        "ets": None,
        "ensemble": {},
    }
    return Forecaster(6, models, lookback=32, **BRIEFLY).fit(waves(400, noise=0.05))


def test_variants_have_their_own_settings_and_a_module_even_with_no_weight(variants):
    assert variants.leaderboard.set_index("model").loc["untrained", "weight"] == 0
    assert isinstance(variants.network("untrained"), DLinear)
    narrow = variants.network("narrow")
    assert isinstance(narrow, TimeMixer) and not narrow.training
    expected = TimeMixer(TimeMixer.Config(width=4), narrow.shape)
    assert [weights.shape for weights in narrow.parameters()] == [w.shape for w in expected.parameters()]


def test_wrong_names_and_settings_are_refused_by_name(variants):
    with pytest.raises(UserError, match=r"no trained network 'ets'.*narrow"):
        variants.network("ets")
    with pytest.raises(UserError, match="no series 'd'"):
        variants.views("narrow", "d")
    with pytest.raises(UserError, match="unknown key 'widht'"):
        Forecaster(6, {"timemixer": {"widht": 4}})
    with pytest.raises(UserError, match="should be a mapping"):
        Forecaster(6, {"timemixer": 4})


@pytest.mark.parametrize("kind", ["aligned", "independent"])
def test_the_scales_add_up_to_the_forecast(kind):
    forecaster = Forecaster(6, "timemixer", lookback=32, width=4, **BRIEFLY).fit(waves(400), kind=kind)
    forecast = forecaster.predict().set_index("unique_id")["forecast"]
    scales = forecaster.views("timemixer", "b")["scales"]
    assert scales.shape == (4, 6) and np.ptp(scales, axis=0).min() > 0
    np.testing.assert_allclose(scales.sum(0), forecast["b"], rtol=1e-5)
    np.testing.assert_allclose(forecaster.views("timemixer")["scales"].sum(0)[:, 0], forecast["a"], rtol=1e-5)


def test_update_goes_on_from_the_weights_with_no_contest(tmp_path, steps):
    frame = waves(500)
    fitted = Forecaster(6, ["dlinear", "ets", "ensemble"], lookback=32, epochs=2).fit(frame[:400])
    fitted.save(tmp_path / "model")
    before = fitted.network("dlinear").state_dict()
    weights = fitted._bundle.weights.common
    steps.clear()
    loaded = Forecaster.load(tmp_path / "model").update(frame)
    fitted.update(frame)
    assert not steps and (fitted._bundle.weights.common == weights).all()
    moved = max(
        (value - before[name]).abs().max() for name, value in fitted.network("dlinear").state_dict().items()
    )
    assert 0 < moved < 0.02
    assert fitted.predict()["ds"].min() == frame.index[-1] + pd.Timedelta("1h")
    pd.testing.assert_frame_equal(loaded.predict(), fitted.predict())
    with pytest.raises(UserError, match="end before that"):
        fitted.update(frame[:450])
    with pytest.raises(UserError, match="Pass the earlier ones"):
        fitted.update(waves(700)[500:])


def test_a_warm_start_takes_only_weights_that_have_not_seen_the_scored_rows(steps):
    frame = waves(900)
    forecaster = Forecaster(6, "dlinear", lookback=32, warm_start=True, **BRIEFLY).fit(frame[:600])
    steps.clear()
    forecaster.fit(frame)
    assert not steps
    forecaster.fit(frame[:600])
    assert steps


def train(project, **settings):
    with editing(project.params) as content:
        content["models"]["dlinear"] = {"steps_per_epoch": 5, **settings}
        content["defaults"]["training"] = {}
        content["defaults"]["promotion"] = {"mode": "never"}  # or the gate trains the champion's settings too
    run_stages(project)
    return (project.trained("waves", "dlinear") / "h6/bundle/weights.safetensors").read_bytes()


@pytest.mark.filterwarnings("ignore:.*no model in production")
def test_raising_epochs_goes_on_to_the_weights_of_an_unbroken_training(tmp_path, steps):
    projects = [make_project(tmp_path / name, waves(400), {"dlinear": {}}, lookback=32) for name in "ab"]
    train(projects[0], schedule="halving", epochs=1)
    steps.clear()
    continued = train(projects[0], schedule="halving", epochs=2)
    assert min(steps) == 5
    assert continued == train(projects[1], schedule="halving", epochs=2)
    assert len(list(projects[0].checkpoints.rglob("*.safetensors"))) == 1

    train(projects[0], epochs=1)
    steps.clear()
    train(projects[0], epochs=2)
    assert min(steps) == 0  # one cycle is spread over all the epochs
    assert not list(projects[0].checkpoints.rglob("*.safetensors"))


@pytest.mark.filterwarnings("ignore:.*no model in production")
def test_a_project_warm_starts_on_new_rows(tmp_path, steps):
    project = make_project(tmp_path, waves(900)[:600], {"dlinear": {}}, lookback=32)
    first = train(project, warm_start=True, epochs=1)
    waves(900).to_csv(tmp_path / "waves.csv")
    steps.clear()
    assert train(project, warm_start=True, epochs=1) != first
    assert not steps
