"""An explicit `split`: each variable's training, validation and test rows, and the scale of its training rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.config.base import parse_duration
from pipeline.config.dataset import Extent, Split
from pipeline.data import masked
from pipeline.data.blocks import in_threads
from pipeline.data.panel import Panel
from pipeline.data.scaling import Scaler
from pipeline.data.stretches import PARTS, TEST, TRAIN, Stretches, least_history
from pipeline.errors import UserError, listing
from pipeline.notices import Notice


@dataclass(frozen=True)
class FixedSplit:
    """The papers' protocol. Its arrays go by the panel's variables."""

    edges: np.ndarray
    """(N, 4): the first row of each part, and the end of the test rows."""
    order: np.ndarray
    """(N,): the variables in the source's order, which some of the papers' networks depend on."""
    together: bool
    lookback: int
    """The history that a scored window has before it."""
    scaler: Scaler
    """Of the training rows. Its `scale` is the unit of the errors."""
    seasonal_errors: np.ndarray
    """(N,): MASE's divisor, the mean absolute change over a season before the test rows."""

    @classmethod
    def of(cls, panel: Panel, split: Split, order: np.ndarray, lookback: int, name: str) -> Self:
        edges = split_edges(panel, split)
        require_windows(panel, edges, lookback, panel.horizon, name)
        stretches = _stretches(edges, np.arange(len(edges)), panel.shared_clock)
        scaler = Scaler.fit(panel, stretches)
        _require_targets(panel, edges, np.flatnonzero(panel.is_target & ~np.isnan(scaler.mean)), name)
        return cls(edges, order, panel.shared_clock, lookback, scaler, _seasonal_errors(panel, stretches))

    @cached_property
    def stretches(self) -> Stretches:
        return _stretches(self.edges, self.order, self.together)

    @property
    def rows_by_part(self) -> dict[str, int]:
        return dict(zip(PARTS, np.diff(self.stretches.edges).sum(0).tolist(), strict=True))

    def origins(self, part: int, horizon: int) -> np.ndarray:
        """The positions in `stretches` of all the windows of a part."""
        return self.stretches.origins(part, self.lookback, horizon)

    def notices(self, panel: Panel) -> list[Notice]:
        late = [panel.names[i] for i in self.order if np.isnan(self.scaler.mean[i])]
        text = f"No training rows for {listing(late)}: left out of training and of the scores."
        return [Notice.warning(text, late)] if late else []


def _stretches(edges: np.ndarray, order: np.ndarray, together: bool) -> Stretches:
    if together:
        return Stretches(order[None], edges[:1], together, keeps_leading_zeros=True)
    return Stretches(order[:, None], edges[order], together, keeps_leading_zeros=True)


def _seasonal_errors(panel: Panel, stretches: Stretches) -> np.ndarray:
    lag = panel.season
    is_first_season = stretches.rows < stretches.edges[stretches.owner, TRAIN] + lag

    def mean_changes(columns: slice) -> np.ndarray:
        values = stretches.values(panel, columns, before=TEST)
        changes = np.abs(values - np.roll(values, lag, 1))
        changes[:, is_first_season] = np.nan
        return stretches.means(changes).ravel()

    return masked.zeroed(np.concatenate(list(in_threads(mean_changes, stretches.column_blocks()))))


def _require_targets(panel: Panel, edges: np.ndarray, targets: np.ndarray, name: str) -> None:
    for part, label in enumerate(PARTS):
        cells = (panel.values[i, edges[i, part] : edges[i, part + 1]] for i in targets)
        if all(np.isnan(values).all() for values in cells):
            raise UserError(
                f"{name} has no observed value of any target in its {label} rows. "
                f"Check the source, or set datasets.{name}.split."
            )


def split_edges(panel: Panel, split: Split) -> np.ndarray:
    """(N, 4): for each variable, the first row of each part and the end of the test rows."""
    starts, ends = _extents(panel)

    def moved(edge: np.ndarray, extent: Extent, direction: int) -> np.ndarray:
        if isinstance(extent, str):
            return _moved_in_time(panel, edge, starts, ends, extent, direction)
        rows = ((ends - starts) * extent).astype(int) if isinstance(extent, float) else extent
        return np.clip(edge + direction * rows, starts, ends)

    if isinstance(split.train, int | str):
        validation = moved(starts, split.train, 1)
        test = moved(validation, split.validation, 1)
        return np.stack([starts, validation, test, moved(test, split.test, 1)], 1)
    test = moved(ends, split.test, -1)
    validation = moved(starts, split.train, 1) if split.train else moved(test, split.validation, -1)
    return np.stack([starts, validation, test, ends], 1)


def _extents(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The rows [start, end) that are split: all on a shared clock, and otherwise each variable's own, at least one."""
    if panel.shared_clock:
        return np.zeros(len(panel.names), int), np.full(len(panel.names), panel.rows)
    starts = panel.spans[:, 0].clip(0, panel.rows - 1)
    return starts, panel.spans[:, 1].clip(starts + 1, panel.rows)


def _moved_in_time(
    panel: Panel, edges: np.ndarray, starts: np.ndarray, ends: np.ndarray, duration: str, direction: int
) -> np.ndarray:
    if not panel.clock.is_dated:
        raise UserError(f"the split {duration!r} is a duration, but the data has no time column. Use rows.")
    span = parse_duration(duration)
    moved = edges.copy()
    for variable, (edge, start, end) in enumerate(zip(edges, starts, ends, strict=True)):
        timeline = panel.timeline(variable)
        times = timeline[start:end]
        if direction > 0 and edge < end:
            moved[variable] = start + times.searchsorted(timeline[edge] + span)
        elif direction < 0 and edge > start:
            moved[variable] = start + times.searchsorted(timeline[edge - 1] - span, side="right")
    return moved


def require_windows(panel: Panel, edges: np.ndarray, lookback: int, horizon: int, name: str) -> None:
    """Refuse data that leaves a part without a window, and say what would fit."""
    history = least_history(lookback, panel.shared_clock)
    train, validation, test = np.diff(edges).max(0).tolist()
    longest = min(train - history, validation, test)
    if horizon <= longest:
        return
    remedies = [f"a horizon of {longest} or less"] if longest > 0 else []
    if horizon <= min(validation, test, train - 2):
        remedies.append(f"a lookback of {train - horizon} or less")
    starts, ends = _extents(panel)
    rows = f"{(ends - starts).max():,} rows"
    if not panel.shared_clock and len(edges) > 1:
        rows += " in its longest series"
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
