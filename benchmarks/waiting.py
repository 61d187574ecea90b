"""What a user waits for: a first run on a small file, a forecast from a long history, and one more night.

Run `python -m benchmarks.waiting` in the repository, on an idle machine. Each figure is a ratio of CPU times,
taken in this one run, over a command and all of its child processes.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.pages import Row, publish, table
from nightcast import Forecaster
from pipeline.privacy import QUIET
from pipeline.registry.store import PRODUCTION, all_versions
from pipeline.scaffold import SAMPLE, create_project

LOOKBACK, LONG = 96, 2000
NIGHTCAST = ("-m", "pipeline.cli")
FIT = "import pandas as pd, nightcast; nightcast.Forecaster(12).fit(pd.read_csv('monthly.csv')).predict()"


@dataclass(frozen=True, order=True)
class Cost:
    cpu: float
    wall: float

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.cpu + other.cpu, self.wall + other.wall)


def cost_of(folder: Path, *arguments: str) -> Cost:
    """Of running Python with these arguments."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    cpu, wall = spent(), time.monotonic()
    environment = os.environ | QUIET | {"WANDB_MODE": "offline"}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if result.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{result.stderr}")
    return Cost(spent() - cpu, time.monotonic() - wall)


def row(what: str, cost: Cost, unit: float | None = None, unit_name: str = "") -> Row:
    ratio = f"{cost.cpu / unit:.2f} times {unit_name}" if unit else ""
    return [what, f"{cost.cpu:.3g} s", f"{cost.wall:.3g} s", ratio]


def write_months(file: Path, count: int) -> None:
    """A growing series with a yearly shape. A longer file starts with the rows of a shorter one."""
    months = np.arange(count)
    noise = np.random.default_rng(0).normal(0, 0.03, count)
    values = 120 * np.exp(0.01 * months + 0.15 * np.sin(2 * np.pi * months / 12) + noise)
    dates = pd.date_range("2010-01-01", periods=count, freq="MS")
    pd.DataFrame({"month": dates, "passengers": values.round()}).to_csv(file, index=False)


def small_file(folder: Path) -> Iterator[Row]:
    create_project(folder, empty=True)
    write_months(folder / "monthly.csv", 144)
    torch = statistics.median_low(cost_of(folder, "-c", "import torch") for _ in range(5))
    yield row("`import torch`", torch)
    unit = torch.cpu, "that import"
    added = cost_of(folder, *NIGHTCAST, "add", "monthly.csv", "--horizons", "12")
    yield row("the small file: `add`, then `run`", added + cost_of(folder, *NIGHTCAST, "run"), *unit)
    yield row("the small file: `Forecaster`", cost_of(folder, "-c", FIT), *unit)
    yield row("a run with nothing to do", cost_of(folder, *NIGHTCAST, "run"), *unit)


def long_history(folder: Path) -> Iterator[Row]:
    """In this process, with the model loaded, as a service would have it."""
    hours = np.arange(LONG)[:, None]
    values = np.sin(2 * np.pi * hours / 24 + np.arange(7)) + np.random.default_rng(0).normal(
        0, 0.3, (LONG, 7)
    )
    rows = pd.DataFrame(values, pd.date_range("2024-01-01", periods=LONG, freq="h"), list("abcdefg"))
    model = Forecaster(24, lookback=LOOKBACK).fit(rows)
    costs: dict[int, list[Cost]] = {LOOKBACK: [], LONG: []}
    for length in [*costs] * 9:
        cpu, wall = time.process_time(), time.monotonic()
        model.predict(rows[-length:])
        costs[length].append(Cost(time.process_time() - cpu, time.monotonic() - wall))
    short, long = (statistics.median_low(costs[length]) for length in costs)
    yield row(f"a forecast from {LOOKBACK} rows", short)
    yield row(f"a forecast from {LONG:,} rows", long, short.cpu, "that")


def next_night(folder: Path) -> Iterator[Row]:
    create_project(folder, empty=False)
    file = folder / SAMPLE[0]
    whole, rows = file.read_bytes(), pd.read_csv(file, dtype=str, keep_default_na=False)
    times = pd.to_datetime(rows["time_hour"])
    rows[times <= times.max() - pd.Timedelta(days=1)].to_csv(file, index=False)
    first = cost_of(folder, *NIGHTCAST, "run")
    yield row("the sample's first run, with every model", first)
    file.write_bytes(whole)
    yield row("its next night, with one more day", cost_of(folder, *NIGHTCAST, "run"), first.cpu, "that")
    (versions,) = all_versions(folder / "registry")
    served = versions.read().aliased(PRODUCTION) or {}
    if pd.Timestamp(served["seen_until"]) != times.max():
        sys.exit(
            f"The rows end at {times.max()}, and the model served has seen up to {served['seen_until']}."
        )


def main() -> None:
    parts = {"small": small_file, "history": long_history, "night": next_night}
    parser = argparse.ArgumentParser("python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()

    def rows() -> Iterator[Row]:
        for name in [arguments.only] if arguments.only else parts:
            with TemporaryDirectory() as temporary:
                yield from parts[name](Path(temporary))

    publish(table(["job", "CPU", "waiting", "its CPU time is"], rows()), "benchmarks.waiting", arguments.page)


if __name__ == "__main__":
    main()
