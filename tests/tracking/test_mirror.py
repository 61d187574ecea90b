import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.config.policies import Tracking
from pipeline.files import read_json, write_json
from pipeline.notices import Notice
from pipeline.project import Project
from pipeline.tracking.account import destination
from pipeline.tracking.mirror import mirror_for
from tests.tracking.reading import offline_runs, summary

BACKTEST = pd.DataFrame(
    [
        ["north", "2024-02-26", "2024-02-27", 1.0, 1.5, 1],
        ["north", "2024-02-26", "2024-02-28", 2.0, 2.5, 2],
        ["north", "2024-02-28", "2024-02-29", 3.0, 3.5, 1],
        ["north", "2024-02-28", "2024-03-01", 4.0, 4.5, 2],
        ["north", "2024-02-29", "2024-03-01", 4.0, 4.25, 1],
    ],
    columns=["unique_id", "cutoff", "ds", "y", "forecast", "step"],
).assign(scale=1.0, baseline=0.0)
SETTINGS = {"model": "dlinear", "horizon": 2, "lookback": 2}
PROMOTION = {
    "action": "promote",
    "version": 3,
    "reason": "Better.",
    "verdict": "better",
    "figures": {"gain": 0.25},
}
LEADERBOARD = [
    {
        "horizon": 2,
        "model": "ridge",
        "val_mse": 0.5,
        "mse": 0.25,
        "mae": 0.125,
        "selected": True,
        "path": ".",
    },
    {"horizon": 2, "model": "dlinear", "val_mse": None, "selected": False, "reason": "diverged"},
]
ALERTS = [Notice.alert("drift", "The level moved.")]


def train(project):
    with mirror_for(project, "shop", "train", "dlinear-h2", SETTINGS) as mirror:
        mirror.epoch({"epoch": 1, "steps": 2, "step_losses": [4.0, 3.0], "val_loss": 0.75})
        mirror.epoch({"epoch": 2, "steps": 2, "step_losses": [2.0, 1.0], "val_loss": np.float32(0.5)})
        mirror.forecasts("forecasts", BACKTEST)
        mirror.trained({"mse": 0.625}, project.root / "bundle")
    return mirror.run_id


def promote(project, **more):
    version = project.registry / "shop/h2/v3"
    with mirror_for(project, "shop", "promote", "promote-h2") as mirror:
        mirror.decision(2, PROMOTION | more, {"staging": version, "production": version})
    return mirror.run_id


def configure(project, /, **tracking):
    write_json(project.spec("shop", "dataset"), {"dataset": {"tracking": tracking}})


def table(project, name):
    [file] = project.root.glob(f"wandb/*/files/media/table/{name}_[0-9t]*.json")
    return read_json(file)


def curve(run, name):
    return {step["item"]["_step"]: step["item"][name] for step in run["history"] if name in step["item"]}


def test_an_offline_training_holds_its_settings_curve_plot_and_files_and_can_be_synced(
    project, server, monkeypatch, capfd
):
    monkeypatch.setenv("WANDB_MODE", "offline")
    run_id = train(project)
    assert capfd.readouterr() == ("", "1 W&B run stayed offline in wandb/, since WANDB_MODE is offline.\n")
    assert not server.calls
    [run] = offline_runs(project)
    start = run["run"][0]
    assert (start["run_id"], start["run_group"], start["job_type"]) == (run_id, "shop", "train")
    assert start["config"]["update"]["lookback"] == 2
    assert curve(run, "step_loss") == {1: 4, 2: 3, 3: 2, 4: 1}
    assert curve(run, "val_loss") == {2: 0.75, 4: 0.5}
    assert summary(run)["mse"] == 0.625
    assert table(project, "forecasts") == {
        "columns": ["unique_id", "cutoff", "ds", "y", "forecast", "step"],
        "data": [
            ["north", "2024-02-28", "2024-02-29", 3, 3.5, 1],
            ["north", "2024-02-28", "2024-03-01", 4, 4.5, 2],
        ],
    }
    artifacts = {artifact["name"]: artifact for artifact in run["artifact"]}
    assert json.loads(artifacts["shop-h2"]["metadata"])["data_fingerprint"] == "rows"
    assert json.loads(artifacts["shop-data"]["metadata"]) == {
        "fingerprint": "rows",
        "end": "2024-03-01T00:00:00",
    }
    for entry in artifacts["shop-h2"]["manifest"]["contents"]:
        assert Path(entry["local_path"]).is_relative_to(project.root / "wandb")
    assert not {"environment", "stats", "output_raw"} & set(run)

    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_CACHE_DIR", str(project.cache))
    subprocess.run(
        [sys.executable, "-m", "wandb", "sync", "--yes"], cwd=project.root, check=True, timeout=300
    )
    assert server.sent("UpsertBucket")[0]["name"] == run_id
    assert b"weights" in server.uploads.values()


