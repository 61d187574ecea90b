"""ingest: the user's source, and any `future` beside it -> Parquet on a regular grid."""

from dataclasses import replace
from functools import partial

from pipeline.config.dataset import Dataset
from pipeline.data.extent import size_in_words
from pipeline.data.future import with_future
from pipeline.data.panel_files import save_panel
from pipeline.data.roles import Roles
from pipeline.files import read_json
from pipeline.io.lists import ListSource, read_events
from pipeline.io.reading import read_future, read_source
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.registry.continuity import without_new_columns


def run(project: Project, dataset: str) -> None:
    spec = read_json(project.spec(dataset, "source"))
    given = {key: spec[key] for key in spec if key in Dataset.model_fields}
    settings = Dataset.model_validate(given | {"horizons": [1]})
    panel = read_source(settings.source, project.root, project.cache, settings.inputs, settings.targets or ())
    panel = without_new_columns(panel, settings, project.registry, dataset)
    if settings.future:
        read = partial(read_source, settings.future, project.root, project.cache)
        future = read_future(panel, settings.known, read, settings.all_static)
        roles = Roles.of(panel, settings, f"datasets.{dataset}.")
        panel = with_future(panel, future, roles, like=settings.like)
    if settings.events:
        listed = ListSource.of_source(settings.events, project.root, project.cache)
        panel = replace(panel, events=read_events(listed, panel, settings.all_static))
    save_panel(replace(panel, exclude=settings.exclude), project.ingested(dataset))
    tell(Notice.note(f"Read {size_in_words(panel, settings.inputs)}."), *panel.notices)
