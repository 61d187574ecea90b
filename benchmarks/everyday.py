"""Thirteen tasks of fev-bench through the public API, with every default.

    python -m benchmarks.everyday [--preset fast] [--only TASK ...] [--page docs/results.md]

NIGHTCAST_CHRONOS=off measures it without the pretrained model. Each task's result is kept in a file, so that
an interrupted run goes on where it stopped. A run with `--release DIR`, the tree of another release, times that on
the first third of each task. A later run without it then gives the ratio of the two times.
"""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import LEVELS, data_folder, errors, seasonal_scale
from benchmarks.machine import processor
from benchmarks.pages import kept, publish, table

Task = dict[str, Any]
Predict = Callable[[pd.DataFrame, pd.DataFrame | None], pd.DataFrame]
"""From the rows so far and any known inputs over the horizon, to a forecast with nightcast's columns."""
PEERS = ("Chronos-2", "TiRex-2", "TimesFM-2.5", "TFT", "PatchTST", "LightGBM", "Stat. Ensemble")
MEASURES = ("MASE", "SQL")


def windows(task: Task, rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The rows before each cut, and the horizon's rows after it."""
    from_end = -1 - rows.groupby("id").cumcount(ascending=False)
    for window in range(task["num_windows"]):
        cut = task["initial_cutoff"] + window * task["horizon"]
        yield rows[from_end < cut], rows[(from_end >= cut) & (from_end < cut + task["horizon"])]


def seasonal_naive(task: Task, past: pd.DataFrame, ahead: pd.DataFrame, target: str) -> np.ndarray:
    period = task["seasonal_naive_period"]
    cycles = {key: own.ffill().to_numpy()[-period:] for key, own in past.groupby("id")[target]}
    return np.concatenate([np.resize(cycles[key], len(own)) for key, own in ahead.groupby("id", sort=False)])


def fit_nightcast(preset: str, task: Task, past: pd.DataFrame) -> Predict:
    from nightcast import Forecaster

    roles = {"targets": task["target"], "known": task["known"], "static": task["static"]}
    forecaster = Forecaster(task["horizon"], quantiles=LEVELS, preset=preset, **roles)
    # As the peers had it: a code such as -9999 is a number, and an empty cell is unknown.
    return forecaster.fit(past, id="id", time="timestamp", missing_value="none", blank="missing").predict


def run(
    task: Task, fit: Callable[[Task, pd.DataFrame], Predict], first_third: bool = False
) -> dict[str, float]:
    columns = ["id", "timestamp", *task["target"], *task["known"], *task["past"], *task["static"]]
    rows = pd.read_csv(
        data_folder() / f"fev/{task['name']}.csv.gz", dtype={"id": str}, parse_dates=["timestamp"]
    )[columns]
    fits = sorted({task["num_windows"] * k // 3 for k in range(3)})
    scores = []
    seconds = 0.0
    times = {}
    for window, (past, ahead) in enumerate(windows(task, rows)):
        if window == fits[1]:
            times["first_third"] = seconds
            if first_third:
                return times
        started = time.process_time()
        if window in fits:
            predict = fit(task, past)
        forecast = predict(past, ahead[["id", "timestamp", *task["known"]]] if task["known"] else None)
        seconds += time.process_time() - started
        forecast = forecast.set_index([forecast["unique_id"].astype(str), "ds"])
        for target in task["target"]:
            names = ahead["id"]
            if len(task["target"]) > 1:
                names = names + f"/{target}"
            own = forecast.reindex(pd.MultiIndex.from_arrays([names, ahead["timestamp"]])).reset_index(
                drop=True
            )
            own["actual"], naive = ahead[target].to_numpy(), seasonal_naive(task, past, ahead, target)
            own["scale"] = (
                ahead["id"].map(seasonal_scale(past[target], past["id"], task["seasonality"])).to_numpy()
            )
            # A series that was not forecast scores as the seasonal naive.
            left_out = own["forecast"].isna()
            own = own.fillna({name: pd.Series(naive) for name in own if name[:2] in ("q_", "lo", "hi")})
            reference = ((own["actual"] - naive).abs() / own["scale"]).mean()
            scores.append({"window": window, **errors(own), "naive": reference, "left_out": left_out.mean()})
    result = pd.DataFrame(scores).groupby("window").mean().mean().to_dict()
    if abs(result["naive"] - task["published"]["Seasonal Naive"]["MASE"]) > 1e-3:
        raise SystemExit(
            f"{task['name']}: the seasonal naive's MASE is {result['naive']:.4f}, not the published one."
        )
    return result | times | {"seconds": seconds}


def skill(tasks: list[Task], scores: list[float], measure: str) -> str:
    ratios = [
        score / task["published"]["Seasonal Naive"][measure]
        for task, score in zip(tasks, scores, strict=True)
    ]
    return f"{100 * (1 - np.exp(np.log(ratios).mean())):.1f}"


def report(tasks: list[Task], results: list[dict[str, float]], preset: str) -> Iterator[str]:
    ours = [f"**{skill(tasks, [one[m] for one in results], m)}**" for m in MEASURES]
    skills = [
        [peer, *(skill(tasks, [task["published"][peer][m] for task in tasks], m) for m in MEASURES)]
        for peer in PEERS
    ]
    skills.append([f"**nightcast, `{preset}`**", *ours])
    yield from table(
        ["model", "skill by MASE", "skill by quantile loss"],
        sorted(skills, key=lambda row: -float(row[1].strip("*"))),
    )
    yield ""
    header = [
        "task",
        "MASE",
        "Chronos-2",
        "quantile loss",
        "Chronos-2",
        "in the 80% band",
        "in the 95% band",
        "CPU",
    ]
    rows = [
        [
            task["name"],
            *(f"{value:.3f}" for m in MEASURES for value in (one[m], task["published"]["Chronos-2"][m])),
            *(f"{one[f'inside_{band}']:.0%}" for band in (80, 95)),
            f"{one['seconds']:.0f} s",
        ]
        for task, one in zip(tasks, results, strict=True)
    ]
    means = pd.DataFrame(results).mean()
    total = [
        f"{means['inside_80']:.1%}",
        f"{means['inside_95']:.1%}",
        f"{means['seconds'] * len(tasks) / 60:.0f} min",
    ]
    yield from table(header, [*rows, ["all", "", "", "", "", *total]])
    yield ""
    yield f"{means['left_out']:.2%} of the values had no forecast. CPU time is on {processor()}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--only", nargs="*", help="these tasks alone")
    parser.add_argument(
        "--folder", type=Path, default=Path(".nightcast/everyday"), help="where results are kept"
    )
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    parser.add_argument("--release", type=Path, help="the tree of another release, to time that")
    arguments = parser.parse_args()
    if arguments.release:
        sys.path.insert(0, str(arguments.release))
    from pipeline.errors import NightcastWarning

    warnings.simplefilter("ignore", NightcastWarning)
    tasks = json.loads((data_folder() / "fev/tasks.json").read_text())
    tasks = [task for task in tasks if task["name"] in (arguments.only or [task["name"]])]
    name = arguments.preset + (" without chronos" if os.environ.get("NIGHTCAST_CHRONOS") == "off" else "")
    fit = partial(fit_nightcast, arguments.preset)
    if arguments.release:
        for task in tasks:
            file = arguments.folder / f"{task['name']}-{name}-release.json"
            print(task["name"], kept(file, partial(run, task, fit, first_third=True)), flush=True)
        return
    results = [
        kept(arguments.folder / f"{task['name']}-{name}.json", partial(run, task, fit)) for task in tasks
    ]
    lines = list(report(tasks, results, name))
    files = [arguments.folder / f"{task['name']}-{name}-release.json" for task in tasks]
    if all(file.exists() for file in files):
        theirs = sum(json.loads(file.read_text())["first_third"] for file in files)
        ours = sum(result["first_third"] for result in results)
        lines.append(
            f"The first third of each task took {ours:.0f} s in all, which is **{ours / theirs:.2f}** times the "
            f"last release's {theirs:.0f} s."
        )
    publish(lines, f"everyday {name}", arguments.page)


if __name__ == "__main__":
    main()
