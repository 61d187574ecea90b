"""The HTML report: one file that opens offline, and whose bytes follow from the project's files alone."""

import base64
import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from pipeline.errors import NightcastError, count, listing, printable
from pipeline.project import Project
from pipeline.report import charts, formats
from pipeline.report.outputs import Absent, Outputs, if_readable
from pipeline.report.sections import (
    data_quality,
    forecast_charts,
    inside_models,
    model_scores,
    operations,
    series_picker,
)

_TOPICS = (data_quality, forecast_charts, inside_models, model_scores, operations, series_picker)
"""Each has a template of its own name. A section is a macro there, and the function that gives its variables."""
_SCRIPTS = (
    "uplot/uPlot.iife.min.js",
    "elements.js",
    "finder.js",
    "series_chart.js",
    "series_tables.js",
    "picker.js",
)


def render(project: Project) -> str:
    page = _templates().get_template("page.html")
    script = "\n".join(map(_asset, _SCRIPTS))
    datasets = [Outputs(project, name) for name in project.planned_datasets()]
    changes = [if_readable(partial(operations.latest_change, outputs)) for outputs in datasets]
    return page.render(
        datasets=datasets,
        latest_change=max(filter(None, changes), default=None),
        script=Markup(script),
        # The page's policy lets this one script run, and no other.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        chart_style=Markup(_asset("uplot/uPlot.min.css")),
        chart_licence=Markup(_asset("uplot/LICENSE")),
    )


def _asset(name: str) -> str:
    return resources.files("pipeline.report").joinpath("templates", name).read_text(encoding="utf-8")


def _section(name: str, outputs: Outputs, *arguments: int) -> Markup:
    """One part of the page. Whatever goes wrong in it is said in its place, and the rest is still written."""
    topic = next(topic for topic in _TOPICS if hasattr(topic, name))
    try:
        variables = getattr(topic, name)(outputs, *arguments)
        return _macro(topic.__name__.rpartition(".")[2], name)(outputs, **variables)
    except Absent as reason:
        return _macro("parts", "absent")(reason)
    except Exception as error:
        kind = "" if isinstance(error, NightcastError) else f"{type(error).__name__}: "
        return _macro("parts", "fault")(kind + outputs.explain(error))


def _macro(template: str, name: str) -> Callable[..., Markup]:
    return getattr(_templates().get_template(f"{template}.html").module, name)


def _prose(text: object) -> Markup:
    """A message, with what it has in backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(printable(str(text))))))


def _legible(value: Any) -> Any:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("pipeline.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_legible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    writers = (formats.number, formats.share, formats.gain, formats.amount, formats.duration, formats.moment)
    environment.filters |= {writer.__name__: writer for writer in (*writers, count, listing)}
    environment.filters["prose"] = _prose
    environment.globals.update(section=_section, SIDE=charts.SIDE)
    return environment
