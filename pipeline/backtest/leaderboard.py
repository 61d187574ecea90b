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
    entrants = {model: Recipe.of(backtest, model, seeds[:1]) for model, seeds in runs.items()}
    # A costly model forecasts only some origins, and then all are compared on those.
    common = np.all([recipe.backtest.covered[:, 0] for recipe in entrants.values()], 0)
    challenger = min(entrants, key=lambda model: entrants[model].only(common).val_mse)
    if with_ensemble:
        entrants[ENSEMBLE] = ensemble(backtest, [run for seeds in runs.values() for run in seeds])
        challenger = ENSEMBLE
        reason = "It weighs every model, the last value and the last season by their errors."
    scores = {model: scores_of(recipe.only(common)) for model, recipe in entrants.items()}
    rows = leaderboard_rows(backtest.only(common), entrants, scores)
    for model, seeds in runs.items():
        rows[model] |= seeds[0].fits[-1].hardware | _over_seeds(backtest.only(common), model, seeds)
        if seeds[0].fault:
            rows[model]["warning"] = seeds[0].fault
    if with_ensemble:
        shares = shares_by_model(
            [member.spec for member in entrants[ENSEMBLE].members],
            ByVariable.alike(entrants[ENSEMBLE].weights),
        )
        for model in runs:
            rows[model]["weight"] = shares.get(model, 0.0)
        rows[ENSEMBLE]["members"] = shares
    finalist = Finalist.of(entrants[challenger])
    rows[challenger] |= (
        {"selected": True, "reason": reason} | finalist.coverage() | finalist.errors_by_level()
    )
    return Selection(entrants, scores, finalist, sorted(rows.values(), key=lambda row: row["val_mse"]))


def leaderboard_rows(
    backtest: Backtest, entrants: dict[str, Recipe], scores: dict[str, dict[str, Any]]
) -> dict[str, Row]:
    task = backtest.task
    horizon = backtest.panel.horizon
    obvious = {name: scores_of(Recipe.of(backtest, name, [one])) for name, one in baselines(backtest).items()}
    windows = int((backtest.counts > 0).sum())
    reference = None
    if task.split:
        from pipeline.backtest.splits import naive2_scores

        origins = task.split.origins(TEST, horizon)
        windows = len(origins)
        overlapping = task.split.stretches.overlap(origins, horizon)
        reference = naive2_scores(task)

    def against(ours: dict[str, Any], theirs: dict[str, Any]) -> Comparison:
        if task.split:
            return compare(ours["losses"], theirs["losses"], overlapping)
        return compare_by_origin(backtest, ours["losses"], theirs["losses"], backtest.counts)

    best = min(
        scores.values(), key=lambda one: np.inf if one["overall"]["mse"] is None else one["overall"]["mse"]
    )
    rows = {}
    for model, own in scores.items():
        errors = own["overall"]
        behind = against(best, own)
        skills = (None if errors["mse"] is None else against(own, one).gain for one in obvious.values())
        rows[model] = {
            "horizon": horizon,
            "model": model,
            "windows": windows,
            "cutoff": backtest.panel.label(task.folds[-1].cutoff - 1),
            "val_mse": own["val_mse"],
            **errors,
            "train_seconds": round(entrants[model].seconds, 2),
            "selected": False,
            "status": "ok",
            **dict(zip(("skill", "seasonal_skill"), skills, strict=True)),
            "p_value": behind.p_value,
            "worse_than_best": behind.is_significant(_LEVEL),
        }
        if reference:
            rows[model] |= {"owa": owa(errors, reference)} | {
                f"naive2_{m}": reference[m] for m in ("smape", "mase")
            }
    return rows


def _over_seeds(backtest: Backtest, model: str, seeds: list[Candidate]) -> Row:
    if len(seeds) < 2:
        return {}
    row: Row = {"seeds": len(seeds)}
    errors = [scores_of(Recipe.of(backtest, model, [seed]))["overall"] for seed in seeds]
    for name in ("mse", "mae"):
        values = np.array([one[name] for one in errors], float)
        row[f"{name}_mean"], row[f"{name}_std"] = numbers(np.array([values.mean(), values.std(ddof=1)]))
    return row
