"""A column that counts days or months, dated by the period that the lines above the table name."""

import re

import numpy as np
import pandas as pd

from pipeline.io.reading.cells.numbers import plain_numbers
from pipeline.io.reading.cells.stamps import Stamps
from pipeline.io.reading.sheet import Sheet
from pipeline.io.reading.spellings import parse_stamp

_UNITS = {"hour": "h", "day": "D", "month": "M"}
_DATE = re.compile(r"(?<!\d)(?:\d{8}|\d{4}[-/]\d\d[-/]\d\d)(?!\d)")


def dated_by_titles(sheet: Sheet, names: list[str], notes: list[str]) -> tuple[str, Stamps] | None:
    """The counter among these columns and its times, if it runs from one date of the titles exactly to another."""
    written = (parse_stamp(text).dates.get("year") for line in sheet.titles for text in _DATE.findall(line))
    dates = np.unique(np.array(list(filter(None, written)), "datetime64[D]"))
    for name in names if len(dates) > 1 else ():
        unit = next(
            (unit for word, unit in _UNITS.items() if re.search(rf"(?i)(\b|_){word}(\b|_)", name)), None
        )
        counts = plain_numbers(sheet[name]) if unit else None
        if counts is None or (counts % 1).any() or counts.min() not in (0, 1):
            continue
        for first in dates[:-1]:
            times = first.astype(f"datetime64[{unit}]") + (counts - counts.min()).astype("int64")
            whole = "datetime64[M]" if unit == "M" else "datetime64[D]"
            if times.max().astype(whole) in dates[dates > first].astype(whole):
                notes.append(
                    f"Column {name!r} was read as a count from {first}, which the lines above it name."
                )
                return name, Stamps.of(pd.DatetimeIndex(times.astype("datetime64[us]")))
    return None
