import os
import re
import signal
import socket
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from filelock import FileLock

from flows.local_server import retention_settings
from flows.scheduling import read_deployments, serve_project
from pipeline.errors import UserError
from pipeline.files import read_json, write_json
from pipeline.registry.store import ModelVersions
from tests.flows.processes import ask, command, eventually, free_port, listens, running, runs
from tests.flows.projects import make_project, run_stages, write_rows


def test_a_new_project_retrains_nightly_one_run_at_a_time_and_offers_the_rest_on_demand(tmp_path):
    nightly, *others = read_deployments(make_project(tmp_path), {"timezone": "Europe/Paris"})
    [schedule] = [one.schedule for one in nightly.schedules]
    assert (nightly.flow_name, nightly.concurrency_limit) == ("retrain", 1)
    assert (schedule.cron, schedule.timezone) == ("0 2 * * *", "Europe/Paris")
    on_demand = [one.flow_name for one in others if not one.schedules]
    assert on_demand == ["forecast", "promote", "rollback", "hold", "release"]


def test_the_manuals_hourly_forecasts_keep_their_times_when_the_retraining_is_made_weekly(tmp_path):
    project = make_project(tmp_path)
    manual = (Path(__file__).parents[2] / "docs/nightly.md").read_text()
    [addition] = re.findall(r"```yaml\n(  # At the end of prefect\.yaml.*?)```", manual, re.S)
    with (tmp_path / "prefect.yaml").open("a") as file:
        file.write(addition)
    deployments = read_deployments(project, {"cron": "0 2 * * 0"})
    crons = {
        (entry.flow_name, entry.name): entry.schedules[0].schedule.cron
        for entry in deployments
        if entry.schedules
    }
    assert crons == {("retrain", "nightly"): "0 2 * * 0", ("forecast", "hourly"): "10 * * * *"}
    assert (deployments[-1].concurrency_limit, deployments[-1].concurrency_options.collision_strategy) == (
        1,
        "CANCEL_NEW",
    )


def test_only_the_deployments_that_the_file_lists_are_served(tmp_path):
    project = make_project(tmp_path)
    (tmp_path / "prefect.yaml").write_text("deployments: [{name: mine, entrypoint: flows.rollback}]")
    assert [one.flow_name for one in read_deployments(project, {})] == ["rollback"]


@pytest.mark.parametrize(
    ("cron", "timezone", "message"),
    [
        ("nightly", None, "'nightly' is not a cron schedule"),
        (None, "Europe/Pariss", "Did you mean 'Europe/Paris'"),
        (None, None, "is in use"),
    ],
)
def test_a_schedule_that_cannot_start_says_why(tmp_path, cron, timezone, message):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match=message):
        serve_project(make_project(tmp_path), taken.getsockname()[1], cron, timezone)


def test_a_second_schedule_in_one_project_is_refused(tmp_path):
    project = make_project(tmp_path)
    with (
        FileLock(project.scratch / "prefect/schedule.lock"),
        pytest.raises(UserError, match="already running"),
    ):
        serve_project(project, free_port(), None, None)


def test_the_id_of_a_dead_server_that_another_process_has_now_is_left_alone(tmp_path):
    project = make_project(tmp_path)
    with running(tmp_path / "other", "timeit", "import time; time.sleep(60)") as other:
        write_json(project.scratch / "prefect/server.json", {"pid": other.pid})
        with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match="is in use"):
            serve_project(project, taken.getsockname()[1], None, None)
        assert other.poll() is None


def test_the_server_forgets_old_runs_only_with_retention_on(tmp_path, monkeypatch):
    from prefect.settings import Settings

    project = make_project(tmp_path)
    assert retention_settings(project) == {}
    write_json(project.params, read_json(project.params) | {"retention": {"keep": "30d"}})
    for name, value in retention_settings(project).items():
        monkeypatch.setenv(name, value)
    vacuum = Settings().server.services.db_vacuum
    assert "flow_runs" in vacuum.enabled_vacuum_types and vacuum.retention_period.days == 30


