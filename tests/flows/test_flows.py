"""The flows with the real Prefect and DVC. One night is run once, and each test works on a copy of it."""

import json
import logging
import shutil
import subprocess
import sys
import threading
import time
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import flows
from flows import nightly, tasks
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json, write_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.report.tonight import what_happened
from pipeline.runner.outcomes import Outcome
from pipeline.runner.run import Run
from tests.flows.projects import make_project, run_stages, write_rows
from tests.flows.test_remote import files
from tests.tracking.reading import offline_runs

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def inbox(client):
    """The messages of the notification block custom-webhook/inbox."""
    from prefect.blocks.notifications import CustomWebhookNotificationBlock

    messages = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        CustomWebhookNotificationBlock(name="inbox", url=url, json_data={"text": "{{body}}"}).save("inbox")
        yield messages
        server.shutdown()


@pytest.fixture(scope="module")
def night(tmp_path_factory, client, inbox):
    """A first night on two datasets, one of them corrupt, that only stages its challenger and pushes."""
    folder = tmp_path_factory.mktemp("night")
    project = make_project(folder / "project", ["my_shop", "broken"])
    (project.root / "broken.csv").write_bytes(bytes(range(256)))
    command = [sys.executable, "-m", "dvc", "remote", "add", "--default", "backup", folder / "remote"]
    subprocess.run(command, cwd=project.root, check=True)
    params = project.params.read_bytes()
    state = flows.retrain(
        promote="staging",
        push=True,
        notify="custom-webhook/inbox",
        project=str(project.root),
        return_state=True,
    )
    return SimpleNamespace(
        project=project,
        state=state,
        params=params,
        remote=folder / "remote",
        messages=list(inbox),
        artifacts=artifacts(client),
    )


@pytest.fixture
def project(night, tmp_path):
    return Project(shutil.copytree(night.project.root, tmp_path / "project"))


def artifacts(client):
    """The latest under each key."""
    return {one.key: one.data for one in sorted(client.read_artifacts(), key=lambda one: one.created)}


def task_runs(client, state, count):
    """The server learns of tasks a moment after they end."""
    for _ in range(120):
        runs = [run for run in client.read_task_runs() if run.flow_run_id == state.state_details.flow_run_id]
        if len(runs) >= count and all(run.state.is_final() for run in runs):
            break
        time.sleep(0.5)
    return {run.name: run for run in runs}


def test_a_corrupt_dataset_fails_the_run_without_retries_and_stops_no_other(night, client):
    assert night.state.is_failed() and night.state.message.startswith("ingest@broken: ")
    runs = task_runs(client, night.state, 18)
    states = {name: run.state_name for name, run in runs.items()}
    for stage in (
        "Validate {}",
        "Prepare {}",
        "Train ridge on {}",
        "Evaluate {}",
        "Promote {}",
        "Forecast {}",
    ):
        assert (states[stage.format("my_shop")], states[stage.format("broken")]) == ("Completed", "Skipped")
    assert (states["Ingest broken"], runs["Ingest broken"].run_count) == ("Failed", 1)
    assert states["Plan"] == states["Report"] == states["Push to the remote"] == "Completed"
    [message] = night.messages
    assert "ingest@broken" in message and "broken.csv" in message


def test_a_runs_parameters_take_effect_and_leave_params_yaml_alone(night):
    assert ModelVersions(night.project.registry, "my_shop", 6).read().aliases == {"staging": 1}
    assert night.project.params.read_bytes() == night.params


def test_the_leaderboard_the_decision_and_the_failure_are_artifacts(night):
    [row] = json.loads(night.artifacts["leaderboard-my-shop"])
    assert (row["model"], row["mse"]) == (
        "ridge",
        read_json(night.project.metrics("my_shop"))["h6"]["ridge"]["mse"],
    )
    assert "staging only" in night.artifacts["decision-my-shop-h6"]
    assert "- verdict: unopposed" in night.artifacts["decision-my-shop-h6"]
    assert "broken.csv" in night.artifacts["alerts-broken"]
    assert "leaderboard-broken" not in night.artifacts


