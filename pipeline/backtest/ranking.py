"""Comparing models across datasets (Demšar, 2006)."""

from typing import Any

import pandas as pd
from scipy.stats import wilcoxon


def average_ranks(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each model's mean rank by test MSE, and Wilcoxon's signed-rank test against the best-ranked.

    Only models with a score on every task are ranked. A dataset's horizons are not independent evidence, so
    it counts once: by its mean rank, and in the test by its mean log error.
    """
    scores = pd.DataFrame(rows).astype({"mse": float})
    errors = scores.pivot(index=["dataset", "horizon"], columns="model", values="mse").dropna(axis=1)
    ranks = errors.rank(axis=1).groupby("dataset").mean().mean().sort_values(kind="stable")
    by_dataset = errors.clip(lower=1e-12).apply("log").groupby("dataset").mean()
    ranking = []
    for model, rank in ranks.items():
        excess = by_dataset[model] - by_dataset[ranks.index[0]]
        p_value = float(wilcoxon(excess).pvalue) if len(excess) > 1 and excess.any() else None
        ranking.append({"model": model, "rank": float(rank), "datasets": len(excess), "p_value": p_value})
    return ranking
