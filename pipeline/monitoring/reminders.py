"""The alerts about the version in production: it is held, is behind the data, or has lost one of its models."""

from pathlib import Path
from typing import Any

from pipeline.notices import Notice
from pipeline.registry.store import PRODUCTION, ModelVersions, all_versions


def release_command(store: ModelVersions) -> str:
    return f"nightcast registry release {store.dataset} --horizon {store.horizon}"


def hold_alerts(registry: Path, dataset: str) -> list[Notice]:
    alerts = []
    for store in all_versions(registry, dataset):
        index = store.read()
        if hold := index.hold:
            text = (
                f"Horizon {store.horizon} is held at version {index.aliases[PRODUCTION]}, by {hold['who']} "
                f'since {hold["when"][:10]}: "{hold["why"]}" Nothing is promoted until `{release_command(store)}`.'
            )
            alerts.append(Notice.alert("hold", text))
    return alerts


def behind_alerts(
    store: ModelVersions, decision: dict[str, Any], end: str | int, data_fingerprint: str
) -> list[Notice]:
    """For a night whose `decision` promoted nothing: an alert if production has not learned from the newest rows.

    A hold has its own alert. A model that is not refitted never sees the last rows, so the data must differ too.
    """
    index = store.read()
    champion = index.aliased(PRODUCTION)
    if champion is None or index.hold or champion["data_fingerprint"] == data_fingerprint:
        return []
    seen = champion["seen_until"]
    if seen == end:
        return []
    remedies = {
        "skip": "Set promotion.mode to auto in params.yaml.",
        "stage": f"Promote the staged version with `nightcast registry promote {store.dataset} --horizon "
        f"{store.horizon}`, or set promotion.mode to auto.",
    }
    seen, end = (str(label).removesuffix("T00:00:00") for label in (seen, end))
    text = (
        f"Version {champion['version']} at horizon {store.horizon} has learned from rows up to {seen}, and the data "
        f"now ends at {end}. {decision['reason']} {remedies.get(decision['action'], '')}"
    )
    return [Notice.alert("behind", text.strip())]


def lost_member_alerts(
    store: ModelVersions, decision: dict[str, Any], leaderboard: list[dict[str, Any]]
) -> list[Notice]:
    """For a night whose `decision` promoted a version: an alert for each model that had weight in the one before,
    and could not compete, as a pretrained model cannot without its weights."""
    index = store.read()
    if index.aliases.get(PRODUCTION) != decision["version"]:
        return []
    previous = index.find(version=decision.get("previous")) or {}
    weights = previous.get("recipe") or {}
    alerts = []
    for row in leaderboard:
        if row["horizon"] == store.horizon and row["status"] == "skipped" and weights.get(row["model"]):
            text = (
                f"Version {decision['version']} at horizon {store.horizon} does without {row['model']}, which "
                f"had {weights[row['model']]:.0%} of the weight before, since {row['reason']}"
            )
            alerts.append(Notice.alert("member", text))
    return alerts
