"""Estimates of the cells that have no value: those of a series that reports late, and those that were set aside."""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.data.panel import WindowSet
from pipeline.predictors.base import Prediction

if TYPE_CHECKING:
    from pipeline.forecasting.forecast import Forecast


def estimated(forecast: "Forecast", variables: np.ndarray, rows: np.ndarray) -> Prediction:
    """The means (n, 1) and quantiles (n, 1, Q) of n cells, which are in order of variable and row.

    Each run of missing cells is forecast from the rows before it, a horizon at a time.
    """
    panel = forecast.panel
    positions = np.arange(len(rows))
    goes_on = np.r_[False, (np.diff(variables) == 0) & (np.diff(rows) == 1)]
    run_starts = np.maximum.accumulate(np.where(goes_on, 0, positions))
    steps = (positions - run_starts) % panel.horizon
    is_first = steps == 0
    window_of = is_first.cumsum() - 1
    mean, quantiles = forecast.bundle.predict(panel, WindowSet(variables[is_first], rows[is_first]))
    assert quantiles is not None
    offsets = panel.offsets[variables, None]
    return Prediction(
        mean[window_of, steps, None] - offsets, (quantiles[window_of, steps] - offsets)[:, None]
    )
