"""Commands that hand out forecasts."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import DatasetName, Horizon
from pipeline.config.outputs import Output
from pipeline.config.sums import Sums
from pipeline.errors import UserError, printable, shortened
from pipeline.notices import Severity
from pipeline.project import Project


def forecast(
    dataset: DatasetName,
    horizon: Horizon = None,
    version: Annotated[
        str | None,
        typer.Option(metavar="N", help="A version of `registry list`, or `staging`; by default production."),
    ] = None,
    input_file: Annotated[
        str | None,
        typer.Option("--input", metavar="FILE", help="Forecast past these rows, not the dataset's."),
    ] = None,
    future: Annotated[
        str | None, typer.Option(metavar="FILE", help="Other values for the known inputs: what if?")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMNS", help="Add up the series that share these columns; '' is the total."),
    ] = None,
    every: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="Add up each week, month, quarter, year or N steps.")
    ] = None,
    nowcast: Annotated[
        bool, typer.Option("--nowcast", help="Also estimate the steps that a late series has yet to report.")
    ] = False,
    explain: Annotated[
        bool,
        typer.Option(
            "--explain", help="Add the baseline and each input's part, which add up to the forecast."
        ),
    ] = False,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE|URL",
            help="CSV or Parquet, here or in an object store, or a database. By default CSV is printed.",
        ),
    ] = None,
    table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table to write, when the output is a database.")
    ] = None,
) -> None:
    """Forecast with the production model, or with another version.

    \b
    Examples:
      nightcast forecast sample -o tomorrow.csv
      nightcast forecast sales --horizon 28 --input latest.csv
      nightcast forecast sales --version staging
      nightcast forecast sales --future lower_prices.csv
      nightcast forecast sales --by region --every month
      nightcast forecast sales --explain -o why.csv
      nightcast forecast sales -o sqlite:///shop.db --table forecasts
    """
    from pipeline.registry.store import find_versions

    if table is not None and output is None:
        raise UserError("--table needs a database to write to, such as -o sqlite:///forecasts.db.")
    if nowcast and explain:
        raise UserError("--explain covers the horizon alone. Leave out --nowcast.")
    target = None if output is None else Output.given(output, table)
    sums = Sums.parse({"by": by, "every": every}, "")
    project = Project.find()
    store = find_versions(project.registry, dataset, horizon)

    from pipeline.io.delivery import hand_over
    from pipeline.io.forecast_files import as_csv
    from pipeline.progress import progress_bar
    from pipeline.serving.on_demand import forecast_on_request
    from pipeline.serving.outputs import require_harmless

    if target:
        is_the_real_forecast = not (version or input_file or future or sums.adds_up or explain or nowcast)
        require_harmless(project, dataset, target, is_the_real_forecast)
    result = forecast_on_request(project, store, input_file, future, version).summed(sums)
    rows = result.with_late_steps() if nowcast else result.rows
    if explain:
        with progress_bar("Explaining") as show:
            rows = rows.join(result.explanation(show))
    for notice in result.notices:
        label = "note" if notice.severity == Severity.NOTE else "warning"
        _say(f"{label}: {shortened(notice.text)}")
    if target is None:
        sys.stdout.write(as_csv(rows))
    elif rows.empty:
        raise UserError(f"there is no whole period within the horizon, so nothing was written to {target}.")
    else:
        hand_over(rows, dataset, store.horizon, target, result.origin)
        _say(f"Wrote {len(rows):,} rows from version {result.version} to {target}")


def serve(
    host: Annotated[
        str, typer.Option(metavar="H", help="Any address but loopback needs a token in NIGHTCAST_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="P", help="0 takes a free one.")] = 8000,
    max_megabytes: Annotated[int, typer.Option(min=1, metavar="MB", help="The largest request.")] = 8,
    max_requests: Annotated[int, typer.Option(min=1, metavar="N", help="Requests in progress at once.")] = 32,
) -> None:
    """Serve the production models' forecasts over HTTP.

    \b
    Example:
      nightcast serve --port 8000
      curl http://127.0.0.1:8000/forecast/sample
    """
    from pipeline.serving.http.guard import Access

    access = Access.at(host, max_megabytes * 2**20, max_requests)
    project = Project.find()

    from pipeline.serving.http.server import run

    run(project, host, port, access)


def export(
    dataset: DatasetName,
    model: Annotated[str, typer.Option(metavar="M", help="A network of the leaderboard.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.onnx", help="The file to write.")],
    horizon: Horizon = None,
) -> None:
    """Write a trained network as one ONNX file, which takes and gives your units.

    \b
    Example:
      nightcast export sample --model ridge -o ridge.onnx
    """
    from pipeline.cli.exporting import export_network

    horizon, deviation = export_network(Project.find(), dataset, model, horizon, output)
    _say(f"Wrote {model} at horizon {horizon} to {output}.")
    if deviation is None:
        _say("It was not checked, since the latest rows give the network nothing to forecast from.")
    else:
        _say(
            f"On the latest rows, onnxruntime agrees with nightcast to {deviation:.0e} of each series' scale."
        )


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


COMMANDS = (forecast, serve, export)
