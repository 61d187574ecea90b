"""Settings of TimeMixer."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveInt

from pipeline.models.layers.dropout import Rate
from pipeline.models.layers.normalization import NormalizedConfig

Direction = Literal["bottom_up", "top_down", "none"]


class TimeMixerConfig(NormalizedConfig):
    """Settings of TimeMixer."""

    width: PositiveInt = Field(16, description="Channels at each time step.")
    feed_forward: PositiveInt = Field(32, description="Hidden width of the feed-forward over channels.")
    blocks: NonNegativeInt = Field(2, description="Past-decomposable mixing blocks.")
    halvings: NonNegativeInt | None = Field(
        None, description="Times the window is halved; by default 3, or fewer to keep 4 steps."
    )
    variables: Literal["separate", "together"] = Field(
        "separate",
        description="Each variable as its own series under shared weights, or all embedded as one.",
    )
    downsampling: Literal["average", "convolution"] = Field("average", description="How a scale is halved.")
    decomposition: Literal["moving_average", "dft_season", "dft_frequency", "none"] = Field(
        "moving_average",
        description="How season and trend are split. With none, the whole series is mixed as the season is.",
    )
    window: PositiveInt = Field(25, description="Steps in the moving average.")
    frequencies: PositiveInt = Field(
        5, description="Strongest frequencies in the season (dft_season), or lowest in the trend."
    )
    season_mixing: Direction = Field("bottom_up", description="Which way the season passes between scales.")
    trend_mixing: Direction = Field("top_down", description="Which way the trend passes between scales.")
    predictors: Literal["sum", "mean", "finest"] = Field(
        "sum", description="How the scales' forecasts combine, or that the finest scale forecasts alone."
    )
    calendar: bool = Field(True, description="Add the calendar features to the embedding.")
    dropout: Rate = Field(0.1, description="Dropout after the embedding.")

    @property
    def directions(self) -> tuple[Direction, Direction]:
        """The ways of the season and of the trend."""
        return self.season_mixing, "none" if self.decomposition == "none" else self.trend_mixing

    def lengths(self, lookback: int) -> list[int]:
        """The steps at each scale, finest first."""
        if self.predictors == "finest" and not (self.blocks and "top_down" in self.directions):
            return [lookback]  # Nothing would carry a coarser scale to the forecast.
        halvings = self.halvings
        if halvings is None:
            halvings = sum(lookback >> times >= 4 for times in (1, 2, 3))
        return [lookback >> times for times in range(halvings + 1)]

    def check(self, lookback: int, horizon: int) -> None:
        most = lookback.bit_length() - 1
        if self.halvings is not None and self.halvings > most:
            raise ValueError(
                f"halvings is {self.halvings}, too many for lookback {lookback}. Use {most} or less."
            )
