"""Watching a production model: its issued forecasts against what happened, and the arrival of rows."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import bounded
from pipeline.clock.calendar import step_of
from pipeline.config.policies import Monitoring
from pipeline.config.sums import SERIES
from pipeline.data.labels import places_of
from pipeline.data.panel import Panel
from pipeline.errors import NightcastError
from pipeline.files import write_json
from pipeline.forecasting.manifest import read_manifest
from pipeline.monitoring import freshness
from pipeline.monitoring.issued import issued_forecasts
from pipeline.monitoring.status import Alert
from pipeline.predictors.quantiles import BANDS
from pipeline.registry.store import ModelVersions, now

# One bad forecast is weather, not decay.
_LEAST_FORECASTS = 3
# How seldom an honest band may hold so few values, for a shortfall to count.
_BY_CHANCE = 0.01


def note_arrival(folder: Path, panel: Panel) -> dict[str, Any]:
    """Record where the targets end, and how many rows that added; a negative number if it moved back."""
    end, before = panel.label(panel.rows - 1), freshness.last_arrival(folder)
    if before and before["end"] == end:
        return before
    step = step_of(panel.frequency).total_seconds() if isinstance(end, str) and panel.frequency else 0
    added = 0
    if before and isinstance(end, int) and isinstance(before["end"], int):
        added = end - before["end"]
    elif before and step and isinstance(before["end"], str):
        new, old = pd.to_datetime([end, before["end"]], utc=True, format="ISO8601")
        added = round((new - old).total_seconds() / step)
        if added > 0:  # a clock with closed hours or days has fewer rows than the time that has passed
            times = pd.to_datetime(max(panel.timelines, key=lambda clock: clock[-1])[: panel.rows], utc=True)
            added = min(added, int((times > old).sum()))
    arrival = {"format": freshness.FORMAT, "end": end, "time": now(), "added": added, "step_seconds": step}
    arrival["previous_end"] = before and before["end"]
    write_json(folder / freshness.FILE, arrival)
    return arrival


def arrival_alerts(arrival: dict[str, Any]) -> list[Alert]:
    if arrival["added"] >= 0:
        return []
    text = f"The data now ends at {arrival['end']}, {-arrival['added']:,} rows earlier than before."
    return [{"kind": "shrunk", "text": text}]


def check(store: ModelVersions, panel: Panel, policy: Monitoring) -> tuple[dict[str, Any], list[Alert]]:
    """The state of one horizon. Each forecast is judged by the validation error of the version that made it."""
    scores, values = _score_issued(store, panel, policy.forecasts)
    status: dict[str, Any] = {"horizon": store.horizon, "scored": scores}
    for name in ("mse", "val_mse", *(f"coverage_{level}" for level in BANDS)):
        known = [(score[name], score["values"]) for score in scores if score[name] is not None]
        status[name] = (
            float(np.average([one for one, _ in known], weights=[n for _, n in known])) if known else None
        )
    if len(scores) < min(_LEAST_FORECASTS, policy.forecasts):
        return status, []
    alerts, over = [], f"Over the last {len(scores)} forecasts at horizon {store.horizon}"
    if status["mse"] is not None and status["mse"] > policy.max_error_ratio * status["val_mse"] + 1e-9:
        text = f"{over}, the MSE is {status['mse']:.3g}, against {status['val_mse']:.3g} on validation."
        alerts.append({"kind": "error", "text": text})
    for level in BANDS:
        share = status[f"coverage_{level}"]
        if share < level / 100 - policy.coverage_shortfall and _is_beyond_chance(share, level / 100, values):
            alerts.append(
                {"kind": "coverage", "text": f"{over}, the {level}% band held {share:.0%} of the values."}
            )
    return status, alerts


def _is_beyond_chance(share: float, level: float, values: int) -> bool:
    """A binomial test of a band that held this share of so many different values."""
    from scipy.special import bdtr

    return bool(bdtr(round(share * values), values, level) < _BY_CHANCE)


def actual_values(panel: Panel, forecast: pd.DataFrame) -> np.ndarray:
    """For each row of a forecast, the value that has come since; NaN if none has."""
    variables, rows = places_of(panel, forecast)
    return np.where(rows < 0, np.nan, panel.values[variables, rows] - panel.offsets[variables])


def _score_issued(store: ModelVersions, panel: Panel, most: int) -> tuple[list[dict[str, Any]], int]:
    """The latest issued forecasts of which some real values have arrived, the oldest first, and how many different
    values those are. One odd day is scored in every forecast that reached it, and is still one day."""
    scores, values_by_step = [], Counter[object]()
    for forecast in issued_forecasts(store):
        forecast = forecast[forecast["level"] == SERIES] if "level" in forecast else forecast
        actual = actual_values(panel, forecast)
        if (known := np.isfinite(actual)).any():
            scale, val_mse = _yardstick(store, forecast)
            forecast, actual = forecast[known], actual[known]
            values_by_step |= Counter(forecast["ds"].value_counts().to_dict())
            score: dict[str, Any] = {
                "start": str(forecast["ds"].min()),
                "version": int(forecast["version"].iloc[0]),
            }
            score |= {"values": len(actual), "mse": None, "val_mse": val_mse}
            if val_mse is not None:
                squares = np.nan_to_num(((forecast["forecast"].to_numpy() - actual) / scale[known]) ** 2)
                score["mse"] = float(bounded(squares, val_mse).mean())
            for level in BANDS:
                inside = (forecast[f"lo_{level}"] <= actual) & (actual <= forecast[f"hi_{level}"])
                score[f"coverage_{level}"] = float(inside.mean())
            scores.append(score)
        if len(scores) == most:
            break
    return scores[::-1], values_by_step.total()


def _yardstick(store: ModelVersions, forecast: pd.DataFrame) -> tuple[np.ndarray, float | None]:
    """Each row's scale, and the MSE to expect. In format 1 they are in the version's bundle, while that is kept."""
    if "scale" in forecast:
        return forecast["scale"].to_numpy(), forecast.attrs["val_mse"]
    try:
        manifest = read_manifest(store.path(int(forecast["version"].iloc[0])))
    except NightcastError:
        return np.ones(len(forecast)), None
    scales = pd.Series(manifest["data"]["scaler"]["scale"], manifest["data"]["variables"], float)
    return scales.reindex(forecast["unique_id"]).to_numpy(), manifest["val_mse"]
