"""Writing a dataset's forecasts to each of its `outputs`."""

from collections.abc import Callable, Sequence
from pathlib import PurePosixPath

import pandas as pd

from pipeline import events
from pipeline.config.outputs import Output
from pipeline.errors import NightcastError, UserError
from pipeline.io.delivery import deliver, local_path
from pipeline.project import Project


def publish(
    project: Project,
    dataset: str,
    rows_for: Callable[[Output], Sequence[pd.DataFrame]],
    moved_back: bool = False,
) -> list[NightcastError]:
    """Try every output with the labelled forecasts or sums that it asks for, and give the failures.

    If the data has `moved_back`, as when a misdated row is mended, a table loses its forecasts from later origins.
    """
    faults = []
    for output in _outputs(project, dataset):
        try:
            if output.table is None:
                _require_own_file(project, dataset, output)
            forecasts = rows_for(output)
            deliver(forecasts, output, project.root, moved_back)
        except Exception as error:  # whatever a driver raises, the other outputs get their turn
            cause = error if isinstance(error, NightcastError | OSError) else f"{type(error).__name__}."
            kind = UserError if isinstance(error, UserError) else NightcastError
            faults.append(kind(f"The forecast was not written to {output}. {cause}"))
        else:
            for note in dict.fromkeys(note for rows in forecasts for note in rows.attrs.get("notes", ())):
                events.emit("note" if any(map(len, forecasts)) else "warning", text=f"{output}: {note}")
            events.emit("note", text=f"wrote {sum(map(len, forecasts)):,} rows to {output}")
    return faults


def _outputs(project: Project, dataset: str) -> list[Output]:
    return [Output.model_validate(given) for given in project.planned_settings(dataset).get("outputs", [])]


def _require_own_file(project: Project, dataset: str, output: Output) -> None:
    """A file is replaced whole, so it must be neither another dataset's output nor part of a source."""
    place = _place(project, output.path, dataset)
    for name in project.planned_datasets():
        others = [other for other in _outputs(project, name) if name != dataset and other.table is None]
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
