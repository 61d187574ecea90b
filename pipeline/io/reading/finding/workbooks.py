"""Excel and OpenDocument workbooks. Cells become text, so that they are judged as a CSV's are."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing, suggestion
from pipeline.io.limits import check_shape
from pipeline.io.reading.finding.layout import SAMPLE_ROWS, find_layout, without_footer
from pipeline.io.reading.sheet import Sheet
from pipeline.io.reading.spellings import Row, kind_of, probed


def check_extents(archive: zipfile.ZipFile, label: str) -> None:
    """One stray cell far away would be read as a full rectangle, so the declared extents come first."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(corner[1])))
                check_shape(int(corner[2]), columns, label)


def read_workbook(data: bytes, label: str, options: ReadOptions, notes: list[str]) -> Sheet:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = (
            book.sheet_names if options.sheet is None else [_named(book.sheet_names, options.sheet, label)]
        )
        sheets = {title: _rows(book, title, label) for title in titles}
    except CalamineError as error:
        raise UserError(
            f"{label} cannot be opened as a workbook ({error}). Save it again as .xlsx."
        ) from None
    tables = [title for title, rows in sheets.items() if _holds_a_table(rows)] or titles[:1]
    if len(tables) > 1:
        raise UserError(f"{label} has data on the sheets {listing(tables, 10)}. Choose one with --sheet.")
    if len(titles) > 1:
        notes.append(f"The sheet {tables[0]!r} was read, as the only one that holds a table.")
    rows = sheets[tables[0]]
    layout = find_layout(rows[:SAMPLE_ROWS], label, options, notes)
    columns = [
        pa.array([row[i] or None for row in rows[layout.start :]], pa.string())
        for i in range(len(layout.names))
    ]
    lines = np.arange(layout.start, len(rows)) + 1
    return without_footer(Sheet.of(label, pa.table(columns, layout.names), lines), notes)


def _named(titles: list[str], wanted: str, label: str) -> str:
    if wanted in titles:
        return wanted
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise UserError(f"{label} has no sheet {wanted!r}. {suggestion(wanted, titles)}")


def _rows(book: CalamineWorkbook, title: str, label: str) -> list[Row]:
    sheet = book.get_sheet_by_name(title)
    check_shape(sheet.total_height, sheet.total_width, label)
    return [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]


def _holds_a_table(rows: list[Row]) -> bool:
    return sum("number" in map(kind_of, probed(row)) for row in rows[:SAMPLE_ROWS]) >= 5


def _text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        text = repr(cell)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # 1.1150 is never 1,115
    if isinstance(cell, datetime):  # a day's fraction is stored, which is off by a millisecond or so
        rounded = (cell + timedelta(milliseconds=2)).replace(microsecond=0)
        return str(rounded if abs(rounded - cell) <= timedelta(milliseconds=2) else cell)
    if isinstance(cell, time):
        return _text(datetime.combine(date.min, cell))[11:]
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell).strip()
