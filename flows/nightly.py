"""The flows that run the pipeline."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from prefect import State, flow, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

from flows.incidents import marked, tell_of_crash, watched
from flows.notifications import AlertsSent, notifying
from flows.reporting import (
    failing_plainly,
    flag_alerts,
    log_message,
    notices_in_flow_log,
    publish_alerts,
    publish_results,
    run_name,
)
from flows.tasks import execute_as_tasks
from pipeline.config.params import load_params
from pipeline.config.policies import PromoteMode
from pipeline.errors import NightcastError, UserError, listing, printable
from pipeline.monitoring.freshness import last_arrival
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Notice, Severity
from pipeline.project import Project
from pipeline.registry import remote
from pipeline.registry.store import ModelVersions
from pipeline.report import results
from pipeline.report.formats import plain_label
from pipeline.report.tonight import what_happened
from pipeline.runner.graph import Stage
from pipeline.runner.run import Request, Run
from pipeline.tracking.mirror import mirror_for


@flow(flow_run_name=run_name, on_crashed=[tell_of_crash])
def retrain(
    datasets: list[str] | None = None,
    jobs: int | None = None,
    force: bool = False,
    promote: PromoteMode | None = None,
    push: bool = False,
    scheduler: str | None = None,
    notify: str | None = None,
    project: str = ".",
    accept_data: bool = False,
) -> Any:
    """Read new rows, train what they make stale, apply the gate and forecast.

    Args:
        datasets: Names from params.yaml; by default all.
        jobs: Stages side by side; by default 2, or up to 4 per GPU.
        force: Train again what is up to date.
        promote: For this run alone; by default each dataset's own policy.
        push: Copy the outputs and the registry to the DVC remote.
        scheduler: The address of a Dask scheduler to train on.
        notify: A notification block for alerts and failures, as type/name.
        project: The project's folder.
        accept_data: Take rows that the nightly check has refused or set aside.
    """
    request = Request(
        datasets or (), jobs, force=["train"] if force else [], promote=promote, accept_data=accept_data
    )
    return _night(project, request, push, notify, scheduler)


@flow(flow_run_name=run_name, on_crashed=[tell_of_crash])
def forecast(
    datasets: list[str] | None = None,
    push: bool = False,
    notify: str | None = None,
    project: str = ".",
    future: str | None = None,
    accept_data: bool = False,
) -> Any:
    """Read new rows, and forecast past them with the production models. Nothing is trained.

    Args:
        datasets: Names from params.yaml; by default all.
        push: Copy the outputs and the registry to the DVC remote.
        notify: A notification block for alerts and failures, as type/name.
        project: The project's folder.
        future: A file of other known values, for one dataset. That forecast goes to out/scenarios/.
        accept_data: Take rows that the nightly check has refused or set aside.
    """
    # Forced, because DVC cannot see that an alias has moved.
    only = ["ingest", "validate", "forecast", "report"]
    request = Request(datasets or (), force=["forecast"], only=only, accept_data=accept_data)
    return _night(project, request, push, notify, future=future)


@failing_plainly
def _night(
    folder: str,
    request: Request,
    push: bool,
    notify: str | None,
    scheduler: str | None = None,
    future: str | None = None,
) -> State:
    trains = not request.only
    with notices_in_flow_log(), watched(notify) as lateness, notifying(notify) as news, ExitStack() as stack:
        news += [alert.text for alert in lateness]
        project = Project.find(folder)
        if push:
            remote.check(project)
        subject = _scenario_dataset(project, request.datasets, future) if future else None
        run = Run(project, request, log_message)
        faults: dict[str, Exception] = {}
        if scheduler and (fault := _use_cluster(run, scheduler, stack)):
            faults["scheduler"] = fault
        stack.enter_context(run.exclusively())
        crashes = stack.enter_context(marked(project))
        news += [alert.text for alert in crashes]
        incidents = lateness + crashes
        faults |= execute_as_tasks(run)
        datasets = request.datasets or project.planned_datasets()
        alerts: list[results.Row] = []
        sent = AlertsSent(project, notify)
        for dataset in datasets:
            standing = _attempt(faults, f"review@{dataset}", _review, run, dataset, incidents) or []
            untold = [alert for alert in standing if trains or not sent.has(dataset, alert)]
            for alert in untold:
                news.append(f"{dataset}: {alert.text}")
                sent.add(dataset, alert)
            alerts += [{"dataset": dataset, **alert.brief()} for alert in standing + incidents]
        more = {}
        if subject and not faults:
            more["scenario"] = _attempt(faults, "scenario", _forecast_scenario, project, subject, future)
        if push:
            _attempt(faults, "push", _push, project)
        if faults:
            raise _failure(run, faults, datasets)
        production = [row for dataset in datasets for row in results.production(project, dataset)]
        message = _closing_words(project, production, trains)
        if alerts:
            message = f"{flag_alerts([alert['kind'] for alert in alerts])}. {message}"
    sent.save()
    stages = {name: outcome.status for name, outcome in run.outcomes.items()}
    return Completed(
        message=message, data={"stages": stages, "production": production, "alerts": alerts, **more}
    )


def _closing_words(project: Project, production: list[results.Row], trains: bool) -> str:
    """Each horizon's closing sentence."""
    sentences = []
    for row in production:
        dataset = row["dataset"]
        has_others = sum(other["dataset"] == dataset for other in production) > 1
        subject = f"{dataset} at horizon {row['horizon']}" if has_others else dataset
        arrival = last_arrival(project.registry / dataset)
        if trains or not (row["forecast"] and arrival):
            sentence = what_happened(project, dataset, row["horizon"])
        else:
            sentence = f"Version {row['version']} forecast from the rows up to {plain_label(arrival['end'])}."
        sentences.append(f"{subject}: {sentence}")
    return printable(" ".join(sentences))


