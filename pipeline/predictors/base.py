"""What every kind of model offers: fit, predict, save and load. And the distribution that it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.data.panel import Panel, WindowSet
from pipeline.errors import NightcastError
from pipeline.training.observer import Epoch, Observer

LEVELS = np.array([0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975])
"""The Q levels at which a distribution is held. Others are interpolated."""
MEDIAN = 5
BANDS = (80, 95)
NORMAL = np.array([-1.96, -1.2816, -0.8416, -0.5244, -0.2533, 0, 0.2533, 0.5244, 0.8416, 1.2816, 1.96])
"""A standard normal distribution's quantiles at those levels."""

LEAST_ORIGINS = 3
"""The fewest origins at which a costly model is tried."""

_VALUES_TO_LEARN = 400
"""k in the shrinkage n / (n + k) of the prior of a model that has learned from n independent values."""

State = tuple[dict[str, Any], dict[str, np.ndarray]]
"""What a predictor has learned: values that JSON holds, and arrays."""


def level_shares(levels: np.ndarray) -> np.ndarray:
    """How much of a distribution each quantile stands for. Weighted by these, the quantiles add up to its mean."""
    return np.diff(np.r_[0, (levels[1:] + levels[:-1]) / 2, 1])


class Prediction(NamedTuple):
    """In the user's units."""

    mean: np.ndarray
    """(B, H)"""
    quantiles: np.ndarray | None = None
    """(B, H, Q), from a model that has a spread of its own."""

    def take(self, which: np.ndarray | slice) -> "Prediction":
        return Prediction(self.mean[which], None if self.quantiles is None else self.quantiles[which])

    @classmethod
    def joined(cls, parts: "list[Prediction]") -> "Prediction":
        mean = np.concatenate([part.mean for part in parts])
        quantiles = [part.quantiles for part in parts if part.quantiles is not None]
        return cls(mean, np.concatenate(quantiles) if len(quantiles) == len(parts) else None)


def quantile(quantiles: np.ndarray, level: float, levels: np.ndarray = LEVELS) -> np.ndarray:
    """(..., Q) -> (...): linear in the log-odds, between the levels that are held and beyond them."""
    is_held = np.isclose(levels, level)
    if is_held.any():
        return quantiles[..., is_held.argmax()]
    known = np.log(levels / (1 - levels))
    wanted = np.log(level / (1 - level))
    above = int(np.clip(known.searchsorted(wanted), 1, len(levels) - 1))
    low = quantiles[..., above - 1]
    high = quantiles[..., above]
    return low + (high - low) * (wanted - known[above - 1]) / (known[above] - known[above - 1])


