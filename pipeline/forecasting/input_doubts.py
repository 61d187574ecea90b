"""How much wider the bands are where a known input is absent, or unlike anything that the series has had."""

from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Input, Panel, WindowSet

_ROWS, _CELLS_PER_PASS = 1100, 1_000_000
_WORTH_A_WARNING = 0.25
"""A number is called unseen from this share of its range beyond that range. The band widens gradually before."""


class InputDoubt(NamedTuple):
    """Of one known input, each (B, H) and in the target's units."""

    for_holes: np.ndarray
    for_novelty: np.ndarray
    is_unseen: np.ndarray


def input_doubt(panel: Panel, windows: WindowSet, column: Input) -> InputDoubt:
    """The deviations to add, from how the series has moved with the input.

    A hole, or a label never seen, may stand for any value: it adds the spread of the input's effects. A number beyond
    its range adds the effect of the part that lies beyond, by the slope of a straight line.
    """
    length = min(_ROWS, panel.rows)
    parts = [_doubt(panel, part, column, length) for part in windows.parts(_CELLS_PER_PASS // length)]
    return InputDoubt(*map(np.concatenate, zip(*parts, strict=True)))


def _doubt(panel: Panel, windows: WindowSet, column: Input, length: int) -> InputDoubt:
    rows = (windows.origins[:, None] + np.arange(-length, panel.horizon)).clip(min=0)
    cells, target = column.values[panel.series[windows.variables, None], rows], panel.history(windows, length)
    before, ahead = np.where(np.isnan(target), np.nan, cells[:, :length]).astype(float), cells[:, length:]
    moves = np.where(np.isnan(before), np.nan, target)
    moves = moves - masked.mean(moves)[:, None]
    # With an input that has never varied, nothing tells its effect, and the target's own spread stands in.
    unknown = masked.zeroed(np.sqrt(masked.mean((target - masked.mean(target)[:, None]) ** 2)))[:, None]
    if column.labels is not None:
        size, seen = len(column.labels), ~np.isnan(before)
        slots = (np.arange(windows.size)[:, None] * size + masked.zeroed(before).astype(int))[seen]
        sums, counts = (
            np.bincount(slots, weights, windows.size * size).reshape(-1, size)
            for weights in (moves[seen], None)
        )
        effects = masked.ratio(sums, counts + (counts > 0))
        spread = (np.fmax.reduce(effects, 1) - np.fmin.reduce(effects, 1))[:, None] / 2
        spread = np.where(spread > 0, spread, unknown)
        is_unseen = ~np.isnan(ahead) & (np.take_along_axis(counts, masked.zeroed(ahead).astype(int), 1) == 0)
        return InputDoubt(spread * np.isnan(ahead), spread * is_unseen, is_unseen)
    low, high = np.fmin.reduce(before, 1, keepdims=True), np.fmax.reduce(before, 1, keepdims=True)
    centred, varies = before - masked.mean(before)[:, None], high > low
    variance = masked.mean(centred**2)[:, None]
    slope = masked.zeroed(np.abs(masked.ratio(masked.mean(centred * moves)[:, None], variance)))
    is_flag = ~((before > low) & (before < high)).any(1, keepdims=True)
    spread = np.where(varies, slope * np.where(is_flag, (high - low) / 2, np.sqrt(variance)), unknown)
    beyond = masked.zeroed(np.maximum(low - ahead, ahead - high)).clip(min=0)
    novelty = np.where(varies, slope * beyond, unknown * (beyond > 0))
    return InputDoubt(spread * np.isnan(ahead), novelty, beyond > _WORTH_A_WARNING * (high - low))
