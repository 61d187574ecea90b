"""Commands that train outside the pipeline, to answer a question: tuning and backtests."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.options import AsJson, DatasetName, Horizon, print_json
from pipeline.errors import UserError, listing, suggestion
from pipeline.project import Project

if TYPE_CHECKING:
    from pipeline.config.params import Params
    from pipeline.config.training import RunSpec

Model = Annotated[str, typer.Option(metavar="M", help="An entry under `models` in params.yaml.")]


def tune(
    dataset: DatasetName,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="M", help="A model; repeat it for several. By default, those under `tuning`."),
    ] = None,
    horizon: Horizon = None,
    trials: Annotated[
        int, typer.Option(min=1, help="Trials of each model, those of earlier calls included.")
    ] = 30,
    minutes: Annotated[float, typer.Option(min=0, help="The time budget of this call.")] = 10,
    write: Annotated[bool, typer.Option("--write", help="Write the winners into params.yaml.")] = False,
) -> None:
    """Search settings on the rows before those that the leaderboard scores.

    The search covers what `tuning` in params.yaml names, or else lookback, learning rate, width and dropout.
    Run it again to resume.

    \b
    Example:
      nightcast tune sample --model timemixer --model lightgbm --minutes 30 --write
    """
    project = Project.find()

    from pipeline.config.editing import editing, section
    from pipeline.config.params import load_params

    params = load_params(project.params)
    settings = params.dataset(dataset)
    models = list(dict.fromkeys(model or settings.tuning))
    if not models:
        raise UserError(f"name a model with --model, or list some under datasets.{dataset}.tuning.")
    horizon = _checked_horizon(params, dataset, horizon)
    for name in models:
        _check_model(params, name)

    from pipeline.backtest.tuning import check_space
    from pipeline.cli.searching import search_models

    specs_for = {name: partial(_spec_for, params, dataset, name, horizon) for name in models}
    for name, spec_for in specs_for.items():
        spec_for({})
        check_space(settings.tuning.get(name, {}), spec_for, f"datasets.{dataset}.tuning.{name}")
    _bring_data_up_to_date(project, dataset)
    winners = search_models(project, dataset, settings, specs_for, trials, 60 * minutes)
    if winners and write:
        with editing(project.params) as content:
            for name, choice in winners.items():
                section(section(content["datasets"][dataset], "overrides"), name).update(choice)
        print(
            f"Wrote {listing(list(winners))} under datasets.{dataset}.overrides. Next: nightcast run {dataset}"
        )
    elif winners:
        print("Add --write to put that into params.yaml.")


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
    from pipeline.config.params import ENSEMBLE, load_params
    from pipeline.io.forecast_files import write_forecast
    from pipeline.migrations.tables import load_panel
    from pipeline.report.formats import number
    from pipeline.report.terminal import show_table

    if output and output.suffix.lower() not in SUFFIXES:  # said now, and not after minutes of fitting
        raise UserError(f"cannot write {output.name}: give a name that ends in .csv or .parquet.")
    params = load_params(project.params)
    settings = params.dataset(dataset)
    horizon = _checked_horizon(params, dataset, horizon)
    is_ensemble = model == ENSEMBLE
    if not is_ensemble:
        _check_model(params, model)
    _bring_data_up_to_date(project, dataset)
    spec_for = partial(_spec_for, params, dataset, model, horizon)
    specs = _competitors(project, dataset, horizon) if is_ensemble else [spec_for({})]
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


def _check_model(params: "Params", model: str) -> None:
    from pipeline.config.params import ENSEMBLE

    models = [known for known in params.models if known != ENSEMBLE]
    if model not in models:
        raise UserError(f"{model!r} is not a model that trains. {suggestion(model, models)}")


def _checked_horizon(params: "Params", dataset: str, horizon: int | None) -> int:
    horizons = params.dataset(dataset).horizons
    if horizon not in (None, *horizons):
        raise UserError(f"{dataset} has no horizon {horizon}, only {listing(horizons)}.")
    return horizon or horizons[0]


def _bring_data_up_to_date(project: Project, dataset: str) -> None:
    from pipeline.cli.watch import exit_on_failure, run_and_watch
    from pipeline.runner.run import Request

    exit_on_failure(run_and_watch(project, Request([dataset], only=["ingest", "validate", "prepare"])))


def _spec_for(params: "Params", name: str, model: str, horizon: int, choice: dict[str, Any]) -> "RunSpec":
    """The model's spec, with further settings over its overrides."""
    from pipeline.predictors.specs import resolve

    dataset = params.dataset(name)
    overrides = {model: (dataset.overrides.get(model) or {}) | choice}
    changed = dataset.model_copy(update={"overrides": overrides, "horizons": [horizon]})
    return resolve(params, name, changed, model)[0]


COMMANDS = (tune, backtest)
