"""Nights in a row, through the stages."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline import releases
from pipeline.config.editing import editing
from pipeline.errors import NightcastError
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.manifest import read_manifest
from pipeline.io.reading import to_frame
from pipeline.migrations.tables import load_panel
from pipeline.monitoring.issued import issued_forecasts
from pipeline.predictors.base import Prediction
from pipeline.predictors.network import NetworkPredictor
from pipeline.project import Project
from pipeline.registry import promotion
from pipeline.registry.store import ModelVersions
from pipeline.report import results
from pipeline.report.page import render
from pipeline.stages.entry import ACCEPT_DATA
from tests.making import SPLIT, make_project, run_stages, waves

pytestmark = pytest.mark.end_to_end
DATA = waves(1200)
MODELS = {"naive": {}, "seasonal_naive": {}, "ridge": {}}


def versions(project, horizon=6):
    return ModelVersions(project.registry, "waves", horizon)


def night(project, frame, **changes):
    frame.to_csv(project.root / "waves.csv")
    with editing(project.params) as content:
        content["datasets"]["waves"].update(changes)
    run_stages(project)
    return versions(project).read()


def serving(index):
    champion = index.aliased("production")
    return champion["model"], pd.Timestamp(champion["seen_until"])


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    project = make_project(tmp_path_factory.mktemp("first"), DATA[:1000], MODELS, models=["seasonal_naive"])
    run_stages(project)
    return project


@pytest.fixture
def project(first_night, tmp_path):
    return Project(shutil.copytree(first_night.root, tmp_path / "copy"))


@pytest.fixture
def accepting(monkeypatch):
    """The nightly check would keep these tables from the gate."""
    monkeypatch.setenv(ACCEPT_DATA, "1")


def test_a_better_challenger_is_promoted_and_a_rerun_undoes_no_rollback(project):
    index = night(project, DATA[:1000], models=["ridge"])
    assert index.aliases == {"staging": 2, "production": 2} and index.history[-1]["figures"]["p_value"] < 0.01
    assert len(index.versions[-1]["git_commit"]) == 40
    releases.rollback(project, "waves", 6)
    for changes in ({}, {"promotion": {"min_improvement": 0.02}}):
        index = night(project, DATA[:1000], **changes)
        assert index.aliases["production"] == 1 and len(index.versions) == 2
    assert set(pd.read_csv(project.forecast_file("waves", 6))["version"]) == {1}


def test_a_rollback_outlasts_new_rows_and_the_waiting_challenger_is_judged_on_release(project):
    night(project, DATA[:1000], models=["ridge"])
    releases.rollback(project, "waves", 6)
    index = night(project, DATA[:1024])
    assert index.aliases == {"staging": 3, "production": 1} and "held" in index.history[-1]["reason"]
    assert [alert["kind"] for alert in results.alerts(project)] == ["hold"]
    assert pd.read_csv(project.forecast_file("waves", 6))["ds"][0] == str(DATA.index[1024])
    releases.release(project, "waves", 6)
    assert night(project, DATA[:1024]).aliases["production"] == 3 and not results.alerts(project)


def test_a_rollback_does_not_wait_for_the_gate_and_the_gate_then_yields(project, monkeypatch):
    night(project, DATA[:1000], models=["ridge"])
    judge = promotion.judge

    def interrupted(*arguments):
        monkeypatch.setattr(promotion, "judge", judge)
        pool.submit(releases.rollback, project, "waves", 6).result(timeout=60)
        return judge(*arguments)

    monkeypatch.setattr(promotion, "judge", interrupted)
    with ThreadPoolExecutor() as pool:
        index = night(project, DATA[:1024])
    assert [event["action"] for event in index.history[-2:]] == ["rollback", "stage"]
    assert index.aliases["production"] == 1


@pytest.mark.parametrize("split", [None, SPLIT])
def test_new_rows_reach_production_that_night_whether_or_not_the_challenger_wins(project, split):
    night(project, DATA[:1000], models=["ridge"], split=split)
    assert serving(night(project, DATA[:1024])) == ("ridge", DATA.index[1023])
    index = night(project, DATA[:1048], models=["seasonal_naive"])
    assert serving(index) == ("ridge", DATA.index[1047])
    assert "recipe stays" in index.history[-1]["reason"] and index.history[-1]["figures"]["gain"] < -0.3
    assert night(project, DATA[:1048]).versions == index.versions


def test_the_champion_and_the_challenger_are_scored_on_one_scale(project, accepting):
    wilder = DATA[["c", "a", "b"]].copy()
    wilder.iloc[:300] *= 7
    figures = night(project, wilder, models=["ridge"]).history[-1]["figures"]
    assert figures["champion_mse"] == pytest.approx(figures["baseline_mse"], rel=1e-4)


def test_data_that_ends_earlier_is_an_alert_and_is_judged_on_its_own_windows(project, accepting):
    index = night(project, DATA[:900], models=["ridge"], split=SPLIT)
    assert index.history[-1]["figures"]["windows"] == 3 * (180 - 5)
    assert [alert["kind"] for alert in results.alerts(project)] == ["shrunk"]


@pytest.mark.parametrize("frame", [DATA[["a", "b"]], DATA.assign(d=DATA["a"])], ids=["fewer", "more"])
def test_other_columns_let_no_worse_challenger_through_and_all_are_forecast(project, accepting, frame):
    night(project, DATA[:1000], models=["ridge"])
    assert serving(night(project, frame, models=["seasonal_naive"]))[0] == "ridge"
    assert set(pd.read_csv(project.forecast_file("waves", 6))["unique_id"]) == set(frame)


def test_a_champion_with_none_of_the_targets_gives_way(project, accepting):
    event = night(project, DATA.add_prefix("new "), models=["ridge"]).history[-1]
    assert event["action"] == "promote" and "none of tonight's targets" in event["reason"]


def test_a_champion_that_a_baseline_has_overtaken_gives_way_to_it(project):
    walk = DATA.copy()
    walk.iloc[700:] = DATA.iloc[700].to_numpy() * (
        1 + np.random.default_rng(0).normal(0, 0.01, (500, 3)).cumsum(0)
    )
    index = night(project, walk)
    assert serving(index)[0] == "naive"
    assert "champion's recipe is worse than the last value" in index.history[-1]["reason"]


def test_a_file_that_was_cut_short_leaves_the_last_good_rows_to_forecast_from(project):
    before = project.validated("waves").read_bytes()
    with pytest.raises(NightcastError, match=r"cut short.*\(20 steps\)"):
        night(project, DATA[:20])
    assert project.validated("waves").read_bytes() == before


def test_staging_and_never_leave_production_alone(project):
    assert night(project, DATA, models=["ridge"], promotion={"mode": "never"}).next_version == 2
    assert night(project, DATA, promotion={"mode": "staging"}).aliases == {"staging": 2, "production": 1}
    assert releases.promote(project, "waves", None)["version"] == 2


def test_a_damaged_champion_is_mended_or_replaced_on_the_next_run(project):
    store = versions(project)
    for frame, version in ((DATA[:1000], 1), (DATA, 2)):
        (store.path(1) / "weights.safetensors").write_bytes(b"")
        index = night(project, frame)
        assert store.whole(index, index.aliases["production"])["version"] == version


def test_with_no_champion_an_unfit_challenger_leaves_the_last_value_to_serve(tmp_path):
    walk = DATA * 0 + np.random.default_rng(0).normal(size=DATA.shape).cumsum(0)
    project = make_project(tmp_path, walk, {"seasonal_naive": {}})
    run_stages(project)
    assert results.production(project)[0]["model"] == "naive"
    with pytest.raises(NightcastError, match="worse than the last value"):
        releases.promote(project, "waves", 6, model="seasonal_naive")
    assert releases.promote(project, "waves", 6, model="seasonal_naive", force=True)["previous"] == 2


def test_a_challenger_whose_served_model_is_broken_is_not_promoted(project, monkeypatch):
    sound = Bundle.predict

    def broken(bundle, panel, windows):
        mean, quantiles = sound(bundle, panel, windows)
        return Prediction(mean * (2 if bundle.model == "ridge" else 1), quantiles)

    monkeypatch.setattr(Bundle, "predict", broken)
    index = night(project, DATA, models=["ridge"])
    assert serving(index) == ("seasonal_naive", DATA.index[-1])
    assert "failed its checks" in index.history[-1]["reason"]


def test_a_model_that_diverges_is_marked_failed_while_the_others_go_on(tmp_path):
    models = {
        "ridge": {},
        "dlinear": {"learning_rate": 1e30},
        "steady": {"architecture": "dlinear", "seeds": 2},
        "ensemble": {},
    }
    project = make_project(tmp_path, DATA, models)
    run_stages(project)
    rows = {row["model"]: row for row in results.leaderboard(project)}
    assert rows["dlinear"]["status"] == "failed" and "not finite" in rows["dlinear"]["reason"]
    assert rows["steady"]["seeds"] == 2 and rows["steady"]["mse_std"] > 0
    assert results.production(project)[0]["forecast"]


def test_a_champion_whose_model_runs_out_of_memory_serves_on_and_waits_a_week_for_it(project, monkeypatch):
    def exhausted(*_):
        raise RuntimeError("MPS backend out of memory")

    night(project, DATA[:1000], models=["seasonal_naive", "ridge"])
    with monkeypatch.context() as patch:
        patch.setattr(NetworkPredictor, "fit", exhausted)
        index = night(project, DATA[:1024])
        assert (
            serving(index) == ("ridge", DATA.index[999]) and "stays as it is" in index.history[-1]["reason"]
        )
        assert pd.read_csv(project.forecast_file("waves", 6))["ds"][0] == str(DATA.index[1024])
        (failed,) = (row for row in results.leaderboard(project) if row["status"] == "failed")
        assert "ran out of memory" in failed["reason"]
        assert serving(night(project, DATA))[0] == "seasonal_naive"
    assert serving(night(project, DATA)) == ("ridge", DATA.index[-1])


def test_a_project_of_the_first_release_runs_with_its_own_settings(tmp_path):
    project = Project(shutil.copytree(Path(__file__).parents[1] / "formats/v1", tmp_path / "old"))
    to_frame(load_panel(project.root / "series.parquet")).to_csv(project.root / "series.csv", index=False)
    store = ModelVersions(project.registry, "series", 4)
    before = next(issued_forecasts(store))
    run_stages(project, "series")
    forecast = pd.read_csv(project.forecast_file("series", 4))
    assert (
        forecast[["unique_id", "ds"]].to_numpy().tolist() == before[["unique_id", "ds"]].to_numpy().tolist()
    )
    assert forecast["forecast"].between(before["lo_95"], before["hi_95"]).all()
    assert read_manifest(store.path(int(forecast["version"][0])))["format"] == 4
    assert store.rollback("Back.")["version"] == 1


def test_a_registry_of_the_first_release_is_shown_and_its_champion_is_refitted(tmp_path):
    stored = Path(__file__).parents[1] / "formats/v1"
    frame = to_frame(load_panel(stored / "waves.parquet"))
    project = make_project(tmp_path, frame, MODELS, horizons=[4], lookback=16, models=["naive"], split=SPLIT)
    shutil.copytree(stored / "registry/waves", project.registry / "waves")
    store = versions(project, 4)
    store.rollback("To the single model.")
    run_stages(project)
    assert set(pd.read_csv(project.forecast_file("waves", 4))["version"]) == {1}
    assert "cannot be shown" not in render(project)
    store.release("On.")
    run_stages(project)
    index = store.read()
    old, new = (read_manifest(store.path(version)) for version in (1, index.aliases["production"]))
    assert (old["format"], new["format"]) == (1, 4) and new["model"] == old["model"] != "naive"
    assert serving(index)[1] == frame.index[-1]
    assert store.rollback("Back.")["version"] == 1
