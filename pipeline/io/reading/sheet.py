"""Named columns as a file gave them, before anything is known about their meaning, and notes on reading them."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import UserError, listing, suggestion
from pipeline.notices import Notice, Severity

UNNAMED = "column_"


class Notes(list[Notice]):
    """The notices of one reading, which each step adds to."""

    def add(self, text: str) -> None:
        """Say what was assumed or changed."""
        self.append(Notice.note(text))

    def warn(self, text: str) -> None:
        """Say what the user should decide."""
        self.append(Notice.warning(text))

    def warnings(self) -> list[str]:
        return [notice.text for notice in self if notice.severity == Severity.WARNING]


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
    def of(
        cls, label: str, cells: pa.Table, lines: np.ndarray | None = None, separator: str | None = None
    ) -> "Sheet":
        lines = np.arange(1, len(cells) + 1, dtype="int32") if lines is None else lines
        return cls(label, cells, lines, np.broadcast_to(np.int32(0), len(cells)), [label], separator)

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


def joined_columns(sheet: Sheet, names: list[str]) -> pa.ChunkedArray:
    """The cells of these columns, one column after another: as floats if all are numbers, and else as text."""
    columns = [sheet[name] for name in names]
    if len({column.type for column in columns}) > 1:
        all_numeric = all(is_numeric(column) or pa.types.is_null(column.type) for column in columns)
        common = pa.float64() if all_numeric else pa.string()
        columns = [column.cast(common, safe=False) for column in columns]
    return pa.chunked_array([pa.concat_arrays([chunk for column in columns for chunk in column.chunks])])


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
    tables = [sheet.cells for sheet in sheets]
    try:
        cells = pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        as_text = [
            table.cast(pa.schema((name, pa.string()) for name in table.column_names)) for table in tables
        ]
        cells = pa.concat_tables(as_text, promote_options="permissive")
    return Sheet(
        label,
        cells.combine_chunks(),
        np.concatenate([sheet.lines for sheet in sheets]),
        np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets]),
        [sheet.label for sheet in sheets],
        sheets[0].separator,
        typed=all(sheet.typed for sheet in sheets),
        detected={key: value for sheet in sheets for key, value in sheet.detected.items()},
        turned=sheets[0].turned,
        key_columns=tuple({name for sheet in sheets for name in sheet.key_columns}),
    )
