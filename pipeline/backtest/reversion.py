"""A pull towards the training mean, which a network that centres each window cannot learn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from pipeline.backtest.significance import compare
from pipeline.data.splits import thinned
from pipeline.data.stretches import TRAIN, VALIDATION
from pipeline.data.task import Task
from pipeline.predictors.network import NetworkPredictor
from pipeline.training.devices import reproducibly
from pipeline.training.fitting import FittedNetwork
from pipeline.training.windows import Windows

_SERIES = 6_000
_LEVEL = 0.05
_CELLS_PER_BATCH = 400_000


def with_reversion(network: NetworkPredictor, task: Task) -> FittedNetwork:
    """Regress the training errors on the window's mean, and keep a share of that if validation bears it out.

    Only a share, because any series seems to revert to the mean of the very rows that it is fitted on. And
    only on a significant gain, because the pull does harm once the level has moved for good.
    """
    split = task.split
    assert split
    fitted = network.fitted
    settings = fitted.spec.training
    if not settings.reversion:
        return fitted
    horizon = fitted.window.horizon
    most = max(_SERIES // split.stretches.width, 200)
    training = thinned(split.origins(TRAIN, horizon), 4 * most)
    validation = split.origins(VALIDATION, horizon)
    sample = thinned(validation, most)
    windows = network.windows(task.panel, split.stretches, network.scaler, fitted.device, task.last_step_only)
    with reproducibly(fitted.device, settings.threads):
        reversion = (settings.reversion * _slopes(fitted, windows, training)).astype(np.float32)
        plain, pulled = _losses(fitted, windows, sample, reversion)
    overlapping = max(1, round(split.stretches.overlap(validation, horizon) * len(sample) / len(validation)))
    if len(pulled) and compare(pulled, plain, overlapping).is_significant(_LEVEL):
        return replace(fitted, reversion=reversion)
    return fitted


def _slopes(fitted: FittedNetwork, windows: Windows, origins: np.ndarray) -> np.ndarray:
    """(H, C): what to add to the forecast for each unit of the window's level."""
    cross, square = np.zeros((2, fitted.window.horizon, windows.stretches.width))
    for errors, mask, levels in _batches(fitted, windows, origins):
        cross += (errors * levels).sum(0)
        square += (mask * levels**2).sum(0)
    # The added 1 keeps a variable whose level never moved from getting a huge slope.
    return -cross / (square + 1)


def _losses(
    fitted: FittedNetwork, windows: Windows, origins: np.ndarray, reversion: np.ndarray
) -> np.ndarray:
    """(2, windows): the MSE without the pull and with it, of each window that has something to score."""
    losses = []
    for errors, mask, levels in _batches(fitted, windows, origins):
        both = np.stack([errors, errors + reversion * levels * mask])
        counts = mask.sum((1, 2))
        losses.append(np.square(both).sum((2, 3), float)[:, counts > 0] / counts[counts > 0])
    return np.hstack(losses)


def _batches(
    fitted: FittedNetwork, windows: Windows, origins: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The errors (B, H, C), which of them count, and the windows' levels (B, 1, C)."""
    widest = max(fitted.window.horizon, fitted.window.lookback) * windows.stretches.width
    size = max(_CELLS_PER_BATCH // widest, 1)
    for start in range(0, len(origins), size):
        batch = origins[start : start + size]
        errors, mask = fitted.errors(windows, batch)
        levels = windows.levels(torch.from_numpy(batch).to(windows.device))
        yield errors.numpy(), mask.numpy(), levels.numpy()
