"""Cutting series into training, validation and test rows, and listing their windows."""

import numpy as np
import pandas as pd

from pipeline.config.dataset import Extent, Problem, Split
from pipeline.config.durations import parse_duration
from pipeline.data.table import Table
from pipeline.errors import UserError

SPLITS = ("train", "validation", "test")


def split_edges(table: Table, split: Split) -> np.ndarray:
    """(S, 4): for each stretch of the table, the first row of each split and the end of the test rows."""
    starts, ends = table.bounds[:-1], table.bounds[1:]

    def moved(edge: np.ndarray, extent: Extent, direction: int) -> np.ndarray:
        if isinstance(extent, str):
            return _moved_in_time(table, edge, extent, direction)
        rows = ((ends - starts) * extent).astype(int) if isinstance(extent, float) else extent
        return np.clip(edge + direction * rows, starts, ends)

    if isinstance(split.train, int | str):
        validation = moved(starts, split.train, 1)
        test = moved(validation, split.validation, 1)
        return np.stack([starts, validation, test, moved(test, split.test, 1)], 1)
    test = moved(ends, split.test, -1)
    validation = moved(starts, split.train, 1) if split.train else moved(test, split.validation, -1)
    return np.stack([starts, validation, test, ends], 1)


def _moved_in_time(table: Table, edges: np.ndarray, duration: str, direction: int) -> np.ndarray:
    if table.times is None:
        raise UserError(f"the split {duration!r} is a duration, but the data has no time column. Use rows.")
    span, moved = parse_duration(duration), []
    for edge, start, end in zip(edges, table.bounds[:-1], table.bounds[1:], strict=True):
        times = table.times[start:end]
        if direction > 0 and edge < end:
            edge = start + times.searchsorted(table.times[edge] + span)
        elif direction < 0 and edge > start:
            edge = start + times.searchsorted(table.times[edge - 1] - span, side="right")
        moved.append(edge)
    return np.array(moved)


def window_origins(edges: np.ndarray, split: str, history: int, horizon: int) -> np.ndarray:
    """The first forecast row of every window with `history` rows before it and its horizon in the split."""
    part = SPLITS.index(split)
    first = np.maximum(edges[:, part], edges[:, 0] + history)
    counts = np.maximum(edges[:, part + 1] - horizon + 1 - first, 0)
    return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def least_history(table: Table, lookback: int) -> int:
    """Rows that a window needs before it. A short independent series is padded with its first value."""
    return lookback if table.kind == "aligned" else min(lookback, 2)


def window_index(table: Table, edges: np.ndarray, problem: Problem) -> pd.DataFrame:
    """Every window as (split, horizon, origin)."""
    history = least_history(table, problem.split_lookback)
    parts = [
        pd.DataFrame({"split": split, "horizon": h, "origin": window_origins(edges, split, history, h)})
        for h in problem.horizons
        for split in SPLITS
    ]
    return pd.concat(parts, ignore_index=True)


def require_windows(table: Table, edges: np.ndarray, lookback: int, horizon: int, name: str) -> None:
    """Refuse data that leaves a split without a window, and say what would fit."""
    history = least_history(table, lookback)
    train, validation, test = np.diff(edges).max(0).tolist()
    longest = min(train - history, validation, test)
    if horizon <= longest:
        return
    remedies = [f"a horizon of {longest} or less"] if longest > 0 else []
    if horizon <= min(validation, test, train - 2):
        remedies.append(f"a lookback of {train - horizon} or less")
    rows = f"{np.diff(table.bounds).max():,} rows" + " in its longest series" * (len(table.bounds) > 2)
    raise UserError(
        f"{name} has {rows}, split into {train:,} for training, {validation:,} for validation and {test:,} "
        f"for testing; lookback {lookback} with horizon {horizon} needs at least {history + horizon:,}, "
        f"{horizon} and {horizon}. Use {' or '.join([*remedies, 'more rows'])}, or set datasets.{name}.split."
    )


def thinned(origins: np.ndarray, most: int) -> np.ndarray:
    """At most `most` origins, spread evenly but with no fixed stride that could fall in step with a season."""
    if len(origins) <= most:
        return origins
    most = max(most, 1)
    jitter = np.random.default_rng(0).random(most)
    return origins[np.unique(((np.arange(most) + jitter) * len(origins) / most).astype(int))]
