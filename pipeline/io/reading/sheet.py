"""Named columns as a file gave them, before anything is known about their meaning, and notes on reading them."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import UserError, listing, suggestion
from pipeline.notices import Notice

UNNAMED = "column_"


class Notes(list[Notice]):
    """The notices of one reading, which each step adds to."""

    def add(self, text: str) -> None:
        """Say what was assumed or changed."""
        self.append(Notice.note(text))

    def warn(self, text: str) -> None:
        """Say what the user should decide."""
        self.append(Notice.warning(text))


@dataclass(frozen=True)
class Sheet:
    """Cells, with the file and the line that each row came from. An empty cell is null."""

    label: str
    cells: pa.Table
    lines: np.ndarray
    parts: np.ndarray
    files: list[str]
    separator: str | None = None
    store: np.ndarray | None = None
    """(columns, rows): the array in which the parser laid the columns of floats, each at its position."""
    typed: bool = False
    """The source stores each column's type, so text that looks like a number was meant as text."""
    detected: dict[str, Any] = field(default_factory=dict)
    """The read options that were detected so far. Sheets made from this one share it."""
    titles: list[str] = field(default_factory=list)
    """The lines above the header."""
    turned: dict[str, list[str]] = field(default_factory=dict)
    """If the source had its periods across the top, the options `time` and `id` that read this long form of it."""
    key_columns: tuple[str, ...] = ()
    """Columns that label the rows and hold no values: the keys of a partition, or a metric's labels."""

    @classmethod
    def of(cls, label: str, cells: pa.Table, lines: np.ndarray | None = None, **more: Any) -> "Sheet":
        """The cells of one file. `more` are other fields."""
        lines = np.arange(1, len(cells) + 1, dtype="int32") if lines is None else lines
        return cls(label, cells, lines, np.broadcast_to(np.int32(0), len(cells)), [label], **more)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.cells[name]

    @cached_property
    def names(self) -> list[str]:
        return self.cells.column_names

    def place(self, row: int) -> str:
        return f"{self.files[self.parts[row]]}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def first_place(self, marks: np.ndarray) -> str:
        """The place of the first row that is marked."""
        return self.place(int(marks.argmax()))

    def row(self, row: int) -> list[str]:
        """The cells of one row as text."""
        values = (column[row].as_py() for column in self.cells.columns)
        return ["" if value is None else str(value).strip() for value in values]

    def only(self, keep: np.ndarray) -> "Sheet":
        if keep.all():
            return self
        return replace(self, cells=self.cells.filter(keep), lines=self.lines[keep], parts=self.parts[keep])

    def head(self, rows: int) -> "Sheet":
        return replace(self, cells=self.cells[:rows], lines=self.lines[:rows], parts=self.parts[:rows])

    def with_cells(self, cells: pa.Table) -> "Sheet":
        """The same rows with other columns."""
        return replace(self, cells=cells, store=None)

    def with_column(self, name: str, column: pa.Array | pa.ChunkedArray) -> "Sheet":
        """With other cells in one of its columns."""
        return self.with_cells(self.cells.set_column(self.names.index(name), name, column))

    def lengthened(self, cells: pa.Table, origins: np.ndarray) -> "Sheet":
        """With new rows, each of which came from the row that `origins` gives."""
        return replace(self.with_cells(cells), lines=self.lines[origins], parts=self.parts[origins])

    def keeping(self, names: list[str]) -> "Sheet":
        """With the cells of the other columns freed. It can still name a row's place."""
        if not names:
            return self.with_cells(pa.table({}))
        cells = self.cells
        for position in (self.names.index(name) for name in set(self.names) - set(names)):
            cells = cells.set_column(position, self.names[position], pa.nulls(len(cells)))
        return replace(self, cells=cells)

    def room_for(self, names: list[str]) -> np.ndarray:
        """A (rows, names) array to fill with these columns' numbers: their part of `store`, if it fits."""
        if names and self.store is not None and self.store.shape[0] == len(self.names):
            first = self.names.index(names[0])
            run = slice(first, first + len(names))
            if self.names[run] == names and self.store.shape[1] >= len(self):
                return self.store[run, : len(self)].T
        return np.empty((len(self), len(names)), order="F")

    def empty_rows(self) -> np.ndarray:
        empty = np.ones(len(self), bool)
        for name in self.names:
            empty &= flags(pc.is_null(self[name], nan_is_null=True))
            if not empty.any():
                break
        return empty

    def resolve(self, wanted: Sequence[str], option: str) -> list[str]:
        return resolve_names(wanted, self.names, self.label, option)


def resolve_names(wanted: Sequence[str], names: list[str], label: str, option: str) -> list[str]:
    """The columns that an option names, in any letter case."""
    exact = set(names)
    known = {name.casefold(): name for name in names}
    for name in wanted:
        if name not in exact and name.casefold() not in known:
            raise UserError(f"{label} has no column {name!r} for {option}. {suggestion(name, names)}")
    return list(dict.fromkeys(name if name in exact else known[name.casefold()] for name in wanted))


