"""Comparing models across datasets (Demšar, 2006)."""

from typing import Any

import pandas as pd
from scipy.stats import wilcoxon


def average_ranks(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each model's mean rank by its seeds' mean MSE, and Wilcoxon's signed-rank test against the best-ranked.

    Only models with a score on every task are ranked. A dataset's horizons are not independent evidence, so
    it counts once: by its mean rank, and in the test by its mean log error.
    """
    scores = pd.DataFrame(rows).assign(mse=[_comparable_mse(row) for row in rows]).astype({"mse": float})
    errors = scores.pivot(index=["dataset", "horizon"], columns="model", values="mse").dropna(axis=1)
    ranks = errors.rank(axis=1).groupby("dataset").mean().mean().sort_values(kind="stable")
    by_dataset = errors.clip(lower=1e-12).apply("log").groupby("dataset").mean()
    ranking = []
    for model, rank in ranks.items():
        excess = by_dataset[model] - by_dataset[ranks.index[0]]
        p_value = float(wilcoxon(excess).pvalue) if len(excess) > 1 and excess.any() else None
        ranking.append({"model": model, "rank": float(rank), "datasets": len(excess), "p_value": p_value})
    return ranking


def _comparable_mse(row: dict[str, Any]) -> float | None:
    error = row.get("mse_mean", row["mse"])
    return None if error is None else error / row.get("difficulty", 1)


def summary(rows: list[dict[str, Any]], published: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """For each model, the best first: its mean `rank`, and its `scores` by dataset and horizon.

    `published` has the papers' figures by dataset, model and horizon.
    """
    scored = [row for row in rows if row["status"] == "ok"]
    ranks = {row["model"]: row["rank"] for row in average_ranks(scored)}
    most_windows = pd.DataFrame(scored).groupby(["dataset", "horizon"])["windows"].max()
    scores: dict[str, list[dict[str, Any]]] = {model: [] for model in ranks}
    for row in scored:
        dataset = row["dataset"]
        horizon = row["horizon"]
        cell = {
            "dataset": dataset,
            "horizon": horizon,
            "mse": row.get("mse_mean", row["mse"]),
            "mse_std": row.get("mse_std"),
            "seeds": row.get("seeds", 1),
            "published": published[dataset].get(row["model"], {}).get(horizon),
            "has_every_window": bool(row["windows"] == most_windows[dataset, horizon]),
        }
        scores.setdefault(row["model"], []).append(cell)
    return [{"model": model, "rank": ranks.get(model), "scores": cells} for model, cells in scores.items()]
