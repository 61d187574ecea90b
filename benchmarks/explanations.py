"""Explanations against the truth, on simulated sales: `python -m benchmarks.explanations [--preset fast]`."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.pages import publish, table
from nightcast import Forecaster
from tests.planning.sales import HORIZON, aligned, plan_of, simulated, split, true_parts


def errors(preset: str, seed: int) -> pd.DataFrame:
    """By series and part: the relative error of its sum over the days on which it acts, and over the horizon."""
    rows, events = simulated(seed=seed)
    history, ahead = split(rows)
    roles = {"targets": "units", "known": ["promo", "price"], "static": "region", "events": events}
    forecaster = Forecaster(HORIZON, preset=preset, future=plan_of(ahead), **roles)
    parts = forecaster.fit(history, id=["store", "item"]).explain()
    truth = true_parts(aligned(ahead, parts), events)
    found = {
        "the days on which it acts": parts[list(truth)] * (truth != 0),
        "all 14 days": parts[list(truth)],
    }
    expected = truth.groupby(parts["unique_id"]).sum()
    return pd.concat(
        {days: (own.groupby(parts["unique_id"]).sum() / expected - 1).abs() for days, own in found.items()}
    )


def lines(presets: list[str], seeds: int) -> Iterator[str]:
    def rows() -> Iterator[list[str]]:
        for preset in presets:
            for days, found in pd.concat(errors(preset, seed) for seed in range(seeds)).groupby(
                level=0, sort=False
            ):
                cells = [f"{own.mean():.1%} ({own.max():.0%})" for _, own in found.items()]
                yield [f"`{preset}`", days, *cells, f"{(found <= 0.15).sum().sum()} of {found.size}"]

    return table(["preset", "added up over", "baseline", "promotion", "price", "event", "within 15%"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", action="append", help="By default fast and default.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--page", type=Path, help="The manual's page to write the table into.")
    given = parser.parse_args()
    publish(lines(given.preset or ["fast", "default"], given.seeds), "explanations", given.page)
