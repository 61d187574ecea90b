"""Excel and OpenDocument workbooks. Cells become text, so that they are judged as a CSV's are."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta
from functools import partial

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, suggestion
from pipeline.io.reading.finding.several_tables import Candidate, chosen_table, table_ranges
from pipeline.io.reading.finding.sheet_layout import SAMPLE_ROWS, find_layout
from pipeline.io.reading.sheet import Notes, Sheet, text_table
from pipeline.io.reading.spellings import Row
from pipeline.io.size_limits import check_shape


def _check_extents(archive: zipfile.ZipFile, label: str) -> None:
    """One stray cell far away would be read as a full rectangle, so the declared extents come first."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as member:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if corner:
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(corner[1])))
                check_shape(int(corner[2]), columns, label)


def read_workbook(data: bytes, label: str, options: ReadOptions, notes: Notes) -> Sheet:
    sheets = _sheets(data, label, options.sheet)
    candidates = []
    for title, rows in sheets.items():
        if options.lines or options.header is not None:
            parts = [range(len(rows))[options.line_range]]
        else:
            blank_rows = [number for number, row in enumerate(rows) if not any(row)]
            parts = table_ranges(rows.__getitem__, len(rows), blank_rows)
        for part in parts:
            read = partial(_read_table, rows[part.start : part.stop], part.start, label, options)
            candidates.append(Candidate(read, part, len(rows), title if len(sheets) > 1 else None))
    return chosen_table(label, candidates, options, notes)


def rows_of_sheet(data: bytes, label: str, sheet: str | None) -> list[Row]:
    """The cells of one sheet as text, with no search for a table. By default the first sheet's."""
    (rows,) = _sheets(data, label, sheet or "1").values()
    return rows


def _sheets(data: bytes, label: str, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of the wanted sheet, or of all, by title."""
    try:
        if data.startswith(b"PK"):
            _check_extents(zipfile.ZipFile(io.BytesIO(data)), label)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = book.sheet_names if wanted is None else [_named(book.sheet_names, wanted, label)]
        return {title: _rows(book, title, label) for title in titles}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise UserError(
            f"{label} cannot be opened as a workbook ({error}). Save it again as .xlsx."
        ) from None


def _read_table(rows: list[Row], above: int, label: str, options: ReadOptions, notes: Notes) -> Sheet:
    """One table, which has `above` rows of its sheet before it."""
    layout = find_layout(rows[:SAMPLE_ROWS], label, options, notes, above)
    cells = text_table(rows[layout.start :], layout.names)
    lines = above + np.arange(layout.start, len(rows)) + 1
    return layout.applied(Sheet.of(label, cells, lines), notes)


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
