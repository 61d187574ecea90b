"""Parquet files, which are measured before they are unpacked."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.io import size_limits
from pipeline.io.reading.finding.frames import arrow_sheet, frame_sheet
from pipeline.io.reading.sheet import Notes, Sheet

_BATCH_ROWS = 2**17
_BATCH_BYTES = 2**27
_LEAST_BATCH_ROWS = 64


def read_parquet(data: bytes, label: str, count: Callable[[int], None], notes: Notes) -> Sheet:
    """`count` is told each number of bytes that unpacking adds, and raises if that is too much."""
    file = pq.ParquetFile(pa.BufferReader(data))
    size_limits.check_shape(file.metadata.num_rows, file.metadata.num_columns, label)
    groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
    count(max(sum(group.total_byte_size for group in groups) - len(data), 0))
    _count_repeats(data, file, groups, count)
    # Read whole, a large file takes twice its size in buffers that grow as they fill.
    table = pa.Table.from_batches(file.iter_batches(_BATCH_ROWS), file.schema_arrow)
    stored = table.schema.pandas_metadata or {}
    indexed = any(isinstance(index, str) or index["name"] for index in stored.get("index_columns", ()))
    # Only pandas reads its own extension types, such as periods.
    extended = any(isinstance(kind, pa.BaseExtensionType) for kind in table.schema.types)
    if indexed or extended or len(stored.get("column_indexes", ())) > 1:
        return frame_sheet(table.to_pandas(split_blocks=True), label, notes)
    return arrow_sheet(table, label, notes)


def _count_repeats(
    data: bytes, file: pq.ParquetFile, groups: list[pq.RowGroupMetaData], count: Callable[[int], None]
) -> None:
    """Parquet stores a value that repeats only once, so its own sizes say nothing of the memory that rows take.

    A flat column of numbers is bounded by the limit on cells, and needs no count.
    """
    for position in range(file.metadata.num_columns):
        column = file.schema.column(position)
        chunks = [group.column(position) for group in groups]
        values = sum(chunk.num_values for chunk in chunks)
        if column.max_repetition_level or column.physical_type == "FIXED_LEN_BYTE_ARRAY":
            count(values * max(column.length, 8))
        if column.physical_type != "BYTE_ARRAY" or not chunks:
            continue
        longest = max(chunk.total_uncompressed_size for chunk in chunks)
        if values * longest <= _BATCH_BYTES:
            continue
        # As a dictionary, a repeat takes four bytes. Delta encodings cannot be read so, and go a few rows at a time.
        delta = any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)
        rows = min(max(_BATCH_BYTES // longest, _LEAST_BATCH_ROWS), _BATCH_ROWS) if delta else _BATCH_ROWS
        packed = pq.ParquetFile(pa.BufferReader(data), read_dictionary=None if delta else [column.path])
        for batch in packed.iter_batches(rows, columns=[column.path], use_threads=False):
            count(sum(map(_text_bytes, batch.columns)))


def _text_bytes(cells: pa.Array) -> int:
    """The bytes of all the strings in a column, once each repeat is written out."""
    if isinstance(cells, pa.ExtensionArray):
        return _text_bytes(cells.storage)
    if isinstance(cells, pa.DictionaryArray):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    if isinstance(cells, pa.StructArray):
        return sum(map(_text_bytes, cells.flatten()))
    return _text_bytes(cells.values) if pa.types.is_nested(cells.type) else cells.nbytes