def test_offline_a_leaderboard_aliases_and_alerts_are_kept_and_an_exception_fails_the_run(project):
    with pytest.raises(KeyError), mirror_for(project, "shop", "evaluate", "all") as mirror:
        mirror.leaderboard(LEADERBOARD)
        mirror.decision(2, PROMOTION, {"production": project.registry / "shop/h2/v3"})
        mirror.monitoring([{"horizon": 2, "coverage_80": 0.5, "drift": {"sales": 7.0}}], ALERTS)
        by_date = [{"ds": day, "wape": 0.25, "bias": -0.125} for day in ("2024-01-01", "2024-01-02")]
        costliest = [{"unique_id": "north", "share": 0.75}]
        mirror.accuracy(2, {"overall": {"wape": 0.25}, "by_date": by_date, "costliest": costliest})
        raise KeyError("lost")
    [run] = offline_runs(project)
    assert summary(run)["h2/accuracy/wape"] == 0.25
    assert table(project, "h2/accuracy/costliest_series")["data"] == [["north", 0.75]]
    assert table(project, "h2/accuracy/wape_over_time")["data"] == [list(row.values()) for row in by_date]
    assert table(project, "leaderboard")["data"][1] == [2, "dlinear", None, None, None, False, "diverged"]
    [model] = [artifact for artifact in run["artifact"] if artifact["type"] == "model"]
    assert {"production", "version-3"} <= set(model["aliases"])
    assert [(alert["title"], alert["text"]) for alert in run["alert"]] == [
        ("drift: shop", "The level moved.")
    ]
    wanted = {
        "h2/model": "ridge",
        "verdict": "better",
        "gain": 0.25,
        "h2/coverage_80": 0.5,
        "h2/drift": 7,
        "failure": "'lost'",
    }
    assert wanted.items() <= summary(run).items()
    assert run["exit"][0]["exit_code"] == 1


def test_online_the_trained_version_gets_its_lineage_aliases_and_registry_link(project, server, capfd):
    run_id = train(project)
    assert capfd.readouterr().err == f"The W&B run is at {server.url}/team/nightcast/runs/{run_id}\n"
    with mirror_for(project, "shop", "evaluate", "leaderboard") as mirror:
        mirror.leaderboard(LEADERBOARD)
    promote(project, case="judged")
    assert "warning" not in capfd.readouterr().err
    [evaluation] = [key for key in server.artifacts if key.startswith("shop-evaluation")]
    [data] = [key for key in server.artifacts if key.startswith("shop-data")]
    [model] = [key for key in server.artifacts if key.startswith("shop-h2")]
    assert [use["artifactID"] for use in server.sent("UseArtifact")] == [data, data, model, evaluation]
    assert server.uploads[f"/{model}/weights.safetensors"] == b"weights"
    [added], [link] = server.sent("AddAliases"), server.sent("LinkArtifact")
    for call in (added, link):
        assert call["artifactID"] == model
        assert {one["alias"] for one in call["aliases"]} == {"staging", "production", "version-3"}
    assert (link["projectName"], link["artifactPortfolioName"]) == ("wandb-registry-model", "shop-h2")
    assert "val_loss" in json.dumps(server.streamed)
    assert not [path for path in server.uploads if "metadata" in path or "requirements" in path]
    assert socket.gethostname() not in [call.get("host") for call in server.sent("UpsertBucket")]
    assert not list(project.root.glob("wandb/offline-*"))


