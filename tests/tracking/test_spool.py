"""Queued runs, and what may be removed of them later. One batch is recorded, and the tests read it."""

import json
import os
import shutil
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest

from pipeline.files import remove, write_json
from pipeline.tracking import uploader
from pipeline.tracking.mirror import QUEUE, mirror_for
from pipeline.tracking.offline_runs import expendable, sync
from pipeline.tracking.uploader import LABEL, record_queued
from tests.tracking.reading import offline_runs, summary
from tests.tracking.test_mirror import configure, promote, train

KILLED = """
import os, sys
from pathlib import Path
from pipeline.project import Project
from pipeline.tracking.mirror import mirror_for
with mirror_for(Project(Path(sys.argv[1])), "shop", "train", "killed") as mirror:
    mirror.epoch({"epoch": 1, "steps": 1, "val_loss": 0.75})
    os._exit(9)
"""


@pytest.fixture
def clients(monkeypatch):
    """The mode of each client process that starts while runs are queued."""
    started, start = [], uploader._Client.__init__

    def counted(self, project, settings, mode):
        started.append(mode)
        start(self, project, settings, mode)

    monkeypatch.setenv(QUEUE, "1")
    monkeypatch.setattr(uploader._Client, "__init__", counted)
    return started


def test_one_process_records_all_queued_runs_also_a_killed_one_and_one_whose_files_are_gone(
    project, clients, capfd
):
    configure(project, mode="offline")
    subprocess.run([sys.executable, "-c", KILLED, project.root])
    [killed] = (project.scratch / "tracking").iterdir()
    killed.write_text(killed.read_text() + '["epoch", {"rec')
    with mirror_for(project, "shop", "train", "gone", {"model": "gone"}) as mirror:
        metrics = {"device": "cuda:1", "precision": "bfloat16"}
        mirror.trained(metrics, project.root / "gone")
    configure(project, mode="offline", project="elsewhere")
    run_id = train(project)
    assert clients == [] and not (project.root / "wandb").exists()
    for _ in range(2):
        record_queued(project)
    assert clients == ["offline"]
    warning, note = capfd.readouterr().err.splitlines()
    assert warning.startswith("warning: The W&B run shop-gone-2024-03-01 lacks a part")
    assert note == "3 W&B runs stayed offline in wandb/, since tracking.mode is offline."
    runs = {run["run"][0]["display_name"].split("-")[1]: run for run in offline_runs(project)}
    assert summary(runs["killed"])["failure"] == "The stage was killed."
    assert metrics.items() <= summary(runs["gone"]).items()
    whole = runs["dlinear"]
    assert (whole["run"][0]["run_id"], whole["run"][0]["project"]) == (run_id, "elsewhere")
    assert not whole["exit"][0].get("exit_code") and runs["gone"]["run"][0]["project"] == "nightcast"
    [folder] = project.root.glob(f"wandb/offline-run-*-{run_id}")
    staged = [Path(file["local_path"]) for one in whole["artifact"] for file in one["manifest"]["contents"]]
    assert staged and all(file.is_relative_to(folder) for file in staged)


def test_an_expired_run_loses_its_model_and_still_brings_its_settings_and_metrics_to_wandb(project, server):
    configure(project, mode="offline", timeout=60)
    write_json(project.plan / "index.json", {"datasets": ["shop"]})
    shutil.rmtree(project.registry)
    run_id = train(project)
    for path in expendable(project, timedelta(0)):
        remove(path)
    assert b"weights" not in [file.read_bytes() for file in project.root.glob("wandb/**/*") if file.is_file()]
    result = sync(project)
    assert (result.runs, result.faults) == (1, [])
    assert server.sent("UpsertBucket")[0]["name"] == run_id
    assert any("lookback" in (call.get("config") or "") for call in server.sent("UpsertBucket"))
    assert "val_loss" in json.dumps(server.streamed) and "0.625" in json.dumps(server.streamed)
    [folder] = project.root.glob("wandb/offline-run-*")
    assert folder in expendable(project, timedelta(days=14))


def test_an_online_run_is_not_queued(project, server, clients):
    promote(project)
    assert clients == ["online"] and not (project.scratch / "tracking").exists()


def test_a_queue_that_cannot_be_written_is_one_warning(project, clients, capfd):
    project.scratch.write_text("in the way")
    train(project)
    assert capfd.readouterr().err.count("warning: A W&B run was not recorded") == 1


def test_synced_runs_go_and_the_large_files_of_old_or_many_and_nothing_of_a_users_own(project):
    def run(folder, name, days):
        label = project.root / "wandb" / f"offline-run-{folder}" / LABEL
        write_json(label, {"name": name})
        (label.parent / "artifacts").mkdir()
        os.utime(label, (time.time() - days * 86400,) * 2)
        return label.parent

    for hour in range(5):
        run(f"hourly{hour}", "ridge", hour / 24)
    run("old", "theta", 3.5)
    run("recent", "theta", 2.5)
    (run("synced", "naive", 0.5) / "run-a.wandb.synced").touch()
    own = shutil.copytree(project.root / "wandb/offline-run-synced", project.root / "wandb/offline-run-own")
    (own / LABEL).unlink()
    paths = expendable(project, timedelta(days=3))
    names = {path.relative_to(project.root).as_posix().removeprefix("wandb/offline-run-") for path in paths}
    assert names == {"hourly3/artifacts", "hourly4/artifacts", "old/artifacts", "synced"}
