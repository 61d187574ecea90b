"""The process that holds the W&B client. It reads the messages of runs in turn, and prints notices as JSON."""

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pipeline.config.policies import Tracking
from pipeline.files import read_json, write_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.notices import Notice, Severity
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.tracking.account import one_line
from pipeline.tracking.naming import provenance, run_name, run_tags
from pipeline.tracking.uploader import LABEL, WHEREABOUTS

turn_off_usage_reports()

import wandb  # noqa: E402
from wandb.sdk.artifacts._validators import REGISTRY_PREFIX  # noqa: E402

# Each point costs the client a message, so longer epochs are drawn by the means of neighbouring steps.
_POINTS_PER_EPOCH = 50

# No code, console output, package list, host name or hardware probe.
_DISCREET: dict[str, Any] = {
    "console": "off",
    "disable_code": True,
    "disable_git": True,
    "host": "nightcast",
    "save_code": False,
    "symlink": False,
    "x_disable_machine_info": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_save_requirements": False,
}


class Recorder:
    """Each public method takes the message of its name."""

    def __init__(self, mode: str, settings: Tracking) -> None:
        self.online = mode == "online"
        self.settings = settings
        self.project = Project(Path.cwd())

    def configure(self, reason: str = "", **settings: Any) -> None:
        """For the runs that follow. The `reason` why they are offline is for whoever has queued them to tell."""
        self.settings = Tracking.model_validate(settings)

    def start(
        self, run_id: str, dataset: str, job: str, name: str, config: dict[str, Any], group: str | None = None
    ) -> None:
        self.dataset = dataset
        self.exit_code = 0
        self.step = 0
        self.config = provenance(self.project, dataset, job) | config
        users_tags = wandb.setup().settings.run_tags or ()
        self.run = wandb.init(
            id=run_id,
            entity=self.settings.entity,
            project=self.settings.project,
            group=group or dataset,
            job_type=job,
            name=run_name(name, self.config),
            tags=list(dict.fromkeys([*run_tags(job, self.config), *users_tags])),
            config=self.config,
            settings=wandb.Settings(init_timeout=self.settings.timeout, use_dot_wandb=False, **_DISCREET),
        )
        # The client stages a copy of each artifact for `wandb sync`. In the run's own folder, it goes with the run.
        folder = Path(self.run.dir).parent
        os.environ["WANDB_DATA_DIR"] = str(folder)
        write_json(folder / LABEL, {"dataset": dataset, "job": job, "name": name})

    def epoch(self, record: dict[str, Any]) -> None:
        """W&B's step is the optimiser's. A resumed training begins at its own, and a second fit after the first."""
        start = max(self.step, (record["epoch"] - 1) * record["steps"])
        losses = record.get("step_losses") or []
        stride = max(math.ceil(len(losses) / _POINTS_PER_EPOCH), 1)
        for first in range(0, len(losses), stride):
            nearby = losses[first : first + stride]
            if None not in nearby:
                self.run.log({"step_loss": sum(nearby) / len(nearby)}, start + first + len(nearby))
        self.step = start + record["steps"]
        names = ("epoch", "train_loss", "val_loss", "learning_rate", "seconds")
        figures = {name: record[name] for name in names if record.get(name) is not None}
        self.run.log(figures, self.step, commit=True)

    def summary(self, figures: dict[str, Any]) -> None:
        self.run.summary.update(figures)

    def failed(self, reason: str) -> None:
        self.run.summary["failure"] = reason
        self.exit_code = 1

    def skipped(self, reason: str) -> None:
        self.run.summary["skipped"] = reason

    def trained(self, metrics: dict[str, Any], bundle: str) -> None:
        self.run.summary.update(metrics)
        self._use_data()
        self.run.log_artifact(self._model(Path(bundle)), aliases=[self._alias(self.config["model"])])

    def forecasts(self, key: str, rows: list[dict[str, Any]]) -> None:
        """Forecasts beside the actuals: a table, and a chart of its first series."""
        series = rows[0]["unique_id"]
        first = [row for row in rows if row["unique_id"] == series]
        chart = wandb.plot.line_series(
            xs=[row["step"] for row in first],
            ys=[[row["y"] for row in first], [row["forecast"] for row in first]],
            keys=["actual", "forecast"],
            title=f"{series} after {first[0]['cutoff']}",
            xname="step",
        )
        self.run.log({key: _table(rows), f"{key}_chart": chart})

    def leaderboard(self, rows: list[dict[str, Any]]) -> None:
        self.run.log({"leaderboard": _table(rows, leaving=("path", "members", "levels"))})
        challengers = [row for row in rows if row["selected"]]
        for row in challengers:
            self._summarise(row["horizon"], {name: row[name] for name in ("model", "val_mse", "mse", "mae")})
        self._use_data()
        for row in rows:
            if row["selected"] and self._is_made_by_evaluation(row):
                self.run.log_artifact(
                    self._model(Path(row["path"]) / "bundle"), aliases=[self._alias(row["model"])]
                )
            elif self.online and "path" in row and (row["selected"] or row.get("weight")):
                self.run.use_artifact(self._model(Path(row["path"]) / "bundle"))
        self.run.log_artifact(self._evaluation())

    def decision(self, horizon: int, event: dict[str, Any], aliased: dict[str, str]) -> None:
        told = {name: event.get(name) for name in ("action", "version", "previous", "reason", "verdict")}
        told = {name: value for name, value in told.items() if value is not None}
        self.run.summary.update({"horizon": horizon, **told, **event.get("figures", {})})
        if self.online and "case" in event:  # the gate has decided, and not a person
            self.run.use_artifact(self._evaluation())
        for folder in dict.fromkeys(aliased.values()):
            aliases = [alias for alias in aliased if aliased[alias] == folder]
            # W&B keeps the names v1, v2... for its own numbering.
            aliases.append(Path(folder).name.replace("v", "version-"))
            model = self.run.log_artifact(self._model(Path(folder)), aliases=aliases)
            if self.online:
                self._release(model.wait(), aliases)

    def monitoring(self, horizons: list[dict[str, Any]], alerts: list[dict[str, str]]) -> None:
        for status in horizons:
            figures = {name: value for name, value in status.items() if isinstance(value, float)}
            self._summarise(status["horizon"], figures | {"drift": max(status["drift"].values(), default=0)})
        self.run.summary["alerts"] = len(alerts)
        for alert in alerts:
            self.run.alert(f"{alert['kind']}: {self.dataset}"[:64], alert["text"][:4096], "WARN")

    def accuracy(self, horizon: int, summary: dict[str, Any]) -> None:
        """The figures of the issued forecasts, a chart of them over time, and the series that cost most."""
        self._summarise(horizon, {f"accuracy/{name}": value for name, value in summary["overall"].items()})
        by_date = _table(summary["by_date"])
        key = f"h{horizon}/accuracy"
        charts = {
            f"{key}/{name}_over_time": wandb.plot.line(
                by_date, "ds", name, title=f"{title} at horizon {horizon}"
            )
            for name, title in (("wape", "WAPE"), ("bias", "Bias"))
        }
        self.run.log(charts | {f"{key}/costliest_series": _table(summary["costliest"])})

    def finish(self) -> None:
        address = self.run.url if self.online else None
        self.run.finish(self.exit_code)
        if address:
            _say(Notice(WHEREABOUTS, Severity.NOTE, f"The W&B run is at {address}"))

    def _summarise(self, horizon: int, figures: dict[str, Any]) -> None:
        self.run.summary.update({f"h{horizon}/{name}": value for name, value in figures.items()})

    def _use_data(self) -> None:
        """The description alone: the rows are DVC's to keep, and may be large or private."""
        metadata = {"fingerprint": self.config.get("data_fingerprint"), "end": self.config.get("data_end")}
        data = wandb.Artifact(f"{self.dataset}-data", "dataset", metadata=metadata)
        data.add_file(str(self.project.prepared(self.dataset) / "prepared.json"), skip_cache=True)
        # An offline run cannot declare an input. The fingerprint in every artifact still ties them.
        if self.online:
            self.run.use_artifact(data)
        else:
            self.run.log_artifact(data)

    def _evaluation(self) -> wandb.Artifact:
        file = self.project.evaluation(self.dataset) / "leaderboard.json"
        challengers = {f"h{row['horizon']}": row["bundle"] for row in read_json(file) if row["selected"]}
        metadata = {"data_fingerprint": self.config.get("data_fingerprint"), "challengers": challengers}
        evaluation = wandb.Artifact(f"{self.dataset}-evaluation", "evaluation", metadata=metadata)
        evaluation.add_file(str(file), skip_cache=True)
        return evaluation

    def _alias(self, model: str) -> str:
        """An experiment's model must not pass for the project's own."""
        return f"{model}-{self.config['experiment']}" if "experiment" in self.config else model

    def _is_made_by_evaluation(self, row: dict[str, Any]) -> bool:
        """As an ensemble's bundle is, which no training has logged."""
        return (self.project.root / row["path"]).is_relative_to(self.project.evaluation(self.dataset))

    def _model(self, bundle: Path) -> wandb.Artifact:
        """A training and a promotion log the same files under one name, which W&B takes as one version."""
        manifest = read_json(bundle / MANIFEST)
        metadata = {name: manifest[name] for name in ("id", "model", "horizon", "val_mse")}
        metadata["data_fingerprint"] = manifest["data"]["fingerprint"]
        model = wandb.Artifact(f"{self.dataset}-h{manifest['horizon']}", "model", metadata=metadata)
        model.add_dir(str(bundle), skip_cache=True)
        return model

    def _release(self, model: wandb.Artifact, aliases: list[str]) -> None:
        """A version that W&B had already may still lack the aliases."""
        if missing := [alias for alias in aliases if alias not in model.aliases]:
            model.aliases.extend(missing)
            model.save()
        if self.settings.registry:
            target = f"{REGISTRY_PREFIX}{self.settings.registry}/{model.name.partition(':')[0]}"
            try:
                model.link(target, aliases=aliases)
            except (wandb.Error, ValueError) as error:
                _say(Notice.warning(f"W&B has the model but did not link it to {target}: {one_line(error)}"))


