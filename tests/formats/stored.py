"""Where the fixtures are, and how their forecasts are compared with today's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.io.reading import to_frame
from pipeline.migrations.tables import load_panel
from pipeline.predictors.base import Prediction
from pipeline.predictors.statistical.regression import Regressed

HERE = Path(__file__).parent


def stored_rows(project, dataset):
    """The rows that a project of the first or second release had read."""
    return to_frame(load_panel(project / f"{dataset}.parquet"))


def width_ratios(stored, forecast):
    """How wide each band is now, over how wide it was."""

    def widths(rows):
        return rows[["hi_80", "hi_95"]].to_numpy() - rows[["lo_80", "lo_95"]].to_numpy()

    return widths(forecast) / widths(stored)


def hold_smoothers(recorded, monkeypatch):
    """Let `ets`, `theta` and `regression` answer as they did when a model was stored.

    They store next to nothing, and may improve. With them held, all else must give the stored forecast exactly.
    """
    answers = dict(list(pd.read_parquet(recorded).groupby(["model", "variable"])))

    def as_recorded(member, panel, windows):
        parts = [answers[member.spec.architecture, panel.names[variable]] for variable in windows.variables]
        mean = np.array([rows["mean"] for rows in parts])
        if "quantiles" not in parts[0] or parts[0]["quantiles"].isna().any():
            return Prediction(mean)
        return Prediction(mean, np.array([np.stack(rows["quantiles"]) for rows in parts]))

    monkeypatch.setattr(Regressed, "predict", as_recorded)


def assert_near(stored, forecast):
    """Today's smoothers and cleaning move a forecast by under a tenth of its 80% band, and the bands as little."""
    assert forecast["unique_id"].tolist() == stored["unique_id"].tolist()
    moves = (forecast["forecast"] - stored["forecast"]).abs()
    assert (moves <= 0.1 * (stored["hi_80"] - stored["lo_80"])).all()
    assert np.nanmedian(width_ratios(stored, forecast)) == pytest.approx(1, abs=0.1)