@pytest.fixture
def site(tmp_path):
    """A trained project, a free port, and the environment of a client of a server on that port.

    Its gate is strict, so that only a request moves `production`.
    """
    project, port = make_project(tmp_path / "project", promotion={"min_improvement": 0.5}), free_port()
    run_stages(project)
    api = f"http://127.0.0.1:{port}/api"
    return project, port, os.environ | {"PREFECT_HOME": str(tmp_path / "home"), "PREFECT_API_URL": api}


def run_deployment(project, env, name, *parameters):
    flags = [part for parameter in parameters for part in ("-p", parameter)]
    command(project.root, "prefect", "deployment", "run", name, *flags, "--watch", env=env)


@pytest.mark.slow
def test_a_worker_retrains_on_new_rows_by_cron_then_promotes_and_rolls_back_on_request(site, tmp_path):
    project, port, env = site
    store, file = ModelVersions(project.registry, "shop", 6), project.root / "prefect.yaml"
    write_rows(project.root / "shop.csv", 648)
    server = ["prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
    with running(tmp_path / "server", *server, env=env):
        eventually(lambda: listens(port))
        command(project.root, "prefect", "work-pool", "create", "nightcast", "--type", "process", env=env)
        file.write_text(file.read_text().replace("0 2 * * *", "* * * * *"))
        command(project.root, "prefect", "--no-prompt", "deploy", "--all", env=env)
        with running(tmp_path / "worker", "prefect", "worker", "start", "--pool", "nightcast", env=env):
            [night] = eventually(lambda: runs(env, "RUNNING"))
            ask(env, "POST", f"deployments/{night['deployment_id']}/pause_deployment").raise_for_status()
            night = eventually(lambda: runs(env, "COMPLETED", "FAILED", "CRASHED"))[0]
            assert (night["state_type"], night["auto_scheduled"]) == ("COMPLETED", True)
            first, served = store.read().versions[0], store.read().aliased("production")
            assert served["trained_until"] > first["trained_until"]
            run_deployment(project, env, "promote/on-demand", "dataset=shop", "version=1", "reason=A trial")
            assert (store.read().aliases["production"], store.read().history[-1]["reason"]) == (1, "A trial")
            run_deployment(project, env, "rollback/on-demand", "dataset=shop", "horizon=6")
            assert store.read().aliases["production"] == served["version"]


@contextmanager
def scheduling(project, port, env, cron):
    """`nightcast schedule`, from when it serves this cron until it has been asked to stop."""

    def is_serving():
        assert process.poll() is None
        nightly = ask(env, "GET", "deployments/name/retrain/nightly").json() if listens(port) else {}
        active = [one["schedule"]["cron"] for one in nightly.get("schedules", []) if one["active"]]
        return active == [cron] and not nightly["paused"] and nightly["status"] == "READY"

    own = {name: value for name, value in env.items() if name != "PREFECT_API_URL"}
    with running(
        project.root, "pipeline.cli", "schedule", "--port", str(port), "--cron", cron, env=own
    ) as process:
        eventually(is_serving)
        yield
        process.send_signal(signal.SIGTERM)
        process.wait(300)


@pytest.mark.slow
def test_schedule_serves_the_deployments_stops_its_server_and_resumes_when_started_again(site):
    project, port, env = site
    # Prefect plans runs only 100 days ahead, so both days are counted from today.
    first, second = (datetime.now(UTC) + timedelta(days=days) for days in (10, 20))
    with scheduling(project, port, env, f"0 0 {first.day} {first.month} *"):
        run_deployment(project, env, "promote/on-demand", "dataset=shop", "alias=staging", "reason=Served")
        assert ModelVersions(project.registry, "shop", 6).read().history[-1]["reason"] == "Served"
    assert not listens(port)
    with scheduling(project, port, env, f"0 0 {second.day} {second.month} *"):
        planned = eventually(lambda: runs(env, "SCHEDULED"))[0]
        assert planned["expected_start_time"][:10] == second.date().isoformat()
    assert "Traceback" not in (project.root / "process.log").read_text()
