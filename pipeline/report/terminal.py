"""Tables and summaries for the terminal. Users' text is never read as markup."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pipeline.errors import printable
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Severity
from pipeline.project import Project
from pipeline.report import results
from pipeline.report.results import Row
from pipeline.report.tonight import moment, what_happened


def console(stderr: bool = False) -> Console:
    """Off a terminal nothing is wrapped, so that a log holds each message on one line."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 10_000
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: str, style: str = "", stderr: bool = False) -> None:
    console(stderr).print(Text(printable(text), style), soft_wrap=True)


def number(value: Any, form: str = ".4f") -> str:
    if value is None:
        return "-"
    return format(value, ".3g" if form == ".4f" and abs(value) >= 1e5 else form)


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
        say(f"\n{dataset}, horizon {horizon}, {number(every[0]['windows'], ',')} windows", "bold")
        extras = [key for key in _EXTRAS if any(key in row for row in ranked)]
        columns = ["", "model", ">val MSE", ">MSE", "", ">MAE", ">skill", ">seasonal"]
        columns += [*(f">{_EXTRAS[key][0]}" for key in extras), ">train"]
        show_table(columns, (_cells(row, extras) for row in ranked), [row["selected"] for row in ranked])
        for status, reason, models in left_out(every):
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
                    one["level"],
                    number(one["series"], ","),
                    *(number(one[key], ".2%") for key in ("before", "bottom_up", "after")),
                ]
                for one in levels
            ),
        )


def left_out(rows: list[Row]) -> list[tuple[str, str, list[str]]]:
    """Each status and reason of the models that have no scores, with those models."""
    models: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row["status"] != "ok":
            models.setdefault((row["status"], row["reason"]), []).append(row["model"])
    return [(*key, names) for key, names in models.items()]


_EXTRAS = {
    "weight": ("weight", ".0%"),
    "mse_mean": ("seeds' MSE", ".4f"),
    "mape": ("MAPE", ".3f"),
    "owa": ("OWA", ".3f"),
}


def _cells(row: Row, extras: list[str]) -> list[str]:
    close = row["status"] == "ok" and row["p_value"] is not None and not row["worse_than_best"]
    cells = ["*" * row["selected"], row["model"], number(row["val_mse"]), number(row["mse"]), "~" * close]
    cells += [number(row["mae"]), *(number(row.get(key), "z.0%") for key in ("skill", "seasonal_skill"))]
    for key in extras:
        spread = f" ± {number(row['mse_std'])}" if key == "mse_mean" and key in row else ""
        cells.append(number(row.get(key), _EXTRAS[key][1]) + spread)
    return [*cells, "failed" if row["status"] == "failed" else f"{row['train_seconds']:.0f} s"]


def show_ranks(ranking: list[Row]) -> None:
    say("\nAverage rank by test MSE, and Wilcoxon's test against the first, across datasets", "bold")
    show_table(
        ["model", ">rank", ">p"],
        ([r["model"], f"{r['rank']:.2f}", number(r["p_value"], ".3f")] for r in ranking),
    )


def show_description(description: dict[str, Any], most: int = 40) -> None:
    """What `inspect` found."""
    names = description["variables"]
    what = "series" if description["kind"] == "aligned" else "independent series"
    series = description["series"]
    columns = f", each with {len(names) // series} columns" * (len(names) >= 2 * series)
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
                    f"trained on rows up to {moment(row['seen_until'])}"
                )
            if row["forecast"]:
                say(f"Forecast: {relative(project.root / row['forecast'])}")
        for alert in RunRecord(project, name).alerts():
            text = alert.text
            if alert.severity == Severity.FAILURE:  # its remedy follows with its error, last on the screen
                text = re.split(r"(?<=\.) (?=[A-Z])", text)[0]
            say(f"Alert for {name}: {text}", "red" if alert.is_fault else "yellow")
    if project.report.exists():
        say(f"Report: {relative(project.report)}")


def relative(path: Path) -> str:
    return os.path.relpath(path)
