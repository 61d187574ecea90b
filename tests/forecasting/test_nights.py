"""The stages from one night to the next, beside the API."""

import shutil

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster, load_production
from pipeline.config.editing import editing
from pipeline.files import read_json
from pipeline.predictors.network import NetworkPredictor
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.releases import promote
from pipeline.report import results
from pipeline.report.page import render
from pipeline.serving.on_demand import forecast_on_request
from tests.making import BRIEF, SPLIT, days, make_project, run_stages, shops, waves
from tests.report.projects import text

pytestmark = pytest.mark.end_to_end
MODELS = ["naive", "ets", "lightgbm", "dlinear", "ensemble"]
SETTINGS = {"known": ["deal"], "quantiles": [0.9], "preset": "fast"}


def write_sales(project, rows):
    frame = shops(260, a=100, b=40)
    frame["deal"] = (np.random.default_rng(0).random(520) < 0.2).astype(int)
    frame["y"] *= 1 + frame["deal"]
    past = frame["ds"] < days(260)[rows]
    frame[past].to_csv(project.root / "waves.csv", index=False)
    frame[~past].drop(columns="y").to_csv(project.root / "plan.csv", index=False)


def sales_project(folder, rows):
    settings = SETTINGS | {"future": "plan.csv", "validation": {"ranges": {"y": {"max": 1e4}}}}
    project = make_project(folder, waves(9), {model: {} for model in MODELS}, models=MODELS, **settings)
    write_sales(project, rows)
    run_stages(project)
    return project


def board(project):
    return pd.DataFrame(results.leaderboard(project)).set_index("model")[["val_mse", "mse", "mae", "weight"]]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return sales_project(tmp_path_factory.mktemp("first"), 241)


def test_the_stages_and_the_api_give_the_same_numbers(first):
    history, plan = (pd.read_csv(first.root / name) for name in ("waves.csv", "plan.csv"))
    forecaster = Forecaster(6, MODELS, lookback=24, future=plan, **SETTINGS, **BRIEF).fit(history)
    pd.testing.assert_frame_equal(
        forecaster.leaderboard.set_index("model")[board(first).columns], board(first)
    )
    issued = pd.read_csv(first.forecast_file("waves", 6))
    for forecast in (forecaster.predict(), load_production("waves", 6, first.root).predict(history, plan)):
        np.testing.assert_allclose(forecast.iloc[:, 2:8], issued.iloc[:, 2:8], rtol=1e-5)


def test_an_ordinary_night_reuses_the_scored_fits_and_gives_the_numbers_of_a_fresh_run(
    first, tmp_path, capsys
):
    project = Project(shutil.copytree(first.root, tmp_path / "second"))
    write_sales(project, 242)
    run_stages(project)
    assert capsys.readouterr().err.count("from the last run's scored fit") == 2
    fresh = sales_project(tmp_path / "fresh", 242)
    pd.testing.assert_frame_equal(board(project), board(fresh), check_exact=True)
    bundles = (read_json(one.evaluation("waves") / "h6/bundle/bundle.json") for one in (project, fresh))
    assert len({bundle["id"] for bundle in bundles}) == 1


def test_a_model_that_serves_nowhere_is_refitted_only_once_it_is_wanted(tmp_path):
    def project_of(name, rows):
        frame = waves(602, 1)[:rows]
        return make_project(tmp_path / name, frame, {"naive": {}, "ridge": {}, "dlinear": {}})

    def bundle(project, model):
        return read_json(project.trained("waves", model) / "h6/bundle/bundle.json")

    def served(project):
        return ModelVersions(project.registry, "waves", 6).read().aliased("production")["id"]

    project, fresh = project_of("nightly", 600), project_of("fresh", 602)
    run_stages(project)
    shutil.copy(fresh.root / "waves.csv", project.root)
    for one in (project, fresh):
        run_stages(one)
    assert served(project) == served(fresh) == bundle(project, "ridge")["id"]
    assert bundle(project, "dlinear")["data"]["seen_until"] < bundle(fresh, "dlinear")["data"]["seen_until"]
    # It is wanted as the challenger, or by hand.
    chosen = Project(shutil.copytree(project.root, tmp_path / "chosen"))
    with editing(chosen.params) as content:
        content["datasets"]["waves"]["models"] = ["dlinear"]
    run_stages(chosen)
    promote(project, "waves", 6, model="dlinear", force=True)
    for one, alias in ((project, "production"), (chosen, "staging")):
        store = ModelVersions(one.registry, "waves", 6)
        found = read_json(store.path(store.read().aliases[alias]) / "bundle.json")
        # A bundle also holds the leaderboard of its own contest, and its id follows that.
        unshared = {"id": None, "leaderboard": None}
        assert found | unshared == bundle(fresh, "dlinear") | unshared


