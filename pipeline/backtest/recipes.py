"""A recipe: which models, with which weights. Choosing one, judging it, and making a bundle of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pipeline.backtest import weights as weighing
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.calibration import calibrate, coverage
from pipeline.backtest.candidates import Candidate, Fit, awaits_refit, refitted
from pipeline.backtest.dependence import fit_dependence
from pipeline.backtest.rows import backtest_rows
from pipeline.config.params import ENSEMBLE
from pipeline.config.training import RunSpec
from pipeline.forecasting.blend import ByVariable, blend
from pipeline.forecasting.bundle import Bundle
from pipeline.predictors.base import LEVELS, Job, Prediction
from pipeline.predictors.quantiles import within
from pipeline.predictors.table import BASELINES, predictor_class
from pipeline.training.observer import is_out_of_memory

if TYPE_CHECKING:
    from pipeline.backtest.reconciling import UpperBacktest

BLOCKS = 4


@dataclass(frozen=True)
class Recipe:
    """Candidates with their weights, and their average's forecasts of the backtest's windows."""

    backtest: Backtest
    """With these members' forecasts. Only the windows that all of them have forecast count."""
    model: str
    members: list[Candidate]
    weights: np.ndarray
    forecast: Prediction
    """In an ensemble, each window has the weights that the other windows chose."""
    competitors: list[RunSpec] = field(default_factory=list)
    """The models that the weights were chosen among."""
    memo: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """What a refit leaves as it is, and so shares."""

    @classmethod
    def of(
        cls, backtest: Backtest, model: str, members: list[Candidate], shares: np.ndarray | None = None
    ) -> Self:
        """With these weights (M,); by default, of one member."""
        weights = np.ones(1) if shares is None else shares
        backtest = backtest.with_members([member.forecast for member in members])
        forecast = _blended(backtest, np.tile(weights, (backtest.windows.size, 1)))
        return cls(backtest.only(np.asarray(backtest.covered.all(1))), model, members, weights, forecast)

    def only(self, which: np.ndarray) -> Self:
        """With only these windows (B,) counting, to be compared with another recipe on equal terms."""
        return replace(self, backtest=self.backtest.only(which))

    @cached_property
    def val_mse(self) -> float:
        """What models are ranked by."""
        return self.backtest.loss(self.forecast.mean, self.backtest.for_choosing)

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

    def bundle(self) -> Bundle:
        """Of the members as they are to be served."""
        bundle = self._bundle(self.backtest.recency)
        base, upper = self._served_by(bundle), self._upper
        dependence = fit_dependence(self.backtest, upper.reconciled(base) if upper else base)
        return replace(bundle, dependence=dependence, reconciliation=upper.fitted(base) if upper else None)

    @property
    def _upper(self) -> "UpperBacktest | None":
        from pipeline.backtest.reconciling import UpperBacktest

        if "upper" not in self.memo:
            self.memo["upper"] = UpperBacktest.of(self)
        return self.memo["upper"]

    def errors_by_level(self) -> dict[str, Any]:
        """With a hierarchy, the `levels` of its leaderboard row."""
        if self._upper is None:
            return {}
        return {"levels": self._upper.errors_by_level(self._served_by(self._bundle(self.backtest.recency)))}

    def _bundle(self, for_bands: np.ndarray) -> Bundle:
        backtest, task, judging = self.backtest, self.backtest.task, self.backtest.for_judging
        # Monitoring compares tonight's errors with these figures, in the unit that it can work out from the rows.
        watched = backtest.in_units_of_mase()
        behind = any(member.scored.learns and member.refit is None for member in self.members)
        bounded = within(self.forecast, *task.card.bounds(task.panel)[:, backtest.windows.variables, None])
        return Bundle(
            model=self.model,
            members=[member.served for member in self.members],
            weights=ByVariable.alike(self.weights),
            calibration=calibrate(backtest, bounded, for_bands),
            data=task.scored_card() if behind else task.card,
            val_mse=self.val_mse,
            backtest={
                "mse": watched.loss(self.forecast.mean, judging),
                "baselines": {
                    name: watched.loss(one.mean, judging) for name, one in backtest.baselines.items()
                },
                "windows": int((judging > 0).sum()),
            },
            competitors=self.competitors,
        )

    def served(self, for_bands: np.ndarray | None = None) -> Prediction:
        """The backtest's forecasts as they would have been served. `for_bands` (B,) weighs what sets the bands."""
        base = self._served_by(self._bundle(self.backtest.recency if for_bands is None else for_bands))
        return self._upper.reconciled(base) if self._upper else base

    def _served_by(self, bundle: Bundle) -> Prediction:
        backtest = self.backtest
        if not backtest.windows.size:
            return self.forecast
        return bundle.finish(self.forecast, backtest.panel, backtest.windows, backtest.marks)

    def rows(self) -> pd.DataFrame:
        """The served forecasts of the backtest beside the actuals; see `backtest_rows`."""
        return backtest_rows(self.backtest, self.served())

    def coverage(self) -> dict[str, float]:
        """Of the test windows, or else of the later half of the newest ones, with bands set on those before."""
        backtest, later = self.backtest, self.backtest.newest & (self.backtest.counts > 0)
        if backtest.task.split is None and later.any():
            later = later & (backtest.windows.origins >= np.median(backtest.windows.origins[later]))
        return coverage(backtest, self.served(backtest.recency * ~later), later)


