"""Times of several grains in one column, such as years among months. Only the finest are kept."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import listing
from pipeline.io.reading import roles
from pipeline.io.reading.cells.numbers import any_numbers
from pipeline.io.reading.cells.stamps import INSTANT
from pipeline.io.reading.sheet import Sheet, distinct, flags, is_text
from pipeline.io.reading.spellings import parse_stamp

_NAME = r"[a-zà-ÿ]{3,10}\.?"
# From the coarsest: each grain's days, and how it is written. Whatever else is a date is of the finest grain.
_GRAINS = {
    "year": (365, r"\d{4}"),
    "half-year": (182, r"\d{4}[-/ ]?[hs][12]|[hs][12][-/ ']\d+"),
    "quarter": (91, r"\d{4}[-/ ]?q\d|q\d[-/ ']\d+|\dq[- ']?\d+"),
    "month": (30, rf"\d{{4}}[-/ ]?m?\d\d?|\d\d?[-/ ]\d{{4}}|{_NAME}[-/ ']+\d+|\d{{4}}[-/ ]{_NAME}"),
}
_ANY_GRAIN = "(?i)^ *(" + "|".join(pattern for _, pattern in _GRAINS.values()) + ") *$"
# Statistical offices list a year's sum or average as the period after its last.
WHOLE_YEARS = {"M13", "Q05", "Q5", "S03", "S3", "ANNUAL", "YEAR"}
_THIRTEENTH = re.compile(r"(?i)((?:19|20)\d\d)[-/ ]?[mp]?13(?:\.0)?")


def grain_of(period: str) -> str:
    text = period.strip().lower()
    return next((grain for grain, (_, pattern) in _GRAINS.items() if re.fullmatch(pattern, text)), "date")


def coarser_than_the_rest(periods: list[str]) -> np.ndarray:
    """Marks those of some distinct periods that are of a coarser grain than the finest.

    One full date among months is no finer grain, and neither are months that are written in a second way.
    """
    grains = np.array([grain_of(period) for period in periods])
    days = np.array([parse_stamp(period).dates.get("day") for period in periods], "datetime64[D]")
    coarser = np.zeros(len(periods), bool)
    order = [*_GRAINS, "date"]
    for rank, (grain, (length, _)) in enumerate(_GRAINS.items()):
        own = grains == grain
        finer = np.unique(days[np.isin(grains, order[rank + 1 :]) & ~np.isnat(days)])
        if len(finer) >= max(3, own.sum() / 4) and np.median(np.diff(finer).astype(int)) < 0.6 * length:
            coarser |= own
    return coarser


def coarser_rows(sheet: Sheet, name: str, notes: list[str]) -> np.ndarray:
    """Marks the rows of a time column that stand for a longer period than the others do."""
    if is_text(sheet[name]):
        written = pc.unique(sheet[name])
        if flags(pc.match_substring_regex(written, _ANY_GRAIN)).any():
            cells, codes = distinct(sheet[name])
            coarser = coarser_than_the_rest(cells)
            if coarser.any():
                grains = dict.fromkeys(f"{grain_of(cells[i])}s" for i in np.flatnonzero(coarser))
                marks = coarser[codes]
                notes.append(
                    f"{marks.sum():,} row(s) for whole {listing(grains)} were skipped, first "
                    f"{sheet.place(int(marks.argmax()))}. Only the finest rows are read."
                )
                return marks
    return np.zeros(len(sheet), bool)


def thirteenth_periods(
    sheet: Sheet, names: list[str], wall: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and marks for the rows whose period, such as M13 or 202313, stands for the whole year.

    If the thirteenth is instead a period like the others, all are dated as periods of four weeks.
    """
    rows = np.flatnonzero(np.isnat(wall))
    cells = [[str(cell).strip() for cell in sheet[name].take(rows).to_pylist()] for name in names]
    marks, years = np.zeros(len(sheet), bool), wall.astype("datetime64[Y]")
    certain = len(names) > 2 or any(map(roles.names_month, names))
    for row, parts in zip(rows, zip(*cells, strict=True), strict=True):
        if len(names) > 1 and WHOLE_YEARS & {part.upper() for part in parts}:
            marks[row] = certain = True
        elif found := _THIRTEENTH.fullmatch(" ".join(part.removesuffix(".0") for part in parts)):
            marks[row], years[row] = True, np.datetime64(found[1], "Y")
    known = wall[~np.isnat(wall)]
    if not marks.any() or (known != known.astype("datetime64[M]")).any():
        return wall, np.zeros(len(sheet), bool)
    if certain or _sum_up_their_years(sheet, names, years, marks):
        notes.append(
            f"{marks.sum():,} row(s) for a whole year were skipped, first {sheet.place(int(marks.argmax()))}."
        )
        return wall, marks
    notes.append("The years have 13 periods, which were dated as four ISO weeks each, by their first Monday.")
    fourth = years.astype("datetime64[D]") + 3
    first_monday = fourth - (fourth.astype("int64") + 3) % 7
    periods = np.where(marks, 12, wall.astype("datetime64[M]").astype("int64") % 12)
    return (first_monday + 28 * periods).astype(INSTANT), np.zeros(len(sheet), bool)


def _sum_up_their_years(sheet: Sheet, names: list[str], years: np.ndarray, marks: np.ndarray) -> bool:
    """Whether, in some column and most years, the marked rows hold the sum or the mean of the other rows."""
    columns: list[pa.ChunkedArray] = [sheet[name] for name in sheet.names if name not in names]
    for numbers in (numbers for column in columns[:20] if (numbers := any_numbers(column)) is not None):
        rows = pd.DataFrame({"year": years.astype("int64"), "value": numbers})
        others, own = rows[~marks].groupby("year")["value"], rows[marks].groupby("year")["value"].mean()
        mean, spread = others.mean().reindex(own.index), others.std().reindex(own.index)
        summed, averaged = (own / mean).between(11, 13), (own - mean).abs() < 0.05 * spread
        if max(summed.mean(), averaged.mean()) > 0.5:
            return True
    return False
