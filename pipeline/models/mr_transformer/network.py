"""Zhu, Zheng and Ma, MR-Transformer: Multi-Resolution Transformer for Multivariate Time Series Prediction."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Dropout
from pipeline.models.layers.execution import full_precision, narrow, widen
from pipeline.models.layers.normalization import WindowNorm
from pipeline.models.layers.products import Linear
from pipeline.models.layers.tokens import sinusoids
from pipeline.models.layers.transformer import AddNorm, FeedForward
from pipeline.models.mr_transformer.alignment import AdaptiveSegments, EqualSegments
from pipeline.models.mr_transformer.attention import FEW_KEYS, LongShortAttention
from pipeline.models.mr_transformer.config import MRTransformerConfig
from pipeline.models.mr_transformer.convolution import TemporalConvolution

THIN = 32
"""Width up to which a CPU runs layers of few tokens faster in float32 than in bfloat16."""


class Embedding(nn.Module):
    """A convolution over 3 tokens' values, plus the calendar and the position (equation 14)."""

    positions: Tensor

    def __init__(self, config: MRTransformerConfig, tokens: int, inputs: int, features: int) -> None:
        super().__init__()
        self.values = Linear(inputs, 3 * config.width, bias=False)
        nn.init.normal_(self.values.weight, std=(3 * inputs) ** -0.5)
        self.calendar = Linear(features, config.width, bias=False) if features else None
        self.register_buffer("positions", sinusoids(tokens, config.width), persistent=False)
        self.dropout = Dropout(config.dropout)

    def forward(self, values: Tensor, calendar: Tensor) -> Tensor:
        """(B, S, inputs) and (B, T, F) -> (B, T, D). Tokens past the S given have zero values."""
        length = len(self.positions)
        taps = functional.pad(self.values(values), (0, 0, 1, length - values.shape[1] + 1))
        before, at, after = taps.chunk(3, -1)
        tokens = before[:, :-2] + at[:, 1:-1] + after[:, 2:] + narrow(self.positions)
        return self.dropout(tokens if self.calendar is None else tokens + self.calendar(calendar))


class Layer(nn.Module):
    """An encoder layer (equation 15) or, with `cross` attention, a decoder layer (equation 16)."""

    def __init__(self, config: MRTransformerConfig, cross: bool) -> None:
        super().__init__()
        width = config.width
        self.attentions = nn.ModuleList(
            LongShortAttention(width, config.heads, config.long_term, config.short_term)
            for _ in range(2 if cross else 1)
        )
        self.after_attentions = nn.ModuleList(AddNorm(width, config.dropout) for _ in self.attentions)
        self.feed_forward = FeedForward(width, config.feed_forward, width, config.dropout)
        self.after_feed_forward = AddNorm(width, config.dropout)

    def forward(
        self,
        tokens: Tensor,
        split: nn.Module,
        encoded: Tensor | None = None,
        encoded_segments: Tensor | None = None,
    ) -> Tensor:
        """A decoder layer is also given the encoder's output and its segments."""
        shape = tokens.shape
        segments = split(tokens)
        rows = tokens.flatten(0, 1)
        rows = self.after_attentions[0](rows, self.attentions[0](rows, rows, segments, segments))
        if encoded is not None:
            update = self.attentions[1](
                rows, encoded.flatten(0, 1), split(rows.view(shape)), encoded_segments
            )
            rows = self.after_attentions[1](rows, update)
        return self.after_feed_forward(rows, self.feed_forward(rows)).view(shape)


