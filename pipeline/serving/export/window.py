"""`NetworkPredictor.predict` for one window, in operations that ONNX has."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from pipeline.models.with_inputs import WithInputs
from pipeline.serving.export import clock
from pipeline.serving.export.inputs import Inputs, carried
from pipeline.serving.export.layout import ExportLayout
from pipeline.training.windows import extra_amplitude


class WindowForecast(nn.Module):
    """From the user's units to the user's units. Those stay in float64, which a large level needs."""

    constants: Tensor
    targets: Tensor
    profile: Tensor | None
    adaptivity: Tensor | None
    reversion: Tensor | None

    def __init__(self, layout: ExportLayout) -> None:
        super().__init__()
        fitted = layout.predictor.fitted
        self.network = fitted.network
        self.window = fitted.window
        self.together = layout.predictor.together
        self.correction = fitted.correction
        self.names = list(layout.window(layout.panel))
        self.clock = layout.panel.clock
        self.inputs = Inputs(layout, self.network.groups) if isinstance(self.network, WithInputs) else None
        self.register_buffer("constants", torch.tensor(_constants(layout)))
        self.register_buffer("targets", torch.tensor(layout.targets))
        optional = {
            "profile": fitted.window.profile,
            "adaptivity": fitted.window.adaptivity,
            "reversion": fitted.reversion,
        }
        for name, cells in optional.items():
            self.register_buffer(name, None if cells is None else torch.tensor(cells, dtype=torch.float32))

    def forward(self, *tensors: Tensor) -> Tensor:
        """The inputs of `ExportLayout.window`, in its order -> (H, targets)."""
        given = dict(zip(self.names, tensors, strict=True))
        history = given["history"]
        lookback = self.window.lookback
        rows = torch.arange(len(history) - lookback, len(history) + self.window.horizon)
        if self.together:
            mean, scale, low, high = self.constants
        else:
            history = history[:, :1]
            mean, scale, low, high = self.constants[:, given["series"][None]]
            # A series that training did not see goes by the mean and the spread of its history.
            history_mean, history_scale = _moments(history)
            scale = torch.where(mean.isnan(), history_scale, scale)
            mean = torch.where(mean.isnan(), history_mean, mean)
            # A short series repeats its first row.
            rows = torch.maximum(rows, (~history[:, 0].isnan()).float().argmax())
        values = carried(((history - mean) / scale).float())
        forecast = self._standardised(torch.where(values.isnan(), 0, values)[rows[:lookback]], given, rows)
        forecast = forecast.double() * scale + mean
        forecast = torch.where(forecast < low, low, torch.where(forecast > high, high, forecast))
        usable = (~history[-lookback:].isnan()).sum(0) > 0
        if self.inputs is not None and self.inputs.codings.holidays:
            usable = usable & self.inputs.covers(given["time"])
        return torch.where(usable, forecast, torch.nan)[:, self.targets]

    def _standardised(self, past: Tensor, given: dict[str, Tensor], rows: Tensor) -> Tensor:
        """(L, C) -> (H, C)."""
        lookback = len(past)
        calendar = torch.zeros(len(rows), 0)
        profile = torch.zeros(len(rows), 1)
        if self.clock.is_dated:
            calendar = clock.features(given["time"][rows], self.window.calendar)
            if self.profile is not None:
                profile = self.profile[clock.phases(given["time"], self.clock, len(self.profile))]
        if self.adaptivity is not None:
            behind = profile[None, :lookback]
            extra = extra_amplitude(past - behind, behind, self.window.season)[0]
            profile = profile * (1 + self.adaptivity * extra)
        if self.inputs is not None:
            calendar = torch.cat([calendar, self.inputs(given)[rows]], 1)
        window = (past - profile[:lookback])[None]
        forecast = self.network(window, calendar[None])[0] + profile[lookback:]
        if self.correction is not None:
            forecast = forecast + self.correction(window)[0]
        return forecast if self.reversion is None else forecast + self.reversion * past.mean(0)


def _constants(layout: ExportLayout) -> np.ndarray:
    """(4, variables): the mean, the scale and the bounds, with NaN for none. Series end with one for a new series."""
    predictor = layout.predictor
    panel = layout.panel
    variables = layout.variables
    names = [panel.names[i] for i in variables]
    columns = [panel.columns[i] for i in variables]
    values = panel.values[variables]
    if not predictor.together:
        names.append("")
        columns.append(columns[0] if len(set(columns)) == 1 else "")
        values = np.vstack([values, np.full(panel.rows, np.nan)])
    scaler = predictor.scaler.take(pd.Index(predictor.names).get_indexer(names))
    bounds = layout.card.bounds(replace(panel, names=names, columns=columns, values=values))
    return np.vstack([scaler.mean, scaler.scale, bounds])


def _moments(history: Tensor) -> tuple[Tensor, Tensor]:
    """As `Scaler.fit`."""
    missing = history.isnan()
    count = (~missing).sum(0).double()
    mean = torch.where(missing, 0, history).sum(0) / count
    scale = (torch.where(missing, 0, history - mean).square().sum(0) / count).sqrt()
    return mean, torch.where(scale <= 1e-12 * mean.abs(), torch.where(mean == 0, 1, mean.abs()), scale)
