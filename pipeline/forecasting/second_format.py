"""Bundles of format 2. They forecast as they did when they were stored, so the rules of that time live on here."""

from dataclasses import dataclass

import numpy as np

from pipeline.data import cleaning
from pipeline.data.cleaning import Marks, Reason
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import recent, typical_change
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.input_doubts import input_doubt
from pipeline.predictors.base import Prediction
from pipeline.predictors.quantiles import within


@dataclass(frozen=True)
class SecondBundle(Bundle):
    """Only spikes that are over are left out, and no limit comes from the history."""

    format = 2

    def find_marks(self, panel: Panel, windows: WindowSet) -> Marks:
        length = max(112, 3 * panel.season)
        distances = cleaning.stray_distances(panel.history(windows, length), panel.season)
        is_stray = cleaning.recent_only(distances > 0, panel.season)
        own, places = np.nonzero(is_stray)
        variables, origins = windows.take(own)
        goes_on = is_stray[own, np.minimum(panel.last[variables] - origins, -1)]
        marks = Marks(
            own, variables, origins - length + places, np.where(goes_on, Reason.NEW_LEVEL, Reason.SPIKE)
        )
        return marks.take(~cleaning.is_explained_by_inputs(panel, variables, marks.rows, origins, length))

    def finish(self, raw: Prediction, panel: Panel, windows: WindowSet, marks: Marks) -> Prediction:
        panel = marks.hidden_in(panel)
        # A stray newest value adds the deviation of an even chance that the series stays there or comes back.
        doubt = cleaning.stray_distances(recent(panel, windows), panel.season)[:, -1:] / 2
        for column in panel.known:
            doubt = np.hypot(doubt, input_doubt(panel, windows, column).for_holes)
        calibrated = self.calibration.apply(raw, panel, windows, doubt)
        return within(calibrated, *self.data.bounds(panel)[:, windows.variables, None])

    def error_scale(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        return typical_change(recent(panel, windows), panel.season)
