"""The rows of a delimited file below its header, read by Arrow."""

import csv
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pipeline.errors import UserError
from pipeline.io.reading.finding.sheet_layout import ends_in_remark
from pipeline.io.reading.sheet import Notes, Sheet, text_table
from pipeline.io.reading.spellings import Row, has_values, kind_of
from pipeline.io.size_limits import check_shape

_BLOCK_BYTES = 2**22


def records(lines: list[bytes], separator: str) -> tuple[list[Row], list[int]]:
    """The fields of each record, and the line on which it ends."""
    reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=separator != " ")
    rows = []
    last_lines = []
    for row in reader:
        rows.append([cell.strip() for cell in row])
        last_lines.append(reader.line_num)
    return rows, last_lines


def fields(line: bytes, separator: str) -> Row:
    rows, _ = records([line], separator)
    return rows[0]


@dataclass(frozen=True)
class Body:
    """The data from the byte `start`, which `skipped` lines precede.

    Arrow hands back the rows of another width. Short ones are padded if `pad` allows, and others are refused.
    """

    data: bytes
    start: int
    skipped: int
    separator: str
    label: str
    pad: bool
    keeps_titles: bool
    """A short line of words is a row too, as the title of a section is."""

    def read(self, names: list[str], floats: list[str], notes: Notes) -> Sheet:
        """Cells are text, but for the `floats` if they all prove to be so."""
        line_count = self._line_count()
        check_shape(line_count, len(names), self.label)
        if floats:
            with suppress(pa.ArrowInvalid):
                return self._sheet(names, floats, line_count, notes)
        return self._sheet(names, [], line_count, notes)

    def _line_count(self) -> int:
        count = self.data.count(b"\n", self.start)
        if b"\r" in self.data:
            count += self.data.count(b"\r", self.start) - self.data.count(b"\r\n", self.start)
        return count

    def _blocks(self, names: list[str], floats: list[str], ragged: dict[int, str]) -> pa.RecordBatchReader:
        """The rows that have the table's width. The text of each other row goes to `ragged`, by its number."""

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            ragged[row.number] = row.text
            return "skip"

        return arrow_csv.open_csv(
            pa.BufferReader(pa.py_buffer(self.data)[self.start :]),
            # With threads, Arrow does not know the number of a ragged row.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=self.data.find(b'"', self.start) >= 0,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()) | dict.fromkeys(floats, pa.float64()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )

    def _sheet(self, names: list[str], floats: list[str], line_count: int, notes: Notes) -> Sheet:
        """The cells without blank lines, and with the mended rows in their places."""
        ragged: dict[int, str] = {}
        blocks = self._blocks(names, floats, ragged)
        store = None
        if floats:
            store = np.empty((len(names), line_count + 1))
            cells = _gathered(blocks, floats, store)
        else:
            cells = blocks.read_all()
        row_count = len(cells) + len(ragged)
        if row_count < line_count and self.data.count(b'"', self.start) % 2:
            line = next(number for number, text in enumerate(self._lines(), 1) if text.count(b'"') % 2)
            raise UserError(f"{self.label}, line {self.skipped + line}: a quote is opened and never closed.")
        row_numbers = np.delete(np.arange(1, row_count + 1), [number - 1 for number in ragged])
        if len(names) > 1 and all(column.null_count for column in cells.columns):
            written = np.array([bool(line.strip()) for line in self._lines()])
            if len(written) == row_count:  # a blank line is no row, while a line of bare separators is one
                keep = written[row_numbers - 1]
                cells = cells.filter(keep)
                row_numbers = row_numbers[keep]
        if mended := self._mended(ragged, len(names), notes):
            extra = text_table(list(mended.values()), names).cast(cells.schema)
            row_numbers = np.concatenate([row_numbers, list(mended)])
            order = np.argsort(row_numbers)
            cells = pa.concat_tables([cells, extra]).take(order)
            row_numbers = row_numbers[order]
        return replace(Sheet.of(self.label, cells, row_numbers + self.skipped), store=store)

    def _lines(self) -> list[bytes]:
        return self.data[self.start :].splitlines()

    def _mended(self, ragged: dict[int, str], width: int, notes: Notes) -> dict[int, Row]:
        """Those of the ragged rows that are data, by their number."""
        mended = {}
        short_lines = []
        remarks = 0
        trailing_remarks = 0
        for number, text in ragged.items():
            line = self.skipped + number
            row = fields(text.encode(), self.separator)
            if not has_values(row):
                if self.keeps_titles and row and row[0]:
                    mended[number] = row[:1]
                elif any(row):
                    remarks += 1
                continue
            if ends_in_remark(row, width):
                trailing_remarks += 1
                row = row[:width]
            is_short = len(row) < width
            if any(row[width:]) or (is_short and not self.pad and kind_of(row[0]) != "text"):
                raise UserError(
                    f"{self.label}, line {line} has {len(row)} fields where the table has "
                    f"{width}: {text[:80]!r}. Mend that line, or if another table starts there, give --lines."
                )
            if is_short:
                short_lines.append(line)
            mended[number] = row
        if short_lines:
            notes.add(
                f"{len(short_lines):,} line(s) end early, first line {short_lines[0]}; the rest is missing."
            )
        if trailing_remarks:
            notes.add(
                f"{trailing_remarks:,} line(s) have a remark after their last value, which was left out."
            )
        if remarks:
            notes.add(f"{remarks:,} line(s) of remarks among or below the data were skipped.")
        return mended


def _gathered(blocks: pa.RecordBatchReader, floats: list[str], store: np.ndarray) -> pa.Table:
    """The blocks as one table, whose `floats` lie in `store`: (columns, rows), each column at its position.

    That array goes on to hold the data's values. Keeping Arrow's blocks would hold each number twice.
    """
    names = blocks.schema.names
    is_float = np.isin(names, floats)
    others = np.flatnonzero(~is_float).tolist()
    text_blocks = []
    rows = 0
    for block in blocks:
        if len(block):
            tensor = block.select(floats).to_tensor(null_to_nan=True, row_major=False)
            store[is_float, rows : rows + len(block)] = tensor.to_numpy().T
        text_blocks.append(block.select(others))
        rows += len(block)
    text = pa.Table.from_batches(text_blocks)
    columns = dict(zip(text.column_names, text.columns, strict=True))
    for position in np.flatnonzero(is_float):
        numbers = store[position, :rows]
        # Either way the memory is shared. Looking for NaN is quicker in NumPy.
        columns[names[position]] = pa.array(numbers, from_pandas=bool(np.isnan(numbers).any()))
    return pa.table([columns[name] for name in names], names)
