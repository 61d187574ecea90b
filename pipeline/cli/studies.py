"""Commands that train outside the pipeline, to answer a question: tuning and backtests."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.options import AsJson, DatasetName, Horizon, print_json
from pipeline.errors import UserError, listing, suggestion
from pipeline.project import Project

if TYPE_CHECKING:
    from pipeline.config.dataset import Dataset
    from pipeline.config.training import RunSpec

Model = Annotated[str, typer.Option(metavar="M", help="An entry under `models` in params.yaml.")]


def tune(
    dataset: DatasetName,
    model: Model,
    horizon: Horizon = None,
    trials: Annotated[int, typer.Option(min=1, help="Trials in all, those of earlier calls included.")] = 30,
    minutes: Annotated[float, typer.Option(min=0, help="The time budget of this call.")] = 10,
    write: Annotated[bool, typer.Option("--write", help="Write the winner into params.yaml.")] = False,
) -> None:
    """Search settings on validation error.

    The search covers lookback, learning rate, width and dropout. Run it again to resume.

    \b
    Example:
      nightcast tune sample --model timemixer --minutes 30 --write
    """
    project = Project.find()
    _, spec_for = _set_up(project, dataset, model, horizon)

    from pipeline.backtest import tuning
    from pipeline.config.editing import editing, section
    from pipeline.data.task_files import load_task
    from pipeline.files import fingerprint, read_json

    def show(number: int, choice: dict[str, Any], error: float | None) -> None:
        result = "stopped early" if error is None else f"{error:.4f}"
        print(f"trial {number}: {result}  {_text(choice)}", flush=True)

    present = spec_for({})
    data_key = read_json(project.prepared(dataset) / "prepared.json")["key"]
    journal = (
        project.scratch / "tuning" / f"{dataset}-{model}-{fingerprint(data_key, present.model_dump())}.log"
    )
    task = load_task(project.prepared(dataset)).at(present.horizon)
    best, error, before = tuning.tune(task, spec_for, journal, trials, 60 * minutes, show)
    comparison = f", from {before:.4f}" if before else ""
    print(f"Best: {_text(best)}\nValidation MSE {error:.4f}{comparison}.")
    if write:
        with editing(project.params) as content:
            section(section(content["datasets"][dataset], "overrides"), model).update(best)
        print(f"Wrote datasets.{dataset}.overrides.{model}. Next: nightcast run {dataset}")
    else:
        print("Add --write to put it into params.yaml.")


def backtest(
    dataset: DatasetName,
    model: Model = "ensemble",
    horizon: Horizon = None,
    folds: Annotated[
        int, typer.Option(min=1, help="How many cutoffs. The models are chosen and fitted at each.")
    ] = 3,
    as_json: AsJson = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the rows as CSV or Parquet."),
    ] = None,
) -> None:
    """Score the forecasts that would have been served at earlier cutoffs.

    \b
    Examples:
      nightcast backtest sample -o past.csv
      nightcast backtest sample --model ridge --folds 5
    """
    project = Project.find()

    import pandas as pd

    from pipeline.backtest.bundling import INTERNAL
    from pipeline.backtest.repeats import repeat_choice
    from pipeline.config.outputs import SUFFIXES
    from pipeline.config.params import ENSEMBLE
    from pipeline.io.forecast_files import write_forecast
    from pipeline.migrations.tables import load_panel
    from pipeline.report.formats import number
    from pipeline.report.terminal import show_table

    if output and output.suffix.lower() not in SUFFIXES:  # said now, and not after minutes of fitting
        raise UserError(f"cannot write {output.name}: give a name that ends in .csv or .parquet.")
    settings, spec_for = _set_up(project, dataset, model, horizon, may_be_ensemble=True)
    is_ensemble = model == ENSEMBLE
    specs = _competitors(project, dataset, horizon or settings.horizons[0]) if is_ensemble else [spec_for({})]
    source = load_panel(project.validated(dataset))
    separate = settings.separate
    repeats = list(repeat_choice(source, settings, specs, is_ensemble, folds, dataset, separate, is_ensemble))
    rows = [repeat.summary for repeat in repeats]
    if output:
        write_forecast(pd.concat([repeat.rows for repeat in repeats]).drop(columns=INTERNAL), output)
    if as_json:
        print_json(rows)
        return
    cells = []
    for row in rows:
        errors = [number(row[metric]) for metric in ("mse", "mae", "mase")]
        cells.append([row["fold"], row["start"], row["windows"], *errors, number(row["skill"], "z.0%")])
    show_table([">fold", "start", ">windows", ">MSE", ">MAE", ">MASE", ">skill"], cells)


def _competitors(project: Project, dataset: str, horizon: int) -> "list[RunSpec]":
    """The models that a run would train at this horizon."""
    from pipeline.backtest.run_records import planned_runs

    first_seeds: dict[str, RunSpec] = {}
    for run in planned_runs(project, dataset):
        if run.spec.horizon == horizon:
            first_seeds.setdefault(run.spec.model, run.spec)
    return list(first_seeds.values())


def _set_up(
    project: Project, name: str, model: str, horizon: int | None, may_be_ensemble: bool = False
) -> "tuple[Dataset, Callable[[dict[str, Any]], RunSpec]]":
    """Bring the data up to date. Give its settings, and the model's spec under any further settings."""
    from pipeline.cli.watch import exit_on_failure, run_and_watch
    from pipeline.config.params import ENSEMBLE, load_params
    from pipeline.runner.run import Request

    params = load_params(project.params)
    dataset = params.dataset(name)
    models = [known for known in params.models if known != ENSEMBLE]
    if model not in models and not (may_be_ensemble and model == ENSEMBLE):
        raise UserError(f"{model!r} is not a model that trains. {suggestion(model, models)}")
    if horizon not in (None, *dataset.horizons):
        raise UserError(f"{name} has no horizon {horizon}, only {listing(dataset.horizons)}.")
    exit_on_failure(run_and_watch(project, Request([name], only=["ingest", "validate", "prepare"])))

    from pipeline.predictors.specs import resolve

    def spec_for(choice: dict[str, Any]) -> "RunSpec":
        overrides = {model: (dataset.overrides.get(model) or {}) | choice}
        changes = {"overrides": overrides, "horizons": [horizon or dataset.horizons[0]]}
        return resolve(params, name, dataset.model_copy(update=changes), model)[0]

    return dataset, spec_for


def _text(choice: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in choice.items()
    )


COMMANDS = (tune, backtest)
