"""Fair tables: seeds by their mean, every member, and each figure on all the evidence that there is."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from nightcast import Forecaster
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.leaderboard import select
from pipeline.backtest.ranking import summary
from pipeline.backtest.recipes import Recipe
from pipeline.cli import app
from pipeline.config.catalog import published_errors
from pipeline.config.params import parse_params
from pipeline.predictors.base import Job, Prediction
from pipeline.report import results
from tests.making import make_project, run_stages, shops, spec_of, task_of, waves


@pytest.fixture(scope="module")
def backtest():
    return Backtest.of(task_of(waves(600, 2)))


def erring_by(backtest, errors):
    """A candidate with these scaled errors, by window. NaN leaves a window out."""
    mean = np.nan_to_num(backtest.actual) + np.reshape(errors, (-1, 1)) * backtest.scale
    return replace(fit_candidate(backtest, spec_of("drift"), Job()), forecast=Prediction(mean))


def test_seeds_are_ranked_by_their_mean_and_not_by_the_first(backtest):
    runs = {
        "lucky": [erring_by(backtest, 0.1), erring_by(backtest, 0.9)],
        "steady": [erring_by(backtest, 0.3), erring_by(backtest, 0.3)],
    }
    steady, lucky = select(backtest, runs, False).rows
    assert (steady["model"], steady["selected"], lucky["rank"]) == ("steady", True, 2)
    assert (lucky["val_mse"], lucky["val_mse_mean"]) == pytest.approx((0.01, 0.41))


def test_a_costly_model_takes_no_windows_from_the_others_and_gains_nothing_from_easy_ones(backtest):
    is_easy = np.unique(backtest.windows.origins, return_inverse=True)[1] % 5 == 0
    runs = {
        "costly": [erring_by(backtest, np.where(is_easy, 0.2, np.nan))],
        "cheap": [erring_by(backtest, np.where(is_easy, 0.1, 0.5))],
    }
    cheap, costly = select(backtest, runs, False).rows
    assert (cheap["model"], cheap["windows"], costly["windows"]) == ("cheap", len(is_easy), is_easy.sum())
    assert costly["mse"] == pytest.approx(0.04)
    assert cheap["mse"] == pytest.approx(np.average(np.where(is_easy, 0.01, 0.25), weights=backtest.counts))
    assert costly["mse"] / costly["difficulty"] == pytest.approx(4 * cheap["mse"])
    assert "costly: scored on" in results.partly_scored([cheap, costly])[0]


def test_an_ensemble_is_not_scored_where_most_of_its_weight_is_absent(backtest):
    is_tried = np.unique(backtest.windows.origins, return_inverse=True)[1] % 5 == 0
    members = [erring_by(backtest, np.where(is_tried, 0.1, np.nan)), erring_by(backtest, 1.0)]
    mostly_costly = Recipe.of(backtest, "ensemble", members, np.array([0.7, 0.3]))
    assert mostly_costly.val_mse == pytest.approx((0.7 * 0.1 + 0.3) ** 2)
    assert Recipe.of(backtest, "ensemble", members, np.array([0.3, 0.7])).is_as_served.all()


def test_coverage_is_the_same_figure_on_the_leaderboard_and_in_accuracy():
    forecaster = Forecaster(7, ["ets", "theta", "ensemble"]).fit(shops(300, a=50, b=80))
    challenger = forecaster.leaderboard.query("selected").iloc[0]
    for band in ("coverage_80", "coverage_95"):
        assert challenger[band] == pytest.approx(forecaster.accuracy()[band].item())


def test_the_shown_weights_add_up_to_one_and_the_summary_has_every_model(tmp_path, monkeypatch):
    walks = waves(600, 2, noise=0) * 0 + np.random.default_rng(0).normal(size=(600, 2)).cumsum(0)
    project = make_project(tmp_path, walks, {"dlinear": {"seeds": 2}, "ensemble": {}}, horizons=[3, 6])
    run_stages(project)
    rows = [row for row in results.leaderboard(project) if row["horizon"] == 6]
    weights = {row["model"]: row["weight"] for row in rows if "weight" in row}
    assert sum(weights.values()) == pytest.approx(1) and weights["naive"] > 0

    monkeypatch.chdir(tmp_path)
    table = json.loads(CliRunner().invoke(app, ["leaderboard", "--summary", "--json"]).stdout)
    _, cell = next(row["scores"] for row in table if row["model"] == "dlinear")
    row = next(row for row in rows if row["model"] == "dlinear")
    assert (cell["horizon"], cell["mse"], cell["mse_std"]) == (6, row["mse_mean"], row["mse_std"])
    shown = CliRunner().invoke(app, ["leaderboard", "--summary"]).stdout
    assert f"{row['mse_mean']:.3f} ± {row['mse_std']:.3f}" in shown and "mean rank" in shown


def test_a_papers_figure_stands_only_beside_a_score_on_its_split():
    datasets = {
        "same": {"source": "ETTh1"},
        "other": {"source": "ETTh1", "split": {"validation": 0.1, "test": 0.2}},
    }
    params = parse_params({"defaults": {}, "models": {}, "datasets": datasets})
    published = {name: published_errors(params.datasets[name].model_dump(mode="json")) for name in datasets}
    rows = [
        {"dataset": name, "horizon": 192, "model": model, "mse": mse, "status": "ok", "windows": 9}
        for name in datasets
        for model, mse in (("ridge", 0.5), ("timepro", 0.4))
    ]
    timepro, ridge = summary(rows, published)
    assert (timepro["model"], timepro["rank"], ridge["rank"]) == ("timepro", 1, 2)
    assert [cell["published"] for cell in timepro["scores"]] == [0.427, None]
