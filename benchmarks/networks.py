"""The weight that each network earns beside the default models, what it costs, and how good its quantiles are.

    python -m benchmarks.networks [--only TASK ...] [--epochs 3 --steps 80] [--device cpu] [--page docs/results.md]

A task is the sample, an hourly task of fev-bench up to its first test window, or one of two wide tables. Each task's
result is kept in a file, so that an interrupted run goes on where it stopped.
"""

import argparse
import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import data_folder
from benchmarks.pages import publish, table
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, fit_candidate
from pipeline.backtest.leaderboard import select
from pipeline.backtest.recipes import Recipe, ensemble
from pipeline.config.dataset import Problem
from pipeline.config.models import ALWAYS, ON_A_CPU, ON_EVIDENCE, PAPERS
from pipeline.config.params import Params
from pipeline.config.source import ReadOptions
from pipeline.data.card import within_ranges
from pipeline.data.neighbours import neighbour_gain
from pipeline.data.roles import Roles
from pipeline.data.task import Task
from pipeline.io.reading import read_frame
from pipeline.predictors.base import LEVELS, Job, Prediction, Unsuited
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
    "traffic",
    "solar",
)
Result = dict[str, Any]


def rows_and_settings(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    if name == "sample":
        ranges = {"*/wind_speed": {"min": 0, "max": 150}}
        return pd.read_csv(SAMPLE), {"horizons": [24], "validation": {"ranges": ranges}}
    if name == "traffic":
        rows = pd.read_csv(data_folder() / "metr_la_one_week.csv")
        rows.insert(
            0, "time", pd.date_range("2012-03-01", periods=len(rows), freq="5min")
        )  # the file has none
        return rows, {"horizons": [12]}
    if name == "solar":
        return pd.read_parquet(data_folder() / "solar_last_fifth.parquet"), {"horizons": [36]}
    task = next(
        one for one in json.loads((data_folder() / "fev/tasks.json").read_text()) if one["name"] == name
    )
    rows = pd.read_csv(data_folder() / f"fev/{name}.csv.gz", parse_dates=["timestamp"])
    rows = rows[["timestamp", *task["target"], *task["known"]]].iloc[: task["initial_cutoff"]]
    return rows, {"horizons": [task["horizon"]], "targets": task["target"], "known": task["known"]}


def backtest_of(name: str, training: dict[str, Any]) -> tuple[Problem, Backtest]:
    rows, settings = rows_and_settings(name)
    problem = Problem.parse(settings | {"training": training}, "")
    data = read_frame(rows, ReadOptions(), problem.inputs, problem.targets or ())
    data = within_ranges(data, Roles.of(data, problem), problem.validation.ranges)
    return problem, Backtest.of(Task.of(data, problem, name))


def quantile_loss(backtest: Backtest, candidate: Candidate) -> float:
    """Twice the scaled pinball loss at the levels 0.1 to 0.9, as served: calibrated and within the limits."""
    served = Finalist.of(Recipe.of(backtest, candidate.spec.model, [candidate])).with_bands(backtest.recency)
    assert served.quantiles is not None
    excess = (backtest.actual[..., None] - served.quantiles[..., 1:-1]) / backtest.scale[..., None]
    return float(np.nanmean((2 * excess * (LEVELS[1:-1] - (excess < 0)))[backtest.scored]))


def run(name: str, training: dict[str, Any]) -> Result:
    problem, backtest = backtest_of(name, training)
    runs = {}
    seconds = {}
    for model in (*ALWAYS, *ON_EVIDENCE):
        spec = resolve(Params({}, {model: {}}, {}), name, problem, model)[0]
        started = time.process_time()
        with suppress(Unsuited):
            runs[model] = [fit_candidate(backtest, spec, Job())]
            seconds[model] = time.process_time() - started
    return summary(backtest, runs, seconds)


def mixed(backtest: Backtest, candidates: list[Candidate]) -> Result:
    """The ensemble's MSE on fixed windows, so that two ensembles can be compared: on all, and on those of `chronos`."""
    recipe = ensemble(backtest, candidates)
    is_whole = backtest.with_members([candidate.forecast for candidate in candidates]).covered.all(1)
    return {
        "all": backtest.loss(recipe.forecast.mean, backtest.recency),
        "whole": backtest.loss(recipe.forecast.mean, backtest.recency * is_whole),
        "whole_windows": int(is_whole.sum()),
        "papers": sum(
            float(weight)
            for member, weight in zip(recipe.members, recipe.weights, strict=True)
            if member.spec.architecture in PAPERS
        ),
    }


def summary(backtest: Backtest, runs: dict[str, list[Candidate]], seconds: dict[str, float]) -> Result:
    def among(models: tuple[str, ...]) -> Result:
        return mixed(backtest, [runs[model][0] for model in models if model in runs])

    rows = {row["model"]: row for row in select(backtest, runs, True).rows}
    models = {model: rows[model] | {"seconds": seconds[model]} for model in runs}
    for model in set(ON_EVIDENCE) & set(runs):
        (candidate,) = runs[model]
        without_head = replace(candidate, forecast=Prediction(candidate.forecast.mean))
        models[model]["own_quantiles"] = quantile_loss(backtest, candidate)
        models[model]["symmetric_band"] = quantile_loss(backtest, without_head)
    return {
        "models": models,
        "neighbour_gain": neighbour_gain(backtest.task.panel, backtest.task.folds[-1].cutoff),
        "with": among(tuple(runs)),
        "on_a_cpu": among((*ALWAYS, *ON_A_CPU)),
        "without": among(ALWAYS),
    }


def weights_table(results: dict[str, Result]) -> Iterator[str]:
    def cell(row: Result | None) -> str:
        return f"{row['val_mse']:.2f}, {row['weight']:.0%}, {row['seconds']:.0f} s" if row else "not run"

    rows = [
        [f"`{model}`", *(cell(result["models"].get(model)) for result in results.values())]
        for model in (*ON_EVIDENCE, "lightgbm", "step_mlp", "chronos")
    ]
    labels = {"without": "the ensemble without networks", "on_a_cpu": "with a CPU's two", "with": "with all"}
    for key, label in labels.items():
        cells = ("{all:.3f} ({whole:.3f}), {papers:.0%}".format(**result[key]) for result in results.values())
        rows.append([f"{label}: on all windows (on those of `chronos`), the papers' weight", *cells])
    rows.append(["the neighbours' gain", *(f"{result['neighbour_gain']:.0%}" for result in results.values())])
    yield from table(["`val_mse`, weight, time", *results], rows)


def quantiles_table(results: dict[str, Result]) -> Iterator[str]:
    def cell(row: Result | None) -> str:
        return f"{1 - row['own_quantiles'] / row['symmetric_band']:.1%}" if row else "not run"

    rows = [
        [f"`{model}`", *(cell(result["models"].get(model)) for result in results.values())]
        for model in ON_EVIDENCE
    ]
    yield from table(["quantile loss saved", *results], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=TASKS, default=TASKS, help="run no other tasks")
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--steps", type=int, help="steps in an epoch")
    parser.add_argument("--device")
    parser.add_argument(
        "--folder", type=Path, default=Path(".nightcast/networks"), help="where results are kept"
    )
    parser.add_argument("--page", type=Path, help="a Markdown page whose table to replace")
    arguments = parser.parse_args()
    given = {"epochs": arguments.epochs, "steps_per_epoch": arguments.steps, "device": arguments.device}
    training = {key: value for key, value in given.items() if value}
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.folder / f"{name}-{arguments.epochs}-{arguments.steps}.json" for name in TASKS}
    for name in arguments.only:
        if not files[name].exists():
            files[name].write_text(json.dumps(run(name, training)))
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    publish(weights_table(results), "networks", arguments.page)
    publish(quantiles_table(results), "network quantiles", arguments.page)


if __name__ == "__main__":
    main()
