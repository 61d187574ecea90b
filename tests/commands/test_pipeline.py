"""One project's life under the real DVC. The tests run in order and build on each other."""

import json
import re
from io import StringIO

import pandas as pd
import pytest

from pipeline.config.editing import editing
from tests.making import make_project, shell, waves

DATA = waves(700)

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a folder")
    return make_project(folder, DATA, {"naive": {}, "ridge": {"profile": "auto"}})


def nightcast(project, *arguments, code=0):
    return shell(project.root, "nightcast", *arguments, code=code, active=False)


def trained(project):
    """When each run was last written."""
    files = (project.root / "out/models").glob("*/*/*/run.json")
    return {
        "/".join(file.parts[-4:-1]): json.loads(file.with_name("scores.json").read_text())["seconds"]
        for file in files
    }


def retrained_by(project, *command):
    before = trained(project)
    output = shell(project.root, *command).stdout
    return {run for run, seconds in trained(project).items() if before.get(run) != seconds}, output


def test_a_run_ends_with_a_leaderboard_a_promoted_model_and_a_forecast(project):
    result = nightcast(project, "run")
    assert all(text in result.stdout for text in ("MSE", "ridge, version 1", "out/forecasts/waves/h6.csv"))
    assert "\x1b" not in result.stdout + result.stderr and "dvc" not in result.stderr.lower()
    rows = json.loads(nightcast(project, "leaderboard", "--json").stdout)
    assert [(row["model"], row["selected"]) for row in rows] == [("ridge", True), ("naive", False)]
    assert rows[0]["windows"] == rows[1]["windows"] > 0 and rows[0]["device"] == "cpu"
    (version,) = json.loads(nightcast(project, "registry", "list", "--json").stdout)
    assert (version["version"], version["aliases"]) == (1, ["production", "staging"])
    forecast = pd.read_csv(StringIO(nightcast(project, "forecast", "waves").stdout))
    pd.testing.assert_frame_equal(forecast, pd.read_csv(project.forecast_file("waves", 6)))
    assert list(forecast)[-1] == "version" and forecast["ds"][0] == "2024-01-30 04:00:00"


def test_a_second_repro_runs_nothing_but_the_two_stages_that_look_outside(project):
    output = shell(project.root, "dvc", "repro").stdout
    assert re.findall(r"Running stage '(.+?)'", output) == ["plan", "promote@waves"]
    assert "h6" in shell(project.root, "dvc", "metrics", "show").stdout


def test_a_clone_pulls_the_results_and_a_new_horizon_and_dataset_train_only_themselves(project, tmp_path):
    shell(project.root, "dvc", "remote", "add", "-d", "store", tmp_path / "remote")
    shell(project.root, "git", "add", "-A")
    shell(
        project.root, "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Run"
    )
    shell(project.root, "dvc", "push")
    shell(tmp_path, "git", "clone", project.root, "clone")
    clone = type(project)(tmp_path / "clone")
    shell(clone.root, "dvc", "pull")
    assert trained(clone) == trained(project)
    with editing(clone.params) as content:
        content["datasets"]["waves"]["horizons"].append(12)
    nightcast(clone, "add", "waves.csv", "--name", "other", "--horizons", "3", "--models", "naive")
    runs, _ = retrained_by(clone, "nightcast", "run")
    assert runs == {"waves/naive/h12", "waves/ridge/h12", "other/naive/h3"}
    assert clone.forecast_file("waves", 6).read_text() == project.forecast_file("waves", 6).read_text()


def test_an_experiment_on_one_setting_retrains_only_that_model(project):
    for key, value in (("user.name", "test"), ("user.email", "test@localhost")):
        shell(project.root, "git", "config", key, value)
    runs, output = retrained_by(
        project, "dvc", "exp", "run", "-S", "+datasets.waves.overrides.ridge.profile=none"
    )
    assert runs == {"waves/ridge/h6"} and "Running stage 'train@waves-naive'" not in output


def test_versions_move_by_hand_and_the_history_says_why(project):
    nightcast(project, "run")  # the experiment made no version of its settings, and this does
    nightcast(
        project, "registry", "promote", "waves", "--horizon", 6, "--version", 2, "--reason", "[bold]trial"
    )
    assert "version 1 (was 2)" in nightcast(project, "registry", "rollback", "waves", "--horizon", 6).stdout
    assert "[bold]trial" in nightcast(project, "registry", "history").stdout
    assert (
        "has no version 9"
        in nightcast(project, "registry", "promote", "waves", "--version", 9, code=2).stderr
    )


@pytest.mark.parametrize(
    ("changes", "code", "message"),
    [
        ({"source": "gone.csv"}, 2, "gone.csv"),
        ({"overrides": {"ridge": {"penalty": 1}}}, 2, "Did you mean 'penalties'"),
        ({"horizons": [6, 300], "split": {"train": 0.7}}, 2, "700 rows"),
        ({"validation": {"ranges": {"a": {"max": 1, "action": "stop"}}}}, 1, "'a' has 700 values above 1"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_production_alone(project, changes, code, message):
    index = project.registry / "waves/h6/index.json"
    params, before = project.params.read_text(), index.read_text()
    with editing(project.params) as content:
        content["datasets"]["waves"].update(changes)
    errors = nightcast(project, "run", code=code).stderr
    project.params.write_text(params)
    (line,) = [line for line in errors.splitlines() if line.startswith("error:")]
    assert message in line and "Traceback" not in errors
    assert index.read_text() == before
    if "source" in changes:
        assert "The ingest stage failed" in project.report.read_text()


def test_a_run_goes_on_after_dvc_was_killed_while_taking_its_lock(project):
    (project.root / ".dvc/tmp/rwlock").write_text("")
    assert "In production for waves" in nightcast(project, "run").stdout


def test_a_forecast_can_still_be_had_also_from_a_file_of_fresh_rows(project):
    waves(720)[-30:][["c", "b", "a"]].to_csv(project.root / "fresh.csv")
    nightcast(project, "forecast", "waves", "--input", "fresh.csv", "-o", "f.parquet")
    assert pd.read_parquet(project.root / "f.parquet")["ds"][0] == pd.Timestamp("2024-01-31")
