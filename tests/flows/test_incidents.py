"""Crashed, late and unheard-of runs, with the real Prefect server and no stages."""

import json
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from uuid import uuid4

import pytest

import flows
from flows import incidents, nightly, notifications, slot
from flows.scheduling import diagnose
from pipeline.errors import NightcastError
from pipeline.project import Project
from tests.flows.processes import eventually
from tests.flows.projects import make_project, run_stages

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def receiver(client):
    """A webhook behind the Apprise block mattermost-webhook/chat. It answers with `statuses`, and then with 200."""
    from prefect.blocks.notifications import MattermostWebhook

    receiver = SimpleNamespace(messages=[], statuses=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            status = receiver.statuses.pop() if receiver.statuses else 200
            if status == 200:
                receiver.messages.append(text)
            self.send_response(status)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        MattermostWebhook(hostname="127.0.0.1", port=server.server_port, token="s3cret").save("chat")
        yield receiver
        server.shutdown()


@pytest.fixture
def night(tmp_path, receiver, monkeypatch):
    """The parameters of a run whose stages have nothing to do."""
    run_stages(make_project(tmp_path, models={"naive": {}}), until="plan")
    monkeypatch.setattr(nightly, "execute_as_tasks", lambda run: {})
    monkeypatch.setattr(notifications, "RETRY_SECONDS", [0.0])
    receiver.messages.clear()
    receiver.statuses.clear()
    return {"project": str(tmp_path), "notify": "mattermost-webhook/chat"}


@pytest.fixture
def deployment(client):
    """As every project's prefect.yaml has it, with one run at a time."""
    return client.create_deployment(client.create_flow(flows.retrain), str(uuid4()), concurrency_limit=1)


def schedule(client, deployment, parameters, hours_ago=0):
    from prefect.states import Scheduled

    due = Scheduled(scheduled_time=datetime.now(UTC) - timedelta(hours=hours_ago))
    return client.create_flow_run_from_deployment(deployment, parameters=parameters, state=due)


def gets_a_slot(client, run):
    from prefect.states import Pending

    return client.set_flow_run_state(run.id, Pending()).state.is_pending()


def execute(client, run):
    from prefect.flow_engine import run_flow

    assert gets_a_slot(client, run)
    return run_flow(flows.retrain, client.read_flow_run(run.id), run.parameters, return_type="state")


def test_a_message_is_tried_again_and_one_that_never_goes_fails_the_run(night, client, deployment, receiver):
    receiver.statuses += [500]
    assert execute(client, schedule(client, deployment, night, hours_ago=3)).is_completed()
    [message] = receiver.messages
    assert "started 3.0 hours late" in message
    receiver.statuses += [500, 500]
    state = execute(client, schedule(client, deployment, night, hours_ago=2))
    assert state.is_failed() and "mattermost-webhook/chat did not send its message" in state.message
    assert "2.0 hours late" in state.message and "s3cret" not in state.message


def test_a_failure_that_nobody_could_be_told_of_says_both(night, receiver, monkeypatch):
    monkeypatch.setattr(nightly, "execute_as_tasks", lambda run: {"plan": NightcastError("No disk.")})
    receiver.statuses += [403, 403]
    with pytest.raises(NightcastError, match=r"plan: No disk.\nnotify: the block .* did not send"):
        flows.retrain(**night)


def test_the_run_after_a_killed_one_ends_it_and_tells_of_it_once(night, client, receiver, tmp_path):
    from prefect.states import Running

    killed = client.create_flow_run(flows.retrain, state=Running())
    mark = {"id": str(killed.id), "started": "2024-03-01 02:00 UTC"}
    (tmp_path / ".nightcast").mkdir(exist_ok=True)
    (tmp_path / ".nightcast/flow-run.json").write_text(json.dumps(mark))
    assert [alert["kind"] for alert in flows.retrain(**night)["alerts"]] == ["crashed"]
    assert client.read_flow_run(killed.id).state.is_crashed()
    assert flows.retrain(**night)["alerts"] == []
    [message] = receiver.messages
    assert "started at 2024-03-01 02:00 UTC did not finish" in message


def test_a_crash_that_the_process_lives_to_see_is_told_at_once(night, receiver, monkeypatch):
    def terminate(run):
        raise SystemExit(1)

    monkeypatch.setattr(nightly, "execute_as_tasks", terminate)
    with pytest.raises(SystemExit):
        flows.retrain(**night)
    [message] = receiver.messages
    assert "crashed: The run" in message


def test_the_slot_of_a_run_that_died_frees_itself(night, client, deployment, monkeypatch):
    monkeypatch.setattr(slot, "DECAY_SECONDS", 1)
    assert execute(client, schedule(client, deployment, night)).is_completed()
    dead, waiting = (schedule(client, deployment, night) for _ in range(2))
    assert gets_a_slot(client, dead)
    assert eventually(lambda: gets_a_slot(client, waiting), 60)


def test_a_run_that_hangs_keeps_its_slot_and_says_that_the_next_waits(
    night, client, deployment, receiver, monkeypatch
):
    renewals = []

    def hang(run):
        waiting = schedule(client, deployment, night)
        eventually(lambda: receiver.messages, 60)
        eventually(
            lambda: (
                renewals.append(client.read_deployment(deployment).global_concurrency_limit.updated)
                or len(set(renewals)) > 2
            ),
            60,
        )
        assert not gets_a_slot(client, waiting)
        return {}

    monkeypatch.setattr(nightly, "execute_as_tasks", hang)
    monkeypatch.setattr(slot, "RENEW_SECONDS", 0.3)
    monkeypatch.setattr(incidents, "LATE", timedelta(0))
    assert execute(client, schedule(client, deployment, night)).is_completed()
    assert sum("still goes on, and the next waits" in message for message in receiver.messages) == 1


def test_a_schedule_that_starts_again_ends_the_dead_runs_and_frees_their_slot(
    night, client, deployment, receiver
):
    dead, waiting = (schedule(client, deployment, night) for _ in range(2))
    assert gets_a_slot(client, dead) and not gets_a_slot(client, waiting)
    assert any(dead.name in line for line in incidents.clear_dead_runs())
    assert client.read_flow_run(dead.id).state.is_crashed() and gets_a_slot(client, waiting)
    assert any(dead.name in message for message in receiver.messages)


def test_the_doctor_names_a_slot_that_no_run_has_made_decay(night, client, tmp_path):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    flow = client.create_flow(flows.retrain)
    deployment = client.create_deployment(flow, "old", entrypoint="flows.retrain", concurrency_limit=1)
    assert gets_a_slot(client, schedule(client, deployment, night))
    with temporary_settings({PREFECT_API_URL: str(client.api_url)}):
        *_, notice = diagnose(Project(tmp_path), 30)
        assert (
            notice.is_fault and f"prefect gcl update deployment:{deployment} --active-slots 0" in notice.text
        )
        slot.renew_slot(deployment)
        assert not any(notice.is_fault for notice in diagnose(Project(tmp_path), 30))
