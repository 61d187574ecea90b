"""Commands that run the pipeline and show what it made."""

import sys
from typing import Annotated

import typer

from pipeline.cli import upkeep
from pipeline.cli.options import AnyDataset, AsJson, print_json
from pipeline.errors import UserError
from pipeline.project import Project


def run(
    datasets: Annotated[
        list[str] | None, typer.Argument(metavar="[DATASET]...", help="By default all.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Stages side by side; by default 2, or one per GPU.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Train again what is up to date.")] = False,
    accept_data: Annotated[
        bool, typer.Option("--accept-data", help="Take rows that the nightly check has refused or set aside.")
    ] = False,
) -> None:
    """Bring the pipeline up to date.

    \b
    Examples:
      nightcast run
      nightcast run sales --jobs 4
      nightcast run sales --accept-data
    """
    from pipeline.cli.watch import exit_on_failure, run_and_watch
    from pipeline.report.terminal import show_summary
    from pipeline.runner.run import Request

    project = Project.find()
    finished = run_and_watch(
        project, Request(datasets or (), jobs, force=["train"] * force, accept_data=accept_data)
    )
    show_summary(project, datasets or project.planned_datasets())
    exit_on_failure(finished)


def leaderboard(dataset: AnyDataset = None, as_json: AsJson = False) -> None:
    """Show every model's errors.

    \b
    Example:
      nightcast leaderboard --json
    """
    from pipeline.report import results, terminal

    rows = results.leaderboard(Project.find(), dataset)
    if as_json:
        print_json(rows)
    elif not rows:
        terminal.say("Nothing is trained yet. Start with `nightcast run`.")
    else:
        terminal.show_leaderboard(rows)
        if len({(row["dataset"], row["horizon"]) for row in rows}) > 1:
            from pipeline.backtest.ranking import average_ranks

            terminal.show_ranks(average_ranks(rows))


def report(
    show: Annotated[bool, typer.Option("--open/--no-open", help="Open it in the browser.")] = True,
) -> None:
    """Refresh the HTML report and open it.

    \b
    Example:
      nightcast report --no-open
    """
    project = Project.find()
    if not project.planned_datasets():
        raise UserError("there is nothing to report yet. Start with `nightcast run`.")

    import webbrowser

    from pipeline.files import write_text
    from pipeline.report.page import render

    write_text(project.report, render(project))
    print(project.report)
    if show and sys.stdout.isatty():
        webbrowser.open(project.report.as_uri())


COMMANDS = (run, leaderboard, report, *upkeep.COMMANDS)
