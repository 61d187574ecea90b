"""The season that a panel's older series share, lent to a series that is too young to show its own.

Without it, a new shop's first Monday to Saturday reads as a steep trend.
"""

from typing import Self

import numpy as np

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned
from pipeline.predictors.base import Job, State
from pipeline.predictors.statistical.decomposition import Cycle, seasonal_forms
from pipeline.predictors.statistical.local import Adjustment, LocalPredictor

_OLD = 2
"""A series with this many seasons of values lends its own, and one with fewer borrows."""
_MOST_LENDERS = 300
# Dividing by a phase that is nearly always zero would make one sale there a flood.
_LEAST_FACTOR = 0.2


class SeasonBorrower(LocalPredictor):
    """A local model that stores the shared season, so that a forecast does not depend on which ids come with it."""

    def __init__(self, spec: RunSpec, factors: np.ndarray | None = None) -> None:
        super().__init__(spec)
        self.factors = np.zeros(0) if factors is None else factors

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        return cls(spec, _shared_season(panel, cls(spec).length(panel)))

    def adjustments(self) -> list[Adjustment]:
        return [self._borrowed]

    def _borrowed(self, panel: Panel, windows: WindowSet, rows: np.ndarray, past: np.ndarray) -> Cycle | None:
        young = (masked.count(past) < _OLD * panel.season) & ~(past < 0).any(1)
        if len(self.factors) != panel.season or not panel.clock.is_dated or not young.any():
            return None
        factor = np.where(young[:, None], self.factors[_phases(panel, windows, rows)], 1)
        return Cycle(factor, np.zeros_like(factor))

    def state(self) -> State:
        return {}, {"factors": self.factors} if len(self.factors) else {}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        return cls(spec, state[1].get("factors"))


def _shared_season(panel: Panel, length: int) -> np.ndarray:
    """(season,): factors around 1 by the clock's phases, kept as far as the lenders agree. Empty with no lender."""
    season = panel.season
    old = panel.is_target & (panel.last - panel.first + 1 >= _OLD * season)
    if season < 2 or not panel.clock.is_dated or not old.any():
        return np.zeros(0)
    windows = panel.latest(thinned(np.flatnonzero(old), _MOST_LENDERS))
    past = panel.history(windows, length)
    lends = (masked.count(past) >= _OLD * season) & ~(past < 0).any(1) & (past > 0).any(1)
    if not lends.any():
        return np.zeros(0)
    past = past[lends]
    shapes = np.full((lends.sum(), season), np.nan)
    additive, _ = seasonal_forms(past, season)
    own = additive.indices / masked.mean(past)[:, None]
    last_season = np.arange(panel.rows - season, panel.rows)
    np.put_along_axis(shapes, _phases(panel, windows.take(lends), last_season), own, 1)
    usual = masked.zeroed(masked.quantiles(shapes.T, [0.5])[:, 0])
    # One lender cannot show that others are like it, so it keeps half of its shape.
    apart = np.median(masked.mean((shapes - usual) ** 2)) / len(shapes)
    kept = 1 - (apart / (np.mean(usual**2) + 1e-12) if len(shapes) > 1 else 0.5)
    return (1 + usual * max(kept, 0)).clip(min=_LEAST_FACTOR)


def _phases(panel: Panel, windows: WindowSet, rows: np.ndarray) -> np.ndarray:
    """(B, K): the places in the season of some rows, by each window's own clock."""
    places = panel.places.in_cycle(panel.season)
    return places[panel.timeline_of[panel.series[windows.variables], None], rows]
