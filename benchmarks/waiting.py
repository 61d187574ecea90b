"""What a user waits for: every command on a small and on a large table, and the sample's first run and next night.

    python -m benchmarks.waiting [--only small large sample] [--page docs/speed.md]

A time is the CPU time of a command and all that it starts, imports included. Each part's times are kept in a file,
so that an interrupted run goes on where it stopped.
"""

import argparse
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np
import pandas as pd
import psutil

from benchmarks.machine import processor
from benchmarks.pages import kept, publish, table
from benchmarks.serving import serving
from pipeline.privacy import QUIET
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, all_versions
from pipeline.scaffold import SAMPLE, create_project

Times = Iterator[tuple[str, float]]
FIRST_RUN = "`run`, the first time"
NIGHT = "`run`, with one more row"
_FIT = (
    "import pandas, nightcast;"
    "nightcast.Forecaster({horizon}, targets='units', known='price').fit(pandas.read_csv('sales.csv')).predict()"
)
_WHAT_IFS = 5
_GETS = 100
"""Many, since one takes less than a tick of the process's clock."""


def cost_of(folder: Path, *arguments: str) -> float:
    """The CPU seconds of Python with these arguments."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | QUIET | {"WANDB_MODE": "offline", "PATH": path}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if result.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{result.stdout}{result.stderr}")
    return spent() - before


def nightcast(folder: Path, line: str) -> float:
    return cost_of(folder, "-m", "pipeline.cli", *line.split())


def sales(series: int, rows: int, step: str) -> pd.DataFrame:
    """Counts with a trend, a week, a year and a price that is sometimes cut."""
    random = np.random.default_rng(11)
    times = pd.date_range(end="2025-06-01", periods=rows, freq=step)
    year = 0.3 * np.sin(2 * np.pi * times.day_of_year.to_numpy() / 365 + random.normal(0, 0.5, (series, 1)))
    week = np.log([0.9, 0.8, 0.9, 1, 1.2, 1.4, 0.8])[times.day_of_week]
    trend = random.normal(0, 0.3, (series, 1)) * np.linspace(0, 1, rows)
    price = random.choice([1, 0.9, 0.75], (series, rows), p=[0.85, 0.1, 0.05])
    expected = np.exp(random.normal(3.5, 0.8, (series, 1)) + year + week + trend) * price**-1.8
    index = pd.MultiIndex.from_product([[f"item{i}" for i in range(series)], times], names=["item", "date"])
    units = random.poisson(random.gamma(40, expected / 40))
    return pd.DataFrame({"units": units.ravel(), "price": price.ravel()}, index).reset_index()


def commands(series: int, rows: int, step: str, horizon: int, folder: Path) -> Times:
    whole = sales(series, rows + horizon + 2, step)
    times = whole["date"].unique()

    def deliver(count: int) -> None:
        """So many rows of each series, and its prices over the horizon."""
        delivery = whole[whole["date"] < times[0] + (count + horizon) * (times[1] - times[0])]
        units = delivery["units"].where(delivery["date"] < times[count])
        delivery.assign(units=units).to_csv(folder / "sales.csv", index=False)

    create_project(folder, empty=True)
    deliver(rows)
    yield "`Forecaster`: `fit` and `predict`", cost_of(folder, "-c", _FIT.format(horizon=horizon))
    yield "`add`", nightcast(folder, f"add sales.csv --horizons {horizon} --targets units --known price")
    yield FIRST_RUN, nightcast(folder, "run")
    yield "`run`, with nothing to do", nightcast(folder, "run")
    deliver(rows + 1)
    yield NIGHT, nightcast(folder, "run")
    deliver(rows + 2)
    yield "`dvc repro`, with one more row", cost_of(folder, "-m", "dvc", "repro")
    for line in (
        "forecast sales",
        "forecast sales --explain",
        "forecast sales --by= --every month",
        "report --no-open",
        "backtest sales --folds 1",
        "tune sales --model lightgbm --trials 3",
    ):
        yield f"`{line}`", nightcast(folder, line)
    plan = {"item": "item0", "date": str(times[rows + 3].date())}
    yield from requests(Project(folder), [plan | {"price": 0.5 + i / 20} for i in range(_WHAT_IFS)])


def requests(project: Project, plans: list[dict[str, object]]) -> Times:
    """The service's own CPU time. Each what-if is another, so that none is answered from memory."""
    with serving(project) as address, httpx.Client(base_url=address, timeout=600, trust_env=False) as client:
        (server,) = (child for child in psutil.Process().children() if "serve" in child.cmdline())

        def spent() -> float:
            return sum(server.cpu_times()[:2])

        client.get("/forecast/sales").raise_for_status()
        started = spent()
        yield "`serve`, up to its first answer", started
        for _ in range(_GETS):
            client.get("/forecast/sales").raise_for_status()
        after_gets = spent()
        yield "HTTP: the forecast", (after_gets - started) / _GETS
        client.post("/forecast/sales", json={"future": plans[:1]}).raise_for_status()
        loaded = spent()
        for plan in plans[1:]:
            client.post("/forecast/sales", json={"future": [plan]}).raise_for_status()
        yield "HTTP: a what-if", (spent() - loaded) / len(plans[1:])


def sample(folder: Path) -> Times:
    create_project(folder, empty=False)
    file = folder / SAMPLE[0]
    whole = file.read_bytes()
    rows = pd.read_csv(file, dtype=str, keep_default_na=False)
    times = pd.to_datetime(rows["time_hour"])
    rows[times <= times.max() - pd.Timedelta(days=1)].to_csv(file, index=False)
    yield FIRST_RUN, nightcast(folder, "run")
    file.write_bytes(whole)
    yield NIGHT, nightcast(folder, "run")
    (versions,) = all_versions(folder / "registry")
    served = versions.read().aliased(PRODUCTION) or {}
    if pd.Timestamp(served["seen_until"]) != times.max():
        sys.exit(
            f"The rows end at {times.max()}, and the model served has seen up to {served['seen_until']}."
        )


PARTS: dict[str, Callable[[Path], Times]] = {
    "small": partial(commands, 8, 156, "W-SUN", 8),
    "large": partial(commands, 1500, 500, "D", 14),
    "sample": sample,
}


def measure(part: str) -> dict[str, float]:
    times = {}
    with TemporaryDirectory() as temporary:
        for job, seconds in PARTS[part](Path(temporary)):
            print(f"{part}: {job}: {seconds:.3g} s", file=sys.stderr, flush=True)
            times[job] = seconds
    return times


def report(times: dict[str, dict[str, float]]) -> Iterator[str]:
    jobs = dict.fromkeys(job for part in times.values() for job in part)
    rows = [[job, *(f"{part[job]:.3g} s" if job in part else "" for part in times.values())] for job in jobs]
    rows.append(
        ["a night over the first run", *(f"{part[NIGHT] / part[FIRST_RUN]:.2f}" for part in times.values())]
    )
    yield from table(["CPU time", *times], rows)
    yield f"\nOn {processor()}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--folder", type=Path, default=Path(".nightcast/waiting"), help="where results are kept"
    )
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    times = {part: kept(arguments.folder / f"{part}.json", partial(measure, part)) for part in arguments.only}
    publish(report(times), "benchmarks.waiting", arguments.page)


if __name__ == "__main__":
    main()
