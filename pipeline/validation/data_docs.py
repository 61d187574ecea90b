"""Great Expectations' Data Docs for one validation, as one page that works offline.

Its own site is 5 MB, loads its styles and scripts from six hosts, and puts names and values into the page as
markup. So its renderers get escaped text, and what they draw goes into a page with a style of ours and no script.
"""

import html
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pipeline.files import write_text
from pipeline.validation.own_suite import FULL_LISTS, RULE
from pipeline.validation.suites import Result, gx
from pipeline.validation.verdict import DELIVERY

_MOST_ITEMS = 100
_OURS = (
    "nightcast's rules",
    "They judge a profile with a row for each variable and a column for each rule: the share that is missing, "
    "the longest gap, and counts: of observed, infinite and out-of-range values, of the horizon's steps that a known "
    "input lacks, and of a static input's values that differ from its latest.",
)
_TONIGHT = (
    "Tonight's rows against what was expected",
    "They judge a profile with a row for each series, and one for the table as a whole. gone: it has left the table. "
    "lost: the share of its values that it has lost. rows_earlier: how many of its newest rows it has lost. restated: "
    "the change of its history, as a share of that history's size. date_ahead, incomplete_row, unexpected_row and "
    "unexpected_value: what was found in its newest rows.",
)
_OWN = "Your suite", "It judges the rows, after the masking that nightcast's rules did."
_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Data Docs: {dataset}</title>
<style>{style}</style>
<h1>Data Docs: {dataset}</h1>
<p>The latest validation, by Great Expectations {version}.</p>
{parts}
</html>
"""


def write_data_docs(page: Path, dataset: str, results: list[Result]) -> None:
    groups: dict[tuple[str, str], list[Result]] = {_TONIGHT: [], _OWN: [], _OURS: []}
    for result in results:
        rule = result["expectation_config"]["meta"]["rule"]
        heading = _TONIGHT if rule.startswith(DELIVERY) else _OWN if rule.startswith(f"{RULE}.") else _OURS
        groups[heading].append(result)
    parts = [
        f"<h2>{title}</h2>\n<p>{sum(result['success'] for result in group)} of {len(group)} held. {about}</p>\n"
        + _sections(group)
        for (title, about), group in groups.items()
        if group
    ]
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    fields = {"dataset": html.escape(dataset), "version": gx.__version__, "style": style}
    write_text(page, _PAGE.format(**fields, parts="\n".join(parts)))


def _sections(results: list[Result]) -> str:
    from great_expectations.core import ExpectationValidationResultSchema
    from great_expectations.render.renderer import ValidationResultsColumnSectionRenderer
    from great_expectations.render.view import DefaultJinjaSectionView

    by_column: dict[str, list[Any]] = {}
    for result in sorted(map(_escaped, results), key=lambda result: result["success"]):
        column = result["expectation_config"]["kwargs"].get("column", "")
        by_column.setdefault(column, []).append(ExpectationValidationResultSchema().load(result))
    view = DefaultJinjaSectionView()
    renderer = ValidationResultsColumnSectionRenderer()
    with _quietly():
        drawn = [
            view.render({"section": renderer.render(group).to_json_dict(), "section_loop": {"index": i}})
            for i, group in enumerate(by_column.values(), 1)
        ]
    return re.sub(r"(?s)<script\b.*?</script>|(?<=\n)\s+", "", "\n".join(drawn))


def _escaped(value: Any) -> Any:
    """`$` starts a placeholder in the renderers' templates."""
    if isinstance(value, dict):
        return {_escaped(key): _escaped(item) for key, item in value.items() if key not in FULL_LISTS}
    if isinstance(value, list):
        return [_escaped(item) for item in value[:_MOST_ITEMS]]
    return html.escape(value).replace("$", "&#36;") if isinstance(value, str) else value


@contextmanager
def _quietly() -> Iterator[None]:
    """A renderer logs a traceback for each detail that it cannot draw, and draws the rest."""
    logger = logging.getLogger("great_expectations")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
