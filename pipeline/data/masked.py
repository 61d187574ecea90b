"""Statistics along the last axis of arrays with NaN. Where there is no value they give NaN, with no warning."""

import numpy as np

_SHORT_AXIS = 8
"""numpy's sum pays for each row that it starts, so fewer columns than this are added one by one, in the same order."""


def _total(cells: np.ndarray) -> np.ndarray:
    if not 1 < cells.shape[-1] < _SHORT_AXIS or cells.dtype == bool:
        return cells.sum(-1)
    total = cells[..., 0] + cells[..., 1]
    for column in range(2, cells.shape[-1]):
        total += cells[..., column]
    return total


def _present(missing: np.ndarray) -> np.ndarray:
    """How many along the last axis are not `missing`."""
    length = missing.shape[-1]
    if length < _SHORT_AXIS:
        return length - _total(missing.view(np.uint8)).astype(int)
    return length - missing.view(np.uint8).sum(-1, np.min_scalar_type(length)).astype(int)


def count(cells: np.ndarray) -> np.ndarray:
    return _present(np.isnan(cells))


def zeroed(cells: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(cells), 0, cells)


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """NaN where the divisor is not positive."""
    return above / np.where(below > 0, below, np.nan).astype(np.result_type(above, np.float32), copy=False)


def mean(cells: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    if weights is None:
        missing = np.isnan(cells)
        return ratio(_total(np.where(missing, 0, cells) if missing.any() else cells), _present(missing))
    return ratio((zeroed(cells) * weights).sum(-1), (~np.isnan(cells) * weights).sum(-1))


def quantiles(cells: np.ndarray, levels: list[float] | np.ndarray) -> np.ndarray:
    """(..., levels), interpolated."""
    ordered = np.sort(cells, -1)
    top = np.maximum(count(cells) - 1, 0)[..., None]
    places = top * np.asarray(levels, np.float32)
    below = places.astype(int)
    low = np.take_along_axis(ordered, np.minimum(below, top), -1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, top), -1)
    return low + (high - low) * (places - below).astype(cells.dtype)


def carried(cells: np.ndarray) -> np.ndarray:
    """Each gap holds the last value before it."""
    latest = np.where(np.isnan(cells), 0, np.arange(cells.shape[-1], dtype=np.int32))
    return np.take_along_axis(cells, np.maximum.accumulate(latest, -1), -1)


def latest(cells: np.ndarray) -> np.ndarray:
    back = (~np.isnan(cells[..., ::-1])).argmax(-1)[..., None]
    return np.take_along_axis(cells, cells.shape[-1] - 1 - back, -1)[..., 0]


def otherwise(*choices: np.ndarray | float) -> np.ndarray:
    """The first of the choices that is not NaN."""
    chosen = np.asarray(choices[0])
    for choice in choices[1:]:
        chosen = np.where(np.isnan(chosen), choice, chosen)
    return chosen


def changes(cells: np.ndarray, lag: int) -> np.ndarray:
    return cells[..., lag:] - cells[..., :-lag]


def without_jumps(cells: np.ndarray) -> np.ndarray:
    """With each change that is far beyond the usual taken out of all later rows. A step of level is no trend."""
    steps = np.where(np.isnan(cells[..., 1:]), np.nan, changes(carried(cells), 1))
    if not steps.shape[-1]:
        return cells
    usual = quantiles(steps, [0.5])
    sizes = np.abs(steps - usual)
    limit = np.fmax(9 * quantiles(sizes, [0.5]), 6 * mean(sizes)[..., None])
    jumps = np.where(sizes > limit, steps - usual, 0)
    return np.concatenate([cells[..., :1], cells[..., 1:] - jumps.cumsum(-1)], -1)


def by_phase(cells: np.ndarray, season: int) -> np.ndarray:
    """(B, L) -> (B, season, cycles). Phase 0 is that of the row after the last."""
    padded = np.pad(cells, ((0, 0), (-cells.shape[1] % season, 0)), constant_values=np.nan)
    return padded.reshape(len(cells), padded.shape[1] // season, season).transpose(0, 2, 1)