def baselines(backtest: Backtest) -> dict[str, Candidate]:
    """Repeating the last value and the last season, whether or not the dataset lists them."""
    candidates = {}
    for name, forecast in backtest.baselines.items():
        spec = RunSpec.plain(name, backtest.panel.horizon)
        candidates[name] = Candidate([Fit("", predictor_class(spec)(spec))], forecast)
    return candidates


def ensemble(backtest: Backtest, candidates: list[Candidate]) -> Recipe:
    """Weigh the candidates and the baselines, and drop those that get next to nothing."""
    listed = {
        one.spec.architecture
        for one in candidates
        if not one.scored.learns and not one.spec.settings.get("period")
    }
    pool = [*candidates, *(baselines(backtest)[name] for name in BASELINES if name not in listed)]
    if backtest.windows.size and np.array_equal(
        *(one.mean[backtest.scored] for one in backtest.baselines.values())
    ):
        # No scored step had a season behind it, so nothing is known of what repeating the season would now give.
        pool = [one for one in pool if one.spec.architecture != "seasonal_naive"]
    pooled = backtest.with_members([one.forecast for one in pool])
    priors = weighing.prior_weights(backtest, [one.scored for one in pool])
    errors, counting = weighing.MemberErrors.of(pooled, priors), weighing.window_counts(backtest)
    weights = weighing.choose_weights(pooled, errors, priors, counting)
    shares = np.tile(weights, (backtest.windows.size, 1))
    if backtest.task.split is None:
        # Cross-validation: no window is scored with weights that it helped to choose. A block has a part of every
        # fold, since only last year's windows say which model foresees the season.
        parts = [np.array_split(np.unique(fold.windows.origins), BLOCKS) for fold in backtest.task.folds]
        for block in zip(*parts, strict=True):
            own = np.isin(backtest.windows.origins, np.concatenate(block))
            shares[own] = weighing.choose_weights(pooled, errors, priors, counting * ~own)
    kept = weighing.worth_keeping(weights)
    members = [one for one, is_kept in zip(pool, kept, strict=True) if is_kept]
    recipe = Recipe.of(backtest, ENSEMBLE, members, weights[kept] / weights[kept].sum())
    return replace(recipe, forecast=_blended(pooled, shares), competitors=[one.spec for one in candidates])


def _blended(backtest: Backtest, shares: np.ndarray) -> Prediction:
    """With shares (B, M). Where a member is absent the others share its weight; or else the last value has it."""
    if not backtest.windows.size:
        return Prediction(backtest.actual, np.zeros((*backtest.actual.shape, len(LEVELS))))
    shares = shares * backtest.covered
    shares = np.c_[shares, ~shares.any(1)]
    parts = [*backtest.members, backtest.baselines["naive"]]
    return blend(parts, shares / shares.sum(1, keepdims=True), backtest.past, backtest.panel.season)