def test_the_outputs_and_the_registry_reach_the_remote(night):
    weights = (night.project.trained("my_shop", "ridge") / "h6/bundle/weights.safetensors").read_bytes()
    for folder in ("files", "registry"):
        assert weights in [file.read_bytes() for file in (night.remote / folder).rglob("*") if file.is_file()]


def test_an_idle_night_trains_nothing_and_tells_everyone_of_stale_data(project, client, inbox):
    arrival = project.registry / "my_shop/arrival.json"
    write_json(arrival, read_json(arrival) | {"time": "2020-01-01T00:00:00+00:00"})
    result = flows.retrain(
        ["my_shop"], promote="staging", notify="custom-webhook/inbox", project=str(project.root)
    )
    assert {name for name, status in result["stages"].items() if status == "ran"} <= {
        "plan",
        "promote@my_shop",
    }
    assert [alert["kind"] for alert in result["alerts"]] == ["stale"]
    assert "my_shop: No new row" in inbox[-1]
    assert "No new row" in artifacts(client)["alerts-my-shop"]


def test_alerts_are_warnings_in_the_log_and_the_state_tells_of_them_and_of_the_night(tmp_path, client):
    from prefect.client.schemas.filters import LogFilter
    from prefect.logging.handlers import APILogWorker

    project = make_project(tmp_path, models={"naive": {}, "seasonal_naive": {}})
    run_stages(project)
    held = flows.hold("shop", reason="Audit week", project=str(tmp_path), return_state=True)
    assert held.message == "shop at horizon 6: Production is held. Audit week"
    write_rows(tmp_path / "shop.csv", 624)
    state = flows.retrain(["shop"], jobs=1, project=str(tmp_path), return_state=True)
    assert state.is_completed() and [alert["kind"] for alert in state.result()["alerts"]] == ["hold"]
    run = client.read_flow_run(state.state_details.flow_run_id)
    assert run.state.message.startswith(
        "1 alert (hold). shop: Staged version 2 and left version 1 in production."
    )
    assert run.name == f"Retrain shop, {run.expected_start_time:%Y-%m-%d %H:%M} UTC: 1 alert (hold)"
    assert run.tags == ["alerts"]
    APILogWorker.drain_all()
    logs = client.read_logs(LogFilter(flow_run_id={"any_": [run.id]}))
    [warning] = [log.message for log in logs if log.level == logging.WARNING]
    assert warning.startswith("shop: hold: ") and "Audit week" in warning
    assert sum(log.message.startswith("Finished in state") for log in logs) == 1
    by_name = task_runs(client, state, 11)
    for name, before in (("Ingest shop", "Plan"), ("Forecast shop", "Promote shop")):
        assert [edge.id for edges in by_name[name].task_inputs.values() for edge in edges] == [
            by_name[before].id
        ]
    # With one slot, a bar that held any wait for it would overlap another.
    bars = sorted((task.start_time, task.end_time) for task in by_name.values())
    assert len(bars) == 11
    assert all(end - start < timedelta(seconds=0.2) for (_, end), (start, _) in pairwise(bars))


