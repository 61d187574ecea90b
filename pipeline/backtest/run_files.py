"""The folder that a trained model or an ensemble leaves: its bundle, its scores, and its candidate."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, Fit
from pipeline.backtest.recipes import Recipe
from pipeline.backtest.run_records import BUNDLE, RECORD, planned_runs
from pipeline.data.task_files import load_task
from pipeline.errors import UserError
from pipeline.files import read_json, write_json
from pipeline.forecasting.bundle import Bundle
from pipeline.predictors.base import Prediction
from pipeline.predictors.table import as_bytes, packed, unpacked
from pipeline.project import Project

SCORES = "scores.json"
_LOSSES = "losses.safetensors"
_CANDIDATE = "candidate.json"
_ARRAYS = "candidate.safetensors"
_MEMO = "memo.safetensors"


def save_entrant(
    finalist: Finalist, scores: dict[str, Any], folder: Path, leaderboard: Sequence[dict[str, Any]] = ()
) -> Bundle:
    """What the report shows and the gate judges."""
    recipe = finalist.recipe
    bundle = replace(finalist.bundle(), leaderboard=list(leaderboard))
    bundle.save(folder / BUNDLE)
    history = recipe.members[0].fits[-1].history if len(recipe.members) == 1 else []
    write_json(folder / SCORES, {"seconds": recipe.seconds, "history": history, **without_losses(scores)})
    (folder / _LOSSES).write_bytes(as_bytes({"losses": recipe.losses}))
    return bundle


def window_losses(folder: Path) -> np.ndarray:
    return load_file(folder / _LOSSES)["losses"]


def save_candidate(candidate: Candidate, folder: Path) -> None:
    """Beside `save_entrant`'s files, whose bundle holds the refit."""
    entries, arrays = packed([fit.predictor for fit in candidate.fits])
    mean, quantiles = candidate.forecast
    arrays["mean"] = mean
    if quantiles is not None:
        arrays["offsets"] = (quantiles - mean[..., None]).astype(np.float32)
    if candidate.split_scores:
        arrays["test_losses"] = candidate.split_scores["losses"]
    description = {
        "fits": [_described(fit) for fit in candidate.fits],
        "predictors": entries,
        "refit": candidate.refit and _described(candidate.refit),
        "fault": candidate.fault,
        "split_scores": candidate.split_scores and without_losses(candidate.split_scores),
    }
    write_json(folder / _CANDIDATE, description)
    (folder / _ARRAYS).write_bytes(as_bytes(arrays))
    if candidate.memo:
        (folder / _MEMO).write_bytes(as_bytes(candidate.memo))


def load_candidate(folder: Path) -> Candidate:
    description = read_json(folder / _CANDIDATE)
    arrays = load_file(folder / _ARRAYS)
    predictors = unpacked(description["predictors"], arrays)
    mean = arrays["mean"]
    fits = [Fit(predictor=one, **fit) for one, fit in zip(predictors, description["fits"], strict=True)]
    forecast = Prediction(mean, mean[..., None] + arrays["offsets"] if "offsets" in arrays else None)
    scores = description["split_scores"] and description["split_scores"] | {"losses": arrays["test_losses"]}
    candidate = Candidate(fits, forecast, None, description["fault"], scores)
    if description["refit"] is None:
        return candidate
    return replace(
        candidate, refit=Fit(predictor=Bundle.load(folder / BUNDLE).members[0], **description["refit"])
    )


def earlier_fits(folder: Path) -> dict[str, Fit]:
    """Those in a run's folder, by their keys. Damaged files only mean that they are fitted again."""
    try:
        candidate = load_candidate(folder)
    except Exception:
        return {}
    return {fit.key: fit for fit in (*candidate.fits, candidate.refit) if fit and fit.key}


def earlier_memo(folder: Path) -> dict[str, np.ndarray]:
    """Likewise the forecasts that a costly model has kept."""
    try:
        return load_file(folder / _MEMO)
    except Exception:
        return {}


def served_bundle(project: Project, row: dict[str, Any]) -> Path:
    """The folder of a leaderboard row's bundle. A model whose refit the last night left out gets it now."""
    folder = project.root / row["path"]
    dataset = row["dataset"]
    if not (folder / RECORD).exists() or not read_json(folder / RECORD).get("awaits_refit"):
        return folder / BUNDLE
    if not any(run.folder == folder and run.is_done() for run in planned_runs(project, dataset)):
        raise UserError(
            f"{row['model']} is not trained on the present data. Start with `nightcast run {dataset}`."
        )
    backtest = Backtest.of(load_task(project.prepared(dataset)).at(row["horizon"]))
    recipe = Recipe.of(backtest, row["model"], [load_candidate(folder)])
    refit = project.scratch / "refits" / dataset / row["model"] / folder.name
    Finalist.of(recipe.refitted()).bundle().save(refit)
    return refit


def _described(fit: Fit) -> dict[str, Any]:
    return {key: value for key, value in vars(fit).items() if key != "predictor"}


def without_losses(scores: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in scores.items() if key != "losses"}
