"""The accuracy of the issued forecasts, for the terminal."""

from collections.abc import Sequence
from typing import Any

from pipeline.errors import count
from pipeline.report.results import Row
from pipeline.report.terminal import number, say, show_table
from pipeline.report.tonight import moment

_MEASURES = {
    "wape": ("WAPE", ".1%"),
    "bias": ("bias", "+z.1%"),
    "mase": ("MASE", ".2f"),
    "skill": ("skill", "z.0%"),
    "coverage_80": ("in 80%", ".0%"),
    "coverage_95": ("in 95%", ".0%"),
    "n": ("values", ","),
}
_OF_ADJUSTMENTS = {
    "adjusted": ("adjusted", ","),
    "adjusted_wape": ("their WAPE", ".1%"),
    "model_wape": ("model's", ".1%"),
}
_MOST_ROWS, _MOST_NAMED = 100, 5


def show_accuracy(
    title: str, summary: dict[str, Any] | None, by: Sequence[str], rows: list[Row], since: str | None
) -> None:
    """With `by`, its `rows`. Otherwise the whole, and the series that cost most."""
    if summary is None:
        later = f" from {since} on" if since else " yet"
        say(
            f"No value has come{later} for a forecast of {title}. Each is scored once a run has read its rows."
        )
        return
    span = " to ".join(dict.fromkeys(moment(summary[end]) for end in ("first", "last")))
    say(f"{title}: {count(summary['series'], 'series')}, {span}", "bold")
    if by:
        _show_groups(by, rows)
    else:
        _show([], [summary["overall"]], _MEASURES)
    if not by and summary["series"] > 1:
        say("\nThe series that cost most", "bold")
        _show(
            ["unique_id"], summary["costliest"][:_MOST_NAMED], {"share": ("of all error", ".1%"), **_MEASURES}
        )
    if summary["adjustments"]:
        say(f"\n{summary['adjustments']}", "bold")
        if not by:
            _show(["reason"], summary["by_reason"], _OF_ADJUSTMENTS)
    say(
        "\nA positive bias means too high. Skill is the share of the seasonal naive's error that is saved.",
        "dim",
    )


def _show_groups(by: Sequence[str], rows: list[Row]) -> None:
    measures = _MEASURES | (_OF_ADJUSTMENTS if "adjusted" in rows[0] else {})
    if len(rows) <= _MOST_ROWS:
        _show(by, rows, measures)
        return
    _show(by, sorted(rows, key=lambda row: -(row["wape"] or 0))[:_MOST_ROWS], measures)
    say(f"These are the {_MOST_ROWS} of {len(rows):,} with the highest WAPE; --json lists all.", "dim")


def _show(by: Sequence[str], rows: list[Row], measures: dict[str, tuple[str, str]]) -> None:
    def label(name: str, value: Any) -> str:
        if value in (None, ""):
            return "(none)"
        return moment(value) if name in ("ds", "week", "month") else str(value)

    cells = (
        [
            *(label(name, row[name]) for name in by),
            *(number(row[key], form) for key, (_, form) in measures.items()),
        ]
        for row in rows
    )
    show_table([*by, *(f">{heading}" for heading, _ in measures.values())], cells)
