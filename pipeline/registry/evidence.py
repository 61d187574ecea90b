"""Judging the challenger and the champion's recipe on tonight's windows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, refit_fault
from pipeline.backtest.recipes import Recipe, baselines, ensemble
from pipeline.backtest.significance import compare_by_origin
from pipeline.config.params import ENSEMBLE
from pipeline.config.policies import Promotion
from pipeline.config.training import RunSpec
from pipeline.data.card import DataCard
from pipeline.errors import NightcastError
from pipeline.forecasting.bundle import Bundle
from pipeline.migrations.bundles import upgraded
from pipeline.predictors.base import Unsuited
from pipeline.predictors.specs import is_same_model
from pipeline.registry.gate import BaselineCheck, Evidence, Verdict, awaits_approval, decide, verdict_on
from pipeline.registry.store import ModelVersions
from pipeline.training.observer import Diverged

Candidates = Callable[[RunSpec, bool], Candidate]
"""Gives a model as it is scored on tonight's windows. One that tonight's run lacks is fitted only if the flag says that
the champion serves it. Raises `Unsuited`, or `Diverged` if its fit failed."""

_GRACE = timedelta(days=7)
"""For so long a champion waits for a member whose fit fails, before its recipe goes on without that member."""


@dataclass(frozen=True)
class GateOutcome:
    """What the gate has decided."""

    verdict: Verdict
    reason: str
    figures: dict[str, Any]
    awaits_approval: bool = False
    promotes: bool = False
    """Whether the challenger goes into production."""
    substitute: Bundle | None = None
    """What goes in instead: the champion's recipe on tonight's rows, or a baseline."""
    since: dict[str, Any] | None = None
    """When the substitute's recipe was chosen, if that was earlier."""

    def findings(self) -> dict[str, Any]:
        """As a decision carries them."""
        return {"verdict": self.verdict, "figures": self.figures}


@dataclass(frozen=True)
class _Champion:
    """The version in production, with its models on tonight's windows."""

    entry: dict[str, Any]
    """In the index."""
    card: DataCard
    recipe: Recipe | None
    """Without the models that no longer suit the data or whose fit failed. None if that leaves none."""
    failure: str
    """Which of the models that it serves could not be fitted, if any."""

    @classmethod
    def of(
        cls, store: ModelVersions, entry: dict[str, Any], backtest: Backtest, candidates: Candidates
    ) -> Self:
        """An ensemble is weighed anew, exactly as the challenger is.

        Its stored weights were chosen on most of these very windows, and would have an advantage over the
        challenger's, which are cross-validated.
        """
        store.whole(store.read(), entry["version"])
        manifest, _ = upgraded(store.path(entry["version"]))
        served = [RunSpec.model_validate(member["spec"]) for member in manifest["members"]]
        competitors = [RunSpec.model_validate(spec) for spec in manifest["competitors"]]
        members = []
        unsuited = ""
        failure = ""
        for spec in competitors or served:
            try:
                members.append(candidates(spec, spec in served))
            except Unsuited as error:
                unsuited = f"{spec.model} does not suit the data: {error}"
            except Diverged as error:
                if spec in served:
                    failure = f"its {spec.model} could not be fitted: {error}"
        if not members and not failure:
            raise Unsuited(unsuited)
        if not members:
            recipe = None
        elif manifest["model"] == ENSEMBLE:
            recipe = ensemble(backtest, members)
        else:
            recipe = Recipe.of(backtest, manifest["model"], members[:1])
        return cls(entry, DataCard.from_json(manifest["data"]), recipe, failure)

    def waits(self, backtest: Backtest) -> bool:
        """Whether it stays as it is for a member whose fit failed. It must fit tonight's columns and clock."""
        if not self.failure or _age(self.entry["created"], self.entry["seen_until"], backtest) >= _GRACE:
            return False
        tonight = backtest.task.card
        roles = replace(self.card.roles, holiday_inputs=tonight.roles.holiday_inputs)
        return self.card.frequency == tonight.frequency and roles == tonight.roles


