"""The contests behind each run of datasets.yaml, and the files that keep their leaderboards."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.machine import processor
from pipeline.backtest.contest import contest
from pipeline.config.models import ENSEMBLE
from pipeline.config.params import Params, parse_params, read_yaml
from pipeline.cores import has_gpu
from pipeline.data.task import Task
from pipeline.files import write_json
from pipeline.io.reading import read_source
from pipeline.predictors.specs import resolve

HERE = Path(__file__).parent
TEMPLATE = read_yaml(HERE.parents[1] / "pipeline/template/params.yaml")
DATASETS = read_yaml(HERE / "datasets.yaml")


class Contest(NamedTuple):
    """Some models of a run at one horizon: all of them if they have an ensemble, and else one."""

    run: str
    horizon: int
    models: list[str]

    def file(self, folder: Path) -> Path:
        return folder / self.run / f"{self.models[-1]}-h{self.horizon}.json"


def params_of(run: str, **changes: Any) -> Params:
    dataset = DATASETS[run] | changes | {"refit": False}  # no score depends on the refit
    return parse_params(TEMPLATE | {"datasets": {run: dataset}})


def contests_of(run: str) -> list[Contest]:
    models = DATASETS[run]["models"]
    fields = [models] if ENSEMBLE in models else [[model] for model in models]
    horizons = params_of(run).dataset(run).horizons
    return [Contest(run, horizon, field) for field in fields for horizon in horizons]


def hold(folder: Path, wanted: Contest) -> None:
    run = wanted.run
    params = params_of(run, horizons=[wanted.horizon])
    dataset = params.dataset(run)
    panel = read_source(dataset.source, folder, folder / "cache", (), ())
    task = Task.of(panel, dataset, run, separate=dataset.separate)
    specs = [resolve(params, run, dataset, model)[0] for model in wanted.models if model != ENSEMBLE]
    rows = contest(task, specs, ENSEMBLE in wanted.models).rows
    hardware = f"an {torch.cuda.get_device_name()}" if has_gpu("auto") else processor()
    write_json(
        wanted.file(folder), [row | {"hardware": hardware} for row in rows if row["model"] in wanted.models]
    )
