"""The data: its extent, what was changed on the way in, and what is missing."""

from typing import Any

import numpy as np

from pipeline.data.extent import sizes_of
from pipeline.data.table import Table
from pipeline.files import read_json
from pipeline.report.charts import heatmap
from pipeline.report.outputs import Outputs, if_readable

_MOST_VARIABLES = 12
_STRETCHES = 160
# One missing value among thousands must still show.
_FAINTEST = 0.3


def extent(outputs: Outputs) -> dict[str, Any]:
    table, splits = outputs.history, {}
    prepared = if_readable(lambda: read_json(outputs.project.prepared(outputs.name) / "prepared.json"))
    if prepared and "split_rows" in prepared and prepared["fingerprint"] == outputs.fingerprint:
        splits = prepared["split_rows"]
    return {
        "table": table,
        "sizes": sizes_of(outputs.table, outputs.inputs),
        "span": None if table.times is None else (table.times.min(), table.times.max()),
        "missing": float(np.mean(~np.isfinite(table.values))),
        "splits": splits,
    }


def repairs(outputs: Outputs) -> dict[str, Any]:
    file = outputs.project.validation_result(outputs.name)
    validation = outputs.refusal or (read_json(file) if file.exists() else None)
    docs = outputs.project.data_docs(outputs.name)
    link = docs.relative_to(outputs.project.report.parent).as_posix() if docs.exists() else None
    return {"notes": [*outputs.table.warnings, *outputs.table.notes], "validation": validation, "docs": link}


def gaps(outputs: Outputs) -> dict[str, Any]:
    table = outputs.history
    counts = table.reduce(np.add, ~np.isfinite(table.values), int)
    shares = counts / np.diff(table.bounds)
    worst = [
        {"name": table.names[i], "count": int(counts[i]), "share": shares[i], "strip": _strip(table, i)}
        for i in np.argsort(-shares, kind="stable")[:_MOST_VARIABLES].tolist()
        if counts[i]
    ]
    return {"worst": worst, "affected": int((counts > 0).sum()), "total": len(counts)}


def _strip(table: Table, position: int) -> str:
    """An image of when a variable's values are missing."""
    missing = ~np.isfinite(table.series(position))
    shares = np.array([part.mean() for part in np.array_split(missing, min(_STRETCHES, len(missing)))])
    return heatmap(np.where(shares > 0, _FAINTEST + (1 - _FAINTEST) * shares, 0)[None])
