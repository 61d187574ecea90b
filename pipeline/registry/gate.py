"""The rules by which a challenger replaces the champion."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

from pipeline.config.durations import parse_duration
from pipeline.config.policies import Promotion
from pipeline.evaluation.significance import Comparison

Verdict = Literal["promote", "keep", "fall_back"]
"""`fall_back`: there is no usable champion and the challenger is unfit, so the last value has to serve."""


@dataclass(frozen=True)
class Evidence:
    """What is known about a challenger."""

    against_naive: Comparison
    against_champion: Comparison | None = None
    """On windows that neither has seen; None if there are none, or no usable champion."""
    vacancy: str | None = None
    """Why there is no usable champion, if there is none."""
    champion_age: timedelta = timedelta(0)

    def figures(self) -> dict[str, Any]:
        used = self.against_champion or self.against_naive
        figures = {"windows": used.windows, "challenger_mse": used.candidate}
        figures |= {"naive_mse": self.against_naive.reference, "gain_over_naive": self.against_naive.gain}
        if self.against_champion:
            figures |= {"champion_mse": used.reference, "gain": used.gain}
            figures |= {"champion_age_days": self.champion_age / timedelta(days=1)}
        finite = {name: value if math.isfinite(value) else None for name, value in figures.items()}
        return finite | ({"p_value": used.p_value} if self.against_champion else {})


def unfitness(against_naive: Comparison) -> str | None:
    """Why a model must not enter production, whatever the champion."""
    ours, naive = against_naive.candidate, against_naive.reference
    if not math.isfinite(ours):
        return "The challenger's forecasts are not finite."
    if ours > naive * (1 + 1e-5) + 1e-12:
        return f"The challenger is worse than the last value (MSE {ours:.4g} against {naive:.4g})."
    return None


def decide(evidence: Evidence, policy: Promotion) -> tuple[Verdict, str]:
    naive, result = evidence.against_naive, evidence.against_champion
    unfit = unfitness(naive)
    if evidence.vacancy:
        if unfit:
            return "fall_back", f"{evidence.vacancy} {unfit} The last value serves until a model beats it."
        merit = (
            f"beats the last value by {naive.gain:.0%}" if naive.gain >= 0.005 else "matches the last value"
        )
        return "promote", f"{evidence.vacancy} The challenger {merit} on {naive.windows:,} windows."
    if unfit:
        return "keep", unfit
    if result is None:
        return "keep", "The champion has already seen all of the test rows, so the two cannot be compared."
    if not math.isfinite(result.reference):
        return "promote", "The champion's forecasts are not finite, and the challenger's are."

    direction = "lower" if result.gain >= 0 else "higher"
    found = (
        f"On {result.windows:,} windows the challenger's MSE is {abs(result.gain):.1%} {direction} than the "
        f"champion's ({result.candidate:.4g} against {result.reference:.4g})"
    )
    significant = result.is_significant(policy.significance)
    if significant and result.gain > policy.min_improvement:
        return "promote", f"{found}, a significant gain (p = {result.p_value:.2g})."
    if result.gain < 0:
        return "keep", f"{found}."
    if policy.max_age and evidence.champion_age >= parse_duration(policy.max_age):
        return "promote", f"{found}, and the champion is older than {policy.max_age}."
    if result.p_value is None:
        return "keep", f"{found}, but that is too few windows to tell a gain from luck."
    if significant:
        return "keep", f"{found}, less than the {policy.min_improvement:.1%} required."
    return "keep", f"{found}, which may be luck (p = {result.p_value:.2g})."
