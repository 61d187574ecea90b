"""Nearest-neighbour features of the known inputs. Only feature sets of version 1, in stored bundles, have them."""

import numpy as np

from pipeline.data import masked
from pipeline.predictors.coding import Coding
from pipeline.predictors.steps.frame import Frame


def add_analogues(frame: Frame, known: list[tuple[Coding, np.ndarray, np.ndarray]]) -> None:
    """The window's values on rows whose inputs were like the step's: when the shop was shut, or on offer."""
    season, length = frame.layout.season, frame.layout.lookback
    distance = np.zeros((*frame.rows.shape, length), np.float32)
    numbers = [
        (past, now)
        for coding, past, now in known
        if coding.labels is None and coding.name not in frame.layout.discrete
    ]
    for coding, past, now in known:
        if coding.labels is not None or coding.name in frame.layout.discrete:
            # The more an input explains within this window, the more a mismatch costs.
            distance += (past[:, None] != now[..., None]) * (0.5 + 12 * _explained(past, frame.past))[
                :, None, None
            ]
    if numbers:
        past, now = (masked.zeroed(np.stack(part, -1)) for part in zip(*numbers, strict=True))
        shares = (
            np.stack([_explained(past[..., i], frame.past, False) for i in range(len(numbers))], -1) + 0.02
        )
        scale = np.sqrt(3 * shares / shares.sum(-1, keepdims=True) / (past.var(1) + 0.01))[:, None]
        past, now = past * scale, now * scale
        distance += (
            (now**2).sum(-1)[..., None] + (past**2).sum(-1)[:, None] - 2 * now @ past.transpose(0, 2, 1)
        )
    distance += np.where(np.isnan(frame.past), 1e4, np.linspace(1.5, 0, length))[:, None].astype(np.float32)
    costs = [distance]
    if season > 1:
        apart = (frame.rows - frame.ends[:, None])[..., None] % season != np.arange(length) % season
        costs.append(distance + np.float32(3 + np.log(season / 7)) * apart)
    values = masked.zeroed(frame.past)[..., None]
    for cost in costs:
        least = cost.min(-1)
        weights = np.exp(least[..., None] - cost)
        total = weights.sum(-1)
        mean = (weights @ values)[..., 0] / total
        spread = np.sqrt(((weights @ values**2)[..., 0] / total - mean**2).clip(min=0))
        frame.add(mean, np.log(spread + 0.05), (np.log(total) - least).clip(min=-8))


def _explained(column: np.ndarray, values: np.ndarray, discrete: bool = True) -> np.ndarray:
    """(B,): the squared correlation of an input (B, L) with the window. A discrete one counts as usual or not."""
    if discrete:
        column = (column != np.sort(column, 1)[:, column.shape[1] // 2, None]).astype(np.float32)
    x, y = (masked.zeroed(cells - masked.mean(cells)[:, None]) for cells in (column, values))
    return ((x * y).sum(1) ** 2 / ((x * x).sum(1) * (y * y).sum(1) + 1e-6)).astype(np.float32)