def judge(
    store: ModelVersions,
    in_production: dict[str, Any] | None,
    challenger: Bundle,
    losses: np.ndarray,
    backtest: Backtest,
    candidates: Candidates,
    policy: Promotion,
) -> GateOutcome:
    """`in_production` is an entry of the index. `losses` are the challenger's on the backtest's windows, or NaN."""
    champion = None
    vacancy: str | None = "No model was in production yet."
    if in_production:
        try:
            champion = _Champion.of(store, in_production, backtest, candidates)
            vacancy = None
        except NightcastError as error:
            vacancy = f"The champion cannot serve, since {error}"
    recipe = champion.recipe if champion else None
    same_recipe = recipe is not None and _is_same_recipe(_Lineup.of(challenger), _Lineup.of(recipe))
    champion_losses = losses if recipe is None or same_recipe else recipe.losses

    # Both are judged on the newest of the windows that both have forecast.
    weights = backtest.for_judging * ~np.isnan(losses + champion_losses)
    newest = np.argsort(-backtest.windows.origins * (weights > 0), kind="stable")[: policy.windows]
    weights *= np.isin(np.arange(len(weights)), newest)
    baseline_losses = {name: backtest.losses(forecast.mean) for name, forecast in backtest.baselines.items()}
    baseline = min(baseline_losses, key=lambda name: baseline_losses[name] @ weights)

    def beside_baseline(model: str, model_losses: np.ndarray, fault: str | None = None) -> BaselineCheck:
        comparison = compare_by_origin(backtest, baseline_losses[baseline], model_losses, weights)
        return BaselineCheck(comparison, model == ENSEMBLE, fault)

    evidence = Evidence(
        challenger=beside_baseline(challenger.model, losses, _fault_of(challenger, backtest, losses)),
        baseline=baseline,
        against_naive=compare_by_origin(backtest, losses, baseline_losses["naive"], weights),
    )
    if champion:
        if champion.waits(backtest):
            reason = f"The champion stays as it is, since {champion.failure}"
            return GateOutcome(verdict_on(evidence, policy), reason, evidence.figures())
        is_shared = np.isin(backtest.panel.names, champion.card.targets)[backtest.windows.variables]
        if recipe is None:
            vacancy = f"The champion cannot serve, since {champion.failure}"
        elif len(is_shared) and not is_shared.any():
            vacancy = "The champion cannot serve, since it forecasts none of tonight's targets."
        else:
            since = chosen_at(champion.entry)
            evidence = replace(
                evidence,
                champion=beside_baseline(recipe.model, champion_losses),
                against_champion=compare_by_origin(backtest, losses, champion_losses, weights * is_shared),
                same_recipe=same_recipe,
                champion_age=_age(since["time"], since["row"], backtest),
            )

    evidence = replace(evidence, vacancy=vacancy)
    action, reason = decide(evidence, policy)
    outcome = GateOutcome(
        verdict_on(evidence, policy),
        reason,
        evidence.figures(),
        awaits_approval=awaits_approval(evidence, policy),
        promotes=action == "promote",
    )
    if action == "fall_back" and (vacancy or not champion or champion.entry["model"] != baseline):
        stand_in = Recipe.of(backtest, baseline, [baselines(backtest)[baseline]])
        return replace(outcome, substitute=Finalist.of(stand_in).bundle())
    if action in ("refit", "fall_back") and champion and recipe:
        return _with_refit(outcome, champion, recipe)
    return outcome


def _fault_of(bundle: Bundle, backtest: Backtest, losses: np.ndarray) -> str | None:
    """Each member's refit has passed this check alone. It is repeated on the whole, unless that would cost a pretrained
    member more than the night's backtest did."""
    is_costly = any(member.backtest_windows is not None for member in bundle.members)
    return None if is_costly else refit_fault(backtest, losses, bundle.predict)


def chosen_at(entry: dict[str, Any]) -> dict[str, Any]:
    """When a version's recipe was chosen: the `time`, and the last `row` that there was."""
    return entry.get("recipe_since") or {"time": entry["created"], "row": entry["seen_until"]}


class _Lineup(NamedTuple):
    """A recipe's name, and the models that compete in it."""

    model: str
    specs: list[RunSpec]

    @classmethod
    def of(cls, mix: Bundle | Recipe) -> "_Lineup":
        return cls(mix.model, mix.competitors or [member.spec for member in mix.members])

    @classmethod
    def stored(cls, folder: Path) -> "_Lineup":
        manifest, _ = upgraded(folder)
        specs = manifest["competitors"] or [member["spec"] for member in manifest["members"]]
        return cls(manifest["model"], [RunSpec.model_validate(spec) for spec in specs])

    def in_order(self) -> list[RunSpec]:
        return sorted(self.specs, key=lambda spec: (spec.model, spec.training.seed))


def _is_same_recipe(first: _Lineup, second: _Lineup) -> bool:
    """Whether the same models compete in both, with the same settings. Then only the rows differ."""
    if first.model != second.model or len(first.specs) != len(second.specs):
        return False
    return all(map(is_same_model, first.in_order(), second.in_order()))


def hold_same_recipe(first: Path, second: Path) -> bool:
    """The same of two stored bundles. One that cannot be read is like no other."""
    try:
        return _is_same_recipe(_Lineup.stored(first), _Lineup.stored(second))
    except NightcastError:
        return False


def _with_refit(outcome: GateOutcome, champion: _Champion, recipe: Recipe) -> GateOutcome:
    task = recipe.backtest.task
    if champion.card.to_json() in (task.card.to_json(), task.scored_card().to_json()):
        return outcome
    bundle = Finalist.of(recipe.refitted()).bundle()
    if fault := _fault_of(bundle, recipe.backtest, recipe.losses):
        return replace(outcome, reason=f"{outcome.reason} The champion's refit failed its checks: {fault}")
    reason = f"{outcome.reason} The champion's recipe stays, fitted to the new rows."
    return replace(outcome, reason=reason, substitute=bundle, since=chosen_at(champion.entry))


def _age(time: str, last_row: str | int, backtest: Backtest) -> timedelta:
    """By the clock or by the data, whichever is more."""
    by_clock = datetime.now(UTC) - datetime.fromisoformat(time)
    newest_row = backtest.panel.label(backtest.panel.rows - 1)
    if not (isinstance(newest_row, str) and isinstance(last_row, str)):
        return by_clock
    by_data = pd.Timestamp(newest_row).tz_localize(None) - pd.Timestamp(last_row).tz_localize(None)
    return max(by_clock, by_data)
