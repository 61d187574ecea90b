"""Settings of MR-Transformer."""

import math

from pydantic import Field, PositiveFloat, PositiveInt

from pipeline.models.layers.dropout import Rate
from pipeline.models.layers.normalization import NormalizedConfig
from pipeline.models.layers.transformer import check_heads


class MRTransformerConfig(NormalizedConfig):
    """Settings of MR-Transformer."""

    width: PositiveInt = Field(32, description="Width of a token.")
    heads: PositiveInt = Field(2, description="Attention heads; they must divide the width.")
    feed_forward: PositiveInt = Field(64, description="Hidden width of the feed-forward.")
    encoder_layers: PositiveInt = Field(1, description="Encoder layers.")
    decoder_layers: PositiveInt = Field(1, description="Decoder layers.")
    token_steps: PositiveInt | None = Field(
        None, description="Time steps in a token; by default as many as give the lookback at most 24 tokens."
    )
    overlap: PositiveInt | None = Field(
        None, description="Last steps of the lookback that open the decoder's input; by default half of it."
    )
    segments: PositiveInt | None = Field(
        None, description="Segments of a sequence; by default 6, or fewer to keep 2 tokens in each."
    )
    gamma: PositiveFloat = Field(1.0, description="Smoothing of the soft-DTW loss.")
    filters: PositiveInt = Field(32, description="Convolution filters for each variable.")
    kernel: PositiveInt = Field(24, description="Steps in a filter.")
    long_term: bool = Field(True, description="Attend over the whole sequence.")
    short_term: bool = Field(True, description="Attend within segments.")
    adaptive: bool = Field(True, description="Find segments by DTW; otherwise they are of equal length.")
    convolution: bool = Field(True, description="Use the variable-specific temporal convolution.")
    variable_attention: bool = Field(True, description="Attend among variables after the convolution.")
    shortcut: bool = Field(
        True, description="Add a linear map of each variable's own window to the forecast."
    )
    identity_fusion: bool = Field(
        False, description="Start the fusion of the two branches as 0.1 times the identity, not at random."
    )
    calendar: bool = Field(True, description="Add the calendar features to the embedding.")
    dropout: Rate = Field(0.1, description="Dropout after the embeddings and in every layer.")

    def steps(self, lookback: int) -> int:
        """The time steps in a token."""
        return self.token_steps or math.ceil(lookback / 24)

    def tokens(self, lookback: int, horizon: int) -> tuple[int, int, int]:
        """The tokens of the lookback, of the overlap and of the horizon."""
        steps = self.steps(lookback)
        overlap = self.overlap or math.ceil(lookback / 2)
        return math.ceil(lookback / steps), math.ceil(overlap / steps), math.ceil(horizon / steps)

    def shortest(self, lookback: int, horizon: int) -> int:
        """The tokens of the encoder or of the decoder, whichever has fewer."""
        past, overlap, future = self.tokens(lookback, horizon)
        return min(past, overlap + future)

    def check(self, lookback: int, horizon: int) -> None:
        check_heads(self.width, self.heads)
        if not (self.long_term or self.short_term):
            raise ValueError("long_term and short_term are both off. Keep at least one of them.")
        for name, steps in (("overlap", self.overlap), ("token_steps", self.token_steps)):
            if steps and steps > lookback:
                raise ValueError(f"{name} {steps} is longer than the lookback. Use {lookback} or less.")
        most = self.shortest(lookback, horizon)
        if self.short_term and self.segments and self.segments > most:
            raise ValueError(
                f"segments is {self.segments}, but the encoder or the decoder has only {most} tokens. "
                f"Use {most} or less."
            )
