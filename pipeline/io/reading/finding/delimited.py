"""CSV and its relatives. A sample settles the separator and the header, and Arrow reads the rows below."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
from charset_normalizer import from_bytes

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.finding.several_tables import Candidate, chosen_table, table_ranges
from pipeline.io.reading.finding.sheet_layout import COMMENT, SAMPLE_ROWS, ends_in_remark, find_layout
from pipeline.io.reading.hints import mentions_time, names_id
from pipeline.io.reading.sheet import Notes, Sheet, text_table
from pipeline.io.reading.spellings import VALUES, Row, has_values, kind_of, probed
from pipeline.io.size_limits import check_shape

_SAMPLE_BYTES = 2**18
_LARGEST_REPORT = 2**23
"""A file of more bytes is taken to be one table."""
_BREAK = re.compile(rb"(?m)^(?:#|[ \t,;|]*\r?$)")
_PROBED_BYTES = 600
_TEXT_COLUMNS = 8
_UNSPLIT = "\x1f"
_COMMENT = re.compile(COMMENT.pattern.encode())
_BLANK_RUNS = (
    re.compile(rb'"[^"]*"|\S+'),
    re.compile(rb'"[^"]*"|\d[\d/.-]{5,}\d \d\d?:\d\d\S*(?: [AP]M)?|\S+'),
    re.compile(rb"\S+(?: \S+)*"),
)
_BLOCK_BYTES = 2**22
# A table has too few words to tell code pages apart. Offered all of them, the detector misreads most
# Western files and even some UTF-8, so any other code page has to be named.
_RECOGNISED = ["ascii", "utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252"]


def as_utf8(data: bytes, label: str, encoding: str | None, notes: Notes) -> bytes:
    """The text in UTF-8, with no byte-order mark. `encoding` is the one that the user named."""
    if encoding is None:
        # The default threshold takes a column of amounts such as `12,50 €` for noise.
        match = from_bytes(data, cp_isolation=_RECOGNISED, threshold=0.5, preemptive_behaviour=False).best()
        encoding = match.encoding if match else "utf-8"
        if encoding == "ascii":
            return data
        if encoding == "cp1252":
            notes.add("The text is not UTF-8 and was read as cp1252. If names look wrong, give --encoding.")
    try:
        return data.decode(encoding).replace("\ufeff", "").encode()
    except UnicodeError:
        raise UserError(f"{label} is not {encoding} text. Give its encoding with --encoding.") from None


def read_delimited(data: bytes, label: str, options: ReadOptions, notes: Notes) -> Sheet:
    """`data` is UTF-8."""
    if data[:200].lstrip().startswith((b"<!", b"<?xml", b"<html", b"{'", b"[{", b"version https://git-lfs")):
        raise UserError(
            f"{label} is a web page, a program's printout or a pointer to a file, and not a table. Export it as CSV."
        )
    if options.lines:
        data = b"".join(data.splitlines(keepends=True)[options.line_range])
    try:
        return _chosen_table(data, label, options, notes)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise UserError(
            f"{label} cannot be read as a table ({str(error)[:200]}). Check its quotes."
        ) from None


def _chosen_table(data: bytes, label: str, options: ReadOptions, notes: Notes) -> Sheet:
    separator = given_separator(options) or _separator(_sample(data), options)
    read_table = partial(_read_table, separator, label, options)
    is_chosen = options.lines or options.header is not None
    if is_chosen or len(data) > _LARGEST_REPORT or not _BREAK.search(data.rstrip()):
        return read_table(data, options.line_range.start, notes)
    lines = data.splitlines(keepends=True)

    def row(number: int) -> Row:
        line = lines[number]
        if _BREAK.match(line):
            return []
        return line.decode().split() if separator == " " else fields(line, separator)

    breaks = [number for number, line in enumerate(lines) if _BREAK.match(line)]
    candidates = []
    for part in table_ranges(row, len(lines), breaks):
        table_lines = lines[part.start : part.stop]
        read = partial(read_table, b"".join(table_lines), part.start)
        candidates.append(Candidate(read, part, len(lines)))
    return chosen_table(label, candidates, options, notes)


def _read_table(
    written: str, label: str, options: ReadOptions, data: bytes, above: int, notes: Notes
) -> Sheet:
    """One table with the separator `written`, which has `above` lines of its file before it."""
    sample = _sample(data)
    separator = written
    if separator == " " and (token := _blank_runs(sample)):
        separator = "\t"
        data = b"\n".join(b"\t".join(token.findall(line)) for line in data.splitlines())
        sample = _sample(data)
    rows, ends = records(sample, separator)
    quoted = any(f'"{separator}"'.encode() in line for line in sample)
    layout = find_layout(rows, label, options, notes, above, quoted)
    skipped = ends[layout.start - 1] if layout.start else 0
    start = sum(map(len, sample[:skipped]))
    body = Body(data, start, above + skipped, separator, label, written != " ", layout.has_periods)
    floats = _plain_columns(layout.names, rows[layout.start :], options) if written == "," else []
    sheet = body.read(layout.names, floats, notes)
    return layout.applied(replace(sheet, separator=written), notes)


def _plain_columns(names: list[str], rows: list[Row], options: ReadOptions) -> list[str]:
    """The columns of a wide table that can skip being text: plain numbers that nothing marks as time or id."""
    row = rows[len(rows) // 2]
    if options.decimal == "," or any("," in cell for cell in row):
        return []
    asked = {name.casefold() for name in (options.time or []) + (options.id or [])}
    return [
        name
        for name, cell in list(zip(names, row, strict=False))[_TEXT_COLUMNS:]
        if re.fullmatch(r"[-+.e\d]*", cell)
        and not (name.casefold() in asked or mentions_time(name) or names_id(name))
    ]


def _sample(data: bytes) -> list[bytes]:
    size = _SAMPLE_BYTES
    while len(lines := data[:size].splitlines(keepends=True)) < 24 and size < len(data):
        size *= 4
    return (lines if size >= len(data) else lines[:-1])[:SAMPLE_ROWS]


def given_separator(options: ReadOptions) -> str | None:
    return options.separator and {"tab": "\t", "space": " "}.get(options.separator, options.separator)


def _separator(sample: list[bytes], options: ReadOptions) -> str:
    """The mark that most rows have, and that leaves the most of their text in whole numbers and times.

    Dates and words hold spaces too, so spaces separate only where the header does not agree with the rows on a mark.
    CleverCSV splits such dates at their spaces, and DuckDB's sniffer knows neither spaces nor decimal commas.
    """
    lines = [line for line in sample if line.strip()]
    if lines and (declared := re.fullmatch(rb'"?sep=([!-~\t])"?', lines[0].rstrip(b"\r\n"))):
        return declared[1].decode()
    body = lines[len(lines) // 2 :]
    body = body[:: max(len(body) // 12, 1)]

    def characters_in_values(separator: str) -> int:
        cells = (cell for line in body for cell in _probed_fields(line, separator))
        return sum(len(cell) + 1 for cell in cells if kind_of(cell) in VALUES)

    def is_in_most_rows(separator: str) -> bool:
        return 2 * sum(separator.encode() in line for line in body) >= len(body)

    fallback = max([_UNSPLIT, *filter(is_in_most_rows, " ")], key=characters_in_values)
    mark = max(filter(is_in_most_rows, "\t;|,"), key=characters_in_values, default=None)
    if mark is None:
        return fallback
    above = list(takewhile(lambda line: not has_values(_probed_fields(line, mark)), lines))
    is_decimal_mark = mark == options.decimal
    if above and mark.encode() in above[-1] and not is_decimal_mark:
        widths = [len(fields(line, mark)) for line in (above[-1], body[0])]
        if max(widths) - min(widths) <= 1:
            return mark
    # Lines such as `1,5` tie. They are two columns, unless one name stands over them.
    preferred = (fallback, mark) if above or is_decimal_mark else (mark, fallback)
    return max(preferred, key=characters_in_values)


def _probed_fields(line: bytes, separator: str) -> Row:
    return probed(fields(line[:_PROBED_BYTES].decode(errors="ignore").encode(), separator))


def _blank_runs(sample: list[bytes]) -> re.Pattern[bytes] | None:
    """The pattern of a field between runs of blanks, or None where each single space separates."""
    lines = [re.sub(_COMMENT, b"", line.rstrip(b"\r\n")) for line in sample if line.strip()]

    def agreement(widths: list[int]) -> int:
        width, count = Counter(widths).most_common(1)[0]
        return count if width > 1 else 0

    scores = {token: agreement([len(token.findall(line)) for line in lines]) for token in _BLANK_RUNS}
    best = max(scores, key=lambda token: scores[token])
    single, _ = records(lines, " ")
    padded = any(not any(column) for column in zip(*single[len(single) // 2 :], strict=False))
    margin = scores[best] - agreement([len(row) for row in single])
    return best if margin > 0 or (margin == 0 and padded) else None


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
                # Allowing for them costs a pass over the data. Without it, Arrow fails if a block ends in a cell.
                newlines_in_values=not floats,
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
        return Sheet.of(self.label, cells, row_numbers + self.skipped, store=store)

    def _lines(self) -> list[bytes]:
        return self.data[self.start :].splitlines()

    def _mended(self, ragged: dict[int, str], width: int, notes: Notes) -> dict[int, Row]:
        """Those of the ragged rows that are data, by their number."""
        mended = {}
        short_lines = []
        remarks = 0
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
                remarks += 1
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
        if remarks:
            notes.add(f"{remarks:,} remark(s) among, beside or below the data were left out.")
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
