"""Writing forecasts to `outputs`, and keeping one output from taking another's place."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from pipeline.config.addresses import redacted
from pipeline.config.outputs import PLACEHOLDER, Output
from pipeline.config.params import load_params
from pipeline.errors import NightcastError, UserError
from pipeline.forecasting.forecast import Forecast
from pipeline.io import database
from pipeline.io.delivery import deliver, labelled, local_path
from pipeline.notices import Notice, distinct, tell
from pipeline.project import Project
from pipeline.registry.identity import identity_of
from pipeline.serving.ownership import ForeignOutput, require_ownership


def write_output(
    forecasts: Sequence[Forecast], output: Output, dataset: str, root: Path, moved_back: bool = False
) -> tuple[int, list[Notice]]:
    """Write the rows or the sums that the output asks for. Give their number, and what there is to tell of the sums.

    If the data has `moved_back`, as when a wrong date is mended, a table's later forecasts are withdrawn.
    """
    tables = []
    notices = []
    for forecast in forecasts:
        summed = forecast.summed(output)
        tables.append(labelled(summed.rows, dataset, forecast.panel.horizon, forecast.origin))
        notices += [notice for notice in summed.notices if notice not in forecast.notices]
    deliver(tables, output, root, moved_back)
    return sum(map(len, tables)), distinct(notices)


def write_outputs(
    project: Project, dataset: str, forecasts: Sequence[Forecast], moved_back: bool
) -> list[NightcastError]:
    """Try each of the dataset's outputs, and give the failures. One that is another registry's is a `ForeignOutput`."""
    faults: list[NightcastError] = []
    for output in planned_outputs(project, dataset):
        try:
            if output.table is None:
                _require_own_file(project, dataset, output)
            require_ownership(project, dataset, output)
            n_rows, notices = write_output(forecasts, output, dataset, project.root, moved_back)
        except ForeignOutput as refusal:
            faults.append(refusal)
        except Exception as error:  # whatever a driver raises, the other outputs get their turn
            cause = error if isinstance(error, NightcastError | OSError) else f"{type(error).__name__}."
            kind = UserError if isinstance(error, UserError) else NightcastError
            faults.append(kind(f"The forecast was not written to {output}. {cause}"))
        else:
            as_notice = Notice.note if n_rows else Notice.warning
            tell(*(as_notice(f"{output}: {notice}") for notice in notices))
            tell(Notice.note(f"wrote {n_rows:,} rows to {output}"))
    return faults


def runs_production(project: Project, dataset: str) -> bool:
    """False in a clone, also in one that shows only by an output of the dataset that is another registry's."""
    if identity_of(project).role != "original":
        return False
    with suppress(Exception):  # publishing will tell of an output that cannot be reached
        try:
            for output in planned_outputs(project, dataset):
                require_ownership(project, dataset, output)
        except ForeignOutput:
            return False
    return True


def require_harmless(project: Project, dataset: str, target: Output, is_the_real_forecast: bool) -> None:
    """For a forecast that is written by hand. In one of `outputs`, sums, a what-if or another version's forecast
    would take the place of the real one, and so would that of a clone."""
    for output in load_params(project.params).dataset(dataset).outputs:
        if not _is_written_by(output, target, project, dataset):
            continue
        if not is_the_real_forecast:
            kind = "file" if output.table is None else "table"
            raise UserError(
                f"{output} gets the nightly forecast, which this one would replace. Name another {kind}."
            )
        require_ownership(project, dataset, output)


def _is_written_by(output: Output, target: Output, project: Project, dataset: str) -> bool:
    """`target` is named from the working folder, and `output` from the project's root."""
    if output.table != target.table:
        return False
    if output.table is not None:
        theirs = database.from_root(output.path, project.root, start=project.root)
        return redacted(theirs) == redacted(database.from_root(target.path, project.root))
    fixed_parts = PLACEHOLDER.split(_place(project, output.path, dataset))[::2]
    place = str(local_path(target.path, Path.cwd()) or target.path)
    return re.fullmatch(r"\w+".join(map(re.escape, fixed_parts)), place) is not None


def planned_outputs(project: Project, dataset: str) -> list[Output]:
    return [Output.model_validate(given) for given in project.planned_settings(dataset).get("outputs", [])]


def _require_own_file(project: Project, dataset: str, output: Output) -> None:
    """A file is replaced whole, so it must be neither another dataset's output nor part of a source."""
    place = _place(project, output.path, dataset)
    for name in project.planned_datasets():
        others = [
            other for other in planned_outputs(project, name) if name != dataset and other.table is None
        ]
        if any(_place(project, other.path, name) == place for other in others):
            raise UserError(f"The dataset {name} writes there too. Put {{dataset}} in the path.")
        settings = project.planned_settings(name)
        for source in filter(None, map(settings.get, ("source", "future", "events", "adjustments"))):
            read = _place(project, source["path"], name).rstrip("/")
            if place == read or PurePosixPath(place).match(read) or place.startswith(f"{read}/"):
                raise UserError(f"The dataset {name} reads its data from there. Choose another place.")


def _place(project: Project, address: str, dataset: str) -> str:
    address = address.replace("{dataset}", dataset)
    return str(local_path(address, project.root) or address)