def _table(rows: list[dict[str, Any]], leaving: tuple[str, ...] = ()) -> wandb.Table:
    columns: list[Any] = list(dict.fromkeys(name for row in rows for name in row if name not in leaving))
    return wandb.Table(columns, [[row.get(name) for name in columns] for row in rows])


def _say(notice: Notice) -> None:
    print(json.dumps(notice.to_json()), flush=True)


def _calls(lines: Iterable[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The messages, with an ending for each run that was cut short."""
    ending: list[tuple[str, dict[str, Any]]] = []
    for line in lines:
        call, arguments = json.loads(line)
        if call == "start":
            yield from ending
            ending = [("failed", {"reason": "The stage was killed."}), ("finish", {})]
        elif call == "finish":
            ending = []
        yield call, arguments
    yield from ending


def main(mode: str, settings: str) -> None:
    recorder = Recorder(mode, Tracking.model_validate_json(settings))
    try:
        for call, arguments in _calls(sys.stdin):
            try:
                getattr(recorder, call)(**arguments)
            except Exception as error:
                if recorder.online or call == "start":
                    raise
                # A file that has gone since the message was queued must not cost the runs after it.
                _say(Notice.warning(f"The W&B run {recorder.run.name} lacks a part ({one_line(error)})."))
    except Exception as error:
        print(one_line(error), flush=True)
        # On a normal exit the client would go on trying the server. Its helper process ends with this one.
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
