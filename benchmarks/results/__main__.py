"""Train what datasets.yaml lists through the pipeline, for docs/results.md. Run as `make results`.

Each run has a table of its own on that page, which is replaced as soon as all its models are scored.
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from jinja2 import StrictUndefined, Template

from benchmarks.machine import processor
from benchmarks.pages import publish
from pipeline.config import catalog
from pipeline.config.editing import editing
from pipeline.config.params import read_yaml
from pipeline.config.training import Training
from pipeline.cores import gpus
from pipeline.project import Project
from pipeline.report.results import Row, leaderboard
from pipeline.scaffold import create_project

HERE = Path(__file__).parent
MODELS = read_yaml(HERE.parents[1] / "pipeline/template/params.yaml")["models"]
BESIDE = {"etth1_float32": "etth1_bfloat16"}
"""Runs whose table also shows another run, which has none of its own."""


def train(project: Project, name: str, dataset: dict[str, Any], jobs: int) -> None:
    """Each dataset has a project with its own models alone, since every further stage costs DVC time."""
    if not project.params.exists():
        create_project(project.root, empty=False)
    with editing(project.params) as content:
        content["defaults"]["tracking"]["mode"] = "disabled"
        content["defaults"]["refit"] = False  # no score depends on it
        content["datasets"], content["models"] = (
            {name: dataset},
            {model: MODELS[model] for model in dataset["models"]},
        )
    subprocess.run(
        [sys.executable, "-m", "pipeline.cli", "run", "--jobs", str(jobs)], cwd=project.root, check=True
    )


def figure(ours: float | None, published: float | None = None) -> str:
    if ours is None:
        return "-"
    beside = "" if published is None else f" ({published:.3f}){' ▼' * (round(ours, 3) > published)}"
    return f"{ours:.3f}{beside}"


def rows_of(folder: Path, dataset: str, **wanted: Any) -> list[Row]:
    return [row for row in leaderboard(Project(folder / dataset)) if wanted.items() <= row.items()]


def is_complete(folder: Path, datasets: dict[str, Any], name: str) -> bool:
    """Whether every model of a run has been scored, and so has the run that its table stands beside."""
    has_models = all(rows_of(folder, name, model=model) for model in datasets[name]["models"])
    return has_models and (name not in BESIDE or is_complete(folder, datasets, BESIDE[name]))


def render(folder: Path, datasets: dict[str, Any], name: str) -> str:
    template = Template((HERE / "page.md.j2").read_text("utf-8"), trim_blocks=True, undefined=StrictUndefined)
    return template.render(
        name=name,
        rows=partial(rows_of, folder),
        figure=figure,
        mean=lambda own: None if any(row["mse"] is None for row in own) else fmean(row["mse"] for row in own),
        datasets=datasets,
        beside=BESIDE,
        published=read_yaml(catalog.PUBLISHED),
        seed=Training().seed,
        hardware=processor() + f", and {len(gpus())} GPUs" * bool(gpus()),
    )


def main() -> None:
    datasets = read_yaml(HERE / "datasets.yaml")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".nightcast/results"), help="where runs are kept")
    parser.add_argument("--only", nargs="+", choices=datasets, help="leave the other tables as they are")
    parser.add_argument("--models", nargs="+", choices=MODELS, help="leave out the other models")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--page", type=Path, default=HERE.parents[1] / "docs/results.md")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    for name in arguments.only or datasets:
        models = [model for model in datasets[name]["models"] if model in (arguments.models or MODELS)]
        train(Project(folder / name), name, datasets[name] | {"models": models}, arguments.jobs)
        if name not in BESIDE.values() and is_complete(folder, datasets, name):
            publish(render(folder, datasets, name).splitlines(), f"split {name}", arguments.page)


if __name__ == "__main__":
    main()
