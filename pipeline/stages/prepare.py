"""prepare: the validated rows -> the panel, its normalisation and the index of windows, in Parquet."""

from dataclasses import replace

from pipeline.config.dataset import Dataset
from pipeline.data.task import Task
from pipeline.data.task_files import save_task
from pipeline.migrations.tables import load_panel
from pipeline.notices import tell
from pipeline.project import Project
from pipeline.registry.continuity import likes_not_in_production


def run(project: Project, dataset: str) -> None:
    settings = Dataset.model_validate(project.planned_settings(dataset))
    source = load_panel(project.validated(dataset))
    # A mistyped `like` is refused when it is new. Later, the series that it names may leave the data.
    new_likes = settings.model_copy(
        update={"like": likes_not_in_production(settings, project.registry, dataset)}
    )
    task = Task.of(source, new_likes, dataset, f"datasets.{dataset}.", settings.separate)
    task = replace(task, card=replace(task.card, like=settings.like))
    del source
    save_task(task, settings.horizons, project.prepared(dataset))
    tell(*task.notices)
