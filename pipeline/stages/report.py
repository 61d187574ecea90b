"""report: all results -> one HTML file."""

from pipeline.files import write_text
from pipeline.notices import has_runner
from pipeline.project import Project
from pipeline.report.page import render
from pipeline.report.terminal import show_summary


def run(project: Project) -> None:
    write_text(project.report, render(project))
    if not has_runner():
        show_summary(project, project.planned_datasets())