def test_a_refused_registry_link_is_a_warning_and_no_outage(project, server, capfd):
    server.refused.add("LinkArtifact")
    promote(project)
    assert "did not link it to wandb-registry-model/shop-h2" in capfd.readouterr().err
    assert destination(project, Tracking()).mode == "online"


@pytest.mark.parametrize("fault", ["closed", "UpsertBucket", "CreateArtifact"])
def test_when_the_server_is_down_or_hangs_the_run_is_kept_offline_and_later_ones_do_not_wait(
    project, server, capfd, fault
):
    configure(project, timeout=2 if fault == "CreateArtifact" else 1)
    if fault == "closed":
        server.close()
    server.ignored.add(fault)
    run_id = promote(project)
    assert capfd.readouterr().err.count("warning: W&B did not take a run") == 1
    [run] = offline_runs(project)
    assert run["run"][0]["run_id"] == run_id
    assert "production" in run["artifact"][0]["aliases"]
    assert destination(project, Tracking(mode="online")) == (
        "offline",
        "W&B did not take a run in the last hour",
    )


def test_a_folder_that_cannot_be_written_is_a_warning(project, capfd):
    (project.root / "wandb").write_text("in the way")
    assert train(project) is None
    assert "warning: A W&B run was not recorded" in capfd.readouterr().err


def test_disabled_tracking_writes_nothing(project):
    configure(project, mode="disabled")
    assert train(project) is None
    assert not (project.root / "wandb").exists()


def test_runs_are_told_apart_by_name_tags_commit_and_data(project, monkeypatch):
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
    project.params.write_text("{}")
    for command in (["init"], ["add", "params.yaml"], ["commit", "-m", "Start"]):
        subprocess.run([*git, *command], cwd=project.root, check=True, capture_output=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=project.root, text=True).strip()
    project.params.write_text("{models: {}}")
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_TAGS", "mine")
    monkeypatch.setenv("DVC_EXP_NAME", "wider")
    train(project)
    [run] = offline_runs(project)
    start = run["run"][0]
    assert start["display_name"] == "shop-dlinear-h2-2024-03-01-wider"
    assert start["tags"] == ["shop", "train", "dlinear", "h2", "experiment", "mine"]
    wanted = {
        "commit": commit,
        "uncommitted_changes": True,
        "data_fingerprint": "rows",
        "experiment": "wider",
    }
    assert wanted.items() <= start["config"]["update"].items()
    [model] = [artifact for artifact in run["artifact"] if artifact["type"] == "model"]
    assert "dlinear" not in model["aliases"] and "dlinear-wider" in model["aliases"]


def test_an_experiment_in_a_temporary_folder_obeys_the_projects_settings_and_leaves_its_runs_there(
    project, server, tmp_path, monkeypatch
):
    temporary = Project(shutil.copytree(project.root, tmp_path / "temporary"))
    subprocess.run([sys.executable, "-m", "wandb", "offline"], cwd=project.root, check=True)
    monkeypatch.setenv("DVC_EXP_BASELINE_REV", "0" * 40)
    monkeypatch.setenv("DVC_ROOT", str(project.root))
    run_id = train(temporary)
    assert not server.calls and not (temporary.root / "wandb").exists()
    [run] = offline_runs(project)
    assert (run["run"][0]["run_id"], run["run"][0]["config"]["update"]["commit"]) == (run_id, "0" * 40)


def test_a_long_epoch_is_thinned_and_a_resumed_or_second_fit_keeps_the_steps_in_order(project):
    configure(project, mode="offline")
    with mirror_for(project, "shop", "train", "dlinear-h2") as mirror:
        mirror.epoch({"epoch": 3, "steps": 100, "step_losses": [None, *range(1, 100)], "val_loss": 2.0})
        mirror.epoch({"epoch": 1, "steps": 100, "val_loss": 1.0})
    [run] = offline_runs(project)
    assert curve(run, "step_loss") == {200 + step: step - 1.5 for step in range(4, 101, 2)}
    assert curve(run, "val_loss") == {300: 2, 400: 1}
