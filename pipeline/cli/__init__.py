"""The `nightcast` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys

import typer

from pipeline import __version__
from pipeline.cli import comparing, data, doctor, forecasts, registry, reviews, runs, studies
from pipeline.errors import NightcastError
from pipeline.notices import Notice, sent_to, to_terminal
from pipeline.privacy import turn_off_usage_reports

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    *data.COMMANDS,
    runs.run,
    reviews.leaderboard,
    comparing.compare,
    reviews.report,
    runs.clean,
    doctor.doctor,
    *forecasts.COMMANDS,
    reviews.accuracy,
    reviews.anomalies,
    runs.schedule,
    *studies.COMMANDS,
):
    app.command()(command)
app.add_typer(registry.app, name="registry")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nightcast {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Forecasts of related time series that keep themselves up to date.

    \b
    Examples:
      nightcast init demo && cd demo && nightcast run
      nightcast add sales.csv --horizons 24 && nightcast run sales
      nightcast forecast sales -o tomorrow.csv
    """


def main() -> None:
    run_app(app)


def run_app(commands: typer.Typer) -> None:
    """An expected error ends as one message and its exit code."""
    turn_off_usage_reports()
    try:
        with sent_to(to_terminal):
            commands()
    except (NightcastError, OSError) as error:
        to_terminal(Notice.alert("failed", str(error)))
        sys.exit(getattr(error, "exit_code", 1))
