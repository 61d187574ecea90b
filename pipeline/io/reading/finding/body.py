"""The rows of a delimited file below its header, read by Arrow."""

import csv
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pipeline.errors import UserError
from pipeline.io.limits import check_shape
from pipeline.io.reading.finding.layout import ends_in_remark
from pipeline.io.reading.finding.plain import float_column, line_feeds, read_plain
from pipeline.io.reading.sheet import Sheet
from pipeline.io.reading.spellings import Row, kind_of, probed

_BLOCK_BYTES = 2**22


def records(lines: list[bytes], separator: str) -> tuple[list[Row], list[int]]:
    """The fields of each record, and the line on which it ends."""
    reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=separator != " ")
    parsed = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in parsed], [end for _, end in parsed]


@dataclass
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
    keeps_titles: bool = False
    """A short line of words is a row too, as the title of a section is."""
    ragged: dict[int, str] = field(default_factory=dict)

    def read(self, names: list[str], floats: list[str], notes: list[str]) -> Sheet:
        """Cells are text, but for the `floats` if they all prove to be so."""
        data, start = self.data, self.start
        breaks = line_feeds(memoryview(data)[start:])
        if data.find(b"\r", start) >= 0:
            breaks += data.count(b"\r", start) - data.count(b"\r\n", start)
        check_shape(breaks, len(names), self.label)
        if floats:
            with suppress(pa.ArrowInvalid):
                cells, store = read_plain(data, start, names, floats)
                return replace(self._in_order(cells, breaks, notes), store=store)
            with suppress(pa.ArrowInvalid):
                return self._in_order(self._parse(names, floats, breaks + 1), breaks, notes)
        return self._in_order(self._parse(names, [], 0), breaks, notes)

    def _parse(self, names: list[str], floats: list[str], most_rows: int) -> pa.Table:
        """Floats go block by block into one array, which is faster and leaner than keeping the blocks."""
        self.ragged.clear()
        reader = arrow_csv.open_csv(
            pa.BufferReader(pa.py_buffer(self.data)[self.start :]),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=self.data.find(b'"', self.start) >= 0,
                ignore_empty_lines=False,
                invalid_row_handler=self._keep,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()) | dict.fromkeys(floats, pa.float64()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        if not floats:
            return reader.read_all()
        others = sorted(set(names) - set(floats))
        numbers, rows, blocks = np.empty((len(floats), most_rows)), 0, []
        for block in reader:
            if len(block):
                tensor = block.select(floats).to_tensor(null_to_nan=True, row_major=False)
                numbers[:, rows : rows + len(block)] = tensor.to_numpy().T
            blocks.append(block.select(others))
            rows += len(block)
        text = pa.Table.from_batches(blocks)
        columns = dict(zip(text.column_names, text.columns, strict=True))
        columns |= dict(zip(floats, map(float_column, numbers[:, :rows]), strict=True))
        return pa.table([columns[name] for name in names], names)

    def _keep(self, row: arrow_csv.InvalidRow) -> str:
        self.ragged[row.number] = row.text
        return "skip"

    def _in_order(self, cells: pa.Table, breaks: int, notes: list[str]) -> Sheet:
        """The cells without blank lines and with the mended rows in their places."""
        data, start = self.data, self.start
        count = len(cells) + len(self.ragged)
        if count < breaks and data.count(b'"', start) % 2:
            line = next(i for i, text in enumerate(data[start:].splitlines(), 1) if text.count(b'"') % 2)
            raise UserError(f"{self.label}, line {self.skipped + line}: a quote is opened and never closed.")
        numbers = np.delete(np.arange(1, count + 1), np.array(list(self.ragged), int) - 1)
        if cells.num_columns > 1 and all(column.null_count for column in cells.columns):
            written = np.array([bool(line.strip()) for line in data[start:].splitlines()])
            if len(written) == count:  # a blank line is no row, while a line of bare separators is one
                cells, numbers = cells.filter(written[numbers - 1]), numbers[written[numbers - 1]]
        if mended := self._mended(cells.num_columns, notes):
            columns = [pa.array(column, pa.string()) for column in zip(*mended.values(), strict=True)]
            extra = pa.table(columns, cells.column_names).cast(cells.schema)
            numbers = np.concatenate([numbers, list(mended)])
            order = np.argsort(numbers)
            cells, numbers = pa.concat_tables([cells, extra]).take(order), numbers[order]
        return Sheet.of(self.label, cells, numbers + self.skipped)

    def _mended(self, width: int, notes: list[str]) -> dict[int, list[str | None]]:
        mended, short, remarks, remarked = {}, [], 0, 0
        for number, text in self.ragged.items():
            row = records([text.encode()], self.separator)[0][0]
            if not {"number", "time"} & set(map(kind_of, probed(row))):
                if self.keeps_titles and any(row) and row[0]:
                    mended[number] = [row[0], *[None] * (width - 1)]
                else:
                    remarks += any(row)
                continue
            if ends_in_remark(row, width):
                row, remarked = [*row[:width], ""], remarked + 1
            if any(row[width:]) or not (self.pad or len(row) > width or kind_of(row[0]) == "text"):
                raise UserError(
                    f"{self.label}, line {self.skipped + number} has {len(row)} fields where the table has "
                    f"{width}: {text[:80]!r}. Mend that line, or if another table starts there, give --lines."
                )
            short += [self.skipped + number] * (len(row) < width)
            mended[number] = [cell or None for cell in [*row, *[""] * width][:width]]
        if short:
            notes.append(f"{len(short):,} line(s) end early, first line {short[0]}; the rest is missing.")
        if remarked:
            notes.append(f"{remarked:,} line(s) have a remark after their last value, which was left out.")
        if remarks:
            notes.append(f"{remarks:,} line(s) of remarks among or below the data were skipped.")
        return mended
