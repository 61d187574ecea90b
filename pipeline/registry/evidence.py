"""Judging the challenger and the champion's recipe on tonight's windows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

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
from pipeline.registry.gate import BaselineCheck, Evidence, decide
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

    reason: str
    figures: dict[str, Any]
    promotes: bool = False
    """Whether the challenger goes into production."""
    substitute: Bundle | None = None
    """What goes in instead: the champion's recipe on tonight's rows, or a baseline."""
    since: dict[str, Any] | None = None
    """When the substitute's recipe was chosen, if that was earlier."""


def judge(
    store: ModelVersions,
    champion: dict[str, Any] | None,
    challenger: Bundle,
    losses: np.ndarray,
    backtest: Backtest,
    candidates: Candidates,
    policy: Promotion,
) -> GateOutcome:
    """`champion` is its entry in the index. `losses` are the challenger's on the backtest's windows, or NaN."""
    incumbent, manifest, failure, vacancy = None, {}, "", None
    try:
        if champion is None:
            vacancy = "No model was in production yet."
        else:
            store.whole(store.read(), champion["version"])
            manifest, _ = upgraded(store.path(champion["version"]))
            incumbent, failure = _recipe(manifest, backtest, candidates)
    except NightcastError as error:
        vacancy = f"The champion cannot serve, since {error}"
    same_recipe = incumbent is not None and _is_same_recipe(challenger, incumbent)
    theirs = losses if incumbent is None or same_recipe else incumbent.losses
    # Both are judged on the newest of the windows that both have forecast.
    weights = backtest.for_judging * ~np.isnan(losses + theirs)
    newest = np.argsort(-backtest.windows.origins * (weights > 0), kind="stable")[: policy.windows]
    weights *= np.isin(np.arange(len(weights)), newest)
    obvious = {name: backtest.losses(one.mean) for name, one in backtest.baselines.items()}
    baseline = min(obvious, key=lambda name: obvious[name] @ weights)

    def baseline_check(model: str, own: np.ndarray) -> BaselineCheck:
        return BaselineCheck(compare_by_origin(backtest, obvious[baseline], own, weights), model == ENSEMBLE)

    ours = replace(baseline_check(challenger.model, losses), fault=_fault_of(challenger, backtest, losses))
    evidence = Evidence(ours, baseline, compare_by_origin(backtest, losses, obvious["naive"], weights))
    if champion and not vacancy:
        fitted = {"time": champion["created"], "row": champion.get("seen_until")}
        if failure and _age(fitted, backtest) < _GRACE and _can_forecast(manifest, backtest):
            return GateOutcome(f"The champion stays as it is, since {failure}", evidence.figures())
        shared = np.isin(backtest.panel.names, manifest["data"]["targets"])[backtest.windows.variables]
        if incumbent is None or (len(shared) and not shared.any()):
            cause = failure if incumbent is None else "it forecasts none of tonight's targets."
            vacancy = f"The champion cannot serve, since {cause}"
        else:
            evidence = replace(
                evidence,
                champion=baseline_check(incumbent.model, theirs),
                against_champion=compare_by_origin(backtest, losses, theirs, weights * shared),
                same_recipe=same_recipe,
                champion_age=_age(chosen_at(champion), backtest),
            )
    verdict, reason = decide(replace(evidence, vacancy=vacancy), policy)
    outcome = GateOutcome(reason, evidence.figures(), promotes=verdict == "promote")
    if verdict == "fall_back" and (champion is None or champion["model"] != baseline or vacancy):
        stand_in = Recipe.of(backtest, baseline, [baselines(backtest)[baseline]])
        return replace(outcome, substitute=Finalist.of(stand_in).bundle())
    if verdict in ("refit", "fall_back") and incumbent and champion and not vacancy:
        return _with_refit(outcome, incumbent, manifest["data"], chosen_at(champion))
    return outcome