def test_hourly_forecasts_between_retrainings_raise_nothing_hide_nothing_and_repeat_no_alert(
    tmp_path, client, inbox
):
    project = make_project(tmp_path)
    run_stages(project)
    # The night's decision is no promotion, and production has learned from all the rows that there were.
    outcomes = read_json(project.decisions("shop"))
    outcomes[0]["decision"]["action"] = "keep"
    write_json(project.decisions("shop"), outcomes)
    RunRecord(project, "shop").add_failure("train", "It ran out of memory.", "ridge")
    hourly = {"project": str(tmp_path), "notify": "custom-webhook/inbox", "return_state": True}
    inbox.clear()
    write_rows(tmp_path / "shop.csv", 602)
    state = flows.forecast(**hourly)
    assert state.message == "shop: Version 1 forecast from the rows up to 2024-01-26 01:00:00."
    assert pd.read_csv(project.forecast_file("shop", 6))["ds"].min().startswith("2024-01-26 02:00")
    assert [alert.kind for alert in RunRecord(project, "shop").alerts()] == ["failed"] and not inbox
    assert what_happened(project, "shop", 6).startswith("Put the first models into production")
    flows.hold("shop", project=str(tmp_path))
    for rows in (603, 604):
        write_rows(tmp_path / "shop.csv", rows)
        assert flows.forecast(**hourly).message.startswith("1 alert (hold).")
    assert len(inbox) == 1
    flows.release("shop", project=str(tmp_path))
    refitted = "shop: Kept the current models and refitted them on the rows up to 2024-01-26 03:00"
    assert flows.retrain(**hourly).message.startswith(refitted)
    assert RunRecord(project, "shop").alerts() == []


def test_ingestion_is_tried_again_and_its_last_failure_is_a_wandb_alert(tmp_path, client, monkeypatch):
    project, tried = make_project(tmp_path, tracking={"mode": "offline"}), []
    run_stages(project, until="plan")

    def reproduce(self, stage, forced, slot):
        tried.append(stage.kind)
        return Outcome("failed", 0, "The host is down.", 1) if stage.kind == "ingest" else Outcome("ran")

    monkeypatch.setattr(Run, "_reproduce", reproduce)
    monkeypatch.setattr(tasks, "RETRY_SECONDS", [0.1, 0.1])
    with pytest.raises(NightcastError, match="ingest@shop: The host is down"):
        flows.retrain(project=str(tmp_path))
    assert tried == ["plan", "ingest", "ingest", "ingest", "report"]
    assert [alert["text"] for run in offline_runs(project) for alert in run["alert"]] == ["The host is down."]


def test_a_crashed_training_fails_the_run_but_the_others_compete_and_the_night_has_a_forecast(
    tmp_path, client, inbox, monkeypatch
):
    project, real = make_project(tmp_path, models={"naive": {}, "seasonal_naive": {}}), Run._reproduce
    run_stages(project)
    write_rows(tmp_path / "shop.csv", 624)

    def reproduce(self, stage, forced, slot):
        if stage.model == "naive":
            return Outcome("failed", 0, "The stage was killed.", 1)
        return real(self, stage, forced, slot)

    monkeypatch.setattr(Run, "_reproduce", reproduce)
    state = flows.retrain(notify="custom-webhook/inbox", project=str(tmp_path), return_state=True)
    assert state.is_failed()
    states = {name: run.state_name for name, run in task_runs(client, state, 11).items()}
    assert states.pop("Train naive on shop") == "Failed" and set(states.values()) == {"Completed"}
    assert pd.read_csv(project.forecast_file("shop", 6))["ds"].min().startswith("2024-01-27 00:00")
    assert "train@shop-naive: The stage was killed." in inbox[-1]
    assert "shop was still forecast, from the newest rows" in inbox[-1]
    assert "train@shop-naive" in artifacts(client)["alerts-shop"]
    rows = {row["model"]: row for row in json.loads(artifacts(client)["leaderboard-shop"])}
    assert rows["seasonal_naive"]["selected"]


