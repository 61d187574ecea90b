"""TimeMixer on (series, time, channels), with season and trend computed in full at every scale."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.plain.layers import dropout, feed_forward, moving_average, normalize
from pipeline.models.layers.decomposition import MovingAverage


def halve(module: Any, past: Tensor) -> Tensor:
    series = past[:, past.shape[1] % 2 :].mT
    if module.filters is None:
        return functional.avg_pool1d(series, 2).mT
    return functional.conv1d(series, module.filters, stride=2, groups=series.shape[1]).mT


def embed(module: Any, past: Tensor, calendar: Tensor) -> Tensor:
    """(B, T, C) -> (N, T, D)."""
    series = past.mT.reshape(-1, module.filters.shape[1], past.shape[1])
    tokens = functional.conv1d(functional.pad(series, (1, 1), mode="circular"), module.filters).mT
    if module.calendar is not None:
        tokens = tokens + module.calendar(calendar).repeat_interleave(len(series) // len(past), 0)
    return dropout(module.dropout, tokens)


def split(decompose: Any, series: Tensor) -> tuple[Tensor, Tensor]:
    """The season and trend of (N, D, T)."""
    if isinstance(decompose, MovingAverage):
        return moving_average(series, decompose.window)
    return (series, torch.zeros_like(series)) if isinstance(decompose, nn.Identity) else decompose(series)


def mix(module: Any, parts: list[Tensor]) -> list[Tensor]:
    """Equations 4 and 5."""
    for (source, target), layer in zip(module.route, module.layers, strict=True):
        parts[target] = parts[target] + feed_forward(layer, parts[source])
    return parts


def block(module: Any, scales: list[Tensor]) -> list[Tensor]:
    """Equation 3."""
    parts = [split(decompose, scale.mT) for decompose, scale in zip(module.decompose, scales, strict=True)]
    seasons, trends = mix(module.season, [s for s, _ in parts]), mix(module.trend, [t for _, t in parts])
    return [
        scale + module.contract(functional.gelu(module.expand((season + trend).mT)))
        for scale, season, trend in zip(scales[: module.outputs], seasons, trends, strict=False)
    ]


def forecast(network: Any, past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
    pasts, calendars = [past], [calendar[:, : past.shape[1]]]
    for halving in network.halve:
        calendars.append(calendars[-1][:, pasts[-1].shape[1] % 2 :: 2])
        pasts.append(halve(halving, pasts[-1]))
    normalized = [normalize(*pair) for pair in zip(network.normalize, pasts, strict=True)]
    inputs, parts = [normal for normal, _ in normalized], []
    for index, (detrend, bypass) in enumerate(zip(network.detrend, network.bypass, strict=True)):
        season, trend = moving_average(inputs[index].mT, detrend.window)
        inputs[index] = season.mT
        parts.append(bypass(trend))

    scales = [embed(network.embed, *pair) for pair in zip(inputs, calendars, strict=True)]
    for module in network.blocks:
        scales = block(module, scales)
    for predictor, scale in zip(network.predictors, scales, strict=True):
        parts.append(network.project(predictor(scale.mT).mT).mT.reshape(len(past), past.shape[2], -1))
    return normalized[0][1](torch.stack(parts).sum(0).mT * network.share), None
