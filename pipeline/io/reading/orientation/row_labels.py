"""In a sheet with periods across the top: which rows are totals, and which columns name the others."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.reading import hints
from pipeline.io.reading.cells.totals import adds_up, find_totals
from pipeline.io.reading.orientation.headings import names_a_month
from pipeline.io.reading.orientation.id_columns import small_groups
from pipeline.io.reading.orientation.period_columns import Periods
from pipeline.io.reading.sheet import Notes, resolve_names
from pipeline.io.reading.spellings import kind_of, names_total
from pipeline.io.reading.wanted import Wanted

SECTION = "section"
_ONLY_TOTAL = re.compile(r"(?i)(grand |sub[ -]?)?(totals?|totale|sum|summe|(ins)?gesamt):?")


def total_rows(
    labels: pd.DataFrame, numbers: np.ndarray, targets: Collection[str], notes: Notes
) -> dict[int, np.ndarray]:
    """The rows that add up other rows, each with those rows, but for any that is one of the `targets`.

    `labels` is text, and `numbers` has 0 for a blank.
    """
    said = labels.map(names_total).to_numpy(bool)
    named = said.any(axis=1) | (labels == "").all(axis=1).to_numpy()
    totals = find_totals(numbers, named)
    parts = ~named & ~np.isin(np.arange(len(labels)), list(totals))
    cells = labels.to_numpy()
    for row in np.flatnonzero(named)[:200].tolist():
        if row in totals:
            continue
        shared = ~said[row] & (cells[row] != "")  # `Total, Units` adds up the rows of units
        alike = np.flatnonzero(parts & (cells[:, shared] == cells[row, shared]).all(axis=1))
        if runs := [rows for rows in (alike, np.flatnonzero(parts)) if adds_up(numbers[row], numbers[rows])]:
            totals[row] = runs[0]
        elif any(map(_ONLY_TOTAL.fullmatch, cells[row])) and parts.any():
            totals[row] = np.zeros(0, int)  # it adds up hidden rows too, or is out of date
    totals = {row: parts for row, parts in totals.items() if not set(cells[row]) & set(targets)}
    if proven := sorted(row for row, parts in totals.items() if len(parts)):
        notes.add(f"Rows that add up other rows were set aside: {_spelled(cells[proven])}.")
    if unproven := sorted(set(totals) - set(proven)):
        notes.add(
            f"Totals that are not the sum of other rows were set aside too: {_spelled(cells[unproven])}."
        )
    return totals


def _spelled(rows: np.ndarray) -> str:
    return listing(repr(" ".join(filter(None, row))) for row in rows)


def with_outer_labels(labels: pd.DataFrame, kept: np.ndarray, headings: np.ndarray) -> pd.DataFrame:
    """The labels of the kept rows, with what a pivot table writes only once for a group of rows.

    That is an outer column's label, or the label of a row of `headings` above the group.
    """
    labels = labels.copy()
    for name in labels.columns[:-1]:
        cells = labels[name].where(labels[name] != "").ffill()
        often_empty = (labels[name][kept] == "").mean() >= 1 / 3
        if often_empty and cells[kept].notna().all() and _is_outer(labels, name, kept):
            labels[name] = cells
    if len(labels.columns) and labels[kept].duplicated().any() and SECTION not in labels:
        titles = labels.iloc[:, 0]
        sections = titles.where(headings & (titles != "")).ffill()
        if sections[kept].notna().all():
            labels.insert(0, SECTION, sections)
    return labels[kept].reset_index(drop=True)


def _is_outer(labels: pd.DataFrame, name: str, kept: np.ndarray) -> bool:
    """An outer label is followed by a column that every row fills."""
    inner = labels.iloc[:, labels.columns.get_loc(name) + 1 :]
    return bool((inner[kept] != "").all().any())


@dataclass(frozen=True)
class LabelRoles:
    """What the columns of labels say about a row."""

    ids: list[str]
    carried: list[str]
    """The ids, and then the columns that the caller asked for, such as a static one."""
    measure: str | None
    """The column that says what a row measures, such as units or price, if those have different roles."""
    month: str | None
    """The column of months, where the header has only years."""
    renamed: dict[str, str]


def label_roles(
    source: str, labels: pd.DataFrame, periods: Periods, options: ReadOptions, wanted: Wanted
) -> LabelRoles:
    years = all(len(date) == 4 for date in periods.dates or [""])
    month = next((name for name in labels if years and labels[name].map(names_a_month).all()), None)
    measure = _measure_column(labels, wanted) if len(periods.columns) == 1 else None
    within = [name for name in (month, measure) if name]
    earlier = wanted.like.id if wanted.like else None
    given = options.id or (earlier if earlier and set(earlier) <= set(labels) else None)
    # `unique_id` is what a forecast calls the rows' names, so it may be given for them.
    generic = given == ["unique_id"] and "unique_id" not in labels
    if given and given[0].lower() in ("none", "file") and given[0] not in labels:
        ids = []
    elif given and not generic:
        ids = [name for name in resolve_names(given, list(labels), source, "--id") if name not in within]
    else:
        rows = labels[(labels[within] == labels[within].iloc[0]).all(axis=1)].drop(columns=within)
        ids = _naming_columns(rows) if len(rows) > 1 or not within else []
        if not ids and len(rows) > 1:
            raise UserError(
                f"{source} has periods along its header, and no column that names its rows. Add one."
            )
    carried = list(dict.fromkeys([*ids, *(name for name in wanted.names if name in labels)]))
    renamed = {ids[0]: "unique_id"} if generic and len(ids) == 1 else {}
    return LabelRoles(ids, carried, measure, month, renamed)


def _measure_column(labels: pd.DataFrame, wanted: Wanted) -> str | None:
    """The column whose labels include an input, or a target that each of several series has."""
    inputs = set(wanted.inputs) - set(labels)
    targets = set(wanted.keep) - set(labels)
    for name in labels:
        cells = labels[name]
        if cells.isin(inputs).any() or (cells.isin(targets).any() and not cells.is_unique):
            return name
    return None


def _naming_columns(labels: pd.DataFrame) -> list[str]:
    """The fewest columns that set the rows apart: words before codes, and the leftmost first."""
    full = [name for name in labels.columns if (labels[name] != "").mean() > 0.5]
    kinds = {name: set(map(kind_of, labels[name][:200])) for name in full}
    words = [
        name for name in full if "text" in kinds[name] or (name == labels.columns[0] and hints.names_id(name))
    ]
    codes = [name for name in full if name not in words and labels[name].str.fullmatch(r"\d*").all()]
    for names in (words[:8], (words + codes)[:8]):
        for group in small_groups(names, 4):
            if not labels.duplicated(group).any() and (labels[group] != "").all(axis=None):
                return [name for name in labels.columns if name in group]
    varied = [name for name in words if labels[name].nunique() > 1]
    return varied or words[:1] or codes[:1]
