"""Forecasting windows from the rows as the cleaning step left them at each window's own origin."""

from collections.abc import Callable

import numpy as np

from pipeline.data.cleaning import Marks, Reason, without_extra_weeks
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.base import Prediction

Forecasts = Callable[[Panel, WindowSet], Prediction]


def forecast_cleaned(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    """`marks` are those of these windows. Origins that hide the same values are forecast together."""
    panel, factors = without_extra_weeks(panel)
    prediction = _with_marks_hidden(forecasts, panel, windows, marks)
    if factors is None:
        return prediction
    factors = factors[
        windows.variables[:, None], windows.origins[:, None] + np.arange(prediction.mean.shape[1])
    ]
    quantiles = None if prediction.quantiles is None else prediction.quantiles * factors[..., None]
    return Prediction(prediction.mean * factors, quantiles)


def _with_marks_hidden(forecasts: Forecasts, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
    hidden = marks.take(marks.reasons != Reason.NEW_LEVEL)
    if not len(hidden.rows):
        return forecasts(panel, windows)
    alike: dict[bytes, tuple[Marks, list[int]]] = {}
    for origin in np.unique(windows.origins):
        own = hidden.take(windows.origins[hidden.windows] == origin)
        alike.setdefault(own.variables.tobytes() + own.rows.tobytes(), (own, []))[1].append(origin)
    parts, places = [], []
    for own, origins in alike.values():
        places.append(np.flatnonzero(np.isin(windows.origins, origins)))
        parts.append(forecasts(own.hidden_in(panel), windows.take(places[-1])))
    return Prediction.joined(parts).take(np.argsort(np.concatenate(places)))