def test_promote_and_rollback_move_production_and_escape_the_reason(tmp_path, client):
    project = make_project(tmp_path, models={"ridge": {}, "seasonal_naive": {}})
    run_stages(project)
    store, here = ModelVersions(project.registry, "shop", 6), {"project": str(tmp_path)}
    event = flows.promote("shop", model="seasonal_naive", reason="<img src=x> [see](http://a.b)", **here)
    assert (event["previous"], store.read().aliased("production")["model"]) == (1, "seasonal_naive")
    assert not set("<>[]") & set(artifacts(client)["decision-shop-h6"])
    flows.rollback("shop", **here)
    assert store.read().aliases["production"] == 1 and store.read().hold
    assert flows.release("shop", **here)["action"] == "release" and store.read().hold is None
    flows.hold("shop", reason="Audit", **here)
    assert store.read().hold["why"] == "Audit" and "Audit" in artifacts(client)["decision-shop-h6"]
    with pytest.raises(UserError, match="has no version 9"):
        flows.promote("shop", version=9, **here)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"datasets": ["shops"]}, "Did you mean 'shop'"),
        ({"jobs": 0}, "jobs must be 1 or more"),
        ({"push": True}, "no default remote"),
        ({"notify": "slack-webhook/absent"}, "no notification block 'slack-webhook/absent'"),
    ],
)
def test_a_wrong_parameter_is_named_before_anything_runs(tmp_path, client, parameters, message):
    project = make_project(tmp_path)
    with pytest.raises(UserError, match=message):
        flows.retrain(**parameters, project=str(tmp_path))
    assert not project.plan.exists()


def test_the_forecast_flow_names_a_dataset_that_was_never_trained(tmp_path, client, monkeypatch):
    run_stages(make_project(tmp_path), until="plan")
    monkeypatch.setattr(Run, "_reproduce", lambda *arguments: Outcome("ran"))
    with pytest.raises(UserError, match="shop has not been trained here"):
        flows.forecast(project=str(tmp_path))


def test_the_forecast_flow_answers_what_if_beside_the_usual_forecast(tmp_path, client, monkeypatch):
    project = make_project(tmp_path, models={"lightgbm": {"rows": 3000, "rounds": 20}}, known=["price"])
    days, price = pd.date_range("2024-01-01", periods=306), np.random.default_rng(0).choice([4.0, 5.0], 306)
    price[300:] = 5
    rows = pd.DataFrame({"day": days, "price": price, "units": np.r_[300 - 40 * price[:300], [np.nan] * 6]})
    rows.to_csv(tmp_path / "shop.csv", index=False)
    rows[300:][["day"]].assign(price=4).to_csv(tmp_path / "cheap.csv", index=False)
    run_stages(project)
    monkeypatch.setattr(nightly, "execute_as_tasks", lambda run: {})
    before = files(project), project.forecast_file("shop", 6).read_text()
    [scenario] = flows.forecast(future="cheap.csv", project=str(tmp_path))["scenario"]
    assert scenario == "out/scenarios/shop/cheap-h6.csv"
    assert pd.read_csv(tmp_path / scenario)["forecast"].tolist() == pytest.approx([140] * 6, abs=10)
    assert pd.read_csv(project.forecast_file("shop", 6))["forecast"].tolist() == pytest.approx(
        [100] * 6, abs=10
    )
    assert (files(project), project.forecast_file("shop", 6).read_text()) == before
    with pytest.raises(UserError, match=r"there is no file dear\.csv"):
        flows.forecast(future="dear.csv", project=str(tmp_path))


@pytest.mark.slow
def test_the_forecast_flow_reads_new_rows_and_trains_nothing(project, client):
    flows.promote("my_shop", project=str(project.root))
    write_rows(project.root / "my_shop.csv", 624)
    command = [sys.executable, "-m", "flows", "forecast", "--datasets", "my_shop"]
    subprocess.run(command, cwd=project.root, check=True)
    forecast = pd.read_csv(project.forecast_file("my_shop", 6), parse_dates=["ds"])
    assert forecast["ds"].min() == pd.Timestamp("2024-01-01") + pd.Timedelta(hours=624)
    assert "train@" not in "".join(
        file.name
        for file in (project.scratch / "logs").iterdir()
        if file.stat().st_mtime > (project.root / "my_shop.csv").stat().st_mtime
    )
