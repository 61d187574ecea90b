"""The issued forecasts against what happened: over time, by step, and the series that cost most."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.files import read_json
from pipeline.report.charts import Chart, Line, chart
from pipeline.report.outputs import Absent, Outputs


def accuracy(outputs: Outputs, horizon: int) -> dict[str, Any]:
    file = outputs.project.accuracy(outputs.name, horizon)
    if not file.exists():
        raise Absent(
            "No real value has arrived for an issued forecast yet. Each is scored when its rows come in."
        )
    summary = read_json(file)
    by_date, by_step = pd.DataFrame(summary["by_date"]), pd.DataFrame(summary["by_step"])
    dates = pd.Index(by_date["ds"])
    if isinstance(summary["first"], str):
        dates = pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in dates])
    return {
        "summary": summary,
        "over_time": _percentages(dates, by_date),
        "by_step": _percentages(pd.Index(by_step["step"]), by_step),
    }


def _percentages(x: pd.Index, rows: pd.DataFrame) -> Chart | None:
    """None with a single point, which the figures above it tell already."""
    if len(x) < 2:
        return None
    lines = [
        Line(x, 100 * np.array(rows[name], float), style, f"{label}, %")
        for name, style, label in (("bias", "c1", "bias"), ("wape", "forecast", "WAPE"))
    ]
    return chart([Line(x[[0, -1]], [0, 0], "reference"), *lines])
