"""iTransformer. Liu et al., Inverted Transformers are Effective for Time Series Forecasting, ICLR 2024."""

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Dropout, Rate
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.tokens import append_calendar
from pipeline.models.layers.transformer import EncoderLayer, check_heads
from pipeline.models.timesmr.plugins import PluginConfig, grouped_plugin, multiscale_plugin


class ITransformerConfig(PluginConfig):
    """Settings of iTransformer."""

    width: PositiveInt = Field(128, description="Width of a variable's token.")
    layers: PositiveInt = Field(2, description="Encoder layers.")
    heads: PositiveInt = Field(4, description="Attention heads; they must divide the width.")
    feed_forward: PositiveInt = Field(128, description="Hidden width of the feed-forward.")
    calendar: bool = Field(True, description="Read the calendar features as extra variables.")
    dropout: Rate = Field(0.1, description="Dropout after the embedding and in the encoder.")

    def check(self, lookback: int, horizon: int) -> None:
        check_heads(self.width, self.heads)


class ITransformer(Network):
    """A Transformer whose tokens are whole variables."""

    Config = ITransformerConfig
    mixes_variables = True

    def __init__(self, config: ITransformerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        width = config.width
        dropout = config.dropout
        self.features = shape.calendar if config.calendar else 0
        self.normalize = WindowNorm(config.normalize)
        self.multiscale = multiscale_plugin(config, shape, config.feed_forward, dropout)
        self.embed = nn.Linear(shape.lookback, width)
        self.dropout = Dropout(dropout)
        self.encoder = nn.ModuleList(
            EncoderLayer(width, config.heads, config.feed_forward, dropout) for _ in range(config.layers)
        )
        self.correlate = grouped_plugin(config, shape, width, dropout)
        self.head = nn.Linear(width, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        series = self.multiscale(series)
        if self.features:
            series = append_calendar(series, calendar)
        batch = len(past)
        variables = self.shape.variables
        tokens = self.dropout(self.embed(series.flatten(0, 1)))
        *layers, last = self.encoder
        for layer in layers:
            tokens = layer(tokens, batch)
        tokens = last(tokens, batch, keep=variables if self.features else None)
        tokens = self.correlate(tokens.view(batch, variables, -1))
        return restore(self.head(tokens.contiguous())).mT
