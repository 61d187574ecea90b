"""A look inside the networks: TimeMixer's scales, MR-Transformer's segments, and TimesMR's groups of variables."""

from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.splits import thinned
from pipeline.report.charts import Line, chart, heatmap
from pipeline.report.outputs import Absent, Outputs
from pipeline.report.probe import best_of, probe
from pipeline.report.sections.forecast_charts import observed_until

_MOST_ROWS = 2000
_LEAST_ROWS = 10
_MOST_VARIABLES = 240
_MOST_PAIRS = 5


def scales(outputs: Outputs) -> dict[str, Any]:
    probed = probe(outputs, "timemixer")
    inside = probed.inside
    panel = probed.panel
    parts = inside.views["scales"][:, 0, :, inside.column].astype(float) * inside.scale
    profile = inside.added * inside.scale
    total = parts.sum(0) + profile + inside.mean
    if len(total) > 1:
        # Each part carries a share of the level. Taking the means out leaves the shapes, which can be compared.
        parts = parts - parts.mean(1, keepdims=True)
    by_scale = [
        Line(probed.ahead, part, f"c{i + 1}", f"1/{2**i} resolution" if i else "full resolution")
        for i, part in enumerate(parts)
    ]
    if profile.any():
        has_inputs = panel.known or panel.static or panel.holidays or not panel.is_target.all()
        label = "seasonal profile and inputs" if has_inputs else "seasonal profile"
        by_scale.append(Line(probed.ahead, profile - profile.mean(), "reference", label))
    past = observed_until(panel, probed.variable, probed.ahead)
    whole = [
        Line(probed.ahead, total, "forecast", "forecast"),
        Line(past.index, past, "observed", "observed"),
    ]
    return {"probe": probed, "whole": chart(whole), "by_scale": chart(by_scale[::-1])}


def segments(outputs: Outputs) -> dict[str, Any]:
    probed = probe(outputs, "mr_transformer")
    segment_of_step = probed.inside.views["segments"][0]
    steps = pd.RangeIndex(1 - len(segment_of_step), 1)
    edges = np.r_[0, np.flatnonzero(np.diff(segment_of_step)) + 1, len(steps)]
    borders = pd.Index((edges + steps[0] - 0.5).clip(steps[0], steps[-1]))
    every_other = [borders[i : i + 2] for i in range(0, len(borders) - 1, 2)]
    window = Line(steps, probed.inside.past[:, probed.inside.column], "observed")
    return {"probe": probed, "lengths": np.diff(edges).tolist(), "window": chart([window], every_other)}


def correlations(outputs: Outputs) -> dict[str, Any]:
    panel = outputs.source
    if not panel.shared_clock or len(panel.names) < 2:
        raise Absent("Each series is forecast on its own, so there are no correlations or groups to show.")
    entrant = None
    names = np.array(panel.names, object)
    labels = np.zeros(len(names), int)
    if best_of(outputs, "timesmr") and len((probed := probe(outputs, "timesmr")).inside.names) > 1:
        panel = probed.panel
        entrant = probed.entrant
        names = np.array(probed.inside.names, object)
        labels = probed.inside.views["groups"]
    shown = thinned(np.argsort(labels, kind="stable"), _MOST_VARIABLES)
    rows = thinned(np.arange(panel.rows), _MOST_ROWS)
    variables = pd.Index(panel.names).get_indexer(names[shown])
    sample = np.where(variables[:, None] >= 0, panel.values[np.ix_(variables, rows)], np.nan)
    matrix = pd.DataFrame(sample.T).corr(min_periods=_LEAST_ROWS).to_numpy()
    groups = []
    if entrant:
        named = entrant.spec["groups"]
        titles = [*named, "the rest"] if isinstance(named, dict) else range(1, labels.max() + 2)
        for label in np.unique(labels).tolist():
            block = _block(matrix, labels[shown] == label)
            groups.append({"title": titles[label], "members": names[labels == label], **block})
    return {
        "image": heatmap(matrix),
        "names": names[shown].tolist(),
        "total": len(names),
        "rows": len(rows),
        "pairs": _strongest_pairs(matrix, names[shown]),
        "entrant": entrant,
        "groups": groups,
    }


def _block(matrix: np.ndarray, in_group: np.ndarray) -> dict[str, Any]:
    """Where a group lies on the diagonal, and the mean size of its correlations within and without."""
    sizes = np.abs(matrix)
    np.fill_diagonal(sizes, np.nan)
    block: dict[str, Any] = {"start": int(in_group.argmax()), "size": int(in_group.sum())}
    for name, others in (("within", in_group), ("without", ~in_group)):
        cells = sizes[np.ix_(in_group, others)]
        block[name] = float(np.nanmean(cells)) if np.isfinite(cells).any() else None
    return block


def _strongest_pairs(matrix: np.ndarray, names: np.ndarray) -> list[tuple[str, str, float]]:
    first, second = np.nonzero(np.triu(np.isfinite(matrix), 1))
    order = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:_MOST_PAIRS]
    return [(names[i], names[j], matrix[i, j]) for i, j in zip(first[order], second[order], strict=True)]
