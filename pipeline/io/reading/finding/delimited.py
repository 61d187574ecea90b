"""CSV and its relatives. A sample settles the separator and the header, and `Body` reads the rest."""

import csv
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import takewhile

import pyarrow as pa

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.finding.body import Body, fields, records
from pipeline.io.reading.finding.several_tables import Candidate, chosen_table, table_ranges
from pipeline.io.reading.finding.sheet_layout import COMMENT, SAMPLE_ROWS, find_layout
from pipeline.io.reading.hints import mentions_time, names_id
from pipeline.io.reading.sheet import Notes, Sheet
from pipeline.io.reading.spellings import VALUES, Row, has_values, kind_of, probed

_SAMPLE_BYTES = 2**18
_LARGEST_REPORT = 2**23
"""A file of more bytes is taken to be one table."""
_BREAK = re.compile(rb"(?m)^(?:#|[ \t,;|]*\r?$)")
_TEXT_COLUMNS = 8
_UNSPLIT = "\x1f"
_COMMENT = re.compile(COMMENT.pattern.encode())
_BLANK_RUNS = (
    re.compile(rb'"[^"]*"|\S+'),
    re.compile(rb'"[^"]*"|\d[\d/.-]{5,}\d \d\d?:\d\d\S*(?: [AP]M)?|\S+'),
    re.compile(rb"\S+(?: \S+)*"),
)


def read_delimited(data: bytes, label: str, options: ReadOptions, notes: Notes) -> Sheet:
    """`data` is UTF-8."""
    if data[:200].lstrip().startswith((b"<!", b"<?xml", b"<html", b"{'", b"[{", b"version https://git-lfs")):
        raise UserError(
            f"{label} is a web page, a program's printout or a pointer to a file, and not a table. Export it as CSV."
        )
    if options.lines:
        data = b"".join(data.splitlines(keepends=True)[options.line_range])
    try:
        separator = given_separator(options) or _separator(_sample(data), options)
    except csv.Error as error:
        raise _unreadable(label, error) from None
    read_table = partial(_read_table, separator, label, options)
    is_chosen = options.lines or options.header is not None
    if is_chosen or len(data) > _LARGEST_REPORT or not _BREAK.search(data.rstrip()):
        return read_table(data, options.line_range.start, notes)
    lines = data.splitlines(keepends=True)
    candidates = []
    for part in _table_ranges(lines, separator):
        table_lines = lines[part.start : part.stop]
        read = partial(read_table, b"".join(table_lines), part.start)
        size = sum(bool(line.strip()) for line in table_lines)
        candidates.append(Candidate(read, size, part, len(lines)))
    return chosen_table(label, candidates, options, notes)


def _unreadable(label: str, error: Exception) -> UserError:
    return UserError(f"{label} cannot be read as a table ({str(error)[:200]}). Check its quotes.")


def _table_ranges(lines: list[bytes], separator: str) -> list[range]:
    def row(number: int) -> Row:
        line = lines[number]
        if _BREAK.match(line):
            return []
        return line.decode().split() if separator == " " else fields(line, separator)

    breaks = [number for number, line in enumerate(lines) if _BREAK.match(line)]
    try:
        return table_ranges(row, len(lines), breaks)
    except csv.Error:  # reading it as one table names the fault
        return [range(len(lines))]


def _read_table(
    written: str, label: str, options: ReadOptions, data: bytes, above: int, notes: Notes
) -> Sheet:
    """One table with the separator `written`, which has `above` lines of its file before it."""
    sample = _sample(data)
    try:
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
    except (csv.Error, pa.ArrowInvalid) as error:
        raise _unreadable(label, error) from None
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
    if separator == _UNSPLIT:
        return [line[:200].decode(errors="ignore").strip()]
    if b'"' in line:
        return probed(fields(line, separator))
    return [cell.strip() for cell in probed(line.decode().split(separator))]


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
