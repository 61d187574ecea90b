"""The dataset in operation: its alerts, what is in production and why, and how the issued forecasts have fared."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.files import read_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.monitoring.by_version import shadow_record
from pipeline.monitoring.freshness import last_arrival
from pipeline.monitoring.record import RunRecord
from pipeline.monitoring.track_record import TrackRecord
from pipeline.notices import Notice, Severity
from pipeline.registry.store import STAGING
from pipeline.report.charts import Chart, Line, chart
from pipeline.report.outputs import Absent, Outputs, if_readable
from pipeline.report.results import Row
from pipeline.serving.production import has_shadow

_MOST_EVENTS = 20
_MOST_DRIFTS = 8


def overview(outputs: Outputs) -> dict[str, Any]:
    champions = {horizon: outputs.champion(horizon) for horizon in outputs.horizons}
    return {"champions": champions, "alerts": len(alerts(outputs)["by_kind"])}


def alerts(outputs: Outputs) -> dict[str, Any]:
    """Staleness is not among them: it depends on the time of reading, so `monitoring` gives the date instead."""
    record = RunRecord(outputs.project, outputs.name)
    notices = []
    if stop := _why_it_stopped(outputs, record):
        notices.append(stop)
    for horizon in outputs.horizons:
        if damage := _damage(outputs, horizon):
            notices.append(Notice.alert("damaged", f"In production at horizon {horizon}, {damage}"))
    for alert in record.alerts(with_staleness=False):
        if alert.severity < Severity.FAILURE and alert.kind != "unfinished":
            notices.append(alert)
    # One hole in a plan is an alert for each input, so those of a kind share a box.
    by_kind = defaultdict(list)
    for notice in notices:
        by_kind[notice.kind].append(notice)
    return {"by_kind": dict(by_kind), "is_named": len(outputs.project.planned_datasets()) > 1}


def reminder(outputs: Outputs) -> dict[str, Any]:
    """With several datasets, all the alerts stand at the top, far from the results that they bear on."""
    return {"kinds": list(alerts(outputs)["by_kind"])}


def _why_it_stopped(outputs: Outputs, record: RunRecord) -> Notice | None:
    if outputs.refusal:
        stops = [
            finding["message"].rstrip(".")
            for finding in outputs.refusal["findings"]
            if finding["action"] == "stop"
        ]
        stop = Notice.alert("refused", f"The data failed validation: {'; '.join(stops)}.")
        caveat = "The results below come from the last data that passed."
    elif failure := record.stage_failure():
        stop = replace(
            failure, text=f"{failure.text} Once that is mended, use `nightcast run {outputs.name}`."
        )
        caveat = "Results below may be from an earlier run."
    elif outputs.has_results:
        return None
    else:
        text = f"It stopped before its models were evaluated, or has not run. Use `nightcast run {outputs.name}`."
        return Notice("no results", Severity.FAILURE, text)
    return replace(stop, text=f"{stop.text} {caveat}") if outputs.has_results else stop


def _damage(outputs: Outputs, horizon: int) -> str | None:
    champion = if_readable(lambda: outputs.champion(horizon))
    damage = champion and outputs.store(horizon).damage(champion)
    return outputs.explain(damage) if damage else None


def production(outputs: Outputs, horizon: int) -> dict[str, Any]:
    store = outputs.store(horizon)
    index = store.read()
    champion = outputs.champion(horizon)
    last_event = index.history[-1] if index.history else None
    moves = [event for event in index.history if event["action"] in ("promote", "rollback")]
    move = moves[-1] if moves else None
    manifest = (champion and if_readable(lambda: read_manifest(store.path(champion["version"])))) or {}
    weights: dict[str, float] = defaultdict(float)
    for member in manifest.get("members", ()):
        weights[member["spec"]["model"]] += member["weight"]
    serving = outputs.serving(horizon)
    return {
        "horizon": horizon,
        "champion": champion,
        "staged": index.aliased(STAGING),
        "move": move,
        "since": None if last_event is move else last_event,
        "members": dict(weights),
        "backtest": manifest.get("backtest"),
        "row": serving.row if serving else {},
        "evidence": _evidence(manifest.get("leaderboard") or []),
    }


def _evidence(rows: list[Row]) -> dict[str, Any] | None:
    """From the leaderboard that a version was chosen on: its row, and the models as good as the best."""
    chosen = next((row for row in rows if row["selected"]), None)
    if chosen is None:
        return None
    is_tested = any(row.get("p_value") is not None for row in rows)
    return {
        "row": chosen,
        "place": rows.index(chosen) + 1,
        "entrants": len(rows),
        "close": [row["model"] for row in rows if not row.get("worse_than_best")] if is_tested else None,
    }


def shadow(outputs: Outputs, horizon: int) -> dict[str, Any]:
    store = outputs.store(horizon)
    if not (has_shadow(store) and outputs.champion(horizon)):
        return {"horizon": horizon, "staged": None, "record": None}
    record = if_readable(lambda: shadow_record(TrackRecord(store, outputs.panel, outputs.roles)))
    return {"horizon": horizon, "staged": store.read().aliased(STAGING), "record": record}


def latest_change(outputs: Outputs) -> str | None:
    """When rows last came, or the registry last changed. The time of writing would make each page's bytes differ."""
    arrival = last_arrival(outputs.project.registry / outputs.name)
    times = [arrival["time"]] if arrival else []
    for horizon in outputs.horizons:
        times += [event["time"] for event in outputs.store(horizon).read().history[-1:]]
    return max(times, default=None)


