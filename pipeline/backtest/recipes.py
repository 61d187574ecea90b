"""A recipe: which models, with which weights. Choosing one, and judging it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from pipeline.backtest import weights as weighing
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import Candidate, Fit, awaits_refit, refitted
from pipeline.config.params import ENSEMBLE
from pipeline.config.training import RunSpec
from pipeline.forecasting.blend import blend
from pipeline.predictors.base import LEVELS, Job, Prediction
from pipeline.predictors.table import predictor_class
from pipeline.training.observer import is_out_of_memory

BLOCKS = 4
_LEAST_WEIGHT = 0.02
_PRICE = 0.1
"""The share of the loss that a model must save if serving it takes the whole budget, and in proportion for less."""
_LEAST_PRESENT = 0.25
"""A window counts if the members that have forecast it have this much of the weight."""


@dataclass(frozen=True)
class Recipe:
    """Candidates with their weights, and their average's forecasts of the backtest's windows."""

    backtest: Backtest
    """With these members' forecasts. Where a costly one is absent, the others share its weight."""
    model: str
    members: list[Candidate]
    weights: np.ndarray
    forecast: Prediction
    """In an ensemble, each window has the weights that the other windows chose."""
    competitors: list[RunSpec] = field(default_factory=list)
    """The models that the weights were chosen among."""
    dropped: dict[str, str] = field(default_factory=dict)
    """Why each of those that is no member was left out."""

    @classmethod
    def of(
        cls, backtest: Backtest, model: str, members: list[Candidate], shares: np.ndarray | None = None
    ) -> Self:
        """With these weights (M,); by default, of one member."""
        weights = np.ones(1) if shares is None else shares
        backtest = backtest.with_members([member.forecast for member in members])
        forecast = _blended(backtest, np.tile(weights, (backtest.windows.size, 1)))
        return cls(
            backtest.only(backtest.covered @ weights >= _LEAST_PRESENT), model, members, weights, forecast
        )

    def only(self, which: np.ndarray) -> Self:
        """With only these windows (B,) counting, to be compared with another recipe on equal terms."""
        return replace(self, backtest=self.backtest.only(which))

    @property
    def present(self) -> np.ndarray:
        """(B,): the weight of the members that have forecast each window."""
        return self.backtest.covered @ self.weights

    @property
    def is_as_served(self) -> np.ndarray:
        """(B,): the windows that most of its weight has forecast. On the others it is another model."""
        return self.present > 0.5

    @cached_property
    def val_mse(self) -> float:
        """What models are ranked by."""
        return self.backtest.loss(self.forecast.mean, self.backtest.for_choosing * self.is_as_served)

    @property
    def losses(self) -> np.ndarray:
        """(B,): NaN for a window that does not count."""
        return np.where(self.backtest.counts > 0, self.backtest.losses(self.forecast.mean), np.nan)

    @property
    def seconds(self) -> float:
        return sum(member.seconds for member in self.members)

    @property
    def awaits_refit(self) -> bool:
        return any(awaits_refit(self.backtest.task, member) for member in self.members)

    def refitted(self) -> Self:
        """With the refits that its members still lack."""

        def refit(member: Candidate) -> Candidate:
            try:
                return refitted(self.backtest, member, Job())
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                return replace(member, fault="its refit ran out of memory.")

        return replace(self, members=list(map(refit, self.members)))


def baselines(backtest: Backtest) -> dict[str, Candidate]:
    """Repeating the last value and the last season, whether or not the dataset lists them."""
    candidates = {}
    for name, forecast in backtest.baselines.items():
        spec = RunSpec.plain(name, backtest.panel.horizon)
        candidates[name] = Candidate([Fit("", predictor_class(spec)(spec))], forecast)
    return candidates


