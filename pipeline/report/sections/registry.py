"""What is in production and why, and how the aliases have moved."""

from typing import Any

from pipeline.forecasting.manifest import read_manifest
from pipeline.registry.store import STAGING
from pipeline.report.outputs import Absent, Outputs, if_readable
from pipeline.report.sections.watch import alerts

_MOST_EVENTS = 20


def overview(outputs: Outputs) -> dict[str, Any]:
    champions = {horizon: outputs.champion(horizon) for horizon in outputs.settings["horizons"]}
    return {"champions": champions, "alerts": len(alerts(outputs)["found"])}


def production(outputs: Outputs, horizon: int) -> dict[str, Any]:
    store = outputs.store(horizon)
    index, champion = store.read(), outputs.champion(horizon)
    moves = [event for event in index.history if event["action"] in ("promote", "rollback")]
    move = moves[-1] if moves else None
    manifest = champion and if_readable(lambda: read_manifest(store.path(champion["version"])))
    members: dict[str, float] = {}
    for member in manifest["members"] if manifest else ():
        members[member["spec"]["model"]] = members.get(member["spec"]["model"], 0) + member["weight"]
    serving = outputs.serving(horizon)
    return {
        "horizon": horizon,
        "champion": champion,
        "staged": index.aliased(STAGING),
        "move": move,
        "since": index.history[-1] if index.history and index.history[-1] is not move else None,
        "members": members,
        "backtest": manifest and manifest.get("backtest"),
        "row": serving.row if serving else {},
    }


def history(outputs: Outputs) -> dict[str, Any]:
    events: list[dict[str, Any]] = []
    for horizon in outputs.settings["horizons"]:
        index = outputs.store(horizon).read()
        models = {entry["version"]: entry["model"] for entry in index.versions}
        events += [
            event | {"horizon": horizon, "model": models.get(event["version"])} for event in index.history
        ]
    if not events:
        raise Absent("No version has been registered.")
    events.sort(key=lambda event: event["time"])
    return {"events": events[::-1][:_MOST_EVENTS], "total": len(events)}
