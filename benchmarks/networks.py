"""The weight that each network earns beside the default models on hourly data, and what it costs.

    python -m benchmarks.networks [--only TASK ...] [--epochs 3 --steps 80] [--page docs/results.md]

A task is the sample, or an hourly task of fev-bench up to its first test window. Each task's result is kept in a
file, so that an interrupted run goes on where it stopped.
"""

import argparse
import json
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.accuracy import data_folder
from benchmarks.machine import processor
from benchmarks.pages import publish, table
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.leaderboard import select
from pipeline.config.dataset import Problem
from pipeline.config.models import ALWAYS, ENSEMBLE, FOR_LONG_TABLES
from pipeline.config.params import Params
from pipeline.config.source import ReadOptions
from pipeline.data.card import within_ranges
from pipeline.data.roles import Roles
from pipeline.data.task import Task
from pipeline.io.reading import read_frame
from pipeline.predictors.base import Job, Unsuited
from pipeline.predictors.specs import resolve

SAMPLE = Path(__file__).parents[1] / "data/raw/nyc_weather.csv"
TASKS = (
    "sample",
    "bizitobs_l2c_1H",
    "jena_weather_1H",
    "uci_air_quality_1H",
    "epf_de",
    "epf_np",
    "proenfo_gfc14",
)
Result = dict[str, Any]


def rows_and_settings(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    if name == "sample":
        ranges = {"*/wind_speed": {"min": 0, "max": 150}}
        return pd.read_csv(SAMPLE), {"horizons": [24], "validation": {"ranges": ranges}}
    task = next(
        one for one in json.loads((data_folder() / "fev/tasks.json").read_text()) if one["name"] == name
    )
    rows = pd.read_csv(data_folder() / f"fev/{name}.csv.gz", parse_dates=["timestamp"])
    rows = rows[["timestamp", *task["target"], *task["known"]]].iloc[: task["initial_cutoff"]]
    return rows, {"horizons": [task["horizon"]], "targets": task["target"], "known": task["known"]}


def backtest_of(name: str, training: dict[str, int]) -> tuple[Problem, Backtest]:
    rows, settings = rows_and_settings(name)
    problem = Problem.parse(settings | {"training": training}, "")
    data = read_frame(rows, ReadOptions(), problem.inputs, problem.targets or ())
    data, _ = within_ranges(data, Roles.of(data, problem), problem.validation.ranges)
    return problem, Backtest.of(Task.of(data, problem, name))


def run(name: str, training: dict[str, int]) -> Result:
    (problem, backtest), runs, seconds = backtest_of(name, training), {}, {}
    for model in (*ALWAYS, *FOR_LONG_TABLES):
        spec, started = resolve(Params({}, {model: {}}, {}), name, problem, model)[0], time.process_time()
        with suppress(Unsuited):
            runs[model] = [fit_candidate(backtest, spec, Job())]
            seconds[model] = time.process_time() - started
    without = {model: runs[model] for model in runs if model in ALWAYS}
    boards = [{row["model"]: row for row in select(backtest, own, True).rows} for own in (runs, without)]
    return {
        "models": {model: {**boards[0][model], "seconds": seconds[model]} for model in runs},
        "with": boards[0][ENSEMBLE]["val_mse"],
        "without": boards[1][ENSEMBLE]["val_mse"],
    }


def report(results: dict[str, Result]) -> Iterator[str]:
    def cell(row: Result | None) -> str:
        return f"{row['val_mse']:.2f}, {row['weight']:.0%}, {row['seconds']:.0f} s" if row else "skipped"

    rows = [
        [f"`{model}`", *(cell(result["models"].get(model)) for result in results.values())]
        for model in (*FOR_LONG_TABLES, "lightgbm", "step_mlp", "chronos")
    ]
    for key, label in (("without", "the default models' ensemble"), ("with", "the same with the networks")):
        rows.append([label, *(f"{result[key]:.3f}" for result in results.values())])
    yield from table(["`val_mse`, weight, CPU", *results], rows)
    yield f"\nCPU time is on {processor()}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=TASKS, default=TASKS, help="run no other tasks")
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--steps", type=int, help="steps in an epoch")
    parser.add_argument(
        "--folder", type=Path, default=Path(".nightcast/networks"), help="where results are kept"
    )
    parser.add_argument("--page", type=Path, help="a Markdown page whose table to replace")
    arguments = parser.parse_args()
    given = {"epochs": arguments.epochs, "steps_per_epoch": arguments.steps}
    training = {key: value for key, value in given.items() if value}
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.folder / f"{name}-{arguments.epochs}-{arguments.steps}.json" for name in TASKS}
    for name in arguments.only:
        if not files[name].exists():
            files[name].write_text(json.dumps(run(name, training)))
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    publish(report(results), "networks", arguments.page)


if __name__ == "__main__":
    main()
