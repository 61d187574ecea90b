"""ingest: the user's source, and any `future` beside it -> Parquet on a regular grid."""

from dataclasses import replace
from functools import partial

from pipeline import events
from pipeline.config.dataset import Dataset
from pipeline.data.extent import size_in_words
from pipeline.data.future import with_future
from pipeline.data.roles import Roles
from pipeline.files import read_json
from pipeline.io.lists import ListSource, read_events
from pipeline.io.reading import read_future, read_source
from pipeline.project import Project


def run(project: Project, dataset: str) -> None:
    spec = read_json(project.spec(dataset, "source"))
    settings = Dataset.model_validate(
        {key: spec[key] for key in spec if key in Dataset.model_fields} | {"horizons": [1]}
    )
    table = read_source(settings.source, project.root, project.cache, settings.inputs, settings.targets or ())
    if settings.future:
        read = partial(read_source, settings.future, project.root, project.cache)
        future = read_future(table, settings.known, read, settings.all_static)
        table = with_future(
            table, future, Roles.of(table, settings, f"datasets.{dataset}."), like=settings.like
        )
    if settings.events:
        listed = ListSource.of_source(settings.events, project.root, project.cache)
        table = replace(table, events=read_events(listed, table, settings.all_static))
    table = replace(table, exclude=settings.exclude)
    table.save(project.ingested(dataset))
    events.emit("note", text=f"Read {size_in_words(table, settings.inputs)}.")
    for kind, texts in (("note", table.notes), ("warning", table.warnings)):
        for text in texts:
            events.emit(kind, text=text)
