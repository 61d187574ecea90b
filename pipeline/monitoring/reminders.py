"""The alerts about the version in production: it is held, is behind the data or the settings, or has lost a model."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.notices import Notice
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions, served_versions

if TYPE_CHECKING:
    from pipeline.config.dataset import Dataset
    from pipeline.forecasting.forecast import Forecast


def release_command(store: ModelVersions) -> str:
    return f"nightcast registry release {store.dataset} --horizon {store.horizon}"


def hold_alerts(registry: Path, dataset: str) -> list[Notice]:
    alerts = []
    for store in served_versions(registry, dataset):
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
    if index.aliases.get(STAGING) == champion["version"]:
        del remedies["stage"]
    seen, end = (str(label).removesuffix("T00:00:00") for label in (seen, end))
    text = (
        f"Version {champion['version']} at horizon {store.horizon} has learned from rows up to {seen}, and the data "
        f"now ends at {end}. {decision['reason']} {remedies.get(decision['action'], '')}"
    )
    return [Notice.alert("behind", text.strip())]


def settings_alerts(store: ModelVersions, forecast: "Forecast", settings: "Dataset") -> list[Notice]:
    """A version forecasts under the settings of its fit, which a rollback or a hold may leave behind params.yaml."""
    card = forecast.bundle.data
    lacking = []
    if any(level not in card.hierarchy for level in settings.hierarchy):
        lacking.append("the rows of the `hierarchy`")
    if set(settings.quantiles) - set(card.quantiles):
        lacking.append("the columns of `quantiles`")
    if settings.id_columns and not card.id_columns:
        lacking.append("the `id_columns`")
    if card.roles.targets and set(settings.targets or ()) - set(card.roles.targets):
        lacking.append("some of the `targets`")
    if not lacking:
        return []
    text = (
        f"Version {forecast.version} at horizon {store.horizon} was fitted under other settings than params.yaml "
        f"has now, so its forecast lacks {' and '.join(lacking)}. A newer version will bring them."
    )
    return [Notice.alert("settings", text)]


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
