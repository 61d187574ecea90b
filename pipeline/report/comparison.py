"""Challengers against production, as Markdown for a pull request."""

import re
from typing import Any

from pipeline.errors import printable
from pipeline.report.formats import number

_COLUMNS = (
    "dataset",
    "horizon",
    "challenger",
    "production",
    "MSE",
    "production's MSE",
    "gain",
    "p",
    "verdict",
)
_ALIGNMENTS = ("---", "--:", "---", "---", "--:", "--:", "--:", "--:", "---")


def as_markdown(rows: list[dict[str, Any]]) -> str:
    """A table of the rows of `nightcast compare`, and under it the gate's reason for each."""
    table = [_COLUMNS, _ALIGNMENTS, *map(_cells, rows)]
    lines = [f"| {' | '.join(cells)} |" for cells in table]
    lines.append("")
    for row in rows:
        lines.append(f"- `{row['dataset']}` at horizon {row['horizon']}: {markdown_text(row['reason'])}")
    return "\n".join(lines)


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    production = row["production"]
    return (
        f"`{row['dataset']}`",
        str(row["horizon"]),
        f"`{row['challenger']}`",
        f"`{production['model']}`, version {production['version']}" if production else "none",
        number(row["challenger_mse"], ".4g"),
        number(row["champion_mse"], ".4g"),
        number(row["gain"], "+z.1%"),
        number(row["p_value"], ".2g"),
        row["verdict"] if row["passed"] else f"**{row['verdict']}**",
    )


def markdown_text(value: object) -> str:
    """Column names and reasons come from users, and must not become links, images or HTML."""
    text = " ".join(printable(str(value)).split())
    return re.sub(r"[\\`*_\[\]<>&|#~]|:(?=//)", lambda match: f"&#{ord(match[0])};", text)
