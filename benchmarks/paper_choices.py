"""The validation errors behind the two settings of the `paper` preset that the papers leave open, on ETTh1.

    python -m benchmarks.paper_choices [--only timemixer] [--seeds 2] [--page docs/results.md]

The validation error is that of the epoch which is kept. The test error is shown beside it, and chooses nothing.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import data_folder
from benchmarks.pages import publish, table
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.config.dataset import Problem
from pipeline.config.params import Params
from pipeline.config.source import ReadOptions
from pipeline.data.task import Task
from pipeline.io.reading import read_frame
from pipeline.predictors.base import Job
from pipeline.predictors.specs import resolve

SPLIT = {"train": 8640, "validation": 2880, "test": 2880}
# A model, its horizon and its lookback, and the settings to choose among.
CHOICES = [
    ("timemixer", 96, 96, [{"calendar_features": which} for which in ("all", "repeating", "none")]),
    *(
        (
            "mr_transformer",
            horizon,
            48,
            [{"token_steps": 1, "shortcut": False}, {"token_steps": 4, "shortcut": True}],
        )
        for horizon in (24, 48)
    ),
]


def errors(model: str, horizon: int, lookback: int, settings: dict[str, Any]) -> tuple[float, float]:
    """The validation MSE and the test MSE of one training."""
    problem = Problem.parse(
        {"horizons": [horizon], "lookback": lookback, "split": SPLIT, "preset": "paper"}, ""
    )
    task = Task.of(read_frame(pd.read_csv(data_folder() / "ETTh1.csv"), ReadOptions()), problem, "ETTh1")
    (spec,) = resolve(Params({}, {model: settings}, {}), "ETTh1", problem, model)
    candidate = fit_candidate(Backtest.of(task), spec, Job())
    assert candidate.split_scores
    validation = min(epoch["val_loss"] for epoch in candidate.fits[-1].history)
    return validation, candidate.split_scores["overall"]["mse"]


def rows(models: list[str], seeds: int) -> Iterator[list[str]]:
    for model, horizon, lookback, variants in CHOICES:
        for settings in variants if model in models else ():
            runs = [errors(model, horizon, lookback, settings | {"seed": seed + 1}) for seed in range(seeds)]
            written = ", ".join(f"{key}: {str(value).lower()}" for key, value in settings.items())
            yield [
                f"`{model}`",
                str(horizon),
                f"`{written}`",
                *(f"{error:.3f}" for error in np.mean(runs, 0)),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="*", default=["timemixer", "mr_transformer"])
    parser.add_argument("--seeds", type=int, default=2, help="how many seeds to average")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    header = ["model", "horizon", "settings", "validation MSE", "test MSE"]
    publish(table(header, rows(arguments.only, arguments.seeds)), "paper choices", arguments.page)


if __name__ == "__main__":
    main()
