"""Watching a production model: the errors and the coverage of its latest issued forecasts."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import bounded
from pipeline.config.policies import Monitoring
from pipeline.config.sums import SERIES
from pipeline.data.cleaning import as_it_happened, without_incidents
from pipeline.data.keys import places_of
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import error_scale
from pipeline.data.verdicts import LEAST_RATIO
from pipeline.monitoring.drift import is_established
from pipeline.monitoring.issued import issued_forecasts
from pipeline.notices import Notice
from pipeline.predictors.base import BANDS
from pipeline.registry.store import ModelVersions

# One bad forecast is weather, not decay.
_LEAST_FORECASTS = 3
# How seldom an honest band may hold so few values, for a shortfall to count.
_BY_CHANCE = 0.01


def check(store: ModelVersions, panel: Panel, policy: Monitoring) -> tuple[dict[str, Any], list[Notice]]:
    """The state of one horizon. Each forecast is judged by the validation error of the version that made it."""
    scores, n_values = _score_issued(store, panel, policy.forecasts)
    status: dict[str, Any] = {"horizon": store.horizon, "scored": scores}
    for name in ("mse", "val_mse", *(f"coverage_{level}" for level in BANDS)):
        status[name] = _pooled(scores, name)
    if len(scores) < min(_LEAST_FORECASTS, policy.forecasts):
        return status, []
    alerts = []
    over = f"Over the last {len(scores)} forecasts at horizon {store.horizon}"
    if status["mse"] is not None and status["mse"] > policy.max_error_ratio * status["val_mse"] + 1e-9:
        text = f"{over}, the MSE is {status['mse']:.3g}, against {status['val_mse']:.3g} on validation."
        alerts.append(Notice.alert("error", text))
    for level in BANDS:
        share = status[f"coverage_{level}"]
        if share < level / 100 - policy.coverage_shortfall and _is_beyond_chance(
            share, level / 100, n_values
        ):
            alerts.append(
                Notice.alert("coverage", f"{over}, the {level}% band held {share:.0%} of the values.")
            )
    return status, alerts


def _pooled(scores: list[dict[str, Any]], name: str) -> float | None:
    """A figure's mean over all values of the forecasts that have it."""
    known = [score for score in scores if score[name] is not None]
    if not known:
        return None
    return float(np.average([score[name] for score in known], weights=[score["values"] for score in known]))


def _is_beyond_chance(share: float, level: float, values: int) -> bool:
    """A binomial test of a band that held this share of so many different values."""
    from scipy.special import bdtr

    return bool(bdtr(round(share * values), values, level) < _BY_CHANCE)


def values_at(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The real values at the places of a forecast's rows; NaN where none has come."""
    return np.where(rows < 0, np.nan, panel.values[variables, rows] - panel.offsets[variables])


def in_other_units(rows: pd.DataFrame, actual: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Which rows were forecast before the history was restated, as in another currency. They cannot be scored.

    Their stored `scale` is far from today's, and converting them by that ratio brings them closer to the values.
    """
    ratios = scales / np.asarray(rows.get("scale", scales))
    forecast = rows["forecast"].to_numpy()
    is_closer = np.abs(ratios * forecast - actual) < np.abs(forecast - actual)
    return (np.maximum(ratios, 1 / ratios) > LEAST_RATIO) & is_closer


def _score_issued(store: ModelVersions, panel: Panel, most: int) -> tuple[list[dict[str, Any]], int]:
    """The latest issued forecasts of which some real values have arrived, the oldest first, and how many different
    values those are. One odd day is scored in every forecast that reached it, and is still one day."""
    scores: list[dict[str, Any]] = []
    real = as_it_happened(panel)
    panel = without_incidents(panel)
    values_by_step = Counter[object]()
    # The validation error says nothing of a series that has come since, nor its few rows of its scale.
    is_judged = is_established(panel)
    is_judged |= not is_judged[panel.is_target].any()
    for forecast in issued_forecasts(store):
        if "level" in forecast:
            forecast = forecast[forecast["level"] == SERIES]
        variables, rows = places_of(panel, forecast)
        actual = values_at(panel, variables, rows)
        scales = _scales_at_origin(real, variables[rows >= 0], rows[rows >= 0])
        # If this forecast of a series is in other units, so are all earlier ones.
        is_judged[variables[in_other_units(forecast, actual, scales[variables])]] = False
        has_come = np.isfinite(actual) & is_judged[variables]
        if has_come.any():
            values_by_step |= Counter(forecast["ds"][has_come].value_counts().to_dict())
            scores.append(_score(forecast[has_come], actual[has_come]))
        if len(scores) == most:
            break
    return scores[::-1], values_by_step.total()


def _scales_at_origin(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(N,): what a forecast of these cells would have stored as its `scale`, had it been made from today's rows."""
    origins = pd.Series(rows).groupby(variables).min()
    scales = np.full(len(panel.names), np.nan)
    scales[origins.index] = error_scale(panel, WindowSet(origins.index.to_numpy(), origins.to_numpy()))
    return scales


def _score(forecast: pd.DataFrame, actual: np.ndarray) -> dict[str, Any]:
    scale = forecast["scale"].to_numpy()
    val_mse = forecast.attrs["val_mse"]
    score: dict[str, Any] = {
        "start": str(forecast["ds"].min()),
        "version": int(forecast["version"].iloc[0]),
        "values": len(actual),
        "mse": None,
        "val_mse": val_mse,
    }
    if val_mse is not None:
        squares = np.nan_to_num(((forecast["forecast"].to_numpy() - actual) / scale) ** 2)
        score["mse"] = float(bounded(squares, val_mse).mean())
    for level in BANDS:
        inside = (forecast[f"lo_{level}"] <= actual) & (actual <= forecast[f"hi_{level}"])
        score[f"coverage_{level}"] = float(inside.mean())
    return score
