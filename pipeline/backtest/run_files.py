"""The folder that a trained model or an ensemble leaves: its bundle, its scores, and its candidate."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from pipeline.backtest.candidates import Candidate, Fit
from pipeline.backtest.recipes import Recipe
from pipeline.files import read_json, write_json
from pipeline.forecasting.bundle import Bundle
from pipeline.predictors.base import Prediction
from pipeline.predictors.storing import as_bytes, packed, unpacked

BUNDLE, SCORES, _LOSSES = "bundle", "scores.json", "losses.safetensors"
_CANDIDATE, _ARRAYS, _MEMO = "candidate.json", "candidate.safetensors", "memo.safetensors"


def save_entrant(
    recipe: Recipe, scores: dict[str, Any], folder: Path, leaderboard: Sequence[dict[str, Any]] = ()
) -> Bundle:
    """What the report shows and the gate judges."""
    bundle = replace(recipe.bundle(), leaderboard=list(leaderboard))
    bundle.save(folder / BUNDLE)
    history = recipe.members[0].fits[-1].history if len(recipe.members) == 1 else []
    write_json(folder / SCORES, {"seconds": recipe.seconds, "history": history, **_without_losses(scores)})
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
        "split_scores": candidate.split_scores and _without_losses(candidate.split_scores),
    }
    write_json(folder / _CANDIDATE, description)
    (folder / _ARRAYS).write_bytes(as_bytes(arrays))
    if candidate.memo:
        (folder / _MEMO).write_bytes(as_bytes(candidate.memo))


def load_candidate(folder: Path) -> Candidate:
    description, arrays = read_json(folder / _CANDIDATE), load_file(folder / _ARRAYS)
    predictors, mean = unpacked(description["predictors"], arrays), arrays["mean"]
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


def _described(fit: Fit) -> dict[str, Any]:
    return {key: value for key, value in vars(fit).items() if key != "predictor"}


def _without_losses(scores: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in scores.items() if key != "losses"}
