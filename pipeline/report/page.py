"""The HTML report."""

from html import escape

from pipeline.project import Project
from pipeline.report import results


def render(project: Project) -> str:
    return f"<!doctype html><pre>{escape(str(results.production(project)))}</pre>"
