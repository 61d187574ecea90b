"""Alerts, and the monitoring of the production model and its inputs."""

from typing import Any

import pandas as pd

from pipeline.monitoring.freshness import last_arrival
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Severity
from pipeline.report.charts import Line, chart
from pipeline.report.outputs import Absent, Outputs, if_readable

_MOST_DRIFTS = 8


def alerts(outputs: Outputs) -> dict[str, Any]:
    """Staleness is not among them: it depends on the time of reading, so `monitoring` gives the date instead."""
    record = RunRecord(outputs.project, outputs.name)
    found = []
    if outputs.refusal:
        stops = [one["message"].rstrip(".") for one in outputs.refusal["findings"] if one["action"] == "stop"]
        older = " The results below come from the last data that passed." * outputs.has_results
        found.append({"kind": "refused", "text": f"The data failed validation: {'; '.join(stops)}.{older}"})
    elif failure := record.stage_failure():
        older = " Results below may be from an earlier run." * outputs.has_results
        found.append({"kind": "failed", "text": failure.text + older})
    elif not outputs.has_results:
        text = (
            f"It stopped before its models were evaluated, or has not run. Try: nightcast run {outputs.name}"
        )
        found.append({"kind": "no results", "text": text})
    for horizon in outputs.horizons:
        if damage := _damage(outputs, horizon):
            found.append({"kind": "damaged", "text": f"In production at horizon {horizon}, {damage}"})
    for alert in record.alerts(with_staleness=False):
        if alert.severity != Severity.FAILURE and alert.kind != "unfinished":
            found.append(alert.brief())
    return {"found": found}


def _damage(outputs: Outputs, horizon: int) -> str:
    champion = if_readable(lambda: outputs.champion(horizon))
    return outputs.explain((champion and outputs.store(horizon).damage(champion)) or "")


def monitoring(outputs: Outputs, horizon: int) -> dict[str, Any]:
    status = outputs.status(horizon)
    if status is None:
        raise Absent("No forecast has been issued at this horizon, so there is nothing to watch.")
    policy, live = outputs.settings["monitoring"], None
    scored = [score for score in status["scored"] if score["mse"] is not None]
    if len(scored) > 1:
        starts = pd.Index([score["start"] for score in scored])
        if starts[0].isdigit():
            x = starts.astype(int)
        else:
            x = pd.to_datetime(starts, utc=True, format="ISO8601").tz_convert(pd.Timestamp(starts[-1]).tz)
        errors, ends = [score["mse"] for score in scored], x[[0, -1]]
        limit = policy["max_error_ratio"] * status["val_mse"]
        lines = [
            Line(ends, [status["val_mse"]] * 2, "reference", "validation"),
            Line(ends, [limit] * 2, "limit", "alert, for the pooled error"),
            Line(x, errors, "forecast", "issued forecasts"),
            *(Line(x[i : i + 1], [error], "forecast dot") for i, error in enumerate(errors)),
        ]
        live = chart(lines, from_zero=True)
    return {
        "status": status,
        "policy": policy,
        "live": live,
        "drifts": list(status["drift"].items())[:_MOST_DRIFTS],
        "arrival": last_arrival(outputs.project.registry / outputs.name),
    }
