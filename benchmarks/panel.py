"""Many series of 730 days with a weekly shape, counts and a promotion, beside mlforecast with LightGBM.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.panel [--series 3000] [--page docs/speed.md]

Each contender runs in a process of its own, from the same Parquet files to a forecast of 28 days. Its figures are
kept in --folder, so that an interrupted run goes on where it stopped.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.pages import kept, publish, table

DAYS, HORIZON = 730, 28
CONTENDERS = {3_000: ["fast", "default"], 30_000: ["default pipeline"]}
"""By the number of series. `pipeline` is a run of a whole project."""


def generate(folder: Path, series: int) -> None:
    random, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=DAYS + HORIZON)
    shape = np.exp(np.log([1, 0.9, 0.9, 1, 1.2, 1.5, 0.7]) + random.normal(0, 0.1, (series, 7)))
    level = random.normal(1.5, 1, (series, 1)) + random.normal(0, 0.01, (series, len(days))).cumsum(1)
    promotion = random.random((series, len(days))) < 0.08
    units = random.poisson(
        np.exp(level + promotion * random.normal(0.5, 0.15, (series, 1))) * shape[:, days.day_of_week]
    )
    rows = pd.DataFrame({"unique_id": np.arange(series).repeat(len(days)), "ds": np.tile(days, series)})
    rows = rows.assign(y=units.ravel().astype(np.float32), promotion=promotion.ravel().astype(np.int8))
    past = rows["ds"] < days[DAYS]
    rows[past].to_parquet(folder / "history.parquet", index=False)
    rows[~past].drop(columns="y").to_parquet(folder / "future.parquet", index=False)
    rows[~past].to_parquet(folder / "truth.parquet", index=False)


def forecast(contender: str, folder: Path) -> pd.DataFrame:
    history, future = (pd.read_parquet(folder / f"{name}.parquet") for name in ("history", "future"))
    if contender != "mlforecast":
        from nightcast import Forecaster

        return (
            Forecaster(HORIZON, targets="y", known="promotion", preset=contender)
            .fit(history)
            .predict(future=future)
        )

    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    means = {1: [RollingMean(7), RollingMean(28)]}
    peer = MLForecast(
        LGBMRegressor(verbosity=-1),
        "D",
        lags=[1, 7, 14, 28],
        lag_transforms=means,
        date_features=["dayofweek"],
    )
    return (
        peer.fit(history, static_features=[])
        .predict(HORIZON, X_df=future)
        .rename(columns={"LGBMRegressor": "forecast"})
    )


def measure(command: list[str], folder: Path) -> dict[str, float]:
    """The CPU seconds of a command and all that it starts, and the peak of their memory together."""
    before, peak = os.times(), 0
    # Idle threads that spin would count as work.
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, env=os.environ | {"OMP_WAIT_POLICY": "passive"}
    ) as process:
        while process.poll() is None:
            try:
                family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
                peak = max(
                    peak, sum(getattr(info := one.memory_full_info(), "pss", info.rss) for one in family)
                )
            except psutil.Error:  # one of them has just ended
                continue
            time.sleep(0.5)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed.")
    after = os.times()
    return {"seconds": sum(after[2:4]) - sum(before[2:4]), "gigabytes": peak / 1e9}


def run(contender: str, folder: Path, python: str) -> dict[str, float]:
    if contender.endswith(" pipeline"):
        preset = contender.removesuffix(" pipeline")
        project, cli = folder / preset, [sys.executable, "-m", "pipeline.cli"]
        shutil.rmtree(project, ignore_errors=True)  # an interrupted run's
        subprocess.run([*cli, "init", str(project), "--empty"], check=True, stdout=subprocess.DEVNULL)
        options = [
            "--name",
            "sales",
            "--horizons",
            str(HORIZON),
            "--targets",
            "y",
            "--known",
            "promotion",
            "--preset",
            preset,
        ]
        sources = [str(folder / "history.parquet"), "--future", str(folder / "future.parquet")]
        subprocess.run([*cli, "add", *sources, *options], cwd=project, check=True, stdout=subprocess.DEVNULL)
        cost = measure([*cli, "run"], project)
        rows = pd.read_csv(project / f"out/forecasts/sales/h{HORIZON}.csv", parse_dates=["ds"])
    else:
        cost = measure(
            [python, "-m", "benchmarks.panel", "--folder", str(folder), "--forecast", contender], Path.cwd()
        )
        rows = pd.read_parquet(folder / "forecast.parquet")
    both = pd.read_parquet(folder / "truth.parquet").merge(rows, "left", on=["unique_id", "ds"])
    missed = (both["forecast"] - both["y"]).to_numpy()
    return cost | {"MAE": np.abs(missed).mean(), "RMSE": np.sqrt(np.mean(missed**2))}


def rows_for(series: int, folder: Path, peer_python: str) -> Iterator[list[str]]:
    if not (folder / "truth.parquet").exists():
        folder.mkdir(parents=True, exist_ok=True)
        generate(folder, series)
    pythons = {"mlforecast": peer_python} | dict.fromkeys(CONTENDERS[series], sys.executable)
    results = {}
    for name, python in pythons.items():
        result = results[name] = kept(folder / f"{name}.json", partial(run, name, folder, python))
        yield [
            f"{series:,}, {name}",
            f"{result['seconds']:.0f} s",
            f"{result['seconds'] / results['mlforecast']['seconds']:.2f}",
            f"{result['gigabytes']:.1f} GB",
            f"{result['MAE']:.3f}",
            f"{result['RMSE']:.3f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=int, nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has mlforecast")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(".nightcast/panel"),
        help="where the data and the results are kept",
    )
    parser.add_argument("--forecast", help="run this one contender on the data in the folder")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    if arguments.forecast:
        forecast(arguments.forecast, folder).to_parquet(folder / "forecast.parquet")
        return
    header = ["series, contender", "CPU", "over mlforecast's", "memory", "MAE", "RMSE"]
    rows = (
        row
        for series in arguments.series
        for row in rows_for(series, folder / str(series), arguments.peer_python)
    )
    publish(table(header, rows), "benchmarks.panel", arguments.page)


if __name__ == "__main__":
    main()
