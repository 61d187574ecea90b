"""DLinear, PatchTST and iTransformer."""

from typing import Any

from torch import Tensor

from benchmarks.plain.layers import dropout, embed_patches, encode, moving_average, normalize, with_calendar
from benchmarks.plain.timesmr import grouped_rnn, multiscale
from pipeline.models import GroupedRNN


def dlinear(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    normal, restore = normalize(network.normalize, past)
    season, trend = moving_average(normal.mT, network.decompose.window)
    return restore((network.season(season) + network.trend(trend)).mT), None


def patchtst(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    normal, restore = normalize(network.normalize, past)
    patches = embed_patches(network.embed, multiscale(network.multiscale, normal.mT)) + network.positions
    patches = encode(network.encoder, dropout(network.dropout, patches).flatten(0, 1)).view_as(patches)
    if isinstance(network.correlate, GroupedRNN):
        by_position = patches.transpose(1, 2)
        patches = (
            grouped_rnn(network.correlate, by_position.flatten(0, 1)).view_as(by_position).transpose(1, 2)
        )
    return restore(network.head(patches.flatten(2)).mT), None


def itransformer(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    normal, restore = normalize(network.normalize, past)
    series = with_calendar(network, multiscale(network.multiscale, normal.mT), calendar)
    tokens = encode(network.encoder, dropout(network.dropout, network.embed(series)))
    return restore(network.head(grouped_rnn(network.correlate, tokens[:, : past.shape[2]])).mT), None