def _fault_of(bundle: Bundle, backtest: Backtest, losses: np.ndarray) -> str | None:
    """Each member's refit has passed this check alone. It is repeated on the whole, unless that would cost a pretrained
    member more than the night's backtest did."""
    is_costly = any(member.backtest_windows is not None for member in bundle.members)
    return None if is_costly else refit_fault(backtest, losses, bundle.predict)


def chosen_at(entry: dict[str, Any]) -> dict[str, Any]:
    """When a version's recipe was chosen: the `time`, and the last `row` that there was."""
    return entry.get("recipe_since") or {
        "time": entry["created"],
        "row": entry.get("seen_until") or entry["trained_until"],
    }


def _recipe(
    manifest: dict[str, Any], backtest: Backtest, candidates: Candidates
) -> tuple[Recipe | None, str]:
    """The champion's models on tonight's windows, without any that no longer suits the data or whose fit failed; and
    which one failed, if any did.

    An ensemble is weighed anew, exactly as the challenger is. Its stored weights were chosen on most of these very
    windows, and would have an advantage over the challenger's, which are cross-validated.
    """
    serving = [RunSpec.model_validate(entry["spec"]) for entry in manifest["members"]]
    competitors = [RunSpec.model_validate(spec) for spec in manifest["competitors"]]
    members, reason, failure = [], "", ""
    for spec in competitors or serving:
        try:
            members.append(candidates(spec, spec in serving))
        except Unsuited as error:
            reason = f"{spec.model} does not suit the data: {error}"
        except Diverged as error:
            failure = f"its {spec.model} could not be fitted: {error}" if spec in serving else failure
    if not members and failure:
        return None, failure
    if not members:
        raise Unsuited(reason)
    if manifest["model"] == ENSEMBLE:
        return ensemble(backtest, members), failure
    return Recipe.of(backtest, manifest["model"], members[:1]), failure


def _is_same_recipe(challenger: Bundle, incumbent: Recipe) -> bool:
    """Whether the same models compete in both, with the same settings. Then only the rows differ."""
    ours, theirs = (
        sorted(competitors or members, key=lambda spec: (spec.model, spec.training.seed))
        for competitors, members in (
            (challenger.competitors, [one.spec for one in challenger.members]),
            (incumbent.competitors, [one.spec for one in incumbent.members]),
        )
    )
    is_alike = challenger.model == incumbent.model and len(ours) == len(theirs)
    return is_alike and all(map(is_same_model, ours, theirs))


def _can_forecast(manifest: dict[str, Any], backtest: Backtest) -> bool:
    """Whether the champion, as it is, fits tonight's columns and clock."""
    before = DataCard.from_json(manifest["data"])
    now = backtest.task.card
    roles = replace(before.roles, holiday_version=now.roles.holiday_version)
    return before.frequency == now.frequency and roles == now.roles


def _with_refit(
    outcome: GateOutcome, incumbent: Recipe, before: dict[str, Any], since: dict[str, Any]
) -> GateOutcome:
    backtest, task = incumbent.backtest, incumbent.backtest.task
    if before in (task.card.to_json(), task.scored_card().to_json()):
        return outcome
    bundle = Finalist.of(incumbent.refitted()).bundle()
    if fault := _fault_of(bundle, backtest, incumbent.losses):
        return replace(outcome, reason=f"{outcome.reason} The champion's refit failed its checks: {fault}")
    reason = f"{outcome.reason} The champion's recipe stays, fitted to the new rows."
    return replace(outcome, reason=reason, substitute=bundle, since=since)


def _age(since: dict[str, Any], backtest: Backtest) -> timedelta:
    """By the clock or by the data, whichever is more."""
    age = datetime.now(UTC) - datetime.fromisoformat(since["time"])
    newest = backtest.panel.label(backtest.panel.rows - 1)
    if isinstance(newest, str) and isinstance(since["row"], str):
        return max(age, pd.Timestamp(newest).tz_localize(None) - pd.Timestamp(since["row"]).tz_localize(None))
    return age
