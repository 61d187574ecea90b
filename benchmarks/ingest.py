"""Time ingest, validate and prepare against a bare pandas.read_csv, on a generated file of Traffic's size.

python benchmarks/ingest.py [--small]

Each figure is the median of several new processes. `--small` leaves out the file of ten times the rows.
"""

import argparse
import gc
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from pipeline.config.editing import editing
from pipeline.files import remove
from pipeline.project import Project
from pipeline.scaffold import create_project
from pipeline.stages import ingest, plan, prepare, validate

ROWS, VARIABLES = 17_544, 862
REPEATS = {ROWS: 5, 10 * ROWS: 3}


def make_project(folder: Path, rows: int) -> None:
    create_project(folder, empty=True)
    random = np.random.default_rng(0)
    columns = {"date": pd.date_range("2016-07-01", periods=rows, freq="h").astype(str).to_numpy()}
    columns |= {str(i): random.beta(2, 30, rows).round(4) for i in range(VARIABLES)}
    csv.write_csv(pa.table(columns), folder / "traffic.csv")
    with editing(folder / "params.yaml") as content:
        content["datasets"] = {"traffic": {"source": "traffic.csv", "horizons": [96, 192, 336, 720]}}
    plan.run(Project(folder))


def read_csv(folder: Path) -> None:
    pd.read_csv(folder / "traffic.csv")


def stages(folder: Path) -> None:
    for stage in (ingest, validate, prepare):
        stage.run(Project(folder), "traffic")


def measured(work: Callable[[Path], None], folder: Path) -> tuple[float, float]:
    """Seconds, and the process's peak memory in GB with its imports."""
    gc.collect()  # the collection that the imports have made due belongs to them
    started = time.perf_counter()
    work(folder)
    return time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def compared(pool: ProcessPoolExecutor, folder: Path) -> tuple[float, float, float]:
    """Seconds of read_csv, and the seconds and memory of a first run of the stages just after it."""
    remove(folder / "data")
    bare, _ = pool.submit(measured, read_csv, folder).result()
    return bare, *pool.submit(measured, stages, folder).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    sizes = [ROWS] if parser.parse_args().small else [ROWS, 10 * ROWS]
    # Each measurement has a new process, so that it inherits neither memory nor warm caches.
    context = multiprocessing.get_context("spawn")
    found = []
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for rows in sizes:
            with tempfile.TemporaryDirectory() as temporary:
                folder = Path(temporary)
                pool.submit(make_project, folder, rows).result()
                runs = [compared(pool, folder) for _ in range(REPEATS[rows])]
            bare, seconds, memory = np.median(runs, axis=0)
            found.append((seconds, memory))
            print(
                f"{rows:,} x {VARIABLES}: {seconds:.2f} s, {seconds / bare:.2f} times read_csv's {bare:.2f} s, "
                f"{memory:.2f} GB"
            )
    if len(found) > 1:
        slower, larger = np.divide(found[1], found[0])
        print(f"Ten times the rows: {slower:.1f} times the time, {larger:.1f} times the memory")


if __name__ == "__main__":
    main()
