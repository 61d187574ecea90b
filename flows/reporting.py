"""What the flows show in Prefect: their names, log and final state, and results as artifacts."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import UTC
from functools import partial, wraps
from typing import Any

from prefect import get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.runtime import flow_run
from prefect.states import Failed

from pipeline.errors import NightcastError, count, listing, printable
from pipeline.files import read_json
from pipeline.notices import LEVELS, Notice, Severity, sent_to
from pipeline.report import results
from pipeline.report.comparison import markdown_text
from pipeline.runner.graph import Stage
from pipeline.runner.outcomes import Message
from pipeline.runner.run import Run

_COLUMNS = (
    "horizon",
    "model",
    "selected",
    "status",
    "windows",
    "val_mse",
    "mse",
    "mae",
    "seasonal_skill",
    "weight",
    "train_seconds",
)


def run_name() -> str:
    """Such as "Retrain sales, 2024-03-01 02:00 UTC", with the time at which it was due."""
    given = flow_run.parameters
    datasets = [given["dataset"]] if "dataset" in given else given.get("datasets") or []
    title = f"{flow_run.flow_name.capitalize()} {listing(datasets, 3)}".strip()
    return f"{printable(title)}, {flow_run.scheduled_start_time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def flag_alerts(kinds: list[str]) -> str:
    """Put them into the run's name and tags, since Prefect's lists of runs show no message. Give their summary."""
    summary = f"{count(len(kinds), 'alerts')} ({', '.join(dict.fromkeys(kinds))})"
    with get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, name=f"{run_name()}: {summary}", tags={*flow_run.tags, "alerts"})
    return summary


def failing_plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make an error of ours the state's whole message, without Prefect's preamble. A caller still gets it raised."""

    @wraps(function)
    def wrapped(*arguments: Any, **parameters: Any) -> Any:
        try:
            return function(*arguments, **parameters)
        except NightcastError as error:
            return Failed(message=printable(str(error)), data=error)

    return wrapped


def publish_results(run: Run, dataset: str) -> None:
    """Only what this run brought up to date: a dataset that failed still has its old files."""
    if run.is_up_to_date("evaluate", dataset):
        rows = [
            {name: row.get(name) for name in _COLUMNS} for row in results.leaderboard(run.project, dataset)
        ]
        create_table_artifact(rows, _key("leaderboard", dataset), "The challenger is `selected`.")
    if run.is_up_to_date("promote", dataset):
        for outcome in read_json(run.project.decisions(dataset)):
            publish_decision({"dataset": dataset, "horizon": outcome["horizon"], **outcome["decision"]})


def publish_decision(event: dict[str, Any]) -> None:
    facts = {name: event.get(name) for name in ("action", "verdict", "version", "previous", "time", "who")}
    lines = [
        f"### {markdown_text(event['dataset'])} at horizon {event['horizon']}",
        "",
        markdown_text(event["reason"]),
        "",
    ]
    for name, value in (facts | event.get("figures", {})).items():
        if value is not None:
            lines.append(
                f"- {markdown_text(name)}: {markdown_text(f'{value:.4g}' if isinstance(value, float) else value)}"
            )
    key = _key("decision", event["dataset"], f"h{event['horizon']}")
    in_brief = [f"{name}: {facts[name]}" for name in ("action", "version", "verdict") if facts[name]]
    create_markdown_artifact("\n".join(lines), key, ", ".join(in_brief))


def publish_alerts(dataset: str, alerts: list[Notice]) -> None:
    """In the log, and as an artifact. That is written on quiet nights too, so the latest is the present state."""
    for alert in alerts:
        if alert.severity < Severity.FAILURE:  # a failure is in the log of its task
            get_run_logger().warning("%s: %s: %s", dataset, alert.kind, printable(alert.text))
    lines = [f"- **{alert.kind}**: {markdown_text(alert.text)}" for alert in alerts]
    create_markdown_artifact(
        "\n".join(lines) or "No alerts.", _key("alerts", dataset), count(len(alerts), "alerts")
    )


def _key(*parts: str) -> str:
    return "-".join(parts).replace("_", "-")


def log_message(stage: Stage, message: Message) -> None:
    """A run's listener, which writes a stage's notices to the log of its task."""
    _log(get_run_logger(), message)


def notices_in_flow_log() -> AbstractContextManager[None]:
    """For what the flow's own process tells."""
    return sent_to(partial(_log, get_run_logger()))


def _log(logger: logging.Logger | logging.LoggerAdapter, message: Message) -> None:
    if isinstance(message, Notice):
        logger.log(LEVELS[message.severity], "%s", printable(message.text))


def thin_prefects_log() -> None:
    """A traceback would bury a message that says it all, and so would a line for each task that went well."""

    def shorten(record: logging.LogRecord) -> bool:
        if record.exc_info and isinstance(record.exc_info[1], NightcastError):
            record.exc_info = None
        return True

    def is_news(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith(
            ("Finished in state Completed", "Finished in state UpToDate")
        )

    for name in ("prefect.flow_runs", "prefect.task_runs"):
        logging.getLogger(name).addFilter(shorten)
    logging.getLogger("prefect.task_runs").addFilter(is_news)