def test_a_what_if_changes_the_forecast_and_is_not_kept(first, tmp_path):
    store, totals = ModelVersions(first.registry, "waves", 6), []
    issued = sorted((store.folder / "issued").iterdir())
    for deal in (0, 1):
        pd.DataFrame({"ds": days(19), "deal": deal}).to_csv(tmp_path / f"{deal}.csv", index=False)
        totals.append(
            forecast_on_request(first, store, future=str(tmp_path / f"{deal}.csv")).rows["forecast"].sum()
        )
    assert totals[1] / totals[0] == pytest.approx(2, abs=0.25)
    assert sorted((store.folder / "issued").iterdir()) == issued


def test_the_report_shows_which_input_moves_the_forecast(first):
    shown = text(render(first))
    assert "Its largest effect deal" in shown and "cannot be shown" not in shown


@pytest.mark.parametrize("split", [None, SPLIT])
def test_without_a_refit_the_scored_model_serves_at_each_horizon_and_says_how_far_it_has_seen(
    tmp_path, split
):
    frame = waves()
    project = make_project(tmp_path, frame, {"ridge": {}}, horizons=[3, 6], refit=False, split=split)
    run_stages(project)
    for row in results.leaderboard(project):
        champion = ModelVersions(project.registry, "waves", row["horizon"]).read().aliased("production")
        assert champion["trained_until"] == row["cutoff"] < frame.index[-6].isoformat()
        issued = pd.read_csv(project.forecast_file("waves", row["horizon"]))
        alone = (
            Forecaster(row["horizon"], "ridge", lookback=24, refit=False, split=split).fit(frame).predict()
        )
        np.testing.assert_allclose(issued["forecast"], alone["forecast"], rtol=1e-5)
    with editing(project.params) as content:
        content["datasets"]["waves"]["refit"] = True
    run_stages(project)
    assert [row["seen_until"] for row in results.production(project)] == [frame.index[-1].isoformat()] * 2


def test_scoring_the_last_step_counts_that_step_alone(tmp_path):
    scores = {}
    for score in ("all_steps", "last_step"):
        project = make_project(tmp_path / score, waves(), {"seasonal_naive": {}}, score=score)
        run_stages(project)
        scores[score] = read_json(project.trained("waves", "seasonal_naive") / "h6/scores.json")
    assert scores["last_step"]["overall"]["mase"] == pytest.approx(scores["all_steps"]["by_step"]["mase"][-1])


def test_data_too_short_for_every_listed_model_says_why_and_is_still_forecast(tmp_path):
    frame = shops(12, a=100, b=40).set_index("ds")
    project = make_project(
        tmp_path, frame, {"timemixer": {}}, lookback="auto", validation={"ranges": {"y": {"min": 0}}}
    )
    run_stages(project)
    rows = {row["model"]: row for row in results.leaderboard(project)}
    assert rows["timemixer"]["status"] == "skipped" and "needs 100 windows" in rows["timemixer"]["reason"]
    assert rows["ets"]["selected"] and len(pd.read_csv(project.forecast_file("waves", 6))) == 12


@pytest.mark.parametrize(("method", "words"), [("fit", "ridge is left out"), ("refit", "as it was scored")])
def test_the_api_warns_of_a_model_that_runs_out_of_memory_and_goes_on(monkeypatch, method, words):
    def exhausted(*_):
        raise RuntimeError("MPS backend out of memory")

    monkeypatch.setattr(NetworkPredictor, method, exhausted)
    with pytest.warns(UserWarning, match=f"{words}.*ran out of memory"):
        assert len(Forecaster(6, ["naive", "ridge"], lookback=24).fit(waves()).predict()) == 18
