"""Nights through the real selection and gate, over three years of daily data that changes for good.

    python -m benchmarks.changes [--page docs/results.md]

In the third year the level falls to two fifths, and later the weekly shape changes. Every night from four weeks before
the first change runs the stages from `ingest` to `forecast`, with the default models of `Forecaster`.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import publish, table
from pipeline.config.models import ALWAYS, ENSEMBLE
from pipeline.project import Project
from pipeline.scaffold import create_project

MODELS = (*ALWAYS, ENSEMBLE)
HORIZON, DAYS, SETTLING = 7, 3 * 365, 28
FIRST, LEVEL, SHAPE = DAYS - 175, DAYS - 147, DAYS - 77
STRETCHES = {
    "before any change": (FIRST, LEVEL - HORIZON),
    "nights 1 to 27 after the change of level": (LEVEL + 1, LEVEL + SETTLING),
    "from night 28 after it": (LEVEL + SETTLING, SHAPE - HORIZON),
    "nights 1 to 27 after the change of weekly shape": (SHAPE + 1, SHAPE + SETTLING),
    "from night 28 after that": (SHAPE + SETTLING, DAYS - HORIZON),
}


def sales(seed: int) -> pd.Series:
    days = pd.date_range("2022-01-03", periods=DAYS, name="date")
    weeks, number = (
        np.array([[1, 1, 1, 1, 1.2, 1.5, 0.5], [1.4, 0.6, 1, 1.3, 0.9, 0.6, 1.3]]),
        np.arange(DAYS),
    )
    expected = np.where(number < LEVEL, 100, 40) * weeks[(number >= SHAPE).astype(int), days.day_of_week]
    return pd.Series(expected * np.random.default_rng(seed).normal(1, 0.05, DAYS), days, name="units")


def nights(project: Project, series: pd.Series) -> Iterator[tuple[int, float, float]]:
    """Each night's rows, with the MAE of its forecast and of repeating last week."""

    def stage(name: str, *arguments: str) -> None:
        with contextlib.redirect_stderr(io.StringIO()):
            import_module(f"pipeline.stages.{name}").run(project, *arguments)

    dataset = {"source": "sales.csv", "horizons": [HORIZON]}
    settings = {"defaults": {"tracking": {"mode": "disabled"}}, "models": {model: {} for model in MODELS}}
    project.params.write_text(json.dumps(settings | {"datasets": {"sales": dataset}}))
    for rows in range(FIRST, DAYS - HORIZON):
        series[:rows].to_csv(project.root / "sales.csv")
        stage("plan")
        for name in ("ingest", "validate", "prepare"):
            stage(name, "sales")
        for model in MODELS:
            stage("train", "sales", model)
        for name in ("evaluate", "promote", "forecast"):
            stage(name, "sales")
        forecast, values = pd.read_csv(project.forecast_file("sales", HORIZON))["forecast"], series.to_numpy()
        actual = values[rows : rows + HORIZON]
        yield rows, np.abs(forecast - actual).mean(), np.abs(values[rows - 7 : rows] - actual).mean()


def report(errors: pd.DataFrame) -> Iterator[str]:
    rows = []
    for name, (start, stop) in STRETCHES.items():
        own = errors.loc[start : stop - 1]
        weekly = own.rolling(7).mean().dropna()
        ratios = (
            own["served"].mean() / own["last week"].mean(),
            (weekly["served"] / weekly["last week"]).max(),
        )
        rows.append([name, str(len(own)), *(f"{ratio:.2f}" for ratio in ratios)])
    yield from table(
        ["served MAE over that of repeating last week", "nights", "all of them", "the worst week"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        create_project(Path(folder), empty=True)
        found = list(nights(Project(Path(folder)), sales(arguments.seed)))
    publish(
        report(pd.DataFrame(found, columns=["rows", "served", "last week"]).set_index("rows")),
        "changes",
        arguments.page,
    )


if __name__ == "__main__":
    main()
