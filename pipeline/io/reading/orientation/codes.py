"""Columns of digits that name something, such as a meter or an order, and measure nothing."""

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.io.reading import roles
from pipeline.io.reading.sheet import Sheet, is_text

_SAMPLE_ROWS = 5000
_BEYOND_FLOATS = 16
_BARCODE = 12
_SERIAL = 6
_OWNED = 4


def holds_codes(sheet: Sheet, name: str, in_log: bool = False) -> bool:
    """By the name (`order_id`), or by digits of one length that are too many to count or keep coming back.

    A log's codes seldom come back, and its amounts seldom have many digits of one length.
    """
    column = sheet[name]
    if pa.types.is_floating(column.type):
        first = column[0].as_py()
        if not roles.names_code(name) and (first is None or abs(first) < 10 ** (_BARCODE - 1)):
            return False
    elif not (is_text(column) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)):
        return False
    cells = column[:_SAMPLE_ROWS].drop_null().to_pylist() if _starts_whole(column) else []
    cells = [
        f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else str(cell).strip() for cell in cells
    ]
    if not cells or not all(cell.isascii() and cell.isdecimal() for cell in cells):
        return False
    if roles.names_code(name):
        return True
    lengths, kinds = set(map(len, cells)), len(set(cells))
    if len(lengths) > 1 and min(lengths) < _BARCODE:
        return False
    if min(lengths) >= _BEYOND_FLOATS and len(lengths) == 1:
        return True
    if in_log and len(lengths) == 1 and min(lengths) >= (_OWNED if roles.names_party(name) else _BARCODE):
        return True
    padded = any(cell[0] == "0" for cell in cells)
    least = _SERIAL if padded or roles.names_id(name) else _BARCODE
    return (
        min(lengths) >= least and max(lengths) <= min(lengths) + 2 and kinds <= _few(sheet, name, len(cells))
    )


def _starts_whole(column: pa.ChunkedArray) -> bool:
    return (
        not is_text(column)
        or pc.all(pc.utf8_is_decimal(pc.utf8_trim_whitespace(column[:8]))).as_py() is not False
    )


def _few(sheet: Sheet, name: str, cells: int) -> int:
    """How many different codes the cells may hold. A counter that often stands still has more, and only rises."""
    numbers = sheet[name][:_SAMPLE_ROWS].drop_null().to_pylist()
    return 3 if numbers == sorted(numbers) and len(set(numbers)) > cells / 20 else max(cells // 5, 1)
