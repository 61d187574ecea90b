"""report: all results -> one HTML file."""

from pipeline.files import write_text
from pipeline.notices import has_runner
from pipeline.project import Project
from pipeline.registry.identity import is_experiment, production_registry
from pipeline.report.page import render
from pipeline.report.terminal import show_summary


def run(project: Project) -> None:
    # In the workspace, the page is the one that the service shows of production.
    if not (is_experiment() and project.report.exists() and production_registry(project) == project.registry):
        write_text(project.report, render(project))
    if not has_runner():
        show_summary(project, project.planned_datasets())
