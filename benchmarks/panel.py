"""Many series of 730 days with a weekly shape, counts and a promotion, beside mlforecast with LightGBM.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.panel [--series 30000] [--page docs/speed.md]

Each contender runs in a process of its own, from the same Parquet files to a forecast of 28 days.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.pages import publish, table

DAYS, HORIZON = 730, 28
WITHOUT_CHRONOS = "default without chronos"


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

        if contender == WITHOUT_CHRONOS:
            os.environ["NIGHTCAST_CHRONOS"], contender = "off", "default"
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


def report(arguments: argparse.Namespace, folder: Path) -> Iterator[str]:
    def rows() -> Iterator[list[str]]:
        for series in (arguments.series // 10, arguments.series):
            (own := folder / str(series)).mkdir(exist_ok=True)
            generate(own, series)
            peer = run("mlforecast", own, arguments.peer_python)
            more = arguments.pipeline if series == arguments.series else [WITHOUT_CHRONOS]
            for name in ["mlforecast", "fast", "default", *more]:
                one = peer if name == "mlforecast" else run(name, own, sys.executable)
                cost = [
                    f"{one['seconds']:.0f} s",
                    f"{one['seconds'] / peer['seconds']:.2f}",
                    f"{one['gigabytes']:.1f} GB",
                ]
                yield [f"{series:,}, {name}", *cost, f"{one['MAE']:.3f}", f"{one['RMSE']:.3f}"]

    yield from table(["series, contender", "CPU", "over mlforecast's", "memory", "MAE", "RMSE"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=int, default=30_000)
    parser.add_argument(
        "--pipeline", nargs="*", default=["fast pipeline", "default pipeline"], help="runs of a whole project"
    )
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has mlforecast")
    parser.add_argument("--folder", type=Path, help="where to keep the data and the projects")
    parser.add_argument("--forecast", help="run this one contender on the data in the folder")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    if arguments.forecast:
        forecast(arguments.forecast, arguments.folder).to_parquet(arguments.folder / "forecast.parquet")
        return
    with tempfile.TemporaryDirectory() as temporary:
        publish(
            report(arguments, (arguments.folder or Path(temporary)).resolve()),
            "benchmarks.panel",
            arguments.page,
        )


if __name__ == "__main__":
    main()
