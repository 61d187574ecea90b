"""DVC's graph and plots, as plain `dvc` shows them."""

import json

import pandas as pd
import pytest

from pipeline.config.editing import editing
from pipeline.config.params import listed_models, load_params, optional_models
from pipeline.files import read_json
from pipeline.project import Project
from pipeline.scaffold import create_project
from tests.making import BRIEF, shell, shop, waves


def new_project(folder):
    create_project(folder, empty=True)
    with editing(folder / "params.yaml") as content:
        content["defaults"] |= {"tracking": {"mode": "disabled"}, "training": BRIEF}
    waves(700, 2).to_csv(folder / "waves.csv")
    shop(200).to_csv(folder / "shop.csv", index=False)
    return Project(folder)


def test_a_new_project_has_a_stage_only_for_the_models_that_it_uses(tmp_path):
    from dvc.repo import Repo

    project = new_project(tmp_path)
    shell(tmp_path, "nightcast", "add", "waves.csv", "--models", "ets,timepro")
    shell(tmp_path, "nightcast", "add", "shop.csv", "--models", "ets,timepro")
    with Repo(str(tmp_path)) as repo:
        trainings = {stage.name for stage in repo.index.stages if stage.name.startswith("train")}
    assert trainings == {f"train@{d}-{m}" for d in ("waves", "shop") for m in ("ets", "timepro", "ensemble")}

    # Another dataset's network is not forced on one that lets nightcast choose.
    shell(tmp_path, "nightcast", "add", "shop.csv", "--name", "chosen")
    params = load_params(project.params)
    certain = set(listed_models(params, "chosen")) - set(optional_models(params, "chosen"))
    assert {"ets", "lightgbm", "ensemble"} <= certain == set(params.entries) - {"timepro"}


@pytest.mark.end_to_end
def test_models_with_no_entry_are_trained_and_dvc_plots_draws_errors_losses_and_forecasts(tmp_path):
    project = new_project(tmp_path)
    with editing(project.params) as content:
        content["datasets"]["waves"] = {"source": "waves.csv", "horizons": [6], "models": ["ets", "dlinear"]}
    shell(tmp_path, "dvc", "repro")
    rows = {row["model"]: row for row in read_json(project.evaluation("waves") / "leaderboard.json")}
    assert {model: row["path"] for model, row in rows.items()} == {
        model: f"out/models/waves/ensemble/{model}/h6" for model in ("ets", "dlinear")
    }

    plots = json.loads(shell(tmp_path, "dvc", "plots", "show", "--json").stdout)
    assert not plots.get("errors")
    errors, losses, forecasts = (
        pd.DataFrame(
            plots["data"][f"out/charts/waves/h6_{topic}.csv"][0]["content"]["data"]["values"]
        ).astype({"step": int, "value": float})
        for topic in ("errors", "losses", "forecasts")
    )
    for model in rows:
        by_step = read_json(project.trained("waves", model) / "h6/scores.json")["by_step"]["mse"]
        assert errors[errors["line"] == model]["value"].tolist() == pytest.approx(by_step)
    assert losses.groupby(["line", "chart"]).size().to_dict() == {
        ("dlinear", f"{part} loss by epoch"): BRIEF["epochs"] for part in ("training", "validation")
    }
    actual = forecasts.query("chart == 'b' and line == 'actual'")["value"]
    assert actual.to_numpy() == pytest.approx(waves(700, 2)["b"].tail(24).to_numpy())

    # A change to one of them trains that one again, under the runner too.
    before = (project.trained("waves", "ets") / "h6/run.json").stat().st_mtime_ns
    with editing(project.params) as content:
        content["datasets"]["waves"]["overrides"] = {"dlinear": {"epochs": 1}}
    shell(tmp_path, "nightcast", "run")
    assert (project.trained("waves", "ets") / "h6/run.json").stat().st_mtime_ns == before
    assert len(read_json(project.trained("waves", "dlinear") / "h6/scores.json")["history"]) == 1
