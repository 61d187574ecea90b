"""Kept figures, Markdown tables, and the part of a manual's page that a benchmark keeps up to date."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

Row = list[str]


def kept(file: Path, measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    """The figures in the file, which are measured first if it is absent. So an interrupted run can go on."""
    if not file.exists():
        figures = measure()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(figures))
    return json.loads(file.read_text())


def table(header: Row, rows: Iterable[Row]) -> Iterator[str]:
    yield f"| {' | '.join(header)} |"
    yield "| --- |" + " ---: |" * (len(header) - 1)
    for row in rows:
        yield f"| {' | '.join(row)} |"


def publish(lines: Iterable[str], name: str, page: Path | None) -> None:
    """Print each line as it is measured, then put them all between the page's two marks for `name`."""
    printed = []
    for line in lines:
        print(line, flush=True)
        printed.append(line)
    if page:
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->\n"
        before, _, rest = (page.read_text(encoding="utf-8") if page.exists() else "").partition(start)
        body = "\n".join(printed) + "\n"
        page.write_text(before + start + body + end + rest.partition(end)[2], encoding="utf-8")