def ensemble(backtest: Backtest, candidates: list[Candidate]) -> Recipe:
    """Weigh the candidates and the baselines. Drop those that get next to nothing, or do not pay for their time."""
    pool = _with_baselines(backtest, candidates)
    reasons = {}
    while True:
        pooled = backtest.with_members([candidate.forecast for candidate in pool])
        priors = weighing.prior_weights(backtest, [candidate.scored for candidate in pool])
        errors = weighing.MemberErrors.of(pooled, priors)
        weights = weighing.choose_weights(pooled, errors, priors, backtest.for_choosing)
        is_kept = weights >= min(_LEAST_WEIGHT, weights.max())
        unprofitable = _least_profitable(pooled, pool, errors, weights * is_kept)
        if unprofitable is None:
            break
        position, reason = unprofitable
        reasons[pool.pop(position).spec.model] = reason

    # Cross-validation: no window is scored with weights that it helped to choose.
    shares = np.tile(weights, (backtest.windows.size, 1))
    for held_out in _held_out_blocks(backtest):
        shares[held_out] = weighing.choose_weights(pooled, errors, priors, backtest.for_choosing * ~held_out)

    members = list(compress(pool, is_kept))
    recipe = Recipe.of(backtest, ENSEMBLE, members, weights[is_kept] / weights[is_kept].sum())
    competitors = [candidate.spec for candidate in candidates]
    served = {member.spec.model for member in members}
    dropped = {
        spec.model: reasons.get(
            spec.model, f"the backtest leaves it under {_LEAST_WEIGHT:.0%} of the weight."
        )
        for spec in competitors
        if spec.model not in served
    }
    return replace(recipe, forecast=_blended(pooled, shares), competitors=competitors, dropped=dropped)


def _least_profitable(
    backtest: Backtest,
    pool: list[Candidate],
    errors: weighing.MemberErrors,
    weights: np.ndarray,
) -> tuple[int, str] | None:
    """The member whose savings fall furthest short of the price of its time, and the reason; None if all pay.

    Only one goes at a time, since two that could replace each other each seem to save nothing.
    """
    shortfalls = []
    for position in np.flatnonzero(weights).tolist():
        seconds = pool[position].scored.serving_seconds(backtest.panel)
        if not seconds:
            continue
        price = _PRICE * seconds / backtest.task.budget
        saved, doubt = weighing.savings(backtest, errors, weights, position)
        if (shortfall := price - saved - doubt) > 0:
            reason = (
                f"it saves {saved:.1%} of the ensemble's loss, and serving it takes about {seconds:,.0f} s, "
                f"for which the `budget` asks {price:.1%}."
            )
            shortfalls.append((shortfall, position, reason))
    return max(shortfalls)[1:] if shortfalls else None


def _with_baselines(backtest: Backtest, candidates: list[Candidate]) -> list[Candidate]:
    listed = {
        candidate.spec.architecture
        for candidate in candidates
        if not candidate.scored.learns and not candidate.spec.settings.get("period")
    }
    unlisted = [candidate for name, candidate in baselines(backtest).items() if name not in listed]
    pool = [*candidates, *unlisted]
    last_value, last_season = (forecast.mean[backtest.scored] for forecast in backtest.baselines.values())
    if backtest.windows.size and np.array_equal(last_value, last_season):
        # No scored step had a season behind it, so nothing is known of what repeating the season would now give.
        return [candidate for candidate in pool if candidate.spec.architecture != "seasonal_naive"]
    return pool


def _held_out_blocks(backtest: Backtest) -> Iterator[np.ndarray]:
    """Masks (B,). Each has a part of every fold, since only last year's windows say which model foresees the season.

    A split needs none: its test windows never choose.
    """
    if backtest.task.split:
        return
    by_fold = [np.array_split(np.unique(fold.windows.origins), BLOCKS) for fold in backtest.task.folds]
    for origins in zip(*by_fold, strict=True):
        yield np.isin(backtest.windows.origins, np.concatenate(origins))


def _blended(backtest: Backtest, shares: np.ndarray) -> Prediction:
    """With shares (B, M). Where a member is absent the others share its weight; or else the last value has it."""
    if not backtest.windows.size:
        return Prediction(backtest.actual, np.zeros((*backtest.actual.shape, len(LEVELS))))
    shares = shares * backtest.covered
    shares = np.c_[shares, ~shares.any(1)]
    parts = [*backtest.members, backtest.baselines["naive"]]
    return blend(parts, shares / shares.sum(1, keepdims=True), backtest.past, backtest.panel.season)
