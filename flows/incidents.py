"""Runs that crashed, started late, or keep the next one waiting."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from uuid import UUID

from prefect import State, get_client, get_run_logger
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run as this_run
from prefect.states import Crashed

from flows.notifications import notify
from flows.slot import free_slots, renew_slot, repeating
from pipeline.errors import NightcastError
from pipeline.files import read_json, write_json
from pipeline.notices import Notice
from pipeline.project import Project

LATE = timedelta(hours=1)
_UNDER_WAY = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]
_CUT_SHORT = "Its process was killed, or its machine went down."


@contextmanager
def watched(block: str | None) -> Iterator[list[Notice]]:
    """Look after this run's slot, and say once if it holds up the next. Yield an alert if it started late."""
    context = FlowRunContext.get()
    assert context and context.flow_run
    run = context.flow_run
    with ExitStack() as stack:
        if run.deployment_id:
            renew = partial(renew_slot, run.deployment_id)
            watch_queue = partial(_tell_of_queue, run, block, told=[])
            stack.enter_context(repeating(renew, watch_queue))
        yield _lateness(run, datetime.now(UTC))


def _lateness(run: FlowRun, now: datetime) -> list[Notice]:
    due = run.expected_start_time
    # A run that is tried again by hand keeps the time at which it was first due.
    if due is None or run.run_count > 1 or now - due <= LATE:
        return []
    text = (
        f"The run that was due at {_moment(due)} started {(now - due).total_seconds() / 3600:.1f} hours late."
    )
    return [Notice.alert("late", text)]


def _tell_of_queue(run: FlowRun, block: str | None, told: list[str]) -> None:
    """A run that hangs ends in no state at all, so it has to speak while it lasts."""
    now = datetime.now(UTC)
    if told or run.start_time is None or now - run.start_time <= LATE:
        return
    wanted = {
        "deployment_id": {"any_": [run.deployment_id]},
        "state": {"type": {"any_": [StateType.SCHEDULED]}},
        "expected_start_time": {"after_": run.start_time, "before_": now - LATE},
    }
    if _runs(wanted):
        told.append(
            f"late: The run that started at {_moment(run.start_time)} still goes on, and the next waits."
        )
        get_run_logger().warning(told[0])
        notify(block, told)


@contextmanager
def marked(project: Project) -> Iterator[list[Notice]]:
    """Keep a mark while this run has the project's lock. Yield an alert if the last run left its own."""
    mark = project.scratch / "flow-run.json"
    alerts = []
    with suppress(OSError, NightcastError):
        last = read_json(mark)
        alerts.append(Notice.alert("crashed", f"The run that started at {last['started']} did not finish."))
        if last["id"] != this_run.id:
            _end_as_crashed(UUID(last["id"]))
    with suppress(OSError):  # a full disk is for the stages to report
        write_json(mark, {"id": this_run.id, "started": _moment(datetime.now(UTC))})
    try:
        yield alerts
    except Exception:
        mark.unlink(missing_ok=True)
        raise
    mark.unlink(missing_ok=True)


def tell_of_crash(flow: Any, flow_run: FlowRun, state: State) -> None:
    """An `on_crashed` hook. A worker calls it too, when it outlives the run's process."""
    notify(flow_run.parameters.get("notify"), [f"crashed: The run {flow_run.name}: {state.message}"])


def clear_dead_runs() -> list[str]:
    """On a server that has just started and has no worker, end what still counts as running. Give a line for each."""
    lines = []
    for run in _runs({"state": {"type": {"any_": _UNDER_WAY}}}):
        _end_as_crashed(run.id)
        lines.append(
            f"The run {run.name} of {_moment(run.start_time or run.created)} did not finish. {_CUT_SHORT}"
        )
        try:
            notify(run.parameters.get("notify"), [f"crashed: {lines[-1]}"])
        except NightcastError as error:
            lines.append(f"Nobody was told: {error}")
    with get_client(sync_client=True) as client:
        for deployment in client.read_deployments():
            free_slots(deployment.id)
    return lines


def _end_as_crashed(run: UUID) -> None:
    """The run may have belonged to another server."""
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        if client.read_flow_run(run).state_type in _UNDER_WAY:
            client.set_flow_run_state(run, Crashed(message=_CUT_SHORT), force=True)


def _runs(wanted: dict[str, Any]) -> list[FlowRun]:
    with get_client(sync_client=True) as client:
        return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted))


def _moment(time: datetime | None) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC" if time else "an unknown time"
