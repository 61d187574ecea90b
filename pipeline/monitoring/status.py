"""How a dataset's latest run went. The summary, `doctor`, the report, the flows and `/health` all ask here.

Nothing here is slow to import, and no damaged file stops it.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError
from pipeline.files import read_json, remove, write_json, write_text
from pipeline.monitoring.freshness import stale_alerts
from pipeline.monitoring.reminders import hold_alerts
from pipeline.project import Project
from pipeline.registry.store import all_versions

Alert = dict[str, str]
"""A `kind` and a `text`."""

FAILURES = ("refused", "failed")
"""These kinds fail the run."""
FAULTS = (
    *FAILURES,
    *(
        "unfinished",
        "output",
        "set aside",
        "partial",
        "misplaced",
        "jump",
        "behind",
        "stale",
        "plan",
        "adjustment",
        "member",
        "damaged",
    ),
)
"""These mean that the forecast is not what a sound night would have made. The worst comes first."""
NOTICES = ("shrunk", "changed", "ended", "hold", "unseen", "forecast", "error", "coverage", "silent", "drift")
"""These are worth a look, and leave nothing to mend."""

_REMEDIES = {"plan": "Add the values to the plan.", "unseen": "Check these values in the plan."}
_UNREADABLE = (NightcastError, OSError, KeyError, TypeError)


def is_fault(alert: Alert) -> bool:
    return alert["kind"] in FAULTS


def alerts_in(attrs: Mapping[Hashable, Any]) -> list[Alert]:
    """The alerts among the `attrs` of a forecast's rows."""
    found = []
    for text in attrs.get("alerts", ()):
        kind = attrs.get("alert_kinds", {}).get(text, "forecast")
        found.append({"kind": kind, "text": f"{text} {_REMEDIES.get(kind, '')}".strip()})
    return found


def alerts_of(project: Project, dataset: str, with_staleness: bool = True) -> list[Alert]:
    """The worst first. Staleness depends on the time of asking, so a stored page leaves it out."""
    found = failures_of(project, dataset) + _unfinished(project)
    readers: list[Callable[[], list[Alert]]] = [
        lambda: read_json(project.monitoring(dataset))["alerts"],
        partial(hold_alerts, project.registry, dataset),
        partial(_index_alerts, project, dataset),
    ]
    if not rows_were_turned_away(project, dataset):  # else the stored result is of an earlier delivery
        readers.append(lambda: read_json(project.validation_result(dataset))["alerts"])
    if with_staleness:
        readers.append(partial(_stale_alerts, project, dataset))
    for read in readers:
        with suppress(*_UNREADABLE):
            found += [alert for alert in read() if alert not in found]
    if any(alert["kind"] == "output" for alert in found):  # the stage's failure says the same
        found = [alert for alert in found if not alert["text"].startswith(_failure_of("forecast", ""))]
    order = {kind: place for place, kind in enumerate((*FAULTS, *NOTICES))}
    return sorted(found, key=lambda alert: order.get(alert["kind"], len(order)))


def failures_of(project: Project, dataset: str) -> list[Alert]:
    """The stage that stopped the dataset, and each model whose training failed."""
    found = []
    if text := _text_of(project.fault(dataset)):
        is_refusal = project.refusal(dataset).exists()
        cause = text.removeprefix(_failure_of("validate", "")).removeprefix(f"{dataset}: ")
        found.append({"kind": "refused", "text": cause} if is_refusal else {"kind": "failed", "text": text})
    for file in sorted(project.faults.glob(f"{dataset}.*.txt")):
        if text := _text_of(file):
            found.append({"kind": "failed", "text": f"Training {file.stem.partition('.')[2]} failed: {text}"})
    return found


def rows_were_turned_away(project: Project, dataset: str) -> bool:
    """Whether tonight's rows could not be read or were refused, so that the last good ones stand."""
    stages = tuple(_failure_of(stage, "") for stage in ("ingest", "validate"))
    return project.refusal(dataset).exists() or _text_of(project.fault(dataset)).startswith(stages)


def _failure_of(stage: str, reason: str) -> str:
    return f"The {stage} stage failed: {reason}"


def note_fault(project: Project, stage: str, reason: str, dataset: str, model: str | None = None) -> None:
    """Leave the reason for `evaluate` if one model failed, or else for all who ask how the run went."""
    with suppress(OSError):  # the disk may be the cause
        if model:
            write_text(project.fault(f"{dataset}.{model}"), reason)
        else:
            write_text(project.fault(dataset), _failure_of(stage, reason))


def note_start(project: Project, dataset: str) -> None:
    """Forget the dataset's last faults, and note the registry's state, to tell later what this run did.

    An index that is damaged is mended from its copy here, before anything else needs it.
    """
    for file in project.faults.glob(f"{dataset}.*"):
        remove(file)
    stores: dict[str, Any] = {}
    for store in all_versions(project.registry, dataset):
        with suppress(NightcastError):  # the stage that needs the index will say what is wrong
            was_damaged, index = store.index_is_damaged(), store.read()
            stores[f"h{store.horizon}"] = {"events": index.recorded(), "was_damaged": was_damaged}
            if was_damaged or not store.index_copy.exists():
                with store.changing():
                    pass
    write_json(project.run_start(dataset), stores)


def state_at_start(project: Project, dataset: str, horizon: int) -> dict[str, Any]:
    """How many `events` the registry had when the latest run began, and whether its index `was_damaged`."""
    with suppress(*_UNREADABLE):
        return read_json(project.run_start(dataset))[f"h{horizon}"]
    return {"events": 0, "was_damaged": False}


def _index_alerts(project: Project, dataset: str) -> list[Alert]:
    found = []
    for store in all_versions(project.registry, dataset):
        place = (store.folder / "index.json").relative_to(project.root).as_posix()
        if store.index_is_damaged():
            remedy = (
                "Its copy is used, and the next run restores it."
                if store.index_copy.exists()
                else "Restore it from a backup, or with `nightcast registry pull`."
            )
            found.append({"kind": "damaged", "text": f"{place} is damaged. {remedy}"})
        elif state_at_start(project, dataset, store.horizon)["was_damaged"]:
            text = f"{place} was damaged, and has been restored from its copy. Check the disk."
            found.append({"kind": "changed", "text": text})
    return found


def _stale_alerts(project: Project, dataset: str) -> list[Alert]:
    return stale_alerts(
        project.registry / dataset, project.planned_settings(dataset)["monitoring"]["stale_after"]
    )


def _unfinished(project: Project) -> list[Alert]:
    """A run keeps a mark until it ends. With the mark there and the run's lock free, it never did."""
    if not project.unfinished_run.exists():
        return []
    from filelock import FileLock

    with suppress(OSError), FileLock(project.run_lock, timeout=0):  # a Timeout is an OSError too
        cause = _text_of(project.unfinished_run).rstrip(".") or "It was interrupted or killed"
        return [{"kind": "unfinished", "text": f"The latest run did not finish. {cause}. Run it again."}]
    return []


def _text_of(file: Path) -> str:
    with suppress(OSError, ValueError):
        return file.read_text(encoding="utf-8")
    return ""
