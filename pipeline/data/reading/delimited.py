"""CSV and its relatives. A sample settles the separator and the header, then Arrow reads the rest as text."""

import csv
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pipeline.config.source import ReadOptions
from pipeline.data.reading.decoding import as_utf8
from pipeline.data.reading.layout import SAMPLE_ROWS, Row, find_layout, probed, without_footer
from pipeline.data.reading.limits import check_shape
from pipeline.data.reading.sheet import Sheet
from pipeline.data.reading.spellings import kind_of
from pipeline.errors import UserError

_SAMPLE_BYTES = 2**18
_BLOCK_BYTES = 2**25
_UNSPLIT = "\x1f"
_BLANK_RUNS = (
    re.compile(rb'"[^"]*"|\S+'),
    re.compile(rb'"[^"]*"|\d[\d/.-]{5,}\d \d\d?:\d\d\S*(?: [AP]M)?|\S+'),
    re.compile(rb"\S+(?: \S+)*"),
)


def read_delimited(data: bytes, label: str, options: ReadOptions, notes: list[str]) -> Sheet:
    data = as_utf8(data, label, options.encoding, notes)
    sample = _sample(data)
    if data[:200].lstrip().startswith((b"<!", b"<?xml", b"<html", b"{", b"[{", b"version https://git-lfs")):
        raise UserError(
            f"{label} is a web page, JSON or a pointer to a file, and not a table. Export it as CSV."
        )
    try:
        separator = written = _separator(sample, options)
        if separator == " " and (token := _blank_runs(sample)):
            separator = "\t"
            data = b"\n".join(b"\t".join(token.findall(line)) for line in data.splitlines())
            sample = _sample(data)
        rows, ends = _records(sample, separator)
        layout = find_layout(rows, label, options, notes)
        skipped = ends[layout.start - 1] if layout.start else 0
        start = sum(map(len, sample[:skipped]))
        reader = _Body(data, start, skipped, separator, label, pad=written != " ")
        cells, lines = reader.read(layout.names, notes)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise UserError(
            f"{label} cannot be read as a table ({str(error)[:200]}). Check its quotes."
        ) from None
    return without_footer(Sheet.of(label, cells, lines, written), notes)


def _sample(data: bytes) -> list[bytes]:
    size = _SAMPLE_BYTES
    while len(lines := data[:size].splitlines(keepends=True)) < 24 and size < len(data):
        size *= 4
    return (lines if size >= len(data) else lines[:-1])[:SAMPLE_ROWS]


def _records(lines: list[bytes], separator: str) -> tuple[list[Row], list[int]]:
    """The fields of each record, and the line on which it ends."""
    reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=separator != " ")
    records = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in records], [end for _, end in records]


