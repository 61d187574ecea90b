"""An explanation as columns beside a forecast's rows, or beside its sums."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pipeline.backtest.accuracy import MODEL_FORECAST
from pipeline.config.outputs import LABELS
from pipeline.config.sums import Sums
from pipeline.forecasting.explanation import parts_of
from pipeline.forecasting.model import Forecast, Model
from pipeline.forecasting.rows import BundleModel
from pipeline.forecasting.tally import tally

BASELINE, ADJUSTMENT, ACTUAL = "baseline", "adjustment", "actual"
Progress = Callable[[int, int], None]


def series_parts(
    model: Model,
    forecast: Forecast,
    which: np.ndarray | slice = slice(None),
    progress: Progress | None = None,
) -> dict[str, np.ndarray]:
    """The columns (B, H) that add up to the forecast of these positions among its series.

    The baseline is all that no input accounts for: level, trend, season, past inputs, and what a hierarchy adds.
    """
    joint = forecast.joint
    agreed = joint.prediction.mean[which]
    modelled = joint.beside.get(MODEL_FORECAST, joint.prediction.mean)[which]
    inputs = {}
    if isinstance(model, BundleModel):
        inputs = parts_of(model.bundle, joint.panel, joint.variables[which], modelled, progress)
    taken = {*forecast.rows.columns, *LABELS, BASELINE, ADJUSTMENT, ACTUAL}
    parts = {BASELINE: modelled - sum(inputs.values())}
    parts |= {f"{name} (input)" if name in taken else name: part for name, part in inputs.items()}
    return parts | ({ADJUSTMENT: agreed - modelled} if MODEL_FORECAST in joint.beside else {})


def explanation_columns(
    model: Model, forecast: Forecast, sums: Sums, progress: Progress | None = None
) -> pd.DataFrame:
    """For the rows of `summed(forecast, sums)`. In a period that has begun, `actual` is what has happened already."""
    joint = forecast.joint
    table = pd.DataFrame(
        {name: part.ravel() for name, part in series_parts(model, forecast, progress=progress).items()}
    )
    if not (sums.adds_up or joint.hierarchy):
        return table
    levels = [sums.by] if sums.by is not None else [*joint.hierarchy, *[None] * sums.adds_up]
    found = tally(joint, [*levels], sums.every)
    totals = pd.DataFrame(found.matrix @ table.to_numpy(), columns=table.columns)
    if found.actual.any():
        totals.insert(0, ACTUAL, found.actual)
    return totals if sums.adds_up else pd.concat([totals, table], ignore_index=True)
