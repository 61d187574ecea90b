"""Tables and summaries for the terminal. Users' text is never read as markup."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pipeline.errors import count, printable
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Severity
from pipeline.project import Project
from pipeline.report import results
from pipeline.report.formats import number, plain_label
from pipeline.report.results import Row
from pipeline.report.tonight import what_happened

# By key, the heading of a column and the format of its numbers.
_EXTRAS = {
    "weight": ("weight", ".0%"),
    "mape": ("MAPE", ".3f"),
    "owa": ("OWA", ".3f"),
}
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
_OF_SHADOWS = {
    "production_mase": ("production's MASE", ".2f"),
    "gain": ("gain", "+z.1%"),
}
_MOST_ROWS = 100
_MOST_NAMED = 5


def console(stderr: bool = False) -> Console:
    """Off a terminal nothing is wrapped, so that a log holds each message on one line."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 10_000
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    console(stderr).print(Text(printable(text), style), soft_wrap=True)


def show_table(columns: Sequence[str], rows: Iterable[Sequence[Any]], bold: Sequence[bool] = ()) -> None:
    """A column whose heading starts with `>` is aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in columns:
        table.add_column(
            heading.lstrip(">"), justify="right" if heading[:1] == ">" else "left", overflow="fold"
        )
    for i, row in enumerate(rows):
        table.add_row(
            *(Text(printable(str(cell))) for cell in row), style="bold green" if bold and bold[i] else ""
        )
    console().print(table)


def show_leaderboard(rows: list[Row]) -> None:
    for (dataset, horizon), group in groupby(rows, lambda row: (row["dataset"], row["horizon"])):
        every = list(group)
        ranked = [row for row in every if row["status"] != "skipped"]
        say(f"\n{dataset}, horizon {horizon}, {max(row['windows'] or 0 for row in every):,} windows", "bold")
        extras = [key for key in _EXTRAS if any(key in row for row in ranked)]
        columns = ["", "model", ">val MSE", ">MSE", "", ">MAE", ">skill", ">seasonal"]
        columns += [*(f">{_EXTRAS[key][0]}" for key in extras), ">train"]
        show_table(
            columns, (_leaderboard_cells(row, extras) for row in ranked), [row["selected"] for row in ranked]
        )
        for sentence in (*results.partly_scored(every), *results.dropped(every)):
            say(sentence, "dim")
        for status, reason, models in results.left_out(every):
            say(f"{', '.join(models)} {status}: {reason}", "yellow" if status == "failed" else "dim")
        for row in ranked:
            _show_levels(row.get("levels", []))
    if rows:
        say("* challenger   ~ not significantly worse than the best", "dim")
        say(
            "skill, seasonal: the share of the MSE of the last value, and of the last season, that a model saves",
            "dim",
        )


def _show_levels(levels: list[Row]) -> None:
    if levels:
        say("\nWAPE at each level: of its own forecasts, of the sums of the series', and as served", "dim")
        show_table(
            ["level", ">series", ">before", ">bottom-up", ">reconciled"],
            (
                [
                    level["level"],
                    number(level["series"], ","),
                    *(number(level[key], ".2%") for key in ("before", "bottom_up", "after")),
                ]
                for level in levels
            ),
        )


def _leaderboard_cells(row: Row, extras: list[str]) -> list[str]:
    is_close = row["status"] == "ok" and row["p_value"] is not None and not row["worse_than_best"]
    cells = [
        "*" if row["selected"] else "",
        row["model"],
        _over_seeds(row, "val_mse"),
        _over_seeds(row, "mse"),
        "~" if is_close else "",
        _over_seeds(row, "mae"),
        number(row.get("skill"), "z.0%"),
        number(row.get("seasonal_skill"), "z.0%"),
    ]
    cells += [number(row.get(key), _EXTRAS[key][1]) for key in extras]
    return [*cells, "failed" if row["status"] == "failed" else f"{row['train_seconds']:.0f} s"]


def _over_seeds(row: Row, measure: str) -> str:
    if row.get(f"{measure}_std") is None:
        return number(row[measure])
    return f"{number(row[f'{measure}_mean'])} ± {number(row[f'{measure}_std'])}"


def show_summary_table(summary: list[Row]) -> None:
    """Models down, and datasets and horizons across."""
    tasks = list(
        dict.fromkeys((cell["dataset"], cell["horizon"]) for row in summary for cell in row["scores"])
    )
    lines = []
    for row in summary:
        cells = {(cell["dataset"], cell["horizon"]): _summary_cell(cell) for cell in row["scores"]}
        lines.append([row["model"], *(cells.get(task, "-") for task in tasks), number(row["rank"], ".2f")])
    show_table(["model", *(f">{dataset}\nh{horizon}" for dataset, horizon in tasks), ">mean rank"], lines)
    say("MSE; under a split, of the test windows. Only models with every score have a mean rank.", "dim")
    say(
        "± deviation over seeds   (the paper's figure)   † on fewer windows, which the rank allows for", "dim"
    )


def _summary_cell(cell: Row) -> str:
    text = number(cell["mse"], ".3f")
    if cell["mse_std"] is not None:
        text += f" ± {cell['mse_std']:.3f}"
    if cell["published"] is not None:
        text += f" ({cell['published']:.3f})"
    return text if cell["has_every_window"] else f"{text} †"


def show_ranks(ranking: list[Row]) -> None:
    say("\nAverage rank by test MSE, and Wilcoxon's test against the first, across datasets", "bold")
    show_table(
        ["model", ">rank", ">p"],
        ([row["model"], f"{row['rank']:.2f}", number(row["p_value"], ".3f")] for row in ranking),
    )


def show_description(description: dict[str, Any], most: int = 40) -> None:
    """What `inspect` found."""
    names = description["variables"]
    what = "series" if description["kind"] == "aligned" else "independent series"
    series = description["series"]
    columns = f", each with {len(names) // series} columns" if len(names) >= 2 * series else ""
    say(f"{description['rows']:,} rows, {series:,} {what}{columns}", "bold")
    if description["frequency"]:
        say(f"Frequency {description['frequency']}, from {description['start']} to {description['end']}")
    say("")
    cells = (
        [name, f"{description['missing'][name]:,}", number(description["mean"][name], ".6g")]
        for name in names[:most]
    )
    show_table(["name", ">missing", ">mean"], cells)
    if len(names) > most:
        say(f"and {len(names) - most:,} more; --json lists all", "dim")
    say("")
    for name, value in description["diagnostics"].items():
        text = ", ".join(map(str, value)) or "none" if isinstance(value, list) else number(value, ".3f")
        say(f"{name.replace('_', ' ')}: {text}")
    for note in description["notes"]:
        say(f"note: {note}", "yellow")


def show_summary(project: Project, datasets: list[str]) -> None:
    """What a run ends with: the leaderboard, what the run did, what is in production, and the alerts."""
    current = [name for name in datasets if not RunRecord(project, name).stage_failure()]
    show_leaderboard([row for name in current for row in results.leaderboard(project, name)])
    for name in datasets:
        rows = results.production(project, name)
        for row in rows:
            subject = f"{name} at horizon {row['horizon']}"
            sentence = what_happened(project, name, row["horizon"])
            say(f"\n{subject if len(rows) > 1 else name}: {sentence}", "bold")
            if row["version"]:
                say(
                    f"In production for {subject}: {row['model']}, version {row['version']}, "
                    f"trained on rows up to {plain_label(row['seen_until'])}"
                )
            if row["forecast"]:
                say(f"Forecast: {os.path.relpath(project.root / row['forecast'])}")
        for alert in RunRecord(project, name).alerts():
            text = alert.text
            if alert.severity == Severity.FAILURE:  # its remedy follows with its error, last on the screen
                text = re.split(r"(?<=\.) (?=[A-Z])", text)[0]
            say(f"Alert for {name}: {text}", "red" if alert.is_fault else "yellow")
    if project.report.exists():
        say(f"Report: {os.path.relpath(project.report)}")


def show_accuracy(
    title: str, summary: dict[str, Any] | None, by: Sequence[str], rows: list[Row], since: str | None
) -> None:
    """With `by`, its `rows`. Otherwise the whole, and the series that cost most."""
    if summary is None:
        _say_nothing_is_scored(title, since)
        return
    span = " to ".join(dict.fromkeys(plain_label(summary[end]) for end in ("first", "last")))
    say(f"{title}: {count(summary['series'], 'series')}, {span}", "bold")
    if by:
        _show_groups(by, rows)
    else:
        _show_measures([], [summary["overall"]], _MEASURES)
    if not by and summary["series"] > 1:
        say("\nThe series that cost most", "bold")
        _show_measures(
            ["unique_id"], summary["costliest"][:_MOST_NAMED], {"share": ("of all error", ".1%"), **_MEASURES}
        )
    if summary["adjustments"]:
        say(f"\n{summary['adjustments']}", "bold")
        if not by:
            _show_measures(["reason"], summary["by_reason"], _OF_ADJUSTMENTS)
    say(
        "\nA positive bias means too high. Skill is the share of the seasonal naive's error that is saved.",
        "dim",
    )


def show_versions(
    title: str, by: Sequence[str], rows: list[Row], shadow: Row | None, since: str | None
) -> None:
    """The newest versions' accuracy, and how the staged recipe has done beside production."""
    if not rows:
        _say_nothing_is_scored(title, since)
        return
    say(title, "bold")
    has_shadows = any(row["production_mase"] is not None for row in rows)
    _show_measures(
        [*by, "role", "model"], rows[-_MOST_ROWS:], _MEASURES | (_OF_SHADOWS if has_shadows else {})
    )
    if len(rows) > _MOST_ROWS:
        say(f"These are the last {_MOST_ROWS} of {len(rows):,} rows; --json lists all.", "dim")
    if shadow:
        say(f"\n{shadow['sentence']}", "bold")


