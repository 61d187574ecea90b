"""Where a project keeps its files. dvc.yaml names the same paths."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import UserError
from pipeline.files import read_json

ARRIVAL_FILE = "arrival.json"
"""In a dataset's folder of the registry: where its rows end, and when they came."""
_IN_USE: dict[Path, None] = {}


def projects_in_use() -> "list[Project]":
    """The projects that this process has opened, the latest first. Their settings may name files and classes."""
    return [Project(root) for root in reversed(list(_IN_USE))]


@dataclass(frozen=True)
class Project:
    """A folder with params.yaml in it."""

    root: Path

    def __post_init__(self) -> None:
        _IN_USE[self.root.absolute()] = None

    @classmethod
    def find(cls, start: str | Path = ".") -> "Project":
        """The project at or above this folder."""
        start = Path(start).resolve()
        for folder in (start, *start.parents):
            if (folder / "params.yaml").is_file():
                return cls(folder)
        raise UserError(
            f"there is no params.yaml in {start} or above it. "
            "Change to a project's folder, or make one with `nightcast init DIR`."
        )

    @property
    def params(self) -> Path:
        return self.root / "params.yaml"

    @property
    def plan(self) -> Path:
        return self.root / "out/plan"

    @property
    def report(self) -> Path:
        return self.root / "out/report.html"

    @property
    def registry(self) -> Path:
        """Versions, aliases and issued forecasts: the one folder that no rerun can rebuild."""
        return self.root / "registry"

    @property
    def scratch(self) -> Path:
        """Checkpoints, downloads and logs."""
        return self.root / ".nightcast"

    @property
    def cache(self) -> Path:
        return self.scratch / "cache"

    @property
    def logs(self) -> Path:
        return self.scratch / "logs"

    @property
    def checkpoints(self) -> Path:
        return self.scratch / "checkpoints"

    @property
    def cached(self) -> Path:
        """The list of what this project's stages have put in DVC's cache."""
        return self.scratch / "cached.txt"

    @property
    def dvc_lock(self) -> Path:
        return self.root / "dvc.lock"

    @property
    def dvc_lock_copy(self) -> Path:
        """dvc.lock as it was before the commit that is under way."""
        return self.scratch / "dvc.lock.before"

    @property
    def written_folders(self) -> list[Path]:
        """Where stages write."""
        tables = [self.root / "data" / name for name in ("ingested", "validated", "prepared")]
        return [*tables, self.root / "out", self.registry, self.scratch]

    @property
    def run_records(self) -> Path:
        """How each dataset's latest run went. `plan` clears it, and a stage that fails again refills it."""
        return self.scratch / "latest"

    @property
    def run_lock(self) -> Path:
        return self.scratch / "run.lock"

    @property
    def unfinished_run(self) -> Path:
        """A run's mark, which it removes as it ends. It holds the reason, if the run could not start."""
        return self.scratch / "unfinished.txt"

    def run_record(self, dataset: str) -> Path:
        return self.run_records / f"{dataset}.json"

    def refusal(self, dataset: str) -> Path:
        """The Great Expectations result that stopped the dataset."""
        return self.run_records / f"{dataset}.refused.json"

    def spec(self, dataset: str, part: str) -> Path:
        """`part` is `source`, `rules`, `dataset`, `contest` or `models/NAME`."""
        return self.plan / dataset / f"{part}.json"

    def planned_datasets(self) -> list[str]:
        """List results from this, never by glob: a dataset that was removed leaves its outputs."""
        index = self.plan / "index.json"
        return read_json(index)["datasets"] if index.exists() else []

    def planned_settings(self, dataset: str) -> dict[str, Any]:
        """The dataset's settings with every default filled in."""
        if not self.spec(dataset, "dataset").exists():
            raise UserError(f"{dataset} has not been planned yet. Start with `nightcast run {dataset}`.")
        return read_json(self.spec(dataset, "dataset"))["dataset"]

    def ingested(self, dataset: str) -> Path:
        return self.root / "data/ingested" / f"{dataset}.parquet"

    def validated(self, dataset: str) -> Path:
        return self.root / "data/validated" / f"{dataset}.parquet"

    def validation_result(self, dataset: str) -> Path:
        return self.root / "data/validated" / f"{dataset}.json"

    def data_docs(self, dataset: str) -> Path:
        """The first page of Great Expectations' Data Docs for the latest validation."""
        return self.root / "out/data_docs" / dataset / "index.html"

    def prepared(self, dataset: str) -> Path:
        return self.root / "data/prepared" / dataset

    def models(self, dataset: str) -> Path:
        return self.root / "out/models" / dataset

    def trained(self, dataset: str, model: str) -> Path:
        """A model with no stage of its own lies in the output of the stage that trains it."""
        spec = self.spec(dataset, f"models/{model}")
        host = read_json(spec).get("host", "") if spec.exists() else ""
        return self.models(dataset) / host / model

    def evaluation(self, dataset: str) -> Path:
        return self.root / "out/evaluation" / dataset

    def metrics(self, dataset: str) -> Path:
        return self.root / "out/metrics" / f"{dataset}.json"

    def plots(self, dataset: str) -> Path:
        return self.root / "out/plots" / dataset

    def charts(self, dataset: str) -> Path:
        return self.root / "out/charts" / dataset

    def decisions(self, dataset: str) -> Path:
        return self.root / "out/decisions" / f"{dataset}.json"

    def gains(self, dataset: str) -> Path:
        """The challengers' gains over production, as DVC metrics."""
        return self.root / "out/gains" / f"{dataset}.json"

    def forecasts(self, dataset: str) -> Path:
        return self.root / "out/forecasts" / dataset

    def forecast_file(self, dataset: str, horizon: int) -> Path:
        return self.forecasts(dataset) / f"h{horizon}.csv"

    def adjustments(self, dataset: str) -> Path:
        """Those that the forecasts were made with."""
        return self.forecasts(dataset) / "adjustments.json"

    def accuracy(self, dataset: str, horizon: int) -> Path:
        return self.forecasts(dataset) / f"accuracy-h{horizon}.json"

    def explanation(self, dataset: str, horizon: int) -> Path:
        return self.forecasts(dataset) / f"explanation-h{horizon}.parquet"

    def monitoring(self, dataset: str) -> Path:
        return self.root / "out/monitoring" / f"{dataset}.json"

    def outputs_of(self, dataset: str) -> list[Path]:
        """All that the stages write for a dataset outside the registry, with its plan last."""
        tables = (self.ingested, self.validated, self.validation_result, self.prepared)
        results = (self.models, self.evaluation, self.metrics, self.plots, self.decisions, self.forecasts)
        records = (self.charts, self.gains, self.monitoring, self.run_record, self.refusal)
        paths = [path(dataset) for path in (*tables, *results, *records)]
        return [*paths, self.data_docs(dataset).parent, self.checkpoints / dataset, self.plan / dataset]
