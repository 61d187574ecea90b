"""What the latest run did for a dataset, in one sentence."""

from contextlib import suppress
from typing import Any

from pipeline.errors import NightcastError, count, unit_of
from pipeline.files import read_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.monitoring.freshness import last_arrival
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, STAGING, Index, ModelVersions
from pipeline.report.formats import plain_label

_LEAST_TOLD_GAIN = 0.01


def what_happened(project: Project, dataset: str, horizon: int) -> str:
    """Only events since the run began count, so that an earlier night's promotion is never told again."""
    store = ModelVersions(project.registry, dataset, horizon)
    try:
        index = store.read()
    except NightcastError:
        return "The registry's index cannot be read, so there is no new forecast."
    champion = index.aliased(PRODUCTION)
    record = RunRecord(project, dataset)
    seen = record.events_at_start(horizon)
    events = [event for event in index.history[::-1] if event["number"] > seen]
    decision = next((event for event in events if "case" in event), None)
    outcome = _stage_outcome(project, dataset, horizon)
    if outcome.get("action") == "compare" and not events:
        return outcome["reason"]
    if champion is None:
        staged = f"Staged version {decision['version']}, but no" if decision else "No"
        return f"{staged} model is in production, so there is no forecast."
    arrival = last_arrival(project.registry / dataset)
    serving = f"version {champion['version']}"
    move = next((event for event in events if event["action"] in ("promote", "rollback")), None)
    if move and "case" not in move:
        done = "Promoted" if move["action"] == "promote" else "Rolled back to"
        return f"{done} {serving} by hand: {move['reason']}"
    if record.rows_were_turned_away():
        cause = "Refused" if project.refusal(dataset).exists() else "Could not use"
        end = f", which end at {plain_label(arrival['end'])}" if arrival else ""
        return f"{cause} tonight's rows, so {serving} forecasts from the last good ones{end}."
    if decision and decision["action"] == "promote":
        return _promotion(store, index, decision, arrival)
    if decision and decision.get("refit"):
        staged = f"staged version {decision['version']}"
        return f"Refitted the current models ({serving}), and {staged}. {decision['reason']}"
    if decision and decision["action"] == "stage":
        return f"Staged version {decision['version']} and left {serving} in production. {decision['reason']}"
    if decision:
        return f"Kept {serving} as it is. {decision['reason']}"
    if record.stage_failure():
        return f"A stage failed, and {serving} stays in production."
    if outcome.get("action") == "skip":
        return f"Left {serving} in production, since promotion is set to never."
    return f"There was nothing new to learn from, so {serving} stays in production."


def _stage_outcome(project: Project, dataset: str, horizon: int) -> dict[str, Any]:
    """The promote stage's decision, which is in the registry's history only if it changed something."""
    outcomes = read_json(project.decisions(dataset)) if project.decisions(dataset).exists() else []
    return next((outcome["decision"] for outcome in outcomes if outcome["horizon"] == horizon), {})


def _promotion(
    store: ModelVersions, index: Index, decision: dict[str, Any], arrival: dict[str, Any] | None
) -> str:
    new = index.find(version=decision["version"]) or {}
    old = index.find(version=decision.get("previous"))
    version = f"(version {decision['version']})"
    if old is None:
        return f"Put the first models into production {version}."
    if not new.get("recipe_since") and _models(store, new) != _models(store, old):
        gain = decision.get("figures", {}).get("gain") or 0
        if gain >= _LEAST_TOLD_GAIN and index.aliases.get(STAGING) == decision["version"]:
            return f"Switched to other models, whose squared error is {gain:.0%} lower {version}."
        return f"Switched to other models {version}. {decision['reason']}"
    kept = "Kept the current models and refitted them"
    if arrival and arrival["added"] > 0 and arrival["end"] == new.get("seen_until") != old.get("seen_until"):
        if arrival.get("previous_end") == old.get("seen_until"):
            return (
                f"{kept} on {count(arrival['added'], 'new ' + unit_of(arrival['step_seconds']))} {version}."
            )
        return f"{kept} on the rows up to {plain_label(arrival['end'])} {version}."
    return f"{kept} on tonight's table {version}."


def _models(store: ModelVersions, entry: dict[str, Any]) -> set[str]:
    """Those that a version's weights were chosen among. Which of them get none changes from night to night."""
    with suppress(OSError, NightcastError, KeyError):
        if competitors := read_json(store.path(entry["version"]) / MANIFEST)["competitors"]:
            return {spec["model"] for spec in competitors}
    return set(entry.get("recipe") or [entry.get("model", "")])