def band(prediction: Prediction, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The central interval, stretched to hold the mean, which for rare demand can lie above it."""
    assert prediction.quantiles is not None
    low = quantile(prediction.quantiles, 0.5 - level / 200)
    high = quantile(prediction.quantiles, 0.5 + level / 200)
    return np.minimum(low, prediction.mean), np.maximum(high, prediction.mean)


def forecast_columns(prediction: Prediction, levels: list[float]) -> dict[str, np.ndarray]:
    """`forecast`, the bands, and the quantiles at these levels, each (B, H)."""
    assert prediction.quantiles is not None
    columns = {"forecast": prediction.mean}
    for level in BANDS:
        columns[f"lo_{level}"], columns[f"hi_{level}"] = band(prediction, level)
    return columns | {f"q_{level}": quantile(prediction.quantiles, level) for level in levels}


def within(prediction: Prediction, low: np.ndarray, high: np.ndarray) -> Prediction:
    """Inside bounds (B, 1) or (B, H) that are NaN at an open end."""
    assert prediction.quantiles is not None
    low = np.nan_to_num(low, nan=-np.inf)
    high = np.nan_to_num(high, nan=np.inf)
    return Prediction(
        prediction.mean.clip(low, high), prediction.quantiles.clip(low[..., None], high[..., None])
    )


def target_span(panel: Panel) -> int:
    """The rows from each target's first value to its last, added up."""
    return int((panel.last - panel.first)[panel.is_target].clip(min=0).sum())


class Unsuited(NightcastError):
    """The model has nothing to offer for this data, which is too short for it or of another kind."""


class Unavailable(Unsuited):
    """The model needs something that this machine does not have now, such as its pretrained weights."""


@dataclass
class Memo:
    """A costly model's forecasts of backtest windows, kept so that the next night forecasts only the new ones.

    A key is a hash of all that a forecast was made from.
    """

    earlier: dict[str, np.ndarray] = field(default_factory=dict)
    used: dict[str, np.ndarray] | None = None
    """What this run has asked for. None keeps nothing, so that a model which is being served does not grow."""

    def keep(self, key: str, forecast: np.ndarray) -> np.ndarray:
        if self.used is not None:
            self.used[key] = forecast
        return forecast

    def close(self) -> dict[str, np.ndarray]:
        """Give what the next run may reuse, and keep nothing more."""
        used = self.used or {}
        self.used = None
        self.earlier = {}
        return used


@dataclass
class Job:
    """The circumstances of one fit, and what it has to report."""

    final: bool = True
    """Whether this fit is to be served. A fit that is only scored may work less."""
    observer: Observer = field(default_factory=Observer)
    checkpoint: Path | None = None
    history: list[Epoch] = field(default_factory=list)
    hardware: dict[str, str] = field(default_factory=lambda: {"device": "cpu", "precision": "float32"})
    memo: Memo = field(default_factory=Memo)
    seconds: float = 200.0
    """This model's share of the `budget`. A model turns it into counted work, and never looks at the clock."""
    predecessors: Sequence["Predictor"] = ()
    """This model's last fits, from which a network goes on under `warm_start`."""


class Predictor:
    """A fitted model, and the base class of your own.

    Write `fit` and `predict`, and for what it has learned `state` and `restore`. docs/own-models.md has an example.
    """

    Config: ClassVar[type[Settings]] = Settings
    """Its own settings, which reach it as `spec.settings`."""
    training_keys: ClassVar[tuple[str, ...]] = ()
    """The training settings that bear on it."""
    prior: ClassVar[float] = 1.0
    """Its share of an ensemble before any window is scored, relative to the others', if it has had enough data."""
    learns: ClassVar[bool] = True
    """Whether it is fitted again on all rows before it is served."""
    backtest_windows: int | None = None
    """For a costly model, about how many of the backtest's windows it forecasts."""
    reads_inputs: ClassVar[bool] = True
    continues: ClassVar[bool] = False
    """Whether a refit goes on from what it has learned."""

    def __init__(self, spec: RunSpec) -> None:
        self.spec = spec

    @property
    def family(self) -> str:
        """Models of one family err alike, so adding more of them gives it no more of an ensemble's prior."""
        return self.spec.architecture

    def evidence(self, panel: Panel) -> float:
        """About how many independent values it has learned from, given the panel that it is scored on."""
        return target_span(panel) / panel.horizon

    def prior_on(self, panel: Panel) -> float:
        """Its `prior` on this panel. A model that learns from little mostly learns chance."""
        if not self.learns:
            return self.prior
        return self.prior / (1 + _VALUES_TO_LEARN / max(self.evidence(panel), 1))

    def serving_seconds(self, panel: Panel) -> float:
        """About what its refit and one forecast of all series take on one core, by counting the work.

        An ensemble keeps it only if it saves enough to pay for that.
        """
        return 0.0

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        """Learn from all rows of the panel. Raises `Unsuited`."""
        return cls(spec)

    def refit(self, panel: Panel, job: Job) -> Self:
        """A new predictor that has seen the panel's later rows too."""
        return self.fit(panel, self.spec, job)

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        """From targets and past inputs before each origin, and known inputs up to the end of its horizon."""
        raise NotImplementedError

    def declines(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """(B,): the windows that it leaves to exponential smoothing."""
        return np.zeros(windows.size, bool)

    def state(self) -> State:
        """What it has learned, as a mapping that JSON holds and a mapping of arrays. Nothing is pickled."""
        return {}, {}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        """The predictor whose `state` this is."""
        return cls(spec)
