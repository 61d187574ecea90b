"""Fitting the quantile head to a trained network's errors, and asking it for quantiles.

The network stays as it is. So its forecast is the same with the head as without, and the head sees the errors of the
very weights that are served, with the profile and any correction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pipeline.data.splits import thinned
from pipeline.models.quantile_head import CLOCK_FEATURES, QuantileHead
from pipeline.training.devices import seed
from pipeline.training.fitting import FittedNetwork, useful_origins
from pipeline.training.windows import CPU, Windows

_CELLS = 300_000
_LEAST_ORIGINS = 150
_MOST_ORIGINS = 2400
_VALIDATION_SHARE = 1 / 3
"""Validation windows get more than their share of the sample, since only their errors are as large as tomorrow's."""
_BATCH = 1024
_PASSES = 4
_LEAST_STEPS = 20
_MOST_STEPS = 400
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 0.1


def with_quantiles(fitted: FittedNetwork, windows: Windows, levels: Sequence[float]) -> FittedNetwork:
    """The network with a head for these levels, which has learned from training and validation windows."""
    seed(fitted.spec.training.seed, CPU)
    head = QuantileHead(levels, windows.stretches.width, windows.panel.season, windows.stretches.together)
    features, columns, misses = _examples(
        fitted, head, windows, np.random.default_rng(fitted.spec.training.seed)
    )
    with torch.no_grad():
        head.output.bias[0] = misses.abs().mean().clamp(min=1e-4).log()
    steps = int(np.clip(_PASSES * len(misses) // _BATCH, _LEAST_STEPS, _MOST_STEPS))
    optimiser = torch.optim.AdamW(head.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    for step, batch in enumerate(torch.randint(len(misses), (steps, _BATCH))):
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / steps)
        optimiser.zero_grad()
        head.loss(head(features[batch], columns[batch]), misses[batch]).backward()
        optimiser.step()
    return replace(fitted, head=head.requires_grad_(False))


def quantile_offsets(
    head: QuantileHead, windows: Windows, origins: np.ndarray, columns: np.ndarray, forecast: np.ndarray
) -> np.ndarray:
    """(N, H, Q): the quantiles less the forecast (N, H), standardised, of one column at each origin."""
    parts = []
    size = max(_CELLS // 10 // forecast.shape[1], 1)
    for start in range(0, len(origins), size):
        part = slice(start, start + size)
        features, unit = _features(head, windows, origins[part], columns[part], forecast[part])
        parts.append(head(features, torch.tensor(columns[part, None])) * unit[..., None])
    return torch.cat(parts).numpy()


def _examples(
    fitted: FittedNetwork, head: QuantileHead, windows: Windows, random: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Of a sample of the observed targets: the features, the column, and the truth less the forecast in units."""
    horizon = fitted.window.horizon
    count = np.clip(_CELLS // (horizon * windows.stretches.width), _LEAST_ORIGINS, _MOST_ORIGINS)
    held_out = int(_VALIDATION_SHARE * count)
    training, validation = useful_origins(windows, fitted.spec, held_out)
    origins = np.r_[thinned(training, count - held_out), validation]
    mask = windows.mask(torch.tensor(origins, device=windows.device)).cpu()

    pairs = np.argwhere(mask.any(1).numpy())
    places, columns = random.permutation(pairs)[: max(_CELLS // horizon, _MOST_ORIGINS // 4)].T
    forecast = fitted.forecast(windows, origins)[places, :, columns].numpy()
    mask = mask[places, :, columns]
    origins = origins[places]
    truth = windows.series[origins[:, None] + np.arange(horizon), columns[:, None]]
    features, unit = _features(head, windows, origins, columns, forecast)
    misses = torch.tensor(truth - forecast) / unit
    return features[mask], torch.tensor(columns)[:, None].expand_as(mask)[mask], misses[mask]


def _features(
    head: QuantileHead, windows: Windows, origins: np.ndarray, columns: np.ndarray, forecast: np.ndarray
) -> tuple[Tensor, Tensor]:
    lookback = windows.window.lookback
    rows = windows.rows(torch.tensor(origins, device=windows.device)).cpu().numpy()
    past = windows.series[rows[:, :lookback], columns[:, None]]
    clock = _clock(windows, head.season, rows[:, lookback:])
    return head.features(*(torch.tensor(cells, dtype=torch.float32) for cells in (past, forecast, clock)))


def _clock(windows: Windows, season: int, rows: np.ndarray) -> np.ndarray:
    """(N, H, 6): where these rows lie in their cycles. With no dates, they are zero."""
    clock = windows.panel.clock
    if not clock.is_dated:
        return np.zeros((*rows.shape, CLOCK_FEATURES))
    in_season = windows.phases(season)[rows] / season
    in_week = windows.phases(7 * season)[rows] / (7 * season) if clock.is_intraday else np.zeros(rows.shape)
    angles = 2 * np.pi * np.stack([in_season, 2 * in_season, in_week], -1)
    return np.concatenate([np.sin(angles), np.cos(angles)], -1)