def history(outputs: Outputs) -> dict[str, Any]:
    events: list[dict[str, Any]] = []
    for horizon in outputs.horizons:
        index = outputs.store(horizon).read()
        models = {entry["version"]: entry["model"] for entry in index.versions}
        for event in index.history:
            events.append(event | {"horizon": horizon, "model": models.get(event["version"])})
    if not events:
        raise Absent("No version has been registered.")
    events.sort(key=lambda event: event["time"])
    return {"events": events[::-1][:_MOST_EVENTS], "total": len(events)}


def monitoring(outputs: Outputs, horizon: int) -> dict[str, Any]:
    status = outputs.status(horizon)
    if status is None:
        raise Absent("No forecast has been issued at this horizon, so there is nothing to watch.")
    policy = outputs.settings["monitoring"]
    return {
        "status": status,
        "policy": policy,
        "live": _live_errors(status, policy["max_error_ratio"]),
        "drifts": list(status["drift"].items())[:_MOST_DRIFTS],
        "arrival": last_arrival(outputs.project.registry / outputs.name),
    }


def _live_errors(status: dict[str, Any], max_error_ratio: float) -> Chart | None:
    """The MSE of each issued forecast, against that on validation."""
    scored = [score for score in status["scored"] if score["mse"] is not None]
    if len(scored) < 2:
        return None
    starts = pd.Index([score["start"] for score in scored])
    if starts[0].isdigit():
        x = starts.astype(int)
    else:
        x = pd.to_datetime(starts, utc=True, format="ISO8601").tz_convert(pd.Timestamp(starts[-1]).tz)
    errors = [score["mse"] for score in scored]
    ends = x[[0, -1]]
    lines = [
        Line(ends, [status["val_mse"]] * 2, "reference", "validation"),
        Line(ends, [max_error_ratio * status["val_mse"]] * 2, "limit", "alert, for the pooled error"),
        Line(x, errors, "forecast", "issued forecasts"),
        *(Line(x[[i]], [error], "forecast") for i, error in enumerate(errors)),
    ]
    return chart(lines, from_zero=True)


def accuracy(outputs: Outputs, horizon: int) -> dict[str, Any]:
    file = outputs.project.accuracy(outputs.name, horizon)
    if not file.exists():
        raise Absent(
            "No real value has arrived for an issued forecast yet. Each is scored when its rows come in."
        )
    summary = read_json(file)
    by_date = pd.DataFrame(summary["by_date"]).set_index("ds")
    if isinstance(summary["first"], str):
        by_date.index = pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in by_date.index])
    by_step = pd.DataFrame(summary["by_step"]).set_index("step")
    return {
        "horizon": horizon,
        "summary": summary,
        "over_time": _percentages(by_date),
        "by_step": _percentages(by_step),
    }


def _percentages(rows: pd.DataFrame) -> Chart | None:
    """None with a single point, which the figures above it tell already."""
    if len(rows) < 2:
        return None
    lines = [
        Line(rows.index[[0, -1]], [0, 0], "reference"),
        Line(rows.index, 100 * np.array(rows["bias"], float), "c1", "bias, %"),
        Line(rows.index, 100 * np.array(rows["wape"], float), "forecast", "WAPE, %"),
    ]
    return chart(lines)
