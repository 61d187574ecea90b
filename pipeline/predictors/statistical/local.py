"""Models that work from one variable's own window, and so follow the newest rows at once."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.training import CLOSED_FORM_KEYS, RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.predictors.base import LEVELS, NORMAL, Job, Prediction, Predictor, Unsuited

_CELLS_PER_PASS = 150_000


class LocalPredictor(Predictor):
    learns = False
    reads_inputs = False
    seasons: ClassVar[int] = 14
    """How many seasons a window holds, within 112 to 1,200 rows."""

    def length(self, panel: Panel) -> int:
        return max(min(self.seasons * panel.season, 1200), 3 * panel.season, 112)

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        pasts = (self.past(panel, windows.take(part)) for part in self.parts(panel, windows))
        return Prediction.joined([self.extrapolate(past, panel.season, panel.horizon) for past in pasts])

    def parts(self, panel: Panel, windows: WindowSet) -> list[slice]:
        most = max(_CELLS_PER_PASS // self.length(panel), 1)
        return [slice(start, start + most) for start in range(0, windows.size, most)]

    def past(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """(B, L): the values to go by, from the first row in which any window has one."""
        past = panel.history(panel.resumed(windows), self.length(panel))
        return past[:, (~np.isnan(past)).any(0).argmax() :]

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        """From windows (B, L) with NaN for what is missing."""
        raise NotImplementedError


class LastValue(LocalPredictor):
    """The last value, repeated. Where nothing can be told from the rows, it is the best forecast."""

    prior = 0.5
    training_keys = CLOSED_FORM_KEYS
    seasons = 1

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        return Prediction(np.repeat(masked.latest(past)[:, None], horizon, 1))


class LastSeasonConfig(Settings):
    period: PositiveInt | None = Field(None, description="Steps in a cycle; by default the dataset's season.")


class LastSeason(LocalPredictor):
    """The last value at each phase of the season; or the last value of all, for a phase not seen yet."""

    Config = LastSeasonConfig
    prior = 0.2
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
        missing_at_end = observed[:, ::-1].argmax(1)
        distance = past.shape[1] - 1 - missing_at_end - observed.argmax(1)
        first = masked.latest(past[:, ::-1])
        last = masked.latest(past)
        slope = masked.zeroed(masked.ratio(last - first, distance))
        steps = missing_at_end[:, None] + np.arange(1, horizon + 1)
        return Prediction(last[:, None] + slope[:, None] * steps)


class CrostonConfig(Settings):
    smoothing: float = Field(0.05, gt=0, le=1, description="The weight of the newest row.")


class Croston(LocalPredictor):
    """The chance of a demand times its size, each smoothed (Croston, 1972).

    The chance is updated at every row, so that it fades when demand stops (Teunter, Syntetos and Babai, 2011).
    """

    Config = CrostonConfig
    prior = 0.3

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        targets = np.flatnonzero(panel.is_target)
        sample = targets[:: max(len(targets) // 2000, 1)]
        past = panel.history(panel.latest(sample), max(112, 4 * panel.season))
        if not is_sparse(past, panel.season).any():
            raise Unsuited("it is for demand that is often zero, and no target is.")
        return cls(spec)

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        keep = 1 - self.spec.settings["smoothing"]
        demands = np.where(past != 0, past, np.nan)
        later_demands = np.cumsum(~np.isnan(demands[:, ::-1]), 1)[:, ::-1]
        size = masked.zeroed(masked.mean(demands, keep**later_demands))
        has_demand = np.where(np.isnan(past), np.nan, past != 0)
        later_rows = np.arange(past.shape[1])[::-1]
        chance = masked.mean(has_demand, keep**later_rows)[:, None]
        # Below the chance of no demand a quantile is zero, and above it one of the sizes seen.
        levels = masked.zeroed(masked.ratio(LEVELS - (1 - chance), chance)).clip(0, 1)
        top_rank = np.maximum(masked.count(demands) - 1, 0)[:, None]
        ranks = (levels * top_rank).round().astype(int)
        sizes = masked.zeroed(np.take_along_axis(np.sort(demands, 1), ranks, 1))
        quantiles = np.where(levels > 0, sizes, 0)
        return Prediction(
            np.repeat(chance * size[:, None], horizon, 1), np.repeat(quantiles[:, None], horizon, 1)
        )


def quantiles_around(
    mean: np.ndarray, past: np.ndarray, season: int, deviation: np.ndarray | None = None
) -> np.ndarray:
    """(B, H, Q): quantiles about a forecast (B, H). They are normal, or for a sparse window its own values' rescaled.

    With no deviation (B, H) given, it is that of repeating the last value or the last season, whichever is less.
    """
    if deviation is None:
        horizon = mean.shape[1]
        deviation = np.fmin(_naive_deviation(past, 1, horizon), _naive_deviation(past, season, horizon))
        deviation = masked.otherwise(deviation, 0.2 * np.abs(mean))
    quantiles = deviation[..., None] * NORMAL
    quantiles += mean[..., None]
    sparse = is_sparse(past, season)
    if sparse.any():
        shape = masked.ratio(masked.quantiles(past[sparse], LEVELS), masked.mean(past[sparse])[:, None])
        quantiles[sparse] = mean[sparse].clip(min=0)[..., None] * shape[:, None]
    return quantiles


def _naive_deviation(past: np.ndarray, lag: int, horizon: int) -> np.ndarray:
    """(B, H): of repeating the last `lag` rows. A normal error's deviation is 1.25 times its mean size."""
    deviation = 1.25 * masked.mean(np.abs(masked.changes(past, lag)))
    return deviation[:, None] * np.sqrt(np.arange(horizon) // lag + 1)
