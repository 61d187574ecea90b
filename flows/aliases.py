"""The flows that move an alias, or hold it, on request."""

from collections.abc import Callable
from typing import Any, Literal

from prefect import State, flow
from prefect.states import Completed

from flows.reporting import failing_plainly, notices_in_flow_log, publish_decision, run_name
from pipeline import releases
from pipeline.errors import printable
from pipeline.project import Project
from pipeline.registry import remote

_DONE = {
    "promote": "Version {version} is in production.",
    "stage": "Version {version} is staged.",
    "rollback": "Rolled back to version {version}.",
    "hold": "Production is held.",
    "release": "The hold has ended.",
}


@flow(flow_run_name=run_name)
def promote(
    dataset: str,
    horizon: int | None = None,
    version: int | None = None,
    model: str | None = None,
    alias: Literal["production", "staging"] = "production",
    force: bool = False,
    reason: str = "",
    push: bool = False,
    project: str = ".",
) -> Any:
    """Point an alias at a version, at a model of the leaderboard, or else at what `staging` marks.

    The forecast is issued again at once, to every output.

    Args:
        dataset: A name from params.yaml.
        horizon: Needed if there are several.
        version: A version from `nightcast registry list`.
        model: Or a model from the leaderboard.
        alias: The alias to move.
        force: Accept a model that is not finite, or worse than the last value.
        reason: Why, for the history.
        push: Copy the registry to the DVC remote.
        project: The project's folder.
    """
    return _move(
        project,
        push,
        lambda opened: releases.promote(
            opened, dataset, horizon, version=version, model=model, alias=alias, force=force, reason=reason
        ),
    )


@flow(flow_run_name=run_name)
def rollback(
    dataset: str, horizon: int | None = None, reason: str = "", push: bool = False, project: str = "."
) -> Any:
    """Return `production` to the version that it last left, hold it there, and issue its forecast.

    Args:
        dataset: A name from params.yaml.
        horizon: Needed if there are several.
        reason: Why, for the history.
        push: Copy the registry to the DVC remote.
        project: The project's folder.
    """
    return _move(project, push, lambda opened: releases.rollback(opened, dataset, horizon, reason))


@flow(flow_run_name=run_name)
def hold(
    dataset: str, horizon: int | None = None, reason: str = "", push: bool = False, project: str = "."
) -> Any:
    """Stop automatic promotion. The version in production goes on forecasting.

    Args:
        dataset: A name from params.yaml.
        horizon: Needed if there are several.
        reason: Why, for the history and the nightly reminder.
        push: Copy the registry to the DVC remote.
        project: The project's folder.
    """
    return _move(project, push, lambda opened: releases.hold(opened, dataset, horizon, reason))


@flow(flow_run_name=run_name)
def release(
    dataset: str, horizon: int | None = None, reason: str = "", push: bool = False, project: str = "."
) -> Any:
    """End a hold or a rollback, so that the gate promotes again.

    Args:
        dataset: A name from params.yaml.
        horizon: Needed if there are several.
        reason: Why, for the history.
        push: Copy the registry to the DVC remote.
        project: The project's folder.
    """
    return _move(project, push, lambda opened: releases.release(opened, dataset, horizon, reason))


@failing_plainly
def _move(folder: str, push: bool, change: Callable[[Project], releases.Event]) -> State:
    project = Project.find(folder)
    if push:
        remote.check(project)
    with notices_in_flow_log():
        event = change(project)
    publish_decision(event)
    if push:
        remote.push_registry(project)
    releases.require_published(event)
    done = _DONE[event["action"]].format(version=event["version"])
    message = f"{event['dataset']} at horizon {event['horizon']}: {done} {event['reason']}"
    return Completed(message=printable(message), data=event)