def concatenated(tables: list[pa.Table]) -> pa.Table:
    """The tables one below another, with columns matched by name. A column whose types do not merge becomes text."""
    with suppress(pa.ArrowTypeError, pa.ArrowInvalid):
        return pa.concat_tables(tables, promote_options="permissive").combine_chunks()
    types = {
        (column.name, column.type) for table in tables for column in table.schema if column.type != pa.null()
    }
    type_counts = Counter(name for name, _ in types)

    def common(column: pa.Field) -> pa.Field:
        return column.with_type(pa.string()) if type_counts[column.name] > 1 else column

    as_text = [table.cast(pa.schema(map(common, table.schema))) for table in tables]
    return pa.concat_tables(as_text, promote_options="permissive").combine_chunks()


def joined_columns(sheet: Sheet, names: list[str]) -> pa.ChunkedArray:
    """The cells of these columns, one column after another."""
    return concatenated([pa.table({"cells": sheet[name]}) for name in names])["cells"]


def typed_column(cells: Sequence[Any]) -> pa.Array:
    """Numbers, times and text keep their type. A mixture, as JSON and SQLite allow, is judged as a CSV's text."""
    kinds = set(map(type, cells)) - {type(None)}
    with suppress(pa.ArrowException, OverflowError):
        if kinds == {Decimal}:
            whole = all(cell is None or cell.as_tuple().exponent == 0 for cell in cells)
            convert = int if whole else float
            return typed_column([None if cell is None else convert(cell) for cell in cells])
        if kinds <= {int, float} or (len(kinds) == 1 and kinds <= {bool, datetime, date, time}):
            return pa.array(cells, from_pandas=True)
    text = [None if cell in (None, "") else str(cell).encode(errors="replace") for cell in cells]
    return pa.array(text, pa.string())


def text_table(rows: list[list[str]], names: list[str]) -> pa.Table:
    """Rows of text under these names. A cell that is empty, or that a short row lacks, is null."""
    columns = []
    for position in range(len(names)):
        cells = (row[position] if position < len(row) else "" for row in rows)
        columns.append(pa.array([cell or None for cell in cells], pa.string()))
    return pa.table(columns, names)


def flags(mask: pa.ChunkedArray) -> np.ndarray:
    """An Arrow mask in NumPy, with null as false."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def matches(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Marks the cells of text in which the regular expression is found."""
    return flags(pc.match_substring_regex(column, pattern))


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def is_numeric(column: pa.ChunkedArray) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def is_typed_time(column: pa.ChunkedArray) -> bool:
    return pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)


def distinct(column: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The column's distinct cells as trimmed text, in order of appearance, and each row's index into them."""
    if pa.types.is_null(column.type) or pa.types.is_nested(column.type):
        return [""], np.zeros(len(column), "int64")
    encoded = column.dictionary_encode(null_encoding="encode").combine_chunks()
    written = encoded.dictionary.cast(pa.large_string()).fill_null("")
    trimmed = pc.utf8_trim(written, ' \t\xa0"').dictionary_encode()  # trimming may make two cells one
    codes = trimmed.indices.to_numpy().astype("int64")
    return trimmed.dictionary.to_pylist(), codes[encoded.indices.to_numpy()]


def mapped(column: pa.ChunkedArray, function: Callable[[str], Any], dtype: type | None = None) -> np.ndarray:
    """The function of each cell's trimmed text. It is called once for each distinct cell."""
    cells, codes = distinct(column)
    return np.array([function(cell) for cell in cells], dtype)[codes]


def unique_names(names: Sequence[str], notes: Notes) -> list[str]:
    """A name for every column: an empty one by its position, and a repeated one with a count."""
    taken: dict[str, None] = {}
    renamed = []
    for position, written in enumerate(names, 1):
        name = base = " ".join(unicodedata.normalize("NFC", written).split()) or f"{UNNAMED}{position}"
        count = 1
        while name in taken:
            count += 1
            name = f"{base} ({count})"
        taken[name] = None
        if count > 1:
            renamed.append(name)
    if renamed:
        notes.add(f"Repeated column names were numbered: {listing(renamed)}.")
    return list(taken)


def stack(label: str, sheets: list[Sheet], notes: Notes) -> Sheet:
    """Several files as one, with their columns matched by name."""
    if len(sheets) == 1:
        return sheets[0]
    everywhere = set.intersection(*(set(sheet.names) for sheet in sheets))
    if not everywhere:
        odd = next((sheet for sheet in sheets if not set(sheet.names) & set(sheets[0].names)), sheets[-1])
        members = [
            sheet.label.removeprefix(f"{label}/") for sheet in sheets if sheet.label.startswith(f"{label}/")
        ]
        choices = listing((f"--member {member!r}" for member in members), 10)
        raise UserError(
            f"The files of {label} share no column: {sheets[0].label} has {listing(sheets[0].names)}, and "
            f"{odd.label} has {listing(odd.names)}. "
            + (f"Choose one: {choices}." if members else "Name one file, or pick several with a glob.")
        )
    notes.add(f"{len(sheets)} files were joined in the order of their names.")
    if partial := sorted({name for sheet in sheets for name in sheet.names} - everywhere):
        notes.add(f"Not every file has these columns: {listing(partial)}.")
    cells = concatenated([sheet.cells for sheet in sheets])
    return Sheet(
        label,
        cells,
        np.concatenate([sheet.lines for sheet in sheets]),
        np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets]),
        [sheet.label for sheet in sheets],
        sheets[0].separator,
        typed=all(sheet.typed for sheet in sheets),
        detected={key: value for sheet in sheets for key, value in sheet.detected.items()},
        turned=sheets[0].turned,
        key_columns=tuple({name for sheet in sheets for name in sheet.key_columns}),
    )
