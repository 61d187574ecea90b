"""Wang et al., TimeMixer: Decomposable Multiscale Mixing for Time Series Forecasting."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.decomposition import MovingAverage
from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.execution import narrow, widen
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.products import Linear, linear
from pipeline.models.timemixer.config import TimeMixerConfig
from pipeline.models.timemixer.mixing import PastDecomposableMixing


class Halving(nn.Module):
    """(B, C, T) -> (B, C, T // 2), by the mean of each pair or a learned filter for each variable."""

    def __init__(self, variables: int, learned: bool) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.full((variables, 1, 2), 0.5)) if learned else None

    def forward(self, series: Tensor) -> Tensor:
        # Of an odd length it is the oldest step that is left out.
        pairs = series[..., series.shape[-1] % 2 :].unflatten(-1, (-1, 2))
        if self.filters is None:
            earlier, later = pairs.unbind(-1)
            return (earlier + later) / 2
        earlier, later = (pairs * self.filters).unbind(-1)
        return earlier + later


class Embedding(nn.Module):
    """A circular convolution of 3 steps over K channels, plus a linear map of the calendar."""

    def __init__(self, channels: int, features: int, width: int, dropout: float) -> None:
        super().__init__()
        self.filters = nn.Parameter(nn.init.kaiming_normal_(torch.empty(width, channels, 3)))
        self.calendar = Linear(features, width, bias=False) if features else None
        self.dropout = Dropout(dropout)

    def forward(self, series: Tensor, calendar: Tensor) -> Tensor:
        """(B, C, T) and (B, T, F) -> (D, N, T), where N is B * C / K."""
        batch, _, length = series.shape
        width, channels, _ = self.filters.shape
        series = narrow(series).view(-1, channels, length).transpose(0, 1)
        rows = torch.stack([series.roll(1, -1), series, series.roll(-1, -1)], 1).flatten(0, 1)
        weight = self.filters.flatten(1)
        if self.calendar is not None:
            # As further rows of the same product, the calendar costs no pass over the D channels.
            features = narrow(calendar).permute(2, 0, 1)[:, :, None]
            rows = torch.cat([rows, features.expand(-1, -1, rows.shape[1] // batch, -1).flatten(1, 2)])
            weight = torch.cat([weight, self.calendar.weight], 1)
        return self.dropout(weight @ rows.flatten(1)).view(width, -1, length)


class TimeMixer(Network):
    """Mixes seasons from fine scales to coarse and trends the other way, then forecasts from every scale."""

    Config = TimeMixerConfig

    def __init__(self, config: TimeMixerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        lengths = config.lengths(shape.lookback)
        finest_only = config.predictors == "finest"
        together = config.variables == "together"
        predicting = lengths[:1] if finest_only else lengths
        channels = shape.variables if together else 1
        self.share = 1 / len(predicting) if config.predictors == "mean" else 1.0

        learned = config.downsampling == "convolution"
        self.halve = nn.ModuleList(Halving(shape.variables, learned) for _ in lengths[1:])
        self.normalize = nn.ModuleList(WindowNorm(config.normalize, shape.variables) for _ in lengths)
        features = shape.calendar if config.calendar else 0
        self.embed = Embedding(channels, features, config.width, config.dropout)
        self.blocks = nn.Sequential(
            *(
                PastDecomposableMixing(config, lengths, finest_only and block == config.blocks - 1)
                for block in range(config.blocks)
            )
        )
        self.predictors = nn.ModuleList(Linear(length, shape.horizon) for length in predicting)
        self.project = Linear(config.width, channels)
        # Variables embedded together share D channels, so each one's trend goes round them.
        bypassed = predicting if together else []
        self.detrend = nn.ModuleList(MovingAverage(length, config.window) for length in bypassed)
        self.bypass = nn.ModuleList(Linear(length, shape.horizon) for length in bypassed)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        parts, restore = self._forecast_scales(past, calendar)
        return restore(sum(parts[1:], parts[0]) * self.share).mT

    def explain(self, past: Tensor, calendar: Tensor) -> dict[str, Tensor]:
        """`scales` (S, B, H, C): each scale's part of the forecast, with an equal share of the level."""
        parts, restore = self._forecast_scales(past, calendar)
        return {"scales": restore(torch.stack(parts) * self.share * len(parts)).mT / len(parts)}

    def _forecast_scales(
        self, past: Tensor, calendar: Tensor
    ) -> tuple[list[Tensor], Callable[[Tensor], Tensor]]:
        """Each scale's normalised forecast (B, C, H), and the map back to the input's units."""
        scales = [past.mT.contiguous()]
        calendars = [calendar[:, : self.shape.lookback]]
        for halve in self.halve:
            odd_step = scales[-1].shape[-1] % 2
            calendars.append(calendars[-1][:, odd_step::2])
            scales.append(halve(scales[-1]))

        restores = []
        trends = []
        embedded = []
        for index, scale in enumerate(scales):
            series, restore = self.normalize[index](scale)
            restores.append(restore)
            if index < len(self.detrend):
                series, trend = self.detrend[index](series)
                trends.append(trend)
            embedded.append(self.embed(series, calendars[index]))

        batch, _, variables = past.shape
        parts = [
            self._predict(predictor, scale).view(batch, variables, -1)
            for predictor, scale in zip(self.predictors, self.blocks(embedded), strict=True)
        ]
        for index, bypass in enumerate(self.bypass):
            parts[index] = parts[index] + bypass(trends[index])
        return parts, restores[0]

    def _predict(self, predictor: nn.Module, scale: Tensor) -> Tensor:
        """Equation 6, (D, N, T) -> (N, K, H). The two maps commute, and narrowing first is less work."""
        assert isinstance(predictor, nn.Linear)
        weight = self.project.weight
        narrowed = (weight @ scale.flatten(1)).unflatten(1, scale.shape[1:]).transpose(0, 1)
        bias = weight.sum(1, keepdim=True) * predictor.bias + self.project.bias[:, None]
        return widen(linear(narrowed.contiguous(), predictor.weight)) + bias
