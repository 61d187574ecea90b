"""prepare: the validated rows -> the panel, its normalisation and the index of windows, in Parquet."""

from pipeline.config.dataset import Dataset
from pipeline.data.task import Task
from pipeline.data.task_files import save_task
from pipeline.migrations.tables import load_panel
from pipeline.notices import tell
from pipeline.project import Project


def run(project: Project, dataset: str) -> None:
    settings = Dataset.model_validate(project.planned_settings(dataset))
    source = load_panel(project.validated(dataset))
    task = Task.of(source, settings, dataset, f"datasets.{dataset}.", settings.separate)
    del source
    save_task(task, settings.horizons, project.prepared(dataset))
    tell(*task.notices)
