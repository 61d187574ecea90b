"""promote: each horizon's challenger -> the gate's verdict, a registry version, and a decision on `production`."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError
from pipeline.files import fingerprint, read_json, write_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.registry.identity import CLAIM_COMMAND, identity_of, is_experiment, production_registry
from pipeline.registry.store import PRODUCTION, ModelVersions

MODE = "NIGHTCAST_PROMOTE"

Decision = dict[str, Any]


def run(project: Project, dataset: str) -> None:
    policy = project.planned_settings(dataset)["promotion"]
    policy["mode"] = os.environ.get(MODE, policy["mode"])
    outcomes = []
    gains = {}
    for row in read_json(project.evaluation(dataset) / "leaderboard.json"):
        if not row["selected"]:
            continue
        store = ModelVersions(production_registry(project), dataset, row["horizon"])
        decision = _decision(project, store, project.root / row["path"], policy)
        outcome = {"horizon": store.horizon, "challenger": row["model"], "decision": decision}
        outcome["production"] = store.read().production_in_brief()
        outcome["is_experiment"] = is_experiment()
        outcomes.append(outcome)
        if (gain := decision.get("figures", {}).get("gain")) is not None:
            gains[f"h{store.horizon}"] = {"gain_over_production": gain}
    write_json(project.decisions(dataset), outcomes)
    write_json(project.gains(dataset), gains)


def _decision(project: Project, store: ModelVersions, folder: Path, policy: dict[str, Any]) -> Decision:
    if is_experiment():
        return _comparison(project, store, folder, policy, "compare", "An experiment releases nothing.")
    if policy["mode"] == "never":
        return _comparison(project, store, folder, policy, "skip", "Promotion is set to never.")
    if identity_of(project).role == "replica":
        why = f"This registry was pulled from another, so nothing is released here until `{CLAIM_COMMAND}`."
        return _comparison(project, store, folder, policy, "compare", why)
    return _release(project, store, folder, policy)


def _release(project: Project, store: ModelVersions, folder: Path, policy: dict[str, Any]) -> Decision:
    """Judge a challenger once per policy, so that a rerun adds no version and undoes no rollback."""
    index = store.read()
    case = fingerprint(read_manifest(folder / "bundle")["id"], policy, *(["held"] if index.hold else []))
    champion = index.aliased(PRODUCTION)
    decision = index.decision(case)
    if decision and not (policy["mode"] != "staging" and champion and store.damage(champion)):
        return decision
    from pipeline.registry.promotion import judge_challenger
    from pipeline.releases import announce

    decision = judge_challenger(project, store, folder, policy, case)
    announce(project, store, decision)
    tell(Notice.note(f"h{store.horizon}: {decision['action']}. {decision['reason']}"))
    return decision


def _comparison(
    project: Project, store: ModelVersions, folder: Path, policy: dict[str, Any], action: str, why: str
) -> Decision:
    """The gate's verdict, with no change to the registry. It stands as long as both sides do."""
    champion = store.read().production_in_brief()
    case = fingerprint(read_manifest(folder / "bundle")["id"], champion, policy, why)
    with suppress(OSError, NightcastError):
        for earlier in read_json(project.decisions(store.dataset)):
            if earlier["decision"].get("case") == case:
                return earlier["decision"]
    from pipeline.registry.promotion import compare_challenger

    outcome = compare_challenger(project, store, folder, policy)
    tell(Notice.note(f"h{store.horizon}: {outcome.reason} {why}"))
    reason = f"{outcome.reason} {why}"
    return {"action": action, "version": None, "reason": reason, **outcome.findings(), "case": case}
