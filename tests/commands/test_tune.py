"""`nightcast tune`, with the stages that it needs run in this process."""

import pytest
from typer.testing import CliRunner

from pipeline.cli import app, studies
from pipeline.config.params import load_params
from pipeline.errors import UserError
from pipeline.stages import ingest, plan, prepare, validate
from tests.making import make_project, waves
from tests.tracking.reading import offline_runs, summary

# One step of history cannot show a cycle, so any of the longer lookbacks wins.
MODELS = {"ridge": {"lookback": 1}, "dlinear": {"lookback": 1}}
TUNING = {"ridge": {"lookback": [24, 48]}, "dlinear": {"lookback": [24]}}


@pytest.fixture(autouse=True)
def _without_dvc(monkeypatch, tmp_path):
    def prepare_here(project, dataset):
        plan.run(project)
        for stage in (ingest, validate, prepare):
            stage.run(project, dataset)

    monkeypatch.setattr(studies, "_bring_data_up_to_date", prepare_here)
    monkeypatch.chdir(tmp_path)


def tune(*options):
    return CliRunner().invoke(app, ["tune", "waves", *options], catch_exceptions=False).output


def test_each_trial_of_each_model_is_a_run_in_one_group_and_the_winners_are_written(tmp_path):
    project = make_project(tmp_path, waves(), MODELS, tuning=TUNING, tracking={"mode": "offline"})
    output = tune("--trials", "2", "--write")
    runs = offline_runs(project)
    starts = {run["run"][0]["display_name"].rsplit("-", 3)[0]: run["run"][0] for run in runs}
    assert set(starts) == {f"waves-{model}-h6-trial{number}" for model in MODELS for number in (1, 2)}
    [group] = {start["run_group"] for start in starts.values()}
    assert group.startswith("waves-tune-") and {start["job_type"] for start in starts.values()} == {"tune"}
    for run in runs:
        config = run["run"][0]["config"]["update"]
        assert f"{config['model']}, trial {config['trial']}: {summary(run)['val_mse']:.4f}" in output
        assert any("val_loss" in step["item"] for step in run.get("history", [])) == (
            config["model"] == "dlinear"
        )
    assert load_params(project.params).dataset("waves").overrides == {
        model: {"lookback": starts[f"waves-{model}-h6-trial2"]["config"]["update"]["lookback"]}
        for model in MODELS
    }


def test_nothing_is_written_when_the_present_settings_win(tmp_path):
    project = make_project(tmp_path, waves(), {"ridge": {}}, tuning={"ridge": {"lookback": [1]}})
    before = project.params.read_bytes()
    assert "Best for ridge: the present settings" in tune("--trials", "2", "--write")
    assert project.params.read_bytes() == before


@pytest.mark.parametrize(
    ("tuning", "options", "message"),
    [
        (
            TUNING | {"dlinear": {"lookback": [0]}},
            [],
            r"datasets\.waves\.tuning\.dlinear\.lookback: 0 should be",
        ),
        ({"rigde": {"lookback": [8]}}, [], "Did you mean 'ridge'"),
        ({}, ["--model", "ridge", "--model", "dliner"], "Did you mean 'dlinear'"),
        ({}, [], "name a model with --model"),
    ],
)
def test_a_wrong_search_is_named_and_changes_nothing(tmp_path, tuning, options, message):
    project = make_project(tmp_path, waves(), MODELS, tuning=tuning)
    before = project.params.read_bytes()
    with pytest.raises(UserError, match=message):
        tune("--write", *options)
    assert project.params.read_bytes() == before and not project.plan.exists()
