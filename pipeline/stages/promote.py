"""promote: each horizon's challenger -> a registry version, and a decision on the `production` alias."""

import os
from typing import Any

from pipeline.files import fingerprint, read_json, write_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions

MODE = "NIGHTCAST_PROMOTE"


def run(project: Project, dataset: str) -> None:
    policy = project.planned_settings(dataset)["promotion"]
    policy["mode"] = os.environ.get(MODE, policy["mode"])
    rows = read_json(project.evaluation(dataset) / "leaderboard.json")
    outcomes = [_settle(project, row, policy) for row in rows if row["selected"]]
    write_json(project.decisions(dataset), outcomes)


def _settle(project: Project, row: dict[str, Any], policy: dict[str, Any]) -> dict[str, Any]:
    """Judge a challenger once per policy, so that a rerun adds no version and undoes no rollback."""
    store = ModelVersions(project.registry, row["dataset"], row["horizon"])
    folder = project.root / row["path"]
    index = store.read()
    case = fingerprint(read_manifest(folder / "bundle")["id"], policy, *(["held"] if index.hold else []))
    champion = index.aliased(PRODUCTION)
    decision = index.decision(case)
    if policy["mode"] == "never":
        decision = {"action": "skip", "version": None, "reason": "Promotion is set to never."}
    elif decision is None or (policy["mode"] == "auto" and champion and store.damage(champion)):
        from pipeline.registry.promotion import judge_challenger
        from pipeline.releases import announce

        event = announce(project, store, judge_challenger(project, store, folder, policy, case))
        tell(Notice.note(f"h{store.horizon}: {event['action']}. {event['reason']}"))
        index = store.read()
        champion = index.aliased(PRODUCTION)
        decision = index.decision(case)
    production = champion and {key: champion[key] for key in ("version", "model", "id")}
    return {
        "horizon": store.horizon,
        "challenger": row["model"],
        "decision": decision,
        "production": production,
    }
