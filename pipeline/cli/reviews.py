"""Commands that show how well the models do: in the contest, and in the forecasts that were issued."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli.options import AnyDataset, AsJson, DatasetName, Horizon, print_json
from pipeline.config.exclusions import parse_since
from pipeline.errors import UserError
from pipeline.project import Project

if TYPE_CHECKING:
    from pipeline.monitoring.track_record import TrackRecord

Since = Annotated[str | None, typer.Option(metavar="DATE", help="Only the values from this date on.")]


def leaderboard(
    dataset: AnyDataset = None,
    summary: Annotated[
        bool, typer.Option("--summary", help="One table: models down, datasets and horizons across.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show every model's errors.

    \b
    Examples:
      nightcast leaderboard --json
      nightcast leaderboard --summary
    """
    from pipeline.report import results, terminal

    project = Project.find()
    rows = results.leaderboard(project, dataset)
    if summary and rows:
        from pipeline.backtest import ranking
        from pipeline.config.catalog import published_errors

        names = {row["dataset"] for row in rows}
        rows = ranking.summary(
            rows, {name: published_errors(project.planned_settings(name)) for name in names}
        )
    if as_json:
        print_json(rows)
    elif not rows:
        terminal.say("Nothing is trained yet. Start with `nightcast run`.")
    elif summary:
        terminal.show_summary_table(rows)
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


def accuracy(
    dataset: DatasetName,
    horizon: Horizon = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="Id or static columns, unique_id, step, ds, week, month, reason or version.",
        ),
    ] = None,
    since: Since = None,
    as_json: AsJson = False,
) -> None:
    """Score the forecasts that were issued against what happened.

    \b
    Examples:
      nightcast accuracy sales
      nightcast accuracy sales --by region,step --since 2024-06-01
      nightcast accuracy sales --by unique_id --json
      nightcast accuracy sales --by version
    """
    first = parse_since(since, "--since")
    groups = [name.strip() for name in (by or "").split(",") if name.strip()]
    record = _track_record(Project.find(), dataset, horizon)

    from pipeline.monitoring.by_version import VERSION, accuracy_by_version, shadow_record
    from pipeline.monitoring.track_record import as_records
    from pipeline.report.terminal import show_accuracy, show_versions

    users_columns = [*record.roles.id_columns, *record.roles.static]
    if VERSION in groups and VERSION not in users_columns:
        rows = as_records(accuracy_by_version(record, groups, first))
        if as_json:
            print_json(rows)
        else:
            show_versions(str(record.store), groups, rows, shadow_record(record, first), since)
        return
    if as_json:
        print_json(as_records(record.accuracy(groups, first)))
        return
    rows = as_records(record.accuracy(groups, first)) if groups else []
    show_accuracy(str(record.store), record.summary(first), groups, rows, since)


def anomalies(dataset: DatasetName, since: Since = None, as_json: AsJson = False) -> None:
    """List the real values that were far from what was expected.

    \b
    Examples:
      nightcast anomalies sales
      nightcast anomalies sales --since 2024-06-01 --json
    """
    first = parse_since(since, "--since")
    project = Project.find()

    from pipeline.monitoring import anomalies as listing
    from pipeline.monitoring.track_record import as_records
    from pipeline.report.terminal import show_anomalies
    from pipeline.serving.production import latest_panel

    rows = as_records(listing.anomalies(*latest_panel(project, dataset, 1), first))
    if as_json:
        print_json(rows)
    else:
        show_anomalies(dataset, rows, since)


def _track_record(project: Project, dataset: str, horizon: int | None) -> "TrackRecord":
    from pipeline.registry.store import find_versions

    store = find_versions(project.registry, dataset, horizon)

    from pipeline.monitoring.track_record import TrackRecord
    from pipeline.serving.production import latest_panel

    if not project.validated(dataset).exists():
        raise UserError(
            f"{dataset} has no validated data here to score against. Use `nightcast run` or `dvc pull`."
        )
    return TrackRecord(store, *latest_panel(project, dataset, store.horizon))
