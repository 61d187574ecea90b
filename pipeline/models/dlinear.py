"""DLinear. Zeng et al., Are Transformers Effective for Time Series Forecasting? AAAI 2023."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.base import Network, Shape
from pipeline.models.layers.decomposition import MovingAverage
from pipeline.models.layers.normalization import NormalizedConfig, WindowNorm


class DLinearConfig(NormalizedConfig):
    """Settings of DLinear."""

    window: PositiveInt = Field(25, description="Steps in the moving average that gives the trend.")


class DLinear(Network):
    """One linear map of the season and one of the trend, shared by all variables."""

    Config = DLinearConfig
    gains_from_bf16 = False

    def __init__(self, config: DLinearConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        self.normalize = WindowNorm(config.normalize)
        self.decompose = MovingAverage(shape.lookback, config.window)
        self.season = nn.Linear(shape.lookback, shape.horizon, bias=False)
        self.trend = nn.Linear(shape.lookback, shape.horizon)
        for linear in (self.season, self.trend):
            nn.init.constant_(linear.weight, 1 / shape.lookback)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        # The decomposition is linear too, so the whole model is one matrix.
        season = self.season.weight
        weight = torch.addmm(season, self.trend.weight - season, self.decompose.matrix.T)
        return restore(functional.linear(series, weight, self.trend.bias)).mT
