"""A backtest as a table, for a user to look at and to add up."""

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import Backtest
from pipeline.data.labels import times_at, unique_ids
from pipeline.predictors.base import Prediction
from pipeline.predictors.quantiles import forecast_columns

INTERNAL = ["step", "scale", "baseline"]
"""Further columns for measures of accuracy: the step from 1, MASE's divisor, and the seasonal naive's forecast."""


def backtest_rows(backtest: Backtest, served: Prediction) -> pd.DataFrame:
    """A row for each scored value: `unique_id`, `cutoff`, `ds`, `y`, `forecast`, the bands, any quantiles, and
    `INTERNAL`. The cutoff is the last row that the forecast has seen."""
    task, panel = backtest.task, backtest.panel
    windows, steps = np.nonzero(backtest.scored)
    variables, origins = backtest.windows.take(windows)
    values = {"y": backtest.actual, **forecast_columns(served, task.card.quantiles)}
    # A counter that has restarted is forecast as if it had not. Its rows are given at its present reading.
    offsets = panel.offsets[variables]
    rows = pd.DataFrame(
        {
            "unique_id": unique_ids(panel, task.card.roles, variables, task.card.roles.integer_ids),
            "cutoff": times_at(panel, variables, origins - 1),
            "ds": times_at(panel, variables, origins + steps),
            **{name: cells[windows, steps] - offsets for name, cells in values.items()},
            "step": steps + 1,
            "scale": task.split.seasonal_errors[variables] if task.split else backtest.scale[windows, 0],
            "baseline": backtest.baselines["seasonal_naive"].mean[windows, steps] - offsets,
        }
    )
    return rows.sort_values(["unique_id", "cutoff", "ds"], ignore_index=True)
