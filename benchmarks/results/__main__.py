"""Train what datasets.yaml lists through the pipeline, for docs/results.md. Run as `make results`."""

import argparse
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from jinja2 import StrictUndefined, Template

from benchmarks.machine import processor
from benchmarks.pages import publish
from pipeline.config.editing import editing
from pipeline.config.params import read_yaml
from pipeline.config.training import Training
from pipeline.cores import cores, gpus
from pipeline.project import Project
from pipeline.report.results import Row, leaderboard
from pipeline.scaffold import create_project

HERE = Path(__file__).parent
MODELS = read_yaml(HERE.parents[1] / "pipeline/template/params.yaml")["models"]
LONG_TERM = {"etth1": "ETTh1", "ettm1": "ETTm1", "weather": "Weather", "exchange": "Exchange"}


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


def render(folder: Path, datasets: dict[str, Any]) -> str:
    def rows(dataset: str, **wanted: Any) -> list[Row]:
        return [row for row in leaderboard(Project(folder / dataset)) if wanted.items() <= row.items()]

    unmeasured = []
    for name, dataset in datasets.items():
        absent = [model for model in dataset["models"] if not rows(name, model=model)]
        if absent:
            unmeasured.append(f"`{name}`" + f" for {', '.join(absent)}" * (absent != dataset["models"]))
    template = Template((HERE / "page.md.j2").read_text("utf-8"), trim_blocks=True, undefined=StrictUndefined)
    return template.render(
        rows=rows,
        figure=figure,
        mean=lambda own: None if any(row["mse"] is None for row in own) else fmean(row["mse"] for row in own),
        measured=[name for name in datasets if leaderboard(Project(folder / name))],
        unmeasured=unmeasured,
        datasets=datasets,
        published=read_yaml(HERE / "published.yaml"),
        long_term=LONG_TERM,
        seed=Training().seed,
        hardware=f"{cores()} cores of {processor()}" + f" with {len(gpus())} GPUs" * bool(gpus()),
    )


def main() -> None:
    datasets = read_yaml(HERE / "datasets.yaml")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".nightcast/results"), help="where runs are kept")
    parser.add_argument(
        "--only", nargs="*", choices=datasets, help="train no others, and keep their last runs"
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, help="leave out the other models")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    for name in datasets if arguments.only is None else arguments.only:
        models = [model for model in datasets[name]["models"] if model in (arguments.models or MODELS)]
        train(Project(folder / name), name, datasets[name] | {"models": models}, arguments.jobs)
    publish(render(folder, datasets).splitlines(), "splits", HERE.parents[1] / "docs/results.md")


if __name__ == "__main__":
    main()