class MRTransformer(Network):
    """An encoder and decoder over time with long short-term attention, beside filters for each variable."""

    Config = MRTransformerConfig
    mixes_variables = True
    token_times: Tensor

    def __init__(self, config: MRTransformerConfig, shape: Shape) -> None:
        super().__init__(config, shape)
        lookback = shape.lookback
        horizon = shape.horizon
        variables = shape.variables
        self.steps = config.steps(lookback)
        self.past, self.overlap, future = config.tokens(lookback, horizon)
        self.padding = -lookback % self.steps
        times = torch.arange(self.past + future) * self.steps - self.padding
        self.register_buffer("token_times", times.clamp(min=0), persistent=False)
        inputs = self.steps * variables
        features = shape.calendar if config.calendar else 0
        count = config.segments or max(1, min(6, config.shortest(lookback, horizon) // 2))

        def splitter() -> nn.Module:
            if config.adaptive and config.short_term:
                return AdaptiveSegments(count, config.width, config.gamma)
            return EqualSegments(count if config.short_term else 1)

        self.normalize = WindowNorm(config.normalize)
        self.embed_past = Embedding(config, self.past, inputs, features)
        self.embed_future = Embedding(config, self.overlap + future, inputs, features)
        self.split_past = splitter()
        self.split_future = splitter()
        self.encoder = nn.ModuleList(Layer(config, cross=False) for _ in range(config.encoder_layers))
        self.decoder = nn.ModuleList(Layer(config, cross=True) for _ in range(config.decoder_layers))
        self.thin = config.width <= THIN and max(self.past, self.overlap + future) <= FEW_KEYS
        self.consistent = Linear(config.width, inputs)
        self.specific = None
        if config.convolution:
            self.specific = nn.Sequential(
                TemporalConvolution(variables, config.filters, config.kernel, config.variable_attention),
                Linear(config.filters, horizon),
            )
        branches = 2 if config.convolution else 1
        self.fuse = Linear(branches * variables, variables)
        self.shortcut = Linear(lookback, horizon) if config.shortcut else None
        if self.shortcut is not None:
            # The forecast starts as the window's level, and the shortcut takes what is linear first.
            nn.init.zeros_(self.shortcut.weight)
            nn.init.zeros_(self.shortcut.bias)
            nn.init.normal_(self.fuse.weight, std=0.01 * self.fuse.in_features**-0.5)
            nn.init.zeros_(self.fuse.bias)
        if config.identity_fusion:
            # A random fusion scrambles the variables. This one starts as a small correction to each one's own.
            with torch.no_grad():
                self.fuse.weight.copy_(0.1 * torch.eye(variables).repeat(1, branches))
                self.fuse.bias.zero_()

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        forecast, _, _ = self._run(past, calendar)
        return forecast

    def forward_with_loss(self, past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor | None]:
        """The forecast, and the soft-DTW loss that trains the prototypes and nothing else."""
        forecast, encoded, decoded = self._run(past, calendar)
        if isinstance(self.split_past, AdaptiveSegments) and isinstance(self.split_future, AdaptiveSegments):
            # Per token, so that its size does not grow with the window and swamp gradient clipping.
            loss = self.split_past.loss(encoded) + self.split_future.loss(decoded)
            return forecast, loss / (encoded.shape[1] + decoded.shape[1])
        return forecast, None

    def explain(self, past: Tensor, calendar: Tensor) -> dict[str, Tensor]:
        """`segments` (B, L): the segment of each step, as the decoder sees the encoder's output."""
        _, encoded, _ = self._run(past, calendar)
        segments = self.split_past(encoded)
        return {"segments": segments.repeat_interleave(self.steps, 1)[:, self.padding :]}

    def _run(self, past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forecast, and the outputs of the encoder and of the decoder."""
        series, restore = self.normalize(past.mT)
        series = narrow(series)
        values = functional.pad(series.mT, (0, 0, self.padding, 0)).reshape(len(past), self.past, -1)
        calendar = calendar[:, self.token_times]
        start = self.past - self.overlap

        encoded = self.embed_past(values, calendar[:, : self.past])
        decoded = self.embed_future(values[:, start:].contiguous(), calendar[:, start:].contiguous())
        if self.thin and past.is_cpu:
            encoded = widen(encoded)
            decoded = widen(decoded)
        with full_precision(self.thin):
            for layer in self.encoder:
                encoded = layer(encoded, self.split_past)
            segments = self.split_past(encoded)
            for layer in self.decoder:
                decoded = layer(decoded, self.split_future, encoded, segments)

        # Equation 23.
        steps = self.consistent(decoded[:, self.overlap :].contiguous()).view(len(past), -1, past.shape[2])
        parts = [steps[:, : self.shape.horizon]]
        if self.specific is not None:
            parts.append(self.specific(series).mT)
        forecast = self.fuse(torch.cat(parts, -1)).mT
        if self.shortcut is not None:
            forecast = self.shortcut(series) + forecast
        return restore(forecast).mT, encoded, decoded
