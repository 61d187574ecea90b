import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

import flows
from flows import cluster, shipping
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json
from pipeline.project import Project
from pipeline.report.results import leaderboard
from pipeline.stages.train import FORCE, pending_runs
from tests.flows.processes import command, eventually, free_port, listens, running
from tests.flows.projects import make_project, run_stages, write_rows
from tests.tracking.reading import offline_runs

MODELS = {"dlinear": {"epochs": 2, "steps_per_epoch": 5, "seeds": 2}}


def weights(project):
    folder = project.root / "out/models"
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("weights.safetensors")}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    project = make_project(tmp_path_factory.mktemp("local"), models=MODELS)
    run_stages(project, until="evaluate")
    return project


@pytest.mark.end_to_end
def test_a_shipped_training_equals_a_local_one_and_counts_as_done(local, tmp_path):
    project = make_project(tmp_path, models=MODELS, tracking={"mode": "offline"})
    run_stages(project, until="prepare")
    order = shipping.make_order(project, "shop", "dlinear", "h6", jobs=1)
    shipping.unpack(project, order, shipping.train(order, shipping.pack_dataset(project, "shop")))
    assert list(pending_runs(project, "shop", "dlinear")) == ["h6-seed2"]
    [(name, trained)] = weights(project).items()
    assert trained == weights(local)[name]
    [run] = offline_runs(project)
    assert (
        run["run"][0]["run_id"] == read_json(project.trained("shop", "dlinear") / "h6/run.json")["wandb_run"]
    )
    assert "shop-h6" in [artifact["name"] for artifact in run["artifact"]]


def test_a_worker_gets_the_models_folder_and_what_it_changes_there_comes_back_whole(
    local, tmp_path, monkeypatch
):
    project = Project(shutil.copytree(local.root, tmp_path / "project"))
    output = project.trained("shop", "dlinear")
    (output / "h6/folds").mkdir(exist_ok=True)
    (output / "h6/folds/old").write_text("last night")

    def stage(command, cwd, env, **more):
        there = Project(cwd).trained("shop", "dlinear")
        (there / "h6/folds/old").rename(there / "h6/folds/reused")
        (there / "notes").write_text(env[FORCE])
        return subprocess.CompletedProcess(command, 0, "")

    monkeypatch.setattr(shipping.subprocess, "run", stage)
    order = shipping.make_order(project, "shop", "dlinear", "h6", jobs=1, forced=True)
    (output / "h6-seed2/new").write_text("from another worker")
    shipping.unpack(project, order, shipping.train(order, shipping.pack_dataset(project, "shop")))
    assert (output / "h6/folds/reused").read_text() == "last night" and not (output / "h6/folds/old").exists()
    assert (output / "notes").read_text() == "1" and (output / "h6-seed2/new").exists()
    assert weights(project) == weights(local)


def test_a_worker_with_other_code_is_refused(local):
    order = replace(shipping.make_order(local, "shop", "dlinear", "h6", jobs=1), code="another")
    with pytest.raises(UserError, match="has other code"):
        shipping.train(order, b"")


@pytest.mark.end_to_end
def test_a_scheduler_that_does_not_answer_is_named_and_the_champion_forecasts(tmp_path, client, monkeypatch):
    project = make_project(tmp_path, models={"seasonal_naive": {}})
    run_stages(project)
    write_rows(tmp_path / "shop.csv", 624)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(NightcastError, match=f"no Dask scheduler answers at {address}") as raised:
        flows.retrain(scheduler=address, project=str(tmp_path))
    assert "shop was still forecast, from the newest rows, by version 1 at horizon 6" in str(raised.value)
    assert "2024-01-27 00:00" in project.forecast_file("shop", 6).read_text()


def is_training(worker):
    return any(child.status() != psutil.STATUS_ZOMBIE for child in psutil.Process(worker.pid).children())


@pytest.mark.slow
def test_two_workers_match_a_local_run_though_one_is_killed_and_dvc_then_trains_nothing(
    local, tmp_path, client
):
    project, port = make_project(tmp_path / "project", models=MODELS), free_port()
    address, loopback = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    loopback += ["--dashboard-address", "127.0.0.1:0"]
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        stack.enter_context(
            running(tmp_path / "scheduler", "dask", "scheduler", "--port", str(port), *loopback)
        )
        eventually(lambda: listens(port))
        options = [address, "--nthreads", "1", "--no-nanny", "--local-directory", ".", *loopback]
        workers = [stack.enter_context(running(tmp_path / name, "dask", "worker", *options)) for name in "ab"]
        night = pool.submit(flows.retrain, scheduler=address, project=str(project.root))
        eventually(lambda: night.done() or all(map(is_training, workers)))
        assert not night.done(), night.result()
        workers[0].kill()
        assert night.result()["production"][0]["model"] == "dlinear"
    assert len(weights(project)) == 2
    assert weights(project) == weights(local)
    assert leaderboard(project)[0]["mse_mean"] == leaderboard(local)[0]["mse_mean"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    output = command(project.root, "dvc", "repro", env=os.environ | {"PATH": path})
    assert "Stage 'train@shop-dlinear' didn't change" in output
