"""One dataset at one horizon: the ensemble, the challenger, and the leaderboard's rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, fit_candidate
from pipeline.backtest.naive2 import owa
from pipeline.backtest.recipes import Recipe, baselines, ensemble
from pipeline.backtest.scores import score
from pipeline.backtest.significance import Comparison, compare, compare_by_origin
from pipeline.config.params import ENSEMBLE
from pipeline.config.training import RunSpec
from pipeline.data.scaling import numbers
from pipeline.data.stretches import TEST
from pipeline.forecasting.blend import ByVariable
from pipeline.forecasting.bundle import shares_by_model
from pipeline.predictors.base import Job

Row = dict[str, Any]
STAND_IN = "ets"
"""Serves when the data suits none of the listed models."""
_LEVEL = 0.05
_MEASURES = ("windows", "val_mse", "mse", "mae", "train_seconds")


@dataclass(frozen=True)
class Selection:
    """The outcome. A model with several seeds is entered, and served, with its first."""

    entrants: dict[str, Recipe]
    scores: dict[str, dict[str, Any]]
    challenger: Finalist
    rows: list[Row]


def absent_row(horizon: int, model: str, status: str, reason: str) -> Row:
    """For a model that `failed`, or was `skipped` because the data does not suit it."""
    return {
        "horizon": horizon,
        "model": model,
        **dict.fromkeys(_MEASURES),
        "selected": False,
        "status": status,
        "reason": reason,
    }


def for_bundle(rows: list[Row]) -> list[Row]:
    """The scored rows, with only what the same data and settings give again."""
    varying = ("train_seconds", "device", "precision", "warning")
    return [{key: row[key] for key in row if key not in varying} for row in rows if row["status"] == "ok"]


def scores_of(recipe: Recipe) -> dict[str, Any]:
    """`val_mse`, the `losses` that models are compared by, and what `score` gives: of the backtest's windows, or
    under a split of every test window."""
    backtest = recipe.backtest
    members = recipe.members
    if backtest.task.split is None:
        scores = score([(backtest, recipe.forecast.mean)])
    elif len(members) == 1 and members[0].split_scores:
        scores = members[0].split_scores
    else:
        from pipeline.backtest.splits import split_scores

        scores = split_scores(backtest.task, [member.scored for member in members], recipe.weights)
    return scores | {"val_mse": recipe.val_mse}


def select(backtest: Backtest, runs: dict[str, list[Candidate]], with_ensemble: bool) -> Selection:
    """`runs` has each model's candidates, one per seed. The ensemble is the challenger; without it, the best model."""
    reason = "It has the least validation error."
    if not runs:
        runs = {STAND_IN: [fit_candidate(backtest, RunSpec.plain(STAND_IN, backtest.panel.horizon), Job())]}
        reason = "The data suits none of the listed models, so it stands in."
    seeds = {model: [Recipe.of(backtest, model, [seed]) for seed in runs[model]] for model in runs}
    shares: dict[str, float] = {}
    if with_ensemble:
        mixed = ensemble(backtest, [seed for model in runs for seed in runs[model]])
        shares = shares_by_model([member.spec for member in mixed.members], ByVariable.alike(mixed.weights))
        for name, baseline in baselines(backtest).items():
            if name in shares and name not in seeds:  # every member has a row, listed or not
                seeds[name] = [Recipe.of(backtest, name, [baseline])]
        seeds[ENSEMBLE] = [mixed.only(mixed.is_as_served)]

    entrants = {model: recipes[0] for model, recipes in seeds.items()}
    scores = {model: scores_of(recipe) for model, recipe in entrants.items()}
    rows = leaderboard_rows(backtest, entrants, scores)
    for model in runs:
        first = runs[model][0]
        rows[model] |= first.fits[-1].hardware | _over_seeds(seeds[model])
        if first.fault:
            rows[model]["warning"] = first.fault
    for rank, model in enumerate(_ranked(backtest, seeds), 1):
        rows[model]["rank"] = rank
        if with_ensemble:
            rows[model] |= {"members": shares} if model == ENSEMBLE else {"weight": shares.get(model, 0.0)}

    ordered = sorted(rows.values(), key=lambda row: row["rank"])
    challenger = ENSEMBLE if with_ensemble else ordered[0]["model"]
    if with_ensemble:
        for model, why in mixed.dropped.items():
            rows[model]["reason"] = f"Not served, since {why}"
        best = next(row["model"] for row in ordered if row["model"] != ENSEMBLE)
        reason = _against_the_best(entrants[ENSEMBLE], entrants[best])
    finalist = Finalist.of(mixed if with_ensemble else entrants[challenger])
    rows[challenger] |= (
        {"selected": True, "reason": reason} | finalist.coverage() | finalist.errors_by_level()
    )
    return Selection(entrants, scores, finalist, ordered)


