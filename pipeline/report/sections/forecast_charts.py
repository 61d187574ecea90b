"""The issued forecast, drawn after the recent history, and what the inputs add to it."""

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.sums import SERIES
from pipeline.data.cleaning import as_it_happened
from pipeline.data.keys import names_of
from pipeline.data.panel import Panel
from pipeline.errors import shortened
from pipeline.forecasting.explanation import ADJUSTMENT, BASELINE
from pipeline.predictors.base import BANDS
from pipeline.report.charts import Chart, Line, chart
from pipeline.report.outputs import OTHER_COLUMNS, Absent, Outputs, if_readable

_MOST_PANELS = 12
_LEAST_HISTORY = 36
_LEAST_EFFECT = 1e-5
"""As a share of the series' size. Anything less is rounding."""


def forecast(outputs: Outputs, horizon: int) -> dict[str, Any]:
    issued = outputs.forecast(horizon)
    panel = outputs.panel
    variables = panel.by_unique_id()
    by_name = issued.groupby(issued["unique_id"].where(issued["unique_id"].isin(variables)), sort=False)
    sizes = by_name["forecast"].mean().abs()
    if sizes.empty:
        raise Absent(OTHER_COLUMNS)
    panels = []
    featured = _featured(outputs, horizon, sizes)
    # A glitch of a thousand times the usual would flatten the rest of its chart.
    panel = as_it_happened(panel, np.array([variables[name] for name in featured]))
    for name, reason in featured.items():
        rows = issued.iloc[by_name.indices[name]]
        steps = pd.Index(rows["ds"])
        past = observed_until(panel, variables[name], steps)
        panels.append(
            {
                "name": name,
                "reason": reason,
                "chart": _fan(past, steps, rows),
                "steps": steps,
                "last": rows.iloc[-1].to_dict(),
                "overtaken": bool((past.index >= steps[0]).any()),
            }
        )
    alerts = [alert["text"] for alert in outputs.monitoring.get("alerts", ())]
    # The alerts stand at the top of the page.
    notes = [
        note
        for note in outputs.monitoring.get("notes", ())
        if not any(alert.startswith(note) for alert in alerts)
    ]
    file = outputs.project.forecast_file(outputs.name, horizon)
    return {
        "horizon": horizon,
        "panels": panels,
        "total": _count_series(issued),
        "notes": list(map(shortened, notes)),
        "version": int(issued["version"].iloc[0]),
        "champion": if_readable(lambda: outputs.champion(horizon)),
        "file": file.relative_to(outputs.project.root).as_posix(),
    }


def _count_series(issued: pd.DataFrame) -> int:
    """With the launches, and without a hierarchy's sums."""
    rows = issued[issued["level"] == SERIES] if "level" in issued else issued
    return rows["unique_id"].nunique()


def _featured(outputs: Outputs, horizon: int, sizes: pd.Series) -> dict[str, str]:
    """The names to draw, each with the reason if not all can be: the first of several rankings in turn."""
    if len(sizes) <= _MOST_PANELS:
        return dict.fromkeys(sizes.index, "")
    status = if_readable(lambda: outputs.status(horizon)) or {"drift": {}}
    limit = outputs.settings["monitoring"]["max_drift"]
    ids = dict(zip(outputs.panel.names, names_of(outputs.panel, outputs.roles), strict=True))
    rankings = {
        "drifting": [ids.get(name, name) for name, drift in status["drift"].items() if drift > limit],
        "largest": list(sizes.sort_values(ascending=False, kind="stable").index),
    }
    errors = if_readable(lambda: outputs.entrants(horizon)[0].by_variable("mse"))
    if errors is not None:
        errors = errors.rename(ids)
        rankings["typical error"] = list((errors - errors.median()).abs().sort_values(kind="stable").index)
        rankings["highest error"] = list(errors.sort_values(ascending=False, kind="stable").index)
    chosen: dict[str, str] = {}
    for names in zip_longest(*rankings.values()):
        for name, reason in zip(names, rankings, strict=True):
            if len(chosen) < _MOST_PANELS and name in sizes.index:
                chosen.setdefault(name, reason)
    return dict(sorted(chosen.items(), key=lambda pair: list(rankings).index(pair[1])))


def observed_until(panel: Panel, variable: int, steps: pd.Index) -> pd.Series:
    """A variable's values in the rows that lead up to these steps, and in any of them that have since come."""
    start = int(np.isfinite(panel.values[variable]).argmax())
    times = panel.timeline(variable)[start : panel.rows]
    values = pd.Series(panel.values[variable, start:] - panel.offsets[variable], times)
    shown = max(2 * len(steps), _LEAST_HISTORY, min(3 * panel.season, 6 * len(steps)))
    first = max(values.index.searchsorted(steps[0]) - shown, 0)
    return values.iloc[first : values.index.searchsorted(steps[-1], side="right")]


def _fan(past: pd.Series, steps: pd.Index, rows: pd.DataFrame) -> Chart:
    lines = [
        Line(steps, rows[f"lo_{level}"], f"band{level}", f"{level}% interval", rows[f"hi_{level}"])
        for level in reversed(BANDS)
    ]
    lines.append(Line(steps, rows["forecast"], "forecast", "forecast"))
    return chart([*lines, Line(past.index, past, "observed", "observed")])


def inputs(outputs: Outputs, horizon: int) -> dict[str, Any]:
    rows = outputs.explanation(horizon)
    # Shares of each series' own size, so that series in different units can stand in one table.
    sizes = rows[BASELINE].abs().groupby(rows["unique_id"]).transform("mean")
    effects = []
    idle = []
    for name, part in rows.drop(columns=["unique_id", BASELINE]).items():
        part = part.where(part.abs() > _LEAST_EFFECT * sizes, 0)
        if part.any():
            row = int(part.abs().argmax())
            share = part[row] / sizes[row] if sizes[row] > 0 else 0
            effect = {
                "name": "your adjustments" if name == ADJUSTMENT else name,
                "up": part[part > 0].sum(),
                "down": part[part < 0].sum(),
                "weight": part.abs().sum(),
                "largest": (rows["unique_id"][row], row % horizon + 1, part[row], share),
            }
            effects.append(effect)
        elif name != ADJUSTMENT:
            idle.append(name)
    return {
        "effects": sorted(effects, key=lambda effect: -effect["weight"]),
        "idle": idle,
        "baseline": rows[BASELINE].sum(),
        "explained": len(rows) // horizon,
        "total": if_readable(lambda: _count_series(outputs.forecast(horizon))) or 0,
    }
