"""The command that sets the issued forecasts beside what happened."""

from typing import TYPE_CHECKING, Annotated

import typer

from pipeline.cli.options import AsJson, DatasetName, Horizon, print_json
from pipeline.config.exclusions import parse_moment
from pipeline.errors import UserError
from pipeline.project import Project

if TYPE_CHECKING:
    from pipeline.monitoring.track_record import TrackRecord


def accuracy(
    dataset: DatasetName,
    horizon: Horizon = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS", help="Id or static columns, unique_id, step, ds, week, month or reason."
        ),
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="Only the values from this date on.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Score the forecasts that were issued against what happened.

    \b
    Examples:
      nightcast accuracy sales
      nightcast accuracy sales --by region,step --since 2024-06-01
      nightcast accuracy sales --by unique_id --json
    """
    try:
        first = None if since is None else parse_moment(int(since) if since.isdecimal() else since)
    except ValueError as error:
        raise UserError(f"--since: {error}") from None
    groups = [name.strip() for name in (by or "").split(",") if name.strip()]
    record = _track_record(Project.find(), dataset, horizon)

    from pipeline.monitoring.track_record import as_records
    from pipeline.report import accuracy as show

    if as_json:
        print_json(as_records(record.accuracy(groups, first)))
        return
    rows = as_records(record.accuracy(groups, first)) if groups else []
    show.show_accuracy(str(record.store), record.summary(first), groups, rows, since)


def _track_record(project: Project, dataset: str, horizon: int | None) -> "TrackRecord":
    from pipeline.registry.store import find_versions

    store = find_versions(project.registry, dataset, horizon)

    from pipeline.monitoring.track_record import TrackRecord
    from pipeline.serving.latest import latest_panel

    if not project.validated(dataset).exists():
        raise UserError(
            f"{dataset} has no validated data here to score against. Use `nightcast run` or `dvc pull`."
        )
    return TrackRecord(store, *latest_panel(project, dataset, store.horizon))


COMMANDS = (accuracy,)
