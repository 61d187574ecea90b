"""Columns of digits that name something, such as a meter or an order, and measure nothing."""

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.io.reading import roles
from pipeline.io.reading.sheet import Sheet, is_text

_SAMPLE_ROWS = 5000
_DIGITS_BEYOND_FLOATS = 16
_BARCODE_DIGITS = 12
_SERIAL_DIGITS = 6
_PARTY_DIGITS = 4


def holds_codes(sheet: Sheet, name: str, in_log: bool = False) -> bool:
    """Whether a column of digits names something, such as a meter or an order, and measures nothing.

    That shows by its name (`order_id`), or by digits of one length that are too many to count or keep coming back.
    A log's codes seldom come back, and its amounts seldom have many digits of one length.
    """
    column = sheet[name]
    if not _may_hold_codes(column, name):
        return False
    sample = column[:_SAMPLE_ROWS].drop_null().to_pylist()
    cells = [
        f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else str(cell).strip() for cell in sample
    ]
    if not cells or not all(cell.isascii() and cell.isdecimal() for cell in cells):
        return False
    if roles.names_code(name):
        return True
    shortest = min(map(len, cells))
    longest = max(map(len, cells))
    if shortest == longest:
        enough = _DIGITS_BEYOND_FLOATS
        if in_log:
            enough = _PARTY_DIGITS if roles.names_party(name) else _BARCODE_DIGITS
        if shortest >= enough:
            return True
    elif shortest < _BARCODE_DIGITS or longest > shortest + 2:
        return False
    padded = any(cell[0] == "0" for cell in cells)
    least = _SERIAL_DIGITS if padded or roles.names_id(name) else _BARCODE_DIGITS
    kinds = len(set(cells))
    is_counter = sample == sorted(sample) and kinds > len(cells) / 20  # it often stands still, and only rises
    most_kinds = 3 if is_counter else max(len(cells) // 5, 1)
    return shortest >= least and kinds <= most_kinds


def _may_hold_codes(column: pa.ChunkedArray, name: str) -> bool:
    """A quick look at the column's type and its first cells."""
    if is_text(column):
        return pc.all(pc.utf8_is_decimal(pc.utf8_trim_whitespace(column[:8])), min_count=0).as_py()
    if pa.types.is_floating(column.type):
        return roles.names_code(name) or abs(column[0].as_py() or 0) >= 10 ** (_BARCODE_DIGITS - 1)
    return pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
