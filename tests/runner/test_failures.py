"""A forecast comes first, and DVC is told only what is true. Each test works on a copy of one first night."""

import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from pipeline.files import read_json, write_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.runner.outcomes import Outcome
from pipeline.runner.repository import mend_path_locks
from pipeline.runner.run import Request, Run
from tests.making import make_project, shell, waves
from tests.runner.sabotage import sabotage

pytestmark = pytest.mark.end_to_end
ALWAYS = {"plan", "promote@waves"}


def night(project, listener=lambda stage, message: None, **request):
    run = Run(project, Request(**request), listener)
    with run.exclusively():
        run.execute_all(run.plan())
    return {name: outcome.status for name, outcome in run.outcomes.items()}


def stale(project):
    status = json.loads(shell(project.root, "dvc", "status", "--json").stdout)
    return {name for name, changes in status.items() if changes != ["always changed"]}


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    models = {"naive": {}, "seasonal_naive": {}, "ridge": {}}
    project = make_project(tmp_path_factory.mktemp("first"), waves(600), models)
    assert set(night(project).values()) == {"ran"}
    return project


@pytest.fixture
def project(first_night, tmp_path):
    return Project(shutil.copytree(first_night.root, tmp_path / "project"))


def test_dvc_finds_every_result_recorded(first_night):
    assert stale(first_night) == set()


def test_a_crashed_training_is_named_and_the_night_still_ends_with_a_forecast(project, tmp_path, monkeypatch):
    waves(624).to_csv(project.root / "waves.csv")
    sabotage(tmp_path / "site", monkeypatch, {"train waves ridge": "segfault"})
    errors = shell(project.root, "nightcast", "run", code=1).stderr
    assert "error: train@waves-ridge was killed by SIGSEGV" in errors and "has its forecast" in errors
    assert "SIGSEGV" in RunRecord(project, "waves").why_training_failed("ridge")
    assert "done   train waves naive" in errors and " evaluate waves" in errors
    assert pd.read_csv(project.forecast_file("waves", 6))["ds"][0] == "2024-01-27 00:00:00"
    assert {name for name in stale(project) if name.startswith("train")} == {"train@waves-ridge"}


def test_with_a_corrupt_file_the_champion_forecasts_from_the_last_validated_rows(project):
    forecast = project.forecast_file("waves", 6)
    before = forecast.read_text()
    forecast.unlink()
    (project.root / "waves.csv").write_bytes(bytes(range(256)))
    ended = night(project)
    assert (ended["ingest@waves"], ended["evaluate@waves"]) == ("failed", "blocked")
    assert forecast.read_text() == before
    assert "The ingest stage failed" in RunRecord(project, "waves").stage_failure().text


@pytest.mark.parametrize("failing", ["prepare", "train", "evaluate", "promote"])
def test_whichever_kind_of_stage_fails_only_the_forecast_follows(first_night, monkeypatch, failing):
    tried = []

    def reproduce(self, stage, forced, slot):
        tried.append(stage.kind)
        return Outcome("failed", 0, "It broke.", 1) if stage.kind == failing else Outcome("ran")

    monkeypatch.setattr(Run, "_reproduce", reproduce)
    night(first_night, force=[failing])
    shutil.rmtree(first_night.run_records)
    assert [kind for kind in tried[tried.index(failing) :] if kind not in (failing, "report")] == ["forecast"]


def test_an_output_whose_input_changed_meanwhile_is_not_recorded(project):
    def meddle(stage, message):
        if stage.kind == "ingest" and isinstance(message, Outcome) and message.status == "ran":
            spec = project.spec("waves", "source")
            write_json(spec, read_json(spec) | {"content": "other"})

    waves(624).to_csv(project.root / "waves.csv")
    assert night(project, meddle, only=["ingest"])["ingest@waves"] == "ran"
    assert "ingest@waves" in stale(project)


def test_a_stage_that_writes_the_same_again_reruns_nothing_after_it(project):
    assert {name for name, status in night(project, force=["ingest"]).items() if status == "ran"} <= {
        *ALWAYS,
        "ingest@waves",
    }


def test_a_command_that_the_user_changed_runs_as_written(project):
    file = project.root / "dvc.yaml"
    file.write_text(file.read_text().replace("stages ingest ${key}", "stages ingest ${key} && touch seen"))
    night(project, only=["ingest"])
    assert (project.root / "seen").exists()


def test_a_run_goes_on_after_a_kill_cut_dvc_lock_short(project):
    shutil.copyfile(project.dvc_lock, project.dvc_lock_copy)
    project.dvc_lock.write_text(project.dvc_lock.read_text().partition("deps:")[0] + "de")
    assert {name for name, status in night(project).items() if status != "fresh"} == ALWAYS


def test_a_run_goes_on_past_a_dvc_lock_whose_process_id_is_now_anothers(project):
    holder = {"pid": os.getpid(), "cmd": "dvc repro --single-item ingest@waves"}
    write_json(project.root / ".dvc/tmp/rwlock", {"write": {str(project.ingested("waves")): holder}})
    assert {name for name, status in night(project).items() if status != "fresh"} == ALWAYS


def test_the_lock_of_a_live_dvc_command_stays(tmp_path):
    (tmp_path / "dvc").write_text("print(flush=True); input()")
    command, file = [str(tmp_path / "dvc"), "repro", "train"], tmp_path / ".dvc/tmp/rwlock"
    with subprocess.Popen([sys.executable, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as dvc:
        dvc.stdout.readline()
        live, reused = {"pid": dvc.pid, "cmd": " ".join(command)}, {"pid": dvc.pid, "cmd": "dvc pull"}
        write_json(file, {"write": {"a": live, "b": reused}, "read": {"c": [reused, live], "d": [reused]}})
        mend_path_locks(Project(tmp_path))
        dvc.communicate(b"\n")
    assert read_json(file) == {"write": {"a": live}, "read": {"c": [live]}}


@pytest.mark.slow
def test_forks_long_lived_workers_and_dvc_repro_give_the_same_numbers(tmp_path, monkeypatch):
    results = []
    for name, fork, *command in (
        ("forked", "1", "nightcast", "run"),
        ("lived", "0", "nightcast", "run", "--jobs", "1"),
        ("plain", "1", "dvc", "repro"),
    ):
        monkeypatch.setenv("NIGHTCAST_FORK", fork)
        models = {"naive": {}, "dlinear": {}, "patchtst": {}, "ensemble": {}}
        project = make_project(tmp_path / name, waves(600), models)
        shell(project.root, *command)
        results.append((project.metrics("waves").read_text(), project.forecast_file("waves", 6).read_text()))
    assert results[0] == results[1] == results[2]
