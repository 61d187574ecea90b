"""What a hierarchy of three levels with monthly sums adds to the CPU time of `fast`, at horizon 28.

    python -m benchmarks.sums.cost [--series 30000] [--page docs/speed.md]

The series are those of benchmarks.panel, in 100 stores of 10 regions. Each run is a process of its own.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.pages import publish, table
from benchmarks.panel import HORIZON, generate, measure

LEVELS = [[], ["region"], ["store"]]
RUNS = {"plain": "`fast`", "hierarchy": "with the hierarchy, by day and by month"}


def forecast(run: str, folder: Path) -> None:
    """One forecast, and with the hierarchy an output that gets its months."""
    from nightcast import Forecaster

    history, future = (pd.read_parquet(folder / f"{name}.parquet") for name in ("history", "future"))
    more = {
        "hierarchy": LEVELS,
        "outputs": [{"path": folder.as_posix() + "/months.parquet", "every": "month"}],
    }
    settings = {"targets": "y", "known": "promotion", "static": ["region", "store"], "preset": "fast"}
    rows = (
        Forecaster(HORIZON, **settings, **(more if run == "hierarchy" else {}))
        .fit(history)
        .predict(future=future)
    )
    if run == "hierarchy":
        for sums in (rows, pd.read_parquet(folder / "months.parquet")):
            totals = sums.groupby("level")["forecast"].sum()
            assert len(totals) == 4 and totals.max() - totals.min() < 1e-9 * totals.max()


def report(series: int, folder: Path) -> Iterator[str]:
    generate(folder, series)
    for name in ("history", "future"):
        rows = pd.read_parquet(folder / f"{name}.parquet")
        rows["ds"] += pd.Timedelta(weeks=2)  # so that a month has begun, and ends within the horizon
        if name == "history":
            rows = rows.assign(
                store=(rows["unique_id"] % 100).astype("int8"), region=(rows["unique_id"] % 10).astype("int8")
            )
        rows.to_parquet(folder / f"{name}.parquet", index=False)
    command = [sys.executable, "-m", "benchmarks.sums.cost", "--folder", str(folder), "--run"]
    costs = {run: measure([*command, run], Path.cwd()) for run in RUNS}
    cells = (
        [
            RUNS[run],
            f"{one['seconds']:.0f} s",
            f"{one['seconds'] / costs['plain']['seconds']:.2f}",
            f"{one['gigabytes']:.1f} GB",
        ]
        for run, one in costs.items()
    )
    yield from table([f"{series:,} series", "CPU", "over `fast`'s", "memory"], cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=int, default=30_000)
    parser.add_argument("--folder", type=Path, help="where to keep the data")
    parser.add_argument("--run", choices=RUNS, help="make this one forecast from the data in the folder")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.run:
        forecast(arguments.run, arguments.folder)
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).resolve()
        publish(report(arguments.series, folder), "benchmarks.sums.cost", arguments.page)


if __name__ == "__main__":
    main()