def _attempt(faults: dict[str, Exception], name: str, step: Callable[..., Any], *arguments: Any) -> Any:
    """A step after the stages. If it fails, the later ones still happen."""
    try:
        return step(*arguments)
    except Exception as fault:
        faults[name] = fault
        return None


def _review(run: Run, dataset: str, incidents: list[Notice]) -> list[Notice]:
    """Publish a dataset's results, and give its own alerts."""
    publish_results(run, dataset)
    # The failures come from the run itself, which knows of them even when the disk is full.
    alerts = [
        alert for alert in RunRecord(run.project, dataset).alerts() if alert.severity < Severity.FAILURE
    ]
    failures = []
    for name, outcome in run.failures(dataset).items():
        text = f"{name}: {outcome.message}" if name.startswith("train@") else outcome.message
        failures.append(Notice("failure", Severity.FAILURE, text))
    publish_alerts(dataset, failures + alerts + incidents)
    # The forecast stage has told W&B of the others.
    kinds = ("set aside", "changed", "damaged", "stale", "hold")
    if untold := [alert for alert in alerts if alert.kind in kinds] + incidents + failures:
        with mirror_for(run.project, dataset, "monitor", "alerts") as mirror:
            mirror.monitoring([], untold)
    return alerts


def _failure(run: Run, faults: dict[str, Exception], datasets: Sequence[str]) -> NightcastError:
    """One line for each cause, however many stages it failed."""
    causes: dict[str, list[str]] = {}
    for name, fault in faults.items():
        causes.setdefault(str(fault), []).append(name)
    lines = [f"{listing(names, 4)}: {cause}" for cause, names in causes.items()]
    for dataset in filter(run.failures, datasets):
        with suppress(NightcastError):  # a damaged index is among the causes already
            lines.append(_what_stands(run, dataset))
    if all(isinstance(fault, UserError) for fault in faults.values()):
        return UserError("\n".join(lines))
    return NightcastError("\n".join(lines))


def _what_stands(run: Run, dataset: str) -> str:
    """What the reader of a failure asks first: is there a forecast?"""
    served = [row for row in results.production(run.project, dataset) if row["forecast"]]
    if not run.is_up_to_date("forecast", dataset) or not served:
        return f"{dataset} may lack a new forecast." if served else f"{dataset} has no forecast."
    versions = ", ".join(f"version {row['version']} at horizon {row['horizon']}" for row in served)
    rows = "the newest rows" if run.is_up_to_date("validate", dataset) else "the last rows that were valid"
    return f"{dataset} was still forecast, from {rows}, by {versions}."


@task(name="push", task_run_name="Push to the remote", cache_policy=NO_CACHE)
def _push(project: Project) -> None:
    """The registry first, since no rerun can rebuild it."""
    remote.push_registry(project)
    remote.push_outputs(project)


def _use_cluster(run: Run, address: str, stack: ExitStack) -> NightcastError | None:
    """Give the fault if the cluster is down. It then fails the trainings, and leaves the champion to forecast."""
    try:
        from flows.cluster import connect
    except ModuleNotFoundError as error:
        raise UserError(
            f"training on a cluster needs {error.name}. Install nightcast with its `dask` extra."
        ) from None
    try:
        run.trainer = stack.enter_context(connect(run, address)).train
    except NightcastError as fault:
        run.trainer = partial(_refuse, str(fault))
        return fault
    return None


def _refuse(reason: str, stage: Stage, forced: bool) -> None:
    raise NightcastError(reason)


def _scenario_dataset(project: Project, datasets: Sequence[str], future: str) -> str:
    """The dataset that the file is for, found before any stage runs."""
    names = list(datasets or load_params(project.params).datasets)
    if len(names) != 1:
        raise UserError("`future` holds the known values of one dataset. Name that one in `datasets`.")
    if "://" not in future and not (project.root / future).exists():
        raise UserError(f"there is no file {future} in {project.root}.")
    return names[0]


def _forecast_scenario(project: Project, dataset: str, future: str) -> list[str]:
    """Forecast under other known values, beside all that the pipeline wrote. Give each horizon's file."""
    from pipeline.io.forecast_files import write_forecast
    from pipeline.serving.on_demand import forecast_on_request

    source = future if "://" in future else str(project.root / future)
    files = []
    for horizon in project.planned_settings(dataset)["horizons"]:
        store = ModelVersions(project.registry, dataset, horizon)
        forecast = forecast_on_request(project, store, future=source)
        files.append(f"out/scenarios/{dataset}/{Path(future.partition('?')[0]).stem}-h{horizon}.csv")
        write_forecast(forecast.rows, project.root / files[-1])
    return files