def _say_nothing_is_scored(title: str, since: str | None) -> None:
    later = f" from {since} on" if since else " yet"
    say(f"No value has come{later} for a forecast of {title}. Each is scored once a run has read its rows.")


def show_anomalies(dataset: str, rows: list[Row], since: str | None) -> None:
    """The newest of them."""
    if not rows:
        say(f"No value of {dataset} was far from what was expected{f' from {since} on' if since else ''}.")
        return
    cells = (
        [
            row["unique_id"],
            plain_label(row["ds"]),
            f"{row['y']:,.6g}",
            f"{row['expected']:,.4g}",
            f"{row['score']:+,.1f}",
            "yes" if row["set_aside"] else "no",
            row["reason"],
        ]
        for row in rows[-_MOST_ROWS:]
    )
    show_table(["unique_id", "ds", ">y", ">expected", ">score", "set aside", "reason"], cells)
    if len(rows) > _MOST_ROWS:
        say(f"These are the newest {_MOST_ROWS} of {len(rows):,}; --json lists all.", "dim")
    say("The score is the distance from what was expected, in standard deviations.", "dim")


def _show_groups(by: Sequence[str], rows: list[Row]) -> None:
    measures = _MEASURES | (_OF_ADJUSTMENTS if "adjusted" in rows[0] else {})
    if len(rows) <= _MOST_ROWS:
        _show_measures(by, rows, measures)
        return
    _show_measures(by, sorted(rows, key=lambda row: -(row["wape"] or 0))[:_MOST_ROWS], measures)
    say(f"These are the {_MOST_ROWS} of {len(rows):,} with the highest WAPE; --json lists all.", "dim")


def _show_measures(by: Sequence[str], rows: list[Row], measures: dict[str, tuple[str, str]]) -> None:
    def label(name: str, value: Any) -> str:
        if value in (None, ""):
            return "(none)"
        return plain_label(value) if name in ("ds", "week", "month") else str(value)

    cells = (
        [
            *(label(name, row[name]) for name in by),
            *(number(row[key], form) for key, (_, form) in measures.items()),
        ]
        for row in rows
    )
    show_table([*by, *(f">{heading}" for heading, _ in measures.values())], cells)
