"""The fast way through a wide CSV in which every comma ends a cell and every line is a full row.

NumPy finds the commas and Arrow converts the cells where they lie, in the file's order and in threads. That
is less work than Arrow's CSV reader, which crosses each block once for every column.
"""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.data.blocks import in_threads

_PIECE_BYTES = 2**20
_COMMA, _LINE_FEED, _RETURN = b",\n\r"


def line_feeds(text: memoryview) -> int:
    """Several times faster than `bytes.count`."""
    codes = np.frombuffer(text, np.uint8)
    starts = range(0, len(codes), _PIECE_BYTES)
    return sum(int(np.count_nonzero(codes[i : i + _PIECE_BYTES] == _LINE_FEED)) for i in starts)


def float_column(numbers: np.ndarray) -> pa.Array:
    """The same memory as an Arrow column, with null for NaN."""
    return pa.array(numbers, from_pandas=bool(np.isnan(numbers).any()))


def read_plain(data: bytes, start: int, names: list[str], floats: list[str]) -> tuple[pa.Table, np.ndarray]:
    """The cells from the byte `start`, and the (columns, rows) array that holds those of the `floats`.

    Raises ArrowInvalid for whatever needs a full CSV reader.
    """
    pieces = _pieces(data, start)
    edges = np.cumsum([0, *map(line_feeds, pieces)])
    numeric = np.isin(names, floats)
    store = np.empty((len(names), edges[-1]))

    def read(i: int) -> pa.Array:
        return _read_piece(pieces[i], numeric, store[:, edges[i] : edges[i + 1]])

    # From the end, where a footer or a blank line would otherwise be met after all the work.
    text = pa.concat_arrays(list(in_threads(read, range(len(pieces))[::-1]))[::-1])
    text, width = _unquoted(text), np.count_nonzero(~numeric)
    others = (text.take(np.arange(first, len(text), width)) for first in range(width))
    columns = [
        float_column(row) if is_float else next(others) for row, is_float in zip(store, numeric, strict=True)
    ]
    return pa.table(columns, names), store


def _pieces(data: bytes, start: int) -> list[memoryview]:
    """Runs of whole lines, each ending in a line feed."""
    cuts = [start]
    while cuts[-1] < len(data):
        cuts.append(data.find(b"\n", cuts[-1] + _PIECE_BYTES) + 1 or len(data))
    *pieces, last = (memoryview(data)[first:end] for first, end in pairwise(cuts))
    return [*pieces, last if last[-1] == _LINE_FEED else memoryview(bytes(last) + b"\n")]


def _read_piece(piece: memoryview, numeric: np.ndarray, out: np.ndarray) -> pa.Array:
    """Put the numbers in `out`, which is (columns, rows), and return the other cells row by row."""
    codes, (width, rows) = np.frombuffer(piece, np.uint8), out.shape
    ends = np.flatnonzero((codes == _COMMA) | (codes == _LINE_FEED))
    line_ends = ends[width - 1 :: width]
    if len(ends) != out.size or (codes[line_ends] != _LINE_FEED).any():
        raise pa.ArrowInvalid("The rows differ in width.")
    # Strings lie end to end in Arrow, so the cells are the even entries and their separators the odd ones.
    offsets = np.zeros(2 * len(ends) + 1, np.int64)
    np.add(ends, 1, out=offsets[2::2])
    line_ends -= codes[line_ends - 1] == _RETURN  # a view, so this moves `ends` too
    offsets[1::2] = ends
    filled = (ends > offsets[:-1:2]).reshape(rows, width)
    valid = np.packbits((filled & numeric).astype("<u2").view(np.uint8), bitorder="little")

    def entries(mask: pa.Buffer | None) -> pa.Array:
        buffers = [mask, pa.py_buffer(offsets), pa.py_buffer(piece)]
        return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)

    numbers = entries(pa.py_buffer(valid)).cast(pa.float64()).buffers()[1]
    out[:] = np.frombuffer(numbers, count=2 * out.size)[::2].reshape(rows, width).T
    if not filled.all():
        out[~filled.T] = np.nan
    return entries(None).take(2 * np.flatnonzero(np.tile(~numeric, rows)))


def _unquoted(text: pa.Array) -> pa.Array:
    """Text cells without their quotes, and null if empty. Any other quote may hide a comma or a line end."""
    if not pc.all(pc.match_substring_regex(text, r'^("[^"\r]*"|[^"\r]*)$'), min_count=0).as_py():
        raise pa.ArrowInvalid("A cell holds a quote or a carriage return.")
    text = pc.ascii_trim(text, '"').cast(pa.string())
    return pc.if_else(pc.equal(text, ""), None, text)
