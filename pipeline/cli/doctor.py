"""The checks of `nightcast doctor`, each under a time limit, so that none can hang or stop the others."""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from pipeline.config.params import load_params
from pipeline.errors import NightcastError
from pipeline.project import Project

Finding = tuple[bool, str]
ANSWER_SECONDS = 5
"""For one request to a server."""
CHECK_SECONDS = 30
"""For a whole check, with its imports and its client's retries."""


def examine() -> Iterator[tuple[str, list[Finding]]]:
    from pipeline.runner import health, pretrained
    from pipeline.training.devices import diagnose

    yield "Devices", _within_time(diagnose)
    try:
        project = Project.find()
    except NightcastError as error:
        yield "Project", [(False, str(error))]
        return
    for heading, check in (
        ("Project", health.diagnose_project),
        ("Pretrained weights", pretrained.diagnose),
        ("DVC", health.diagnose_dvc),
        ("Remote", health.diagnose_remote),
        ("Prefect", _prefect),
        ("W&B", _tracking),
    ):
        yield heading, _within_time(partial(check, project))


def _prefect(project: Project) -> Iterable[Finding]:
    from flows.health import diagnose

    return diagnose(project, ANSWER_SECONDS)


def _tracking(project: Project) -> Iterable[Finding]:
    from pipeline.tracking.health import diagnose

    try:
        datasets = load_params(project.params).datasets
    except NightcastError:
        return [(True, "Not checked until params.yaml is mended.")]
    if not datasets:
        return [(True, "There is no dataset to track yet.")]
    return diagnose(project, [dataset.tracking for dataset in datasets.values()], ANSWER_SECONDS)


def _within_time(check: Callable[[], Iterable[Finding]]) -> list[Finding]:
    findings: list[Finding] = []

    def gather() -> None:
        try:
            for finding in check():
                findings.append(finding)
        except Exception as error:  # whatever a check meets is a finding
            findings.append((False, str(error) or type(error).__name__))

    thread = threading.Thread(target=gather, daemon=True)
    thread.start()
    thread.join(CHECK_SECONDS)
    late = (False, f"No answer came in {CHECK_SECONDS} s. Check the address and the connection.")
    return [*findings, late] if thread.is_alive() else findings
