"""The deployments of prefect.yaml: serving them on one machine, and checking for `doctor` that they will run."""

from collections.abc import Iterator
from contextlib import chdir
from typing import Any
from zoneinfo import available_timezones

import httpx
from prefect import Flow, get_client, serve
from prefect.client.schemas.objects import ConcurrencyLimitConfig
from prefect.deployments.runner import RunnerDeployment
from prefect.flows import load_flow_from_entrypoint
from prefect.schedules import Cron
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)
from prefect.types.entrypoint import EntrypointType

from flows.incidents import clear_dead_runs
from flows.local_server import local_server
from flows.slot import is_stuck
from pipeline.config.addresses import redacted
from pipeline.config.params import read_yaml
from pipeline.errors import UserError, listing, suggestion
from pipeline.notices import Notice, tell
from pipeline.project import Project


def serve_project(project: Project, port: int, cron: str | None, timezone: str | None) -> None:
    """Serve until interrupted. `cron` replaces that of each schedule but a forecast's, and `timezone` of all."""
    changes = {name: value for name, value in (("cron", cron), ("timezone", timezone)) if value}
    deployments = read_deployments(project, changes)
    with (
        local_server(project, port) as url,
        temporary_settings({PREFECT_API_URL: f"{url}/api"}),
        chdir(project.root),
    ):
        for line in clear_dead_runs():
            tell(Notice.warning(line))
        print(f"Prefect is at {url}. For its commands: export PREFECT_API_URL={url}/api")
        for deployment in deployments:
            schedules: list[Any] = [entry.schedule for entry in deployment.schedules or []]
            times = ", ".join(f"{schedule.cron} ({schedule.timezone or 'UTC'})" for schedule in schedules)
            print(f"  {deployment.flow_name}/{deployment.name}: {times or 'on demand'}")
        print("Stop with Ctrl-C.", flush=True)
        serve(*deployments, print_starting_message=False)


def read_deployments(project: Project, changes: dict[str, str]) -> list[RunnerDeployment]:
    file = project.root / "prefect.yaml"
    content = read_yaml(file) if file.exists() else None
    if not isinstance(content, dict) or not content.get("deployments"):
        raise UserError(
            f"{file} lists no deployments. Copy the file from a project made by `nightcast init`."
        )
    try:
        return [_deployment(entry, changes) for entry in content["deployments"]]
    except KeyError as error:
        raise UserError(f"a deployment in prefect.yaml lacks the key {error}.") from None


def _deployment(entry: dict[str, Any], changes: dict[str, str]) -> RunnerDeployment:
    limit = entry.get("concurrency_limit")
    flow: Flow = load_flow_from_entrypoint(entry["entrypoint"])
    if flow.name == "forecast":  # hourly forecasts keep their own times
        changes = {key: value for key, value in changes.items() if key != "cron"}
    schedules = []
    for written in entry.get("schedules") or []:
        schedule = written | changes
        cron = schedule["cron"]
        timezone = schedule.get("timezone")
        try:
            schedules.append(Cron(cron, timezone=timezone, active=schedule.get("active", True)))
        except ValueError:
            raise UserError(
                f"{cron!r} is not a cron schedule. For 02:00 each day, write '0 2 * * *'."
            ) from None
        _check_zone(timezone)
    return RunnerDeployment.from_flow(
        flow,
        entry["name"],
        schedules=list(schedules),
        paused=entry.get("paused", False),
        parameters=entry.get("parameters"),
        concurrency_limit=ConcurrencyLimitConfig(**limit) if isinstance(limit, dict) else limit,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


def _check_zone(name: str | None) -> None:
    if name and name not in available_timezones():
        raise UserError(f"there is no time zone {name!r}. {suggestion(name, sorted(available_timezones()))}")


def diagnose(project: Project, seconds: int) -> Iterator[Notice]:
    """No server is started, and only a named one is asked."""
    flow_names = [deployment.flow_name for deployment in read_deployments(project, {})]
    yield Notice.note(f"prefect.yaml is in order: {listing(flow_names)}.")
    if url := get_current_settings().api.url:
        yield _diagnose_server(redacted(url), seconds)
    else:
        yield Notice.note("No server is named in PREFECT_API_URL. `nightcast schedule` starts its own.")


def _diagnose_server(address: str, seconds: int) -> Notice:
    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
            get_client(httpx_settings={"timeout": seconds}, sync_client=True) as client,
        ):
            deployments = client.read_deployments()
    except (httpx.HTTPError, RuntimeError) as error:
        answer = (
            f"HTTP {error.response.status_code}" if isinstance(error, httpx.HTTPStatusError) else "no answer"
        )
        return Notice.fault(
            f"{address} gave {answer}. Start the server, or correct PREFECT_API_URL and its key."
        )
    ours = [deployment for deployment in deployments if (deployment.entrypoint or "").startswith("flows.")]
    if not ours:
        return Notice.fault(f"{address} has no deployment of nightcast. Use `prefect deploy --all`.")
    idle = []
    for deployment in ours:
        if (limit := deployment.global_concurrency_limit) and is_stuck(limit):
            return Notice.fault(
                "A run has taken a deployment's only slot, and does not renew it. Unless that run is just starting, "
                f"free it with `prefect gcl update {limit.name} --active-slots 0`."
            )
        if deployment.schedules and deployment.status and deployment.status.value != "READY":
            idle.append(deployment.name)
    if idle:
        return Notice.fault(
            f"Nothing takes the runs of {listing(idle)}. Start a worker, or `nightcast schedule`."
        )
    return Notice.note(f"{address} answers, and has {len(ours)} deployments of nightcast.")
