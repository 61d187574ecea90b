"""The process that holds the W&B client. It reads the messages of runs in turn, and prints what went wrong."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pipeline.config.policies import Tracking
from pipeline.files import read_json, write_json
from pipeline.forecasting.manifest import MANIFEST
from pipeline.privacy import turn_off_usage_reports
from pipeline.tracking.uploader import LABEL

turn_off_usage_reports()

import wandb  # noqa: E402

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

    def configure(self, **settings: Any) -> None:
        """For the runs that follow."""
        self.settings = Tracking.model_validate(settings)

    def start(self, run_id: str, dataset: str, job: str, name: str, config: dict[str, Any]) -> None:
        self.dataset = dataset
        self.exit_code = 0
        self.run = wandb.init(
            id=run_id,
            dir=Path.cwd(),
            entity=self.settings.entity,
            project=self.settings.project,
            group=dataset,
            job_type=job,
            name=name,
            config={"dataset": dataset, **config},
            settings=wandb.Settings(init_timeout=self.settings.timeout, **_DISCREET),
        )
        # The client stages a copy of each artifact for `wandb sync`. In the run's own folder, it goes with the run.
        folder = Path(self.run.dir).parent
        os.environ["WANDB_DATA_DIR"] = str(folder)
        write_json(folder / LABEL, {"dataset": dataset, "job": job, "name": name})

    def epoch(self, record: dict[str, Any]) -> None:
        self.run.log({name: value for name, value in record.items() if value is not None}, record["epoch"])

    def failed(self, reason: str) -> None:
        self.run.summary["failure"] = reason
        self.exit_code = 1

    def skipped(self, reason: str) -> None:
        self.run.summary["skipped"] = reason

    def trained(
        self, metrics: dict[str, Any], example: dict[str, Any] | None, bundle: str, data: str
    ) -> None:
        self.run.summary.update(metrics)
        if example:
            self.run.log({"forecast": _forecast_plot(**example)})
        # The description alone: the rows are DVC's to keep, and may be large or private.
        description = Path(data) / "prepared.json"
        source = wandb.Artifact(
            f"{self.dataset}-data", "dataset", metadata={"fingerprint": read_json(description)["fingerprint"]}
        )
        source.add_file(str(description), skip_cache=True)
        # An offline run cannot declare an input. The fingerprint in both artifacts still ties them.
        if self.online:
            self.run.use_artifact(source)
        else:
            self.run.log_artifact(source)
        self._log_model(Path(bundle), [self.run.config["model"]])

    def leaderboard(self, rows: list[dict[str, Any]]) -> None:
        self.run.log({"leaderboard": _table(rows, leaving=("path", "members", "levels"))})
        for row in rows:
            if row["selected"]:
                self._summarise(
                    row["horizon"], {name: row[name] for name in ("model", "val_mse", "mse", "mae")}
                )

    def decision(self, horizon: int, event: dict[str, Any], aliased: dict[str, str]) -> None:
        told = {name: event.get(name) for name in ("action", "version", "previous", "reason")}
        self.run.summary.update({"horizon": horizon, **told, **event.get("figures", {})})
        for folder in dict.fromkeys(aliased.values()):
            aliases = [alias for alias in aliased if aliased[alias] == folder]
            # W&B keeps the names v1, v2... for its own numbering.
            aliases.append(Path(folder).name.replace("v", "version-"))
            model = self._log_model(Path(folder), aliases)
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
        self.run.finish(self.exit_code)

    def _summarise(self, horizon: int, figures: dict[str, Any]) -> None:
        self.run.summary.update({f"h{horizon}/{name}": value for name, value in figures.items()})

    def _log_model(self, bundle: Path, aliases: list[str]) -> wandb.Artifact:
        """A training and a promotion log the same files under one name, which W&B takes as one version."""
        manifest = read_json(bundle / MANIFEST)
        metadata = {name: manifest[name] for name in ("id", "model", "horizon", "val_mse")}
        metadata["data_fingerprint"] = manifest["data"]["fingerprint"]
        model = wandb.Artifact(f"{self.dataset}-h{manifest['horizon']}", "model", metadata=metadata)
        model.add_dir(str(bundle), skip_cache=True)
        return self.run.log_artifact(model, aliases=aliases)

    def _release(self, model: wandb.Artifact, aliases: list[str]) -> None:
        """A version that W&B had already may still lack the aliases."""
        if missing := [alias for alias in aliases if alias not in model.aliases]:
            model.aliases.extend(missing)
            model.save()
        if self.settings.registry:
            target = f"wandb-registry-{self.settings.registry}/{model.name.partition(':')[0]}"
            try:
                model.link(target, aliases=aliases)
            except (wandb.Error, ValueError) as error:
                print(f"W&B has the model but did not link it to {target}: {_one_line(error)}")


def _forecast_plot(variable: str, actual: list[float], forecast: list[float]) -> Any:
    """Step 0 is the last row that the model saw."""
    steps = list(range(len(forecast) - len(actual) + 1, len(forecast) + 1))
    return wandb.plot.line_series(
        [steps, steps[-len(forecast) :]], [actual, forecast], ["actual", "forecast"], variable, "step"
    )


def _table(rows: list[dict[str, Any]], leaving: tuple[str, ...] = ()) -> wandb.Table:
    columns: list[Any] = list(dict.fromkeys(name for row in rows for name in row if name not in leaving))
    return wandb.Table(columns, [[row.get(name) for name in columns] for row in rows])


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__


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
                print(f"The W&B run {recorder.run.name} lacks a part ({_one_line(error)}).", flush=True)
    except Exception as error:
        print(_one_line(error), flush=True)
        # On a normal exit the client would go on trying the server. Its helper process ends with this one.
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