def _against_the_best(mixed: Recipe, best: Recipe) -> str:
    """What the evidence is for serving the ensemble and not the best single model."""
    weights = np.minimum(mixed.backtest.for_choosing > 0, best.backtest.counts > 0) * mixed.backtest.recency
    comparison = compare_by_origin(mixed.backtest, mixed.losses, best.losses, weights)
    if not comparison.windows:
        return "With no window to score, it has each model at its prior weight."
    sentence = (
        f"Its recent MSE is {abs(comparison.gain):.1%} {'below' if comparison.gain >= 0 else 'above'} that of the "
        f"best single model, {best.model}"
    )
    if comparison.gain >= 0:
        return (
            f"{sentence}, which {'is more than' if comparison.is_significant(_LEVEL) else 'may be'} chance."
        )
    lead = compare_by_origin(mixed.backtest, best.losses, mixed.losses, weights)
    return (
        f"{sentence}, which {'is more than' if lead.is_significant(_LEVEL) else 'may be'} chance. "
        "The best of many is partly lucky, and the ensemble's weights also serve its bands."
    )


def _ranked(backtest: Backtest, seeds: dict[str, list[Recipe]]) -> list[str]:
    """The best first, by the seeds' mean validation error."""
    yardstick = _yardstick(backtest, [recipes[0] for recipes in seeds.values()])

    def relative_error(model: str) -> float:
        windows = seeds[model][0].backtest.counts > 0
        error = np.mean([recipe.val_mse for recipe in seeds[model]])
        return float(error / max(yardstick.only(windows).val_mse, 1e-12))

    return sorted(seeds, key=relative_error)


def _yardstick(backtest: Backtest, entrants: list[Recipe]) -> Recipe:
    """The best recipe that has forecast every window.

    A costly model forecasts only some, which may be easier or harder than the rest. So each model's error is set
    against this one's on the same windows.
    """
    obvious = [Recipe.of(backtest, name, [baseline]) for name, baseline in baselines(backtest).items()]
    whole = [recipe for recipe in (*entrants, *obvious) if recipe.backtest.covered.all()]
    return min(whole, key=lambda recipe: recipe.val_mse)


def leaderboard_rows(
    backtest: Backtest, entrants: dict[str, Recipe], scores: dict[str, dict[str, Any]]
) -> dict[str, Row]:
    """Each model is scored on all the windows that it has forecast, and two are compared on those that both have."""
    task = backtest.task
    horizon = backtest.panel.horizon
    counts = {model: recipe.backtest.counts for model, recipe in entrants.items()}
    losses = {model: scores[model]["losses"] for model in entrants}
    obvious = [scores_of(Recipe.of(backtest, name, [model])) for name, model in baselines(backtest).items()]
    naive2 = None
    if task.split:
        from pipeline.backtest.splits import naive2_scores

        origins = task.split.origins(TEST, horizon)
        naive2 = naive2_scores(task)

    def against(ours: np.ndarray, theirs: np.ndarray, weights: np.ndarray) -> Comparison:
        if task.split:
            return compare(ours, theirs, task.split.stretches.overlap(origins, horizon))
        return compare_by_origin(backtest, ours, theirs, weights)

    yardstick = None if task.split else _yardstick(backtest, list(entrants.values()))
    difficulty = {model: _difficulty(yardstick, counts[model]) for model in entrants}
    scored = [model for model in entrants if scores[model]["overall"]["mse"] is not None]
    best = min(
        scored or entrants, key=lambda model: (scores[model]["overall"]["mse"] or 0) / difficulty[model]
    )
    rows = {}
    for model, recipe in entrants.items():
        errors = scores[model]["overall"]
        behind = against(losses[best], losses[model], np.minimum(counts[best], counts[model]))
        skill, seasonal_skill = (
            against(losses[model], baseline["losses"], counts[model]).gain if model in scored else None
            for baseline in obvious
        )
        rows[model] = {
            "horizon": horizon,
            "model": model,
            "windows": len(origins) if task.split else int((counts[model] > 0).sum()),
            "cutoff": backtest.panel.label(task.folds[-1].cutoff - 1),
            "val_mse": scores[model]["val_mse"],
            **errors,
            "difficulty": difficulty[model],
            "train_seconds": round(recipe.seconds, 2),
            "selected": False,
            "status": "ok",
            "skill": skill,
            "seasonal_skill": seasonal_skill,
            "p_value": behind.p_value,
            "worse_than_best": behind.is_significant(_LEVEL),
        }
        if naive2:
            rows[model] |= {
                "owa": owa(errors, naive2),
                "naive2_smape": naive2["smape"],
                "naive2_mase": naive2["mase"],
            }
    return rows


def _difficulty(yardstick: Recipe | None, counts: np.ndarray) -> float:
    """The yardstick's MSE on the windows that count, over its MSE on all."""
    if yardstick is None:
        return 1.0
    backtest = yardstick.backtest
    on_these = backtest.loss(yardstick.forecast.mean, counts)
    on_all = backtest.loss(yardstick.forecast.mean, backtest.counts)
    return on_these / on_all if on_these and on_all else 1.0


def _over_seeds(seeds: list[Recipe]) -> Row:
    if len(seeds) < 2:
        return {}
    row: Row = {"seeds": len(seeds)}
    errors = [scores_of(recipe)["overall"] | {"val_mse": recipe.val_mse} for recipe in seeds]
    for name in ("val_mse", "mse", "mae"):
        values = np.array([seed[name] for seed in errors], float)
        row[f"{name}_mean"], row[f"{name}_std"] = numbers(np.array([values.mean(), values.std(ddof=1)]))
    return row
