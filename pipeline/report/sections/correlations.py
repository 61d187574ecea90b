"""How the variables move together, and how well TimesMR's groups follow that."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.splits import thinned
from pipeline.report.charts import heatmap
from pipeline.report.outputs import Absent, Outputs
from pipeline.report.probe import best_of, probe

_MOST_ROWS = 2000
_LEAST_ROWS = 10
_MOST_VARIABLES = 240
_MOST_PAIRS = 5


def correlations(outputs: Outputs) -> dict[str, Any]:
    table, entrant = outputs.table, None
    if table.values.shape[1] < 2:
        raise Absent("Each series is forecast on its own, so there are no correlations or groups to show.")
    labels = np.zeros(len(table.names), int)
    if best_of(outputs, "timesmr") and len((seen := probe(outputs, "timesmr")).inside.table.names) > 1:
        table, entrant, labels = seen.inside.table, seen.entrant, seen.inside.views["groups"]
    shown = thinned(np.argsort(labels, kind="stable"), _MOST_VARIABLES)
    rows = thinned(np.arange(len(table.values)), _MOST_ROWS)
    matrix = pd.DataFrame(table.values[np.ix_(rows, shown)]).corr(min_periods=_LEAST_ROWS).to_numpy()
    names = np.array(table.names, object)
    groups = []
    if entrant:
        named = entrant.spec["groups"]
        titles = [*named, "the rest"] if isinstance(named, dict) else range(1, labels.max() + 2)
        groups = [
            {
                "title": titles[label],
                "members": names[labels == label],
                **_block(matrix, labels[shown] == label),
            }
            for label in np.unique(labels).tolist()
        ]
    return {
        "image": heatmap(matrix),
        "names": names[shown].tolist(),
        "total": len(names),
        "rows": len(rows),
        "pairs": _strongest(matrix, names[shown]),
        "entrant": entrant,
        "groups": groups,
    }


def _block(matrix: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
    """Where a group lies on the diagonal, and the mean size of its correlations within and without."""
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, np.nan)
    block: dict[str, Any] = {"start": int(inside.argmax()), "size": int(inside.sum())}
    for name, others in (("within", inside), ("without", ~inside)):
        cells = sizes[np.ix_(inside, others)]
        block[name] = float(np.nanmean(cells)) if np.isfinite(cells).any() else None
    return block


def _strongest(matrix: np.ndarray, names: np.ndarray) -> list[tuple[str, str, float]]:
    first, second = np.nonzero(np.triu(np.isfinite(matrix), 1))
    order = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:_MOST_PAIRS]
    return [(names[i], names[j], matrix[i, j]) for i, j in zip(first[order], second[order], strict=True)]
