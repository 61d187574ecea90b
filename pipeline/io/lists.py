"""Reading the short lists that people keep by hand: events and adjustments.

They are no time series: their first line is the header, every other line counts, and they may be empty.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.clock.periods import Moment, days_of
from pipeline.config.source import ReadOptions, Source
from pipeline.data.panel import Panel
from pipeline.errors import UserError, listing, suggestion
from pipeline.io import database
from pipeline.io.fetch import local_files
from pipeline.io.reading.cells.numbers import lenient_numbers
from pipeline.io.reading.cells.stamps import from_dates, from_pattern
from pipeline.io.reading.finding.frames import database_sheet, frame_sheet
from pipeline.io.reading.sheet import Notes, Sheet, is_numeric, is_text, mapped, text_table, unique_names
from pipeline.io.size_limits import check_file_size

MOST_ROWS = 100_000
_FIRST = 0
_LAST = 1
ACTIONS = ("set", "add", "scale")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
LONGEST_REASON = 255
"""What a column of text holds in every database."""

Entry = dict[str, Any]
"""A row of a list: the moments `from` and `to`, in `where` the values that pick its series, and its own fields."""


@dataclass(frozen=True)
class ListSource:
    """A list as it was found, with the options for its cells."""

    sheets: list[Sheet]
    options: ReadOptions

    @classmethod
    def of_frame(cls, frame: Any, key: str) -> "ListSource":
        rows = pd.DataFrame(frame) if isinstance(frame, list) else frame
        return cls([frame_sheet(rows, f"`{key}`", Notes())], ReadOptions())

    @classmethod
    def of_source(cls, source: Source, root: Path, cache: Path) -> "ListSource":
        if database.is_database(source):
            return cls([database_sheet(source, root)], source)
        files = local_files(source, root, cache)
        return cls([sheet for file in files for sheet in _sheets(file, source)], source)


def read_events(source: ListSource, panel: Panel, keys: Sequence[str]) -> list[Entry]:
    """Each has a `name`. `keys` are the static columns, by which series may be picked as by their ids."""
    events = []
    for rows in _lists(source, panel, keys, "date", ["name"]):
        names = rows.texts(rows.require("name"))
        if "" in names:
            raise UserError(f"{rows.sheet.place(names.index(''))} has no `name`. Give each event one.")
        events += [entry | {"name": name} for entry, name in zip(rows.entries(), names, strict=True)]
    return events


def read_adjustments(source: ListSource, panel: Panel, keys: Sequence[str]) -> list[Entry]:
    """Each has an `action` of `ACTIONS`, its `amount`, a `reason`, and the `place` where it is written."""
    adjustments = []
    for rows in _lists(source, panel, keys, "ds", [*ACTIONS, "reason"]):
        amounts = {action: rows.numbers(action) for action in ACTIONS}
        reasons = rows.texts("reason")
        for row, entry in enumerate(rows.entries()):
            given = [name for name in ACTIONS if not np.isnan(amounts[name][row])]
            place = rows.sheet.place(row)
            if len(given) != 1:
                raise UserError(
                    f"{place} has {listing(given) or 'none'} of set, add and scale. Give exactly one."
                )
            amount = float(amounts[given[0]][row])
            if given == ["scale"] and amount < 0:
                raise UserError(f"{place}: scale is a factor, such as 0.9 for a tenth less, not {amount:g}.")
            reason = reasons[row][:LONGEST_REASON]
            adjustments.append(
                entry | {"action": given[0], "amount": amount, "reason": reason, "place": place}
            )
    return adjustments


@dataclass(frozen=True)
class _Rows:
    """A list whose columns have their standard names."""

    sheet: Sheet
    options: ReadOptions
    time: str
    keys: list[str]
    clock: Clock

    def require(self, name: str) -> str:
        if name not in self.sheet.names:
            raise UserError(
                f"{self.sheet.label} needs a column {name!r}. It has {listing(self.sheet.names, 10)}."
            )
        return name

    def texts(self, name: str) -> list[str]:
        """Empty for a blank cell, and for a column that is not there."""
        if name not in self.sheet.names:
            return [""] * len(self.sheet)
        if is_text(self.sheet[name]):
            return [unicodedata.normalize("NFC", cell or "").strip() for cell in self.sheet[name].to_pylist()]
        return mapped(self.sheet[name], str, object).tolist()

    def numbers(self, name: str) -> np.ndarray:
        texts = self.texts(name)
        if not any(texts):
            return np.full(len(texts), np.nan)
        values = lenient_numbers(self.sheet[name], self.options, self.sheet.separator)
        for row, text in enumerate(texts):
            # "10%" may mean a tenth more, a tenth of it, or ten.
            if text and ("%" in text or not np.isfinite(values[row])):
                example = "a factor such as 1.1" if name == "scale" else "a number"
                raise UserError(f"{self.sheet.place(row)}: {name} is {text!r}, and should be {example}.")
        return values

    def entries(self) -> list[Entry]:
        firsts = self._moments(self.require(self.time), _FIRST)
        own_ends = self._moments(self.time, _LAST)
        lasts = self._moments("until", _LAST)
        picks = {key: self.texts(key) for key in self.keys}
        entries = []
        for row, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            if first is None:
                raise UserError(f"{self.sheet.place(row)} has no {self.time!r}. Fill it in.")
            last = own_ends[row] if last is None else last
            # A date alone, as the end, stands for its whole day.
            start = first if isinstance(first, int) else first[: len(last)]
            if last < start:
                raise UserError(f"{self.sheet.place(row)} ends on {last}, before it starts on {first}.")
            where = {key: cells[row] for key, cells in picks.items() if cells[row]}
            entries.append({"from": first, "to": last, "where": where})
        return entries

    def _moments(self, name: str, end: int) -> list[Any]:
        """None for a blank. Of a week, month, quarter or year, it is the day at this `end`."""
        texts = self.texts(name)
        filled = np.array([text != "" for text in texts], bool)
        moments: list[Moment | None] = [None] * len(texts)
        if not filled.any():
            return moments
        parsed: Sequence[Moment | None]
        if self.clock.is_dated:
            parsed = self._dates(self.sheet.only(filled), name, end)
            expected = "a date such as 2024-03-01"
        else:
            parsed = [_step(text) for text in texts if text]
            expected = "a step's number, as the data has no dates"
        for row, moment in zip(np.flatnonzero(filled).tolist(), parsed, strict=True):
            if moment is None:
                raise UserError(
                    f"{self.sheet.place(row)}: {name} is {texts[row]!r}, and should be {expected}."
                )
            moments[row] = moment
        return moments

    def _dates(self, sheet: Sheet, name: str, end: int) -> list[str | None]:
        """Each cell means its own span: a period, a whole day, or a time of day."""
        texts = mapped(sheet[name], str, object).tolist()
        periods = [None if self.options.time_format else days_of(text) for text in texts]
        is_plain = np.array([period is None for period in periods])
        plain = iter(self._days_and_times(sheet.only(is_plain), name) if is_plain.any() else ())
        return [period[end].isoformat() if period else next(plain) for period in periods]

    def _days_and_times(self, sheet: Sheet, name: str) -> list[str | None]:
        if is_numeric(sheet[name]):
            return [None] * len(sheet)
        if self.options.time_format:
            stamps = from_pattern(sheet, [name], self.options.time_format)
        else:
            stamps = from_dates(sheet, name, self.options, Notes())
        times = pd.DatetimeIndex(stamps.wall)
        if stamps.offsets is not None:
            times = (times - stamps.offsets).tz_localize("UTC").tz_convert(stamps.zone or "UTC")
        is_day = times == times.normalize()
        if not is_day[times.notna()].all():
            is_day &= ~self._means_midnight(sheet, name, times)
        return [
            None if pd.isna(time) else (time.date() if whole else time).isoformat()
            for time, whole in zip(times, is_day, strict=True)
        ]

    def _means_midnight(self, sheet: Sheet, name: str, times: pd.DatetimeIndex) -> np.ndarray:
        """Text says so. A timestamp cannot, and is taken for a time of day only beside the step before or after it."""
        if is_text(sheet[name]):
            return np.array([":" in text for text in sheet[name].to_pylist()])
        timed = times[times != times.normalize()]
        return (times - self.clock.length).isin(timed) | (times + self.clock.length).isin(timed)


def _step(text: str) -> int | None:
    return int(float(text)) if re.fullmatch(r"-?\d{1,15}(\.0*)?", text) else None


def _lists(
    source: ListSource, panel: Panel, static: Sequence[str], time: str, fields: list[str]
) -> Iterator[_Rows]:
    """A column that means nothing here is refused: a misspelled id column would make a row hold for all series."""
    keys = list(dict.fromkeys(["unique_id", *panel.id_columns, *static]))
    options = source.options
    if options.dayfirst is None:
        options = options.model_copy(update={"dayfirst": panel.read_options.get("dayfirst")})
    times = ["date", "ds", *(options.time or panel.read_options.get("time") or ())]
    standard = {name.casefold(): time for name in times}
    standard |= {name.casefold(): name for name in (*keys, *fields, "until")}
    for sheet in source.sheets:
        if len(sheet) > MOST_ROWS:
            raise UserError(
                f"{sheet.label} has {len(sheet):,} rows, and the limit for a list is {MOST_ROWS:,}."
            )
        sheet = sheet.only(~sheet.empty_rows())
        if not len(sheet):
            continue
        names = sheet.resolve(options.columns, "columns") if options.columns else sheet.names
        names = [name for name in names if name.casefold() in standard or sheet[name].null_count < len(sheet)]
        if strangers := [name for name in names if name.casefold() not in standard]:
            hint = suggestion(strangers[0], [time, "until", *fields, *keys])
            raise UserError(
                f"{sheet.label} has a column {strangers[0]!r}, which means nothing here. {hint} "
                "To leave a column of a file out, list the others under its `columns`."
            )
        renamed = [standard[name.casefold()] for name in names]
        if len(set(renamed)) < len(renamed):
            twice = [name for name, new in zip(names, renamed, strict=True) if renamed.count(new) > 1]
            raise UserError(f"{sheet.label} has the columns {listing(twice)}, which mean the same. Keep one.")
        sheet = sheet.with_cells(sheet.cells.select(names).rename_columns(renamed))
        yield _Rows(sheet, options, time, [key for key in keys if key in renamed], panel.clock)


def _sheets(file: Path, options: ReadOptions) -> list[Sheet]:
    from pipeline.io.reading.finding.delimited import as_utf8, given_separator
    from pipeline.io.reading.finding.file_formats import FileReader
    from pipeline.io.reading.finding.workbooks import rows_of_sheet

    label = file.name
    check_file_size(file.stat().st_size, label)
    suffix = file.suffix.lower()
    if suffix in _WORKBOOK_SUFFIXES:
        rows = rows_of_sheet(file.read_bytes(), label, options.sheet)
        return _headed(enumerate(rows, 1), label, options, None)
    if suffix not in _TEXT_SUFFIXES:
        options = options.model_copy(update={"header": options.header or 1})
        return FileReader(options, Notes()).read(file, label)
    text = as_utf8(file.read_bytes(), label, options.encoding, Notes()).decode()
    header = text.lstrip().partition("\n")[0]
    separator = given_separator(options) or max(",;\t|", key=header.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        return _headed(((reader.line_num, cells) for cells in reader), label, options, separator)
    except csv.Error as error:
        raise UserError(
            f"{label}, line {reader.line_num} cannot be read: {error}. Check its quotes."
        ) from None


def _headed(
    lines: Iterable[tuple[int, list[str]]], label: str, options: ReadOptions, separator: str | None
) -> list[Sheet]:
    """From numbered lines of cells, of which the first that is not blank is the header."""
    trimmed = {line: [cell.strip() for cell in cells] for line, cells in lines}
    rows = {line: cells for line, cells in trimmed.items() if line >= (options.header or 1) and any(cells)}
    if not rows:
        return []
    names = unique_names(rows.pop(min(rows)), Notes())
    for line, cells in rows.items():
        if any(cells[len(names) :]):
            raise UserError(
                f"{label}, line {line} has more cells than the header. Put quotes around text with {separator!r} in it."
            )
    return [
        Sheet.of(label, text_table(list(rows.values()), names), np.array(list(rows)), separator=separator)
    ]
