"""Models that work from one variable's own window, and so follow the newest rows at once."""

from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.training import CLOSED_FORM_KEYS, RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.predictors.base import LEVELS, Job, Prediction, Predictor, Unsuited
from pipeline.predictors.statistical.decomposition import Cycle

_CELLS_PER_PASS = 150_000

Adjustment = Callable[[Panel, WindowSet, np.ndarray, np.ndarray], Cycle | None]
"""Of the windows, the rows of their past and their horizons (B, L + H), and their values (B, L)."""


class LocalPredictor(Predictor):
    learns = False
    reads_inputs = False
    seasons: ClassVar[int] = 14
    """How many seasons a window holds, within 112 to 1,200 rows."""

    def length(self, panel: Panel) -> int:
        return max(min(self.seasons * panel.season, 1200), 3 * panel.season, 112)

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        length, parts = self.length(panel), []
        for part in windows.parts(_CELLS_PER_PASS // length):
            resumed = panel.resumed(part)
            past = panel.history(resumed, length)
            past = past[:, (~np.isnan(past)).any(0).argmax() :]
            rows = np.c_[
                resumed.origins[:, None] + np.arange(-past.shape[1], 0),
                part.origins[:, None] + np.arange(panel.horizon),
            ].clip(min=0)
            cycles = []
            for adjustment in self.adjustments():
                if cycle := adjustment(panel, resumed, rows, past):
                    cycles.append(cycle)
                    past = cycle.removed(past)
            prediction = self.extrapolate(past, panel.season, panel.horizon)
            for cycle in reversed(cycles):
                prediction = cycle.restored(prediction)
            parts.append(prediction)
        return Prediction.joined(parts)

    def adjustments(self) -> list[Adjustment]:
        """What is taken out of the windows in turn before they are extrapolated, and put back after."""
        return []

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        """From windows (B, L) with NaN for what is missing."""
        raise NotImplementedError


class LastValue(LocalPredictor):
    """The last value, repeated. Where nothing can be told from the rows, it is the best forecast."""

    prior = 3.0
    training_keys = CLOSED_FORM_KEYS
    seasons = 1

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        return Prediction(np.repeat(masked.latest(past)[:, None], horizon, 1))


class LastSeasonConfig(Settings):
    period: PositiveInt | None = Field(None, description="Steps in a cycle; by default the dataset's season.")


class LastSeason(LocalPredictor):
    """The last value at each phase of the season; or the last value of all, for a phase not seen yet."""

    Config = LastSeasonConfig
    prior = 0.5
    training_keys = CLOSED_FORM_KEYS
    seasons = 4

    def length(self, panel: Panel) -> int:
        return max(super().length(panel), 2 * (self.spec.settings.get("period") or 0))

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        period = self.spec.settings.get("period") or season
        cycle = masked.otherwise(masked.latest(masked.by_phase(past, period)), masked.latest(past)[:, None])
        return Prediction(cycle[:, np.arange(horizon) % period])


class Drift(LocalPredictor):
    """The last value, moving on by the window's mean change."""

    prior = 0.3

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        observed = ~np.isnan(past)
        first, behind = observed.argmax(1), observed[:, ::-1].argmax(1)
        last = masked.latest(past)
        slope = masked.zeroed(
            masked.ratio(last - masked.latest(past[:, ::-1]), past.shape[1] - 1 - behind - first)
        )
        return Prediction(last[:, None] + slope[:, None] * (behind[:, None] + np.arange(1, horizon + 1)))


class CrostonConfig(Settings):
    smoothing: float = Field(0.05, gt=0, le=1, description="The weight of the newest row.")


class Croston(LocalPredictor):
    """The chance of a demand times its size, each smoothed (Croston, 1972).

    The chance is updated at every row, so that it fades when demand stops (Teunter, Syntetos and Babai, 2011).
    """

    Config = CrostonConfig

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        variables = np.flatnonzero(panel.is_target)[:: max(int(panel.is_target.sum()) // 2000, 1)]
        past = panel.history(
            WindowSet(variables, np.full(len(variables), panel.rows)), max(112, 4 * panel.season)
        )
        if not is_sparse(past, panel.season).any():
            raise Unsuited("it is for demand that is often zero, and no target is.")
        return cls(spec)

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        keep = 1 - self.spec.settings["smoothing"]
        demands = np.where(past != 0, past, np.nan)
        later = np.cumsum(~np.isnan(demands[:, ::-1]), 1)[:, ::-1]
        size = masked.zeroed(masked.mean(demands, keep**later))
        chance = masked.mean(
            np.where(np.isnan(past), np.nan, past != 0), keep ** np.arange(past.shape[1])[::-1]
        )
        # Below the chance of no demand a quantile is zero, and above it one of the sizes seen.
        within = masked.zeroed(masked.ratio(LEVELS - (1 - chance[:, None]), chance[:, None]))
        places = (within.clip(0, 1) * np.maximum(masked.count(demands) - 1, 0)[:, None]).round().astype(int)
        quantiles = masked.zeroed(np.take_along_axis(np.sort(demands, 1), places, 1)) * (within > 0)
        return Prediction(
            np.repeat((chance * size)[:, None], horizon, 1), np.repeat(quantiles[:, None], horizon, 1)
        )
