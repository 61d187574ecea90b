"""`nightcast doctor`. Each check runs under a time limit, so that none can hang or stop the others."""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import typer

from pipeline.errors import NightcastError
from pipeline.notices import Notice
from pipeline.project import Project

ANSWER_SECONDS = 5
"""For one request to a server."""
CHECK_SECONDS = 30
"""For a whole check, with its imports and its client's retries."""


def doctor() -> None:
    """Check the devices, the project, pretrained weights, the remote, Prefect and W&B, and say what to mend.

    \b
    Example:
      nightcast doctor
    """
    from pipeline.report.terminal import say

    faults = 0
    for heading, notices in examine():
        say(heading, "bold")
        for notice in notices:
            if notice.is_fault:
                say(f"  mend  {notice.text}", "red")
                faults += 1
            else:
                say(f"  ok    {notice.text}")
    say(f"{faults} to mend." if faults else "All is well.")
    raise typer.Exit(1 if faults else 0)


def examine() -> Iterator[tuple[str, list[Notice]]]:
    from pipeline.runner import diagnosis
    from pipeline.training.devices import diagnose

    yield "Devices", _within_time(diagnose)
    try:
        project = Project.find()
    except NightcastError as error:
        yield "Project", [Notice.fault(str(error))]
        return
    for heading, check in (
        ("Project", diagnosis.diagnose_project),
        ("Pretrained weights", diagnosis.diagnose_weights),
        ("DVC", diagnosis.diagnose_dvc),
        ("Remote", diagnosis.diagnose_remote),
        ("Prefect", _prefect),
        ("W&B", _tracking),
    ):
        yield heading, _within_time(partial(check, project))


def _prefect(project: Project) -> Iterable[Notice]:
    from flows.scheduling import diagnose

    return diagnose(project, ANSWER_SECONDS)


def _tracking(project: Project) -> Iterable[Notice]:
    from pipeline.config.params import load_params
    from pipeline.tracking.account import diagnose

    try:
        datasets = load_params(project.params).datasets
    except NightcastError:
        return [Notice.note("Not checked until params.yaml is mended.")]
    if not datasets:
        return [Notice.note("There is no dataset to track yet.")]
    return [diagnose(project, [dataset.tracking for dataset in datasets.values()], ANSWER_SECONDS)]


def _within_time(check: Callable[[], Iterable[Notice]]) -> list[Notice]:
    notices: list[Notice] = []

    def gather() -> None:
        try:
            for notice in check():
                notices.append(notice)
        except Exception as error:  # whatever a check meets is a fault
            notices.append(Notice.fault(str(error) or type(error).__name__))

    thread = threading.Thread(target=gather, daemon=True)
    thread.start()
    thread.join(CHECK_SECONDS)
    late = Notice.fault(f"No answer came in {CHECK_SECONDS} s. Check the address and the connection.")
    return [*notices, late] if thread.is_alive() else notices
