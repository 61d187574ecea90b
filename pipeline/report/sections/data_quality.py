"""The data: its extent, what was changed on the way in, and what is missing."""

from typing import Any

import numpy as np

from pipeline.data.extent import sizes_of
from pipeline.data.panel import Panel
from pipeline.files import read_json
from pipeline.report.charts import heatmap
from pipeline.report.outputs import Outputs, if_readable

_MOST_VARIABLES = 12
_STRETCHES = 160
# One missing value among thousands must still show.
_FAINTEST = 0.3


def extent(outputs: Outputs) -> dict[str, Any]:
    history = outputs.history
    prepared = if_readable(lambda: read_json(outputs.project.prepared(outputs.name) / "prepared.json")) or {}
    is_split = "split_rows" in prepared and prepared["fingerprint"] == outputs.fingerprint
    span = min(times[0] for times in history.timelines), max(times[-1] for times in history.timelines)
    return {
        "frequency": history.clock.frequency,
        "sizes": sizes_of(outputs.source, outputs.inputs),
        "span": span if history.clock.is_dated else None,
        "missing": _count_missing(history).sum() / np.diff(history.spans).sum(),
        "splits": prepared["split_rows"] if is_split else {},
    }


def repairs(outputs: Outputs) -> dict[str, Any]:
    file = outputs.project.validation_result(outputs.name)
    validation = outputs.refusal or (read_json(file) if file.exists() else None)
    docs = outputs.project.data_docs(outputs.name)
    link = docs.relative_to(outputs.project.report.parent).as_posix() if docs.exists() else None
    worst_first = sorted(outputs.source.notices, key=lambda notice: -notice.severity)
    return {"notes": [notice.text for notice in worst_first], "validation": validation, "docs": link}


def gaps(outputs: Outputs) -> dict[str, Any]:
    history = outputs.history
    counts = _count_missing(history)
    shares = counts / np.diff(history.spans)[:, 0]
    worst = [
        {"name": history.names[i], "count": int(counts[i]), "share": shares[i], "strip": _strip(history, i)}
        for i in np.argsort(-shares, kind="stable")[:_MOST_VARIABLES].tolist()
        if counts[i]
    ]
    return {"worst": worst, "affected": np.count_nonzero(counts), "total": len(counts)}


def _count_missing(panel: Panel) -> np.ndarray:
    """(N,). The padding does not count."""
    return np.diff(panel.spans)[:, 0] - np.isfinite(panel.values).sum(1)


def _strip(panel: Panel, variable: int) -> str:
    """An image of when a variable's values are missing."""
    missing = ~np.isfinite(panel.values[variable, slice(*panel.spans[variable])])
    shares = np.array([part.mean() for part in np.array_split(missing, min(_STRETCHES, len(missing)))])
    return heatmap(np.where(shares > 0, _FAINTEST + (1 - _FAINTEST) * shares, 0)[None])
