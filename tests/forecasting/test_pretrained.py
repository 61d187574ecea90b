"""The pretrained model: with a tiny random checkpoint, and once with the real one."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.config.source import ReadOptions
from pipeline.data.panel import WindowSet
from pipeline.errors import NightcastWarning, UserError
from pipeline.files import file_digest
from pipeline.io.reading import read_frame
from pipeline.predictors.base import LEVELS, Job, Unsuited
from pipeline.predictors.pretrained import chronos, running
from pipeline.predictors.pretrained.budget import reading_for
from pipeline.predictors.pretrained.chronos import Chronos
from tests.flows.processes import free_port
from tests.making import make_project, run_stages, shop, shops, spec_of, task_of, waves, week
from tests.pretrained import tiny_checkpoint, use_real_checkpoint


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return tiny_checkpoint(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def asked(tiny, monkeypatch):
    """The questions that reach the model."""
    monkeypatch.setenv("NIGHTCAST_CHRONOS", str(tiny))
    questions, answer = [], running.answer

    def recorded(folder, sha256, own, *more):
        questions.extend(own)
        return answer(folder, sha256, own, *more)

    monkeypatch.setattr(running, "answer", recorded)
    return questions


def forecasts(frame, origins, **settings):
    panel = task_of(frame, **settings).panel
    model = Chronos.fit(panel, spec_of("chronos", lookback="auto", precision="float32"), Job())
    return model.predict(panel, WindowSet.grid(np.flatnonzero(panel.is_target), np.array(origins)))


def test_a_window_sees_no_later_one_through_its_batch(asked):
    frame = waves(300)
    alone, together = forecasts(frame, [200]), forecasts(frame, [200, 203, 290])
    frame.iloc[200:] *= -50
    changed = forecasts(frame, [200, 203, 290])
    for other in (together, changed):
        np.testing.assert_allclose(other.quantiles[:3], alone.quantiles, rtol=1e-4)
    assert not np.allclose(changed.mean[3:], together.mean[3:], rtol=0.01)


def test_it_reads_known_inputs_over_the_horizon_and_past_inputs_before_it(asked):
    frame = waves(300)
    frame.iloc[150:160, 0] = np.nan
    forecasts(frame, [200], targets=["a"], known=["b"], holidays="US")
    [question] = asked
    np.testing.assert_allclose(question["target"][0], frame["a"][:200], rtol=1e-6)
    np.testing.assert_allclose(question["past_covariates"]["c"], frame["c"][:200], rtol=1e-6)
    np.testing.assert_allclose(question["future_covariates"]["b"], frame["b"][200:206], rtol=1e-6)
    [holiday] = set(question["future_covariates"]) - {"b"}
    assert np.flatnonzero(question["past_covariates"][holiday]).tolist() == list(range(24))


def test_the_forecast_is_the_mean_and_not_the_median(asked, monkeypatch):
    import torch

    def exponential(pipeline, questions, horizon, levels, cross_learning):
        return -torch.log(1 - torch.tensor(levels)).expand(len(questions), horizon, -1)

    monkeypatch.setattr(running, "_quantiles", exponential)
    found = forecasts(waves(100, 1), [90])
    assert found.mean == pytest.approx(1, abs=0.1)  # the median is 0.69
    assert found.quantiles[0, 0] == pytest.approx(-np.log(1 - LEVELS), abs=0.06)


def test_a_saved_model_refers_to_the_weights_and_does_without_them_if_it_must(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("NIGHTCAST_CHRONOS", str(shutil.copytree(tiny, tmp_path / "weights")))
    rows, folder = shop(), tmp_path / "model"
    forecaster = Forecaster(7, "chronos").fit(rows)
    forecaster.save(folder)
    assert file_digest(tiny / "model.safetensors") in (folder / "bundle.json").read_text()
    assert (folder / "weights.safetensors").stat().st_size < 1000
    pd.testing.assert_frame_equal(Forecaster.load(folder).predict(rows), forecaster.predict())
    for harm, reason in ((lambda path: tiny_checkpoint(path, 1), "not those"), (shutil.rmtree, "has no")):
        harm(tmp_path / "weights")
        with pytest.warns(NightcastWarning, match=f"chronos is left out of this forecast.*{reason}"):
            forecast = Forecaster.load(folder).predict(rows)
        np.testing.assert_allclose(forecast["forecast"], 100 * week(forecast["ds"]), 0.05)
        assert sum("is left out" in note for note in forecast.attrs["notes"]) == 1


def test_with_no_hub_and_no_copy_it_is_skipped_with_one_note(tmp_path):
    shop().to_csv(tmp_path / "shop.csv", index=False)
    program = (
        "import pandas, nightcast;"
        "fitted = nightcast.Forecaster(7, ['chronos', 'ets', 'ensemble']).fit(pandas.read_csv('shop.csv'));"
        "print(len(fitted.predict()))"
    )
    environment = {
        key: value for key, value in os.environ.items() if "CHRONOS" not in key and key[:3] != "HF_"
    }
    environment |= {"HF_HOME": str(tmp_path), "HF_ENDPOINT": f"http://127.0.0.1:{free_port()}"}
    environment |= {"HF_HUB_DISABLE_TELEMETRY": "1", "no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout == "7\n", result.stderr
    assert result.stderr.count("name that in NIGHTCAST_CHRONOS") == 1


def test_fast_never_asks_for_it(asked):
    assert "chronos" not in set(Forecaster(7, preset="fast").fit(shop()).leaderboard["model"]) and not asked


def test_a_night_forecasts_only_the_new_origins_and_stores_no_weights(asked, tiny, tmp_path):
    frame = waves(601, 1)
    project = make_project(tmp_path, frame[:600], {"chronos": {}, "naive": {}, "ensemble": {}})
    run_stages(project)
    first = len(asked)
    frame.to_csv(tmp_path / "waves.csv")
    run_stages(project)
    assert 0 < len(asked) - first < first / 4
    weights = file_digest(tiny / "model.safetensors")
    assert weights not in {file_digest(file) for file in tmp_path.rglob("*") if file.is_file()}


def many_shops(count, rows=100):
    return shops(rows, **{f"s{i}": 10.0 + i for i in range(count)})


def fitted(frame, seconds=200, **settings):
    panel = task_of(read_frame(frame, ReadOptions(), settings.get("known", [])), **settings).panel
    return Chronos.fit(
        panel, spec_of("chronos", lookback="auto", precision="float32"), Job(seconds=seconds)
    ), panel


def test_a_series_sees_its_batch_and_no_other_whichever_series_are_asked_for(asked, monkeypatch):
    monkeypatch.setattr(chronos, "_COLUMNS_PER_BATCH", 4)
    model, panel = fitted(many_shops(8))
    everyone = model.predict(panel, panel.latest(np.arange(8))).mean
    alone = replace(model, _latest={}).predict(panel, panel.latest(np.array([5]))).mean
    np.testing.assert_array_equal(alone[0], everyone[5])

    values = panel.values.copy()
    values[5] = values[5, ::-1]
    changed = model.predict(replace(panel, values=values), panel.latest(np.arange(8))).mean
    assert (changed != everyone).any(1).sum() == 4


def test_each_column_of_a_wide_table_gets_its_own_forecast_though_its_groups_differ_in_size(asked):
    levels = 1000.0 * np.arange(1, 36)
    frame = pd.DataFrame(waves(60, 1).to_numpy() + levels, waves(60).index).add_prefix("v")
    mean = forecasts(frame, [50]).mean
    assert sorted(len(question["target"]) for question in asked) == [17, 18]
    np.testing.assert_allclose(mean[:, 0], task_of(frame).panel.values[:, 0], atol=100)


def test_series_with_inputs_of_their_own_do_not_see_one_another(asked):
    frame = many_shops(4)
    frame["weather"] = frame["ds"].dt.day
    frame["price"] = np.arange(len(frame))
    assert fitted(frame, targets=["y"], known=["weather", "price"])[0].cross_learning is False
    assert fitted(frame.drop(columns="price"), known=["weather"])[0].cross_learning is True


@pytest.mark.parametrize("history", [9.99, 0.0])
def test_an_input_that_has_never_varied_moves_nothing(asked, history):
    frame = waves(206, 1).assign(price=history)
    as_ever = forecasts(frame, [200], known=["price"])
    frame.iloc[202:204, 1] += 0.01
    np.testing.assert_array_equal(forecasts(frame, [200], known=["price"]).quantiles, as_ever.quantiles)


def test_a_large_level_costs_no_digits(asked):
    frame = waves(200, 1)
    frame["a"] = 5.0 * np.arange(200)
    frame.iloc[0] = 1
    np.testing.assert_allclose(
        forecasts(frame + 2e9, [190]).mean - 2e9, forecasts(frame, [190]).mean, atol=0.01
    )


def test_the_budget_shrinks_the_context_then_the_inputs_and_then_leaves_it_out(asked):
    frame = waves(2100, 4)
    panel = task_of(frame, targets=["a"]).panel
    readings = [reading_for(panel, 3, tokens) for tokens in (20_000, 1000, 80, 25, 12)]
    assert readings == [(2048, 3), (512, 3), (256, 1), (128, 1), (128, 0)]
    with pytest.raises(Unsuited, match="4 series would take more than its share of the `budget`"):
        fitted(frame, seconds=0.01)


def test_its_prior_falls_with_the_share_of_the_known_inputs_that_it_cannot_afford_to_read(asked):
    panel = task_of(waves(2100, 4), targets=["a"], known=["b", "c", "d"]).panel
    spec = spec_of("chronos", lookback="auto", precision="float32")
    whole, short = (Chronos.fit(panel, spec, Job(seconds=seconds)) for seconds in (200, 0.16))
    assert (len(whole.inputs), len(short.inputs)) == (3, 1)
    assert (whole.prior_on(panel), short.prior_on(panel)) == (Chronos.prior, Chronos.prior / 2)


def test_what_was_fitted_on_a_gpu_runs_on_a_cpu_with_a_cpus_context(asked, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(chronos, "has_gpu", lambda device: True)
        model, panel = fitted(waves(2100, 4), seconds=0.5)
    assert model.context == 2048
    on_a_gpu = spec_of("chronos", lookback="auto", device="cuda:1")
    forecast = Chronos.restore(on_a_gpu, model.state()).predict(panel, panel.latest(np.arange(4)))
    assert np.isfinite(forecast.mean).all() and asked[0]["target"].shape == (4, 256)


@pytest.mark.parametrize("most", [2, 0])
def test_with_too_little_memory_it_takes_smaller_batches_or_is_left_out(asked, monkeypatch, most):
    quantiles = running._quantiles

    def limited(pipeline, questions, *more):
        if len(questions) > most:
            raise MemoryError
        return quantiles(pipeline, questions, *more)

    monkeypatch.setattr(running, "_quantiles", limited)
    forecaster = Forecaster(7, ["chronos", "ets", "ensemble"])
    with (
        nullcontext() if most else pytest.warns(NightcastWarning, match="chronos is left out.*out of memory")
    ):
        forecaster.fit(many_shops(5, 30))
    assert forecaster.leaderboard.set_index("model")["status"]["chronos"] == ("ok" if most else "skipped")


def test_weights_that_are_cut_short_leave_it_out_with_a_warning(tiny, tmp_path, monkeypatch):
    file = shutil.copytree(tiny, tmp_path / "weights") / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-500])
    monkeypatch.setenv("NIGHTCAST_CHRONOS", str(file.parent))
    with pytest.warns(NightcastWarning, match="chronos is left out.*could not be loaded"):
        assert len(Forecaster(7, ["chronos", "ets", "ensemble"]).fit(shop()).predict()) == 7


def test_the_folder_of_the_default_weights_does_not_run_under_another_name(asked):
    with pytest.raises(
        UserError, match=r"NIGHTCAST_CHRONOS names a copy of amazon/chronos-2.*chronos-bolt-small"
    ):
        Forecaster(7, "chronos", checkpoint="amazon/chronos-bolt-small").fit(shop())


def test_a_costly_backtest_keeps_whole_origins_that_do_not_overlap(asked):
    rows = Forecaster(7, "chronos").fit(many_shops(30, 400)).backtest()
    assert rows["cutoff"].nunique() == 3 and set(rows.groupby("cutoff")["unique_id"].nunique()) == {30}
    assert not rows.duplicated(["unique_id", "ds"]).any()


def test_the_trial_of_a_large_panel_takes_whole_batches_of_some_series(asked, monkeypatch):
    monkeypatch.setattr(chronos, "_COLUMNS_PER_BATCH", 10)
    rows = Forecaster(7, "chronos", budget="30s").fit(many_shops(60)).backtest()
    assert rows["unique_id"].nunique() == 10 and len(asked) == 30


def test_the_real_model_follows_a_decay_and_gets_the_weight_for_it(monkeypatch, tmp_path):
    use_real_checkpoint(monkeypatch)
    truth = 900 * 0.965 ** np.arange(70)
    noise = np.random.default_rng(3).normal(1, 0.03, 50)
    rows = pd.DataFrame(
        {"ds": pd.date_range("2021-03-01", periods=50, freq="W-MON"), "y": truth[:50] * noise}
    )
    forecaster = Forecaster(20).fit(rows)
    error = np.abs(forecaster.predict()["forecast"] - truth[50:]).mean()
    assert error < 0.4 * np.abs(rows["y"].iloc[-1] - truth[50:]).mean()
    assert forecaster.leaderboard.set_index("model")["weight"].idxmax() == "chronos"
    forecaster.save(tmp_path / "model")
    stored = json.dumps(json.loads((tmp_path / "model/bundle.json").read_text())["members"])
    assert "915ec4364a8c2ad819c5cbfaf17fb092943969b0" in stored


@pytest.mark.slow
def test_the_real_model_learns_an_input_that_acts_two_days_later(monkeypatch):
    use_real_checkpoint(monkeypatch)
    random, rows = np.random.default_rng(8), shop(460, 240, end="2023-05-17")
    rows["spend"] = (random.random(460) < 0.12) * random.integers(100, 400, 460)
    rows.loc[[451, 455], "spend"] = [350, 200]
    effect = 0.5 * rows["spend"].shift(2, fill_value=0)
    truth, rows["y"] = (240 * week(rows["ds"]) + effect)[450:], (rows["y"] + effect)[:450]
    forecast = Forecaster(10, known="spend").fit(rows).predict()["forecast"]
    assert np.abs(forecast - truth.to_numpy()).mean() < 0.4 * effect[450:].mean()


@pytest.mark.slow
def test_with_the_real_model_a_dip_two_years_ago_leaves_the_next_peak_as_it_was(monkeypatch):
    use_real_checkpoint(monkeypatch)
    months = np.arange(132)
    truth = (400 + 2 * months) * (1 + 0.2 * np.sin(2 * np.pi * months / 12))
    values = truth * np.random.default_rng(9).normal(1, 0.02, 132)
    values[93:98] *= [0.5, 0.2, 0.3, 0.6, 0.8]
    rows = pd.DataFrame({"ds": pd.date_range("2009-04-01", periods=120, freq="MS"), "y": values[:120]})
    np.testing.assert_allclose(Forecaster(12).fit(rows).predict()["forecast"], truth[120:], 0.06)