def _separator(sample: list[bytes], options: ReadOptions) -> str:
    """The character that splits the rows into the greatest share of numbers and times."""
    if options.separator:
        return {"tab": "\t", "space": " "}.get(options.separator, options.separator)
    filled = [line for line in sample if line.strip()]
    if filled and (declared := re.fullmatch(rb'"?sep=([!-~\t])"?', filled[0].rstrip(b"\r\n"))):
        return declared[1].decode()
    body = filled[len(filled) // 2 :]
    body = body[:: max(len(body) // 12, 1)]
    scores = {}
    for separator in ("\t", ";", "|", ",", _UNSPLIT, " "):
        if separator != _UNSPLIT and 2 * sum(separator.encode() in line for line in body) < len(body):
            continue
        cells = [cell for line in body for cell in _fields(line, separator) if cell]
        scores[separator] = sum(kind_of(cell) in ("number", "time") for cell in cells) / max(len(cells), 1)
    best = max(scores, key=lambda separator: scores[separator])
    if best == "," and scores[_UNSPLIT] == scores[","]:  # one column of numbers that hold commas
        return _UNSPLIT if options.decimal == "," or b"," not in filled[0] else ","
    return best


def _fields(line: bytes, separator: str) -> Row:
    if separator == _UNSPLIT:
        return [line[:200].decode(errors="ignore").strip()]
    return probed(_records([line], separator)[0][0])


def _blank_runs(sample: list[bytes]) -> re.Pattern[bytes] | None:
    """The pattern of a field between runs of blanks, or None where each single space separates."""
    lines = [line.rstrip(b"\r\n").lstrip(b"#") for line in sample if line.strip()]

    def agreement(widths: list[int]) -> int:
        width, count = Counter(widths).most_common(1)[0]
        return count if width > 1 else 0

    scores = {token: agreement([len(token.findall(line)) for line in lines]) for token in _BLANK_RUNS}
    best = max(scores, key=lambda token: scores[token])
    single = _records(lines, " ")[0]
    padded = 3 * sum(row.count("") for row in single) > sum(map(len, single))
    indented = all(line.startswith(b" ") for line in lines[len(lines) // 2 :])
    return best if padded or indented or scores[best] > agreement([len(row) for row in single]) else None


class _Body:
    """The rows below the header. Arrow hands back those of another width, which are mended or refused."""

    def __init__(self, data: bytes, start: int, skipped: int, separator: str, label: str, pad: bool) -> None:
        self.data, self.start, self.skipped = data, start, skipped
        self.separator, self.label, self.pad = separator, label, pad
        self.ragged: dict[int, str] = {}

    def read(self, names: list[str], notes: list[str]) -> tuple[pa.Table, np.ndarray]:
        data, start = self.data, self.start
        breaks = data.count(b"\n", start) or data.count(b"\r", start)
        check_shape(breaks, len(names), self.label)
        quoted = data.find(b'"', start) >= 0
        cells = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:]),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=self._keep,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        count = len(cells) + len(self.ragged)
        if count < breaks and data.count(b'"', start) % 2:
            line = next(i for i, text in enumerate(data[start:].splitlines(), 1) if text.count(b'"') % 2)
            raise UserError(f"{self.label}, line {self.skipped + line}: a quote is opened and never closed.")
        numbers = np.delete(np.arange(1, count + 1), np.array(list(self.ragged), int) - 1)
        if len(names) > 1 and all(column.null_count for column in cells.columns):
            written = np.array([bool(line.strip()) for line in data[start:].splitlines()])
            if len(written) == count:  # a blank line is no row, while a line of bare separators is one
                cells, numbers = cells.filter(written[numbers - 1]), numbers[written[numbers - 1]]
        if mended := self._mended(len(names), notes):
            columns = [pa.array(column, pa.string()) for column in zip(*mended.values(), strict=True)]
            numbers = np.concatenate([numbers, list(mended)])
            order = np.argsort(numbers)
            cells, numbers = pa.concat_tables([cells, pa.table(columns, names)]).take(order), numbers[order]
        return cells, numbers + self.skipped

    def _keep(self, row: arrow_csv.InvalidRow) -> str:
        self.ragged[row.number] = row.text
        return "skip"

    def _mended(self, width: int, notes: list[str]) -> dict[int, list[str | None]]:
        mended, short, remarks = {}, [], 0
        for number, text in self.ragged.items():
            row = _records([text.encode()], self.separator)[0][0]
            if not {"number", "time"} & set(map(kind_of, probed(row))):
                remarks += any(row)
                continue
            if any(row[width:]) or not (self.pad or len(row) > width or kind_of(row[0]) == "text"):
                raise UserError(
                    f"{self.label}, line {self.skipped + number} has {len(row)} fields where the table has "
                    f"{width}: {text[:80]!r}. Mend that line."
                )
            short += [self.skipped + number] * (len(row) < width)
            mended[number] = [cell or None for cell in [*row, *[""] * width][:width]]
        if short:
            notes.append(
                f"{len(short):,} line(s) end early, first line {short[0]}; the rest of each is missing."
            )
        if remarks:
            notes.append(f"{remarks:,} line(s) of remarks among or below the data were skipped.")
        return mended
