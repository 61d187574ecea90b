import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pipeline.config.policies import Tracking
from pipeline.files import read_json, write_json
from pipeline.notices import Notice
from pipeline.tracking.account import choose_mode
from pipeline.tracking.mirror import mirror_for
from tests.tracking.reading import offline_runs, summary

EXAMPLE = {"variable": "sales", "actual": [1.0, 2.0, 3.0, 4.0], "forecast": [3.5, 4.5]}
PROMOTION = {"action": "promote", "version": 3, "reason": "Better.", "figures": {"gain": 0.25}}
ALERTS = [Notice.alert("drift", "The level moved.")]


def train(project):
    with mirror_for(project, "shop", "train", "dlinear-h2", {"model": "dlinear", "lookback": 2}) as mirror:
        mirror.epoch({"epoch": 1, "val_loss": 0.75})
        mirror.epoch({"epoch": 2, "val_loss": np.float32(0.5)})
        mirror.trained({"mse": 0.625}, EXAMPLE, project.root / "bundle", project.prepared("shop"))
    return mirror.run_id


def promote(project):
    version = project.registry / "shop/h2/v3"
    with mirror_for(project, "shop", "promote", "promote-h2") as mirror:
        mirror.decision(2, PROMOTION, {"staging": version, "production": version})
    return mirror.run_id


def configure(project, /, **tracking):
    write_json(project.spec("shop", "dataset"), {"dataset": {"tracking": tracking}})


def table(project, name):
    [file] = project.root.glob(f"wandb/*/files/media/table/{name}_*.json")
    return read_json(file)


def test_an_offline_training_holds_its_settings_curve_plot_and_files_and_can_be_synced(
    project, server, monkeypatch, capfd
):
    monkeypatch.setenv("WANDB_MODE", "offline")
    run_id = train(project)
    assert capfd.readouterr() == ("", "")
    assert not server.calls
    [run] = offline_runs(project)
    start = run["run"][0]
    assert (start["run_id"], start["run_group"], start["job_type"]) == (run_id, "shop", "train")
    assert start["config"]["update"]["lookback"] == 2
    assert [step["item"]["val_loss"] for step in run["history"]] == [0.75, 0.5]
    assert summary(run)["mse"] == 0.625
    forecast = [
        [step, value] for step, line, value in table(project, "forecast")["data"] if line == "forecast"
    ]
    assert forecast == [[1, 3.5], [2, 4.5]]
    artifacts = {artifact["name"]: artifact for artifact in run["artifact"]}
    assert json.loads(artifacts["shop-h2"]["metadata"])["data_fingerprint"] == "rows"
    assert json.loads(artifacts["shop-data"]["metadata"]) == {"fingerprint": "rows"}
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
    rows = [
        {"horizon": 2, "model": "ridge", "val_mse": 0.5, "mse": 0.25, "mae": 0.125, "selected": True},
        {"horizon": 2, "model": "dlinear", "val_mse": None, "selected": False, "reason": "diverged"},
    ]
    with pytest.raises(KeyError), mirror_for(project, "shop", "evaluate", "all") as mirror:
        mirror.leaderboard(rows)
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
    wanted = {"h2/model": "ridge", "gain": 0.25, "h2/coverage_80": 0.5, "h2/drift": 7, "failure": "'lost'"}
    assert wanted.items() <= summary(run).items()
    assert run["exit"][0]["exit_code"] == 1


def test_online_the_trained_version_gets_its_lineage_aliases_and_registry_link(project, server, capfd):
    train(project)
    promote(project)
    assert capfd.readouterr() == ("", "")
    [data] = [key for key in server.artifacts if key.startswith("shop-data")]
    [model] = [key for key in server.artifacts if key.startswith("shop-h2")]
    assert [use["artifactID"] for use in server.sent("UseArtifact")] == [data]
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
    assert choose_mode(project, Tracking()) == "online"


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
    assert choose_mode(project, Tracking(mode="online")) == "offline"


def test_a_folder_that_cannot_be_written_is_a_warning(project, capfd):
    (project.root / "wandb").write_text("in the way")
    assert train(project) is None
    assert "warning: A W&B run was not recorded" in capfd.readouterr().err


def test_disabled_tracking_writes_nothing(project):
    configure(project, mode="disabled")
    assert train(project) is None
    assert not (project.root / "wandb").exists()


@pytest.mark.parametrize(
    ("setting", "variables", "files", "mode"),
    [
        ("auto", {}, {}, "offline"),
        ("auto", {"WANDB_API_KEY": "k"}, {}, "online"),
        ("auto", {"WANDB_API_KEY": "k", "WANDB_MODE": "offline"}, {}, "offline"),
        ("auto", {"WANDB_MODE": "disabled"}, {}, "disabled"),
        ("auto", {}, {"netrc": "machine api.wandb.ai login user password k"}, "online"),
        ("auto", {}, {"netrc": "machine example.org login user password k"}, "offline"),
        ("auto", {}, {"netrc": "not a netrc file"}, "offline"),
        ("auto", {"WANDB_API_KEY": "k"}, {"project/wandb/settings": "[default]\nmode = offline"}, "offline"),
        ("offline", {"WANDB_MODE": "online"}, {}, "offline"),
    ],
)
def test_the_mode_follows_params_then_the_users_choice_then_the_login(
    project, monkeypatch, tmp_path, setting, variables, files, mode
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert choose_mode(project, Tracking(mode=setting)) == mode
