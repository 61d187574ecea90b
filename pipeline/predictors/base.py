"""What every kind of model offers: fit, predict quantiles, save and load."""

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
NORMAL = np.array([-1.96, -1.2816, -0.8416, -0.5244, -0.2533, 0, 0.2533, 0.5244, 0.8416, 1.2816, 1.96])
"""A standard normal distribution's quantiles at those levels."""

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

    def get(self, key: str) -> np.ndarray | None:
        return self.keep(key, self.earlier[key]) if key in self.earlier else None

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

    def evidence(self, panel: Panel) -> float:
        """About how many independent values it has learned from, given the panel that it is scored on."""
        return float((panel.last - panel.first)[panel.is_target].clip(min=0).sum()) / panel.horizon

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
