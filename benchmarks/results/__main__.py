"""Hold the contests that datasets.yaml lists, for docs/results.md. Run as `make results`.

Each run has a table of its own on that page, which is replaced as soon as all its models are scored. Finished contests
are kept in a folder: delete it after a change to the code. None of the orchestration tools is needed.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any

from jinja2 import StrictUndefined, Template

from benchmarks.pages import publish
from benchmarks.results.contests import DATASETS, HERE, contests_of, hold
from pipeline.backtest.leaderboard import Row
from pipeline.config.catalog import PUBLISHED
from pipeline.config.params import read_yaml
from pipeline.config.training import Training
from pipeline.cores import default_jobs
from pipeline.files import read_json

BESIDE = {"etth1_float32": "etth1_bfloat16"}
"""Runs whose table also shows another run, which has none of its own."""


def figure(ours: float | None, published: float | None = None) -> str:
    if ours is None:
        return "-"
    beside = "" if published is None else f" ({published:.3f}){' ▼' * (round(ours, 3) > published)}"
    return f"{ours:.3f}{beside}"


def rows_of(folder: Path, run: str, **wanted: Any) -> list[Row]:
    rows = [row for held in contests_of(run) for row in read_json(held.file(folder))]
    return [row for row in rows if wanted.items() <= row.items()]


def is_complete(folder: Path, run: str) -> bool:
    """Whether every model of a run has been scored, and so has the run that its table stands beside."""
    has_models = all(held.file(folder).exists() for held in contests_of(run))
    return has_models and (run not in BESIDE or is_complete(folder, BESIDE[run]))


def render(folder: Path, run: str) -> str:
    template = Template((HERE / "page.md.j2").read_text("utf-8"), trim_blocks=True, undefined=StrictUndefined)
    return template.render(
        name=run,
        rows=partial(rows_of, folder),
        figure=figure,
        mean=lambda rows: (
            None if any(row["mse"] is None for row in rows) else fmean(row["mse"] for row in rows)
        ),
        datasets=DATASETS,
        beside=BESIDE,
        published=read_yaml(PUBLISHED),
        seed=Training().seed,
        hardware=" and ".join(sorted({row["hardware"] for row in rows_of(folder, run)})),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".nightcast/results"), help="where runs are kept")
    parser.add_argument("--only", nargs="+", choices=DATASETS, help="leave the other tables as they are")
    parser.add_argument("--jobs", type=int, help="contests side by side")
    parser.add_argument("--page", type=Path, default=HERE.parents[1] / "docs/results.md")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    with ProcessPoolExecutor(arguments.jobs or default_jobs(), get_context("spawn")) as pool:
        started = {
            run: [
                pool.submit(hold, folder, held) for held in contests_of(run) if not held.file(folder).exists()
            ]
            for run in arguments.only or DATASETS
        }
        for run, futures in started.items():
            for future in futures:
                future.result()
            if run not in BESIDE.values() and is_complete(folder, run):
                publish(render(folder, run).splitlines(), f"split {run}", arguments.page)


if __name__ == "__main__":
    main()
