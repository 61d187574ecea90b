"""The rules by which a challenger's recipe replaces the champion's."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

from pipeline.backtest.significance import Comparison
from pipeline.config.base import parse_duration
from pipeline.config.policies import Promotion

Action = Literal["promote", "refit", "keep", "fall_back"]
"""Serve the challenger; the champion's recipe on tonight's rows; the champion as it is; or the better baseline."""
Verdict = Literal["better", "same", "inconclusive", "worse", "unfit", "unopposed"]
"""What the evidence says of the challenger, whatever the mode lets the gate do. `same` is the champion's recipe."""

BASELINE_NAMES = {"naive": "the last value", "seasonal_naive": "the last season"}
TRAILING = 1.1
"""A model with this many times a baseline's MSE trails it."""
# Differences this large need no test: a multiple of a baseline's MSE, and a share of the champion's.
_HOPELESS = 3.0
_CLEAR_GAIN = 2 / 3


@dataclass(frozen=True)
class BaselineCheck:
    """How a recipe does beside the better of the two baselines."""

    behind: Comparison
    """The baseline as the candidate, and the recipe as the reference."""
    weighs_baselines: bool = False
    """An ensemble has already given them the weight that the evidence allows."""
    fault: str | None = None
    """Why its refit cannot be trusted."""

    @property
    def trails(self) -> bool:
        return not self.behind.reference <= TRAILING * self.behind.candidate + 1e-12

    def is_unfit(self, level: float) -> bool:
        if self.fault or not math.isfinite(self.behind.reference):
            return True
        hopeless = self.behind.reference > _HOPELESS * self.behind.candidate
        return self.trails and not self.weighs_baselines and (hopeless or self.behind.is_significant(level))


@dataclass(frozen=True)
class Evidence:
    """What tonight's windows say of the two recipes."""

    challenger: BaselineCheck
    baseline: str
    against_naive: Comparison
    champion: BaselineCheck | None = None
    against_champion: Comparison | None = None
    """On the targets that both forecast."""
    vacancy: str | None = None
    """Why there is no usable champion, if there is none."""
    same_recipe: bool = False
    champion_age: timedelta = timedelta(0)
    """Since its recipe was chosen."""

    def figures(self) -> dict[str, Any]:
        comparison = self.against_champion or self.against_naive
        figures: dict[str, Any] = {
            "windows": comparison.windows,
            "challenger_mse": comparison.candidate,
            "naive_mse": self.against_naive.reference,
            "gain_over_naive": self.against_naive.gain,
            "baseline_mse": self.challenger.behind.candidate,
        }
        if self.against_champion:
            figures["champion_mse"] = comparison.reference
            figures["gain"] = comparison.gain
            figures["champion_age_days"] = self.champion_age / timedelta(days=1)
        figures = {name: value if math.isfinite(value) else None for name, value in figures.items()}
        if self.against_champion:
            figures["p_value"] = comparison.p_value
        return figures


def verdict_on(evidence: Evidence, policy: Promotion) -> Verdict:
    comparison = evidence.against_champion
    if evidence.challenger.is_unfit(policy.significance):
        return "unfit"
    if comparison is None:
        return "unopposed" if evidence.vacancy else "inconclusive"
    if evidence.same_recipe:
        return "same"
    if _by_evidence(evidence, policy)[0] == "promote":
        return "better"
    # The champion is held to the test that a challenger has to pass.
    p_value = None if comparison.p_value is None else 1 - comparison.p_value
    reverse = Comparison(comparison.windows, comparison.reference, comparison.candidate, p_value)
    is_significant = reverse.is_significant(policy.significance) and reverse.gain > policy.min_improvement
    return "worse" if is_significant or reverse.gain >= _CLEAR_GAIN else "inconclusive"


def decide(evidence: Evidence, policy: Promotion) -> tuple[Action, str]:
    """What the evidence calls for, as far as the mode allows it."""
    action, reason = _by_evidence(evidence, policy)
    if policy.mode in ("staging", "never"):
        return "keep", reason
    if awaits_approval(evidence, policy):
        return "refit", reason
    if action == "fall_back":
        return (
            action,
            f"{reason} {BASELINE_NAMES[evidence.baseline].capitalize()} serves until a model beats it.",
        )
    return action, reason


def awaits_approval(evidence: Evidence, policy: Promotion) -> bool:
    """With no champion that can serve, nothing waits: a forecast comes first."""
    return policy.mode == "approve" and evidence.against_champion is not None and not evidence.same_recipe


def _by_evidence(evidence: Evidence, policy: Promotion) -> tuple[Action, str]:
    challenger = evidence.challenger
    champion = evidence.champion
    comparison = evidence.against_champion
    baseline = BASELINE_NAMES[evidence.baseline]
    level = policy.significance
    unfit = _unfitness("The challenger", challenger, baseline) if challenger.is_unfit(level) else None
    if champion is None or comparison is None:
        if unfit:
            return "fall_back", f"{evidence.vacancy} {unfit}"
        gain = evidence.against_naive.gain
        windows = evidence.against_naive.windows
        merit = "does about as well as the last value"
        if gain >= 0.005:
            merit = f"beats the last value by {gain:.0%}"
        return "promote", f"{evidence.vacancy} The challenger {merit} on {windows:,} windows."
    if evidence.same_recipe and challenger.fault:
        return "keep", str(unfit)
    if champion.is_unfit(level):
        fault = _unfitness("The champion's recipe", champion, baseline)
        return ("fall_back", f"{fault} {unfit}") if unfit else ("promote", fault)
    if unfit:
        return "refit", unfit
    if evidence.same_recipe:
        return "promote", "The models are the champion's, and their refit passed the checks."
    return _between(comparison, champion.trails and not challenger.trails, evidence, policy)


def _between(
    comparison: Comparison, only_champion_trails: bool, evidence: Evidence, policy: Promotion
) -> tuple[Action, str]:
    direction = "lower" if comparison.gain >= 0 else "higher"
    finding = (
        f"On {comparison.windows:,} windows the challenger's MSE is {abs(comparison.gain):.1%} {direction} "
        f"than that of the champion's recipe ({comparison.candidate:.4g} against {comparison.reference:.4g})"
    )
    significant = comparison.is_significant(policy.significance)
    enough = comparison.gain > policy.min_improvement
    if significant and enough:
        return "promote", f"{finding}, a significant gain (p = {comparison.p_value:.2g})."
    if comparison.gain < 0:
        return "refit", f"{finding}."
    if enough and comparison.gain >= _CLEAR_GAIN:
        return "promote", f"{finding}, a clear gain."
    if enough and only_champion_trails and comparison.gain >= 1 - 1 / TRAILING**2:
        return "promote", f"{finding}, which trails {BASELINE_NAMES[evidence.baseline]}."
    if policy.max_age and evidence.champion_age >= parse_duration(policy.max_age):
        return "promote", f"{finding}, which is older than {policy.max_age}."
    if comparison.p_value is None:
        return "refit", (
            f"{finding}, which may be luck. The windows start on few dates and overlap, and series on the same dates "
            "err together, so they are too few independent cases for a test."
        )
    if significant:
        return "refit", f"{finding}, less than the {policy.min_improvement:.1%} required."
    return "refit", f"{finding}, which may be luck (p = {comparison.p_value:.2g})."


def _unfitness(who: str, baseline_check: BaselineCheck, baseline: str) -> str:
    if baseline_check.fault:
        return f"{who} failed its checks: {baseline_check.fault}"
    behind = baseline_check.behind
    return f"{who} is worse than {baseline} (MSE {behind.reference:.4g} against {behind.candidate:.4g})."
