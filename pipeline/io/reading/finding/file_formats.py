"""A file's format, known by its first bytes, and the sheets inside it. What is packed is measured first."""

import bz2
import gzip
import io
import lzma
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing, suggestion
from pipeline.io import size_limits
from pipeline.io.fetch import data_names
from pipeline.io.reading.finding.delimited import as_utf8, read_delimited
from pipeline.io.reading.finding.frames import arrow_sheet, frame_sheet
from pipeline.io.reading.finding.json_rows import JSON_START, read_json_rows
from pipeline.io.reading.finding.sheet_layout import NoTable
from pipeline.io.reading.finding.workbooks import read_workbook
from pipeline.io.reading.sheet import Notes, Sheet
from pipeline.io.size_limits import check_file_size, check_shape, check_unpacked

_MAX_NESTING = 2
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, pa.ArrowException)
_BATCH_ROWS = 2**17
_BATCH_BYTES = 2**27
_LEAST_BATCH_ROWS = 64


@dataclass
class FileReader:
    """Reads the files of one source, and holds them to the limits together.

    Of a three-dimensional array, `first_feature` keeps only the first entry of the last axis.
    """

    options: ReadOptions
    notes: Notes
    first_feature: bool = False
    rows: int = 0
    unpacked: int = 0

    def read(self, file: Path, label: str) -> list[Sheet]:
        try:
            check_file_size(file.stat().st_size, label)
            return list(self._sheets(file.read_bytes(), label, 0))
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or str(error)[:200]
            raise UserError(f"{label} cannot be read, and may be damaged or incomplete: {cause}") from None

    def _sheets(self, data: bytes, label: str, depth: int) -> Iterator[Sheet]:
        if depth > _MAX_NESTING:
            raise UserError(f"{label} is an archive within archives. Unpack it first.")
        if opener := next((opener for mark, opener in _STREAMS.items() if data.startswith(mark)), None):
            yield from self._sheets(self._unpack(data, opener, label), label, depth + 1)
        elif data.startswith(b"PK") and data[2:4] in (b"\x03\x04", b"\x05\x06"):
            yield from self._archive(data, label, depth)
        else:
            sheet = self._sheet(data, label)
            self.rows += len(sheet)
            check_shape(self.rows, len(sheet.names), f"The data up to {label}")
            yield sheet

    def _sheet(self, data: bytes, label: str) -> Sheet:
        if data.startswith(b"PAR1"):
            return read_parquet(data, label, partial(self._count, label=label), self.notes)
        if data.startswith(b"\x93NUMPY"):
            return self._array(_load_array(io.BytesIO(data), label), label)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            return read_workbook(data, label, self.options, self.notes)
        if data[:1] == b"\x80" and data[1:2] in b"\x02\x03\x04\x05":
            raise UserError(
                f"{label} is a pickle, which can run code and is never opened. Save it as Parquet."
            )
        if data[257:262] == b"ustar":
            raise UserError(f"{label} is a tar archive. Unpack it and give the folder, or use zip.")
        data = as_utf8(data, label, self.options.encoding, self.notes)
        if b"\0" in data[:4096]:
            raise UserError(
                f"{label} has bytes that are not text. Give CSV, JSON, Excel, Parquet, npy or npz."
            )
        data = data.rstrip(b"\0\x1a")  # the padding and the end-of-file mark of old programs
        if JSON_START.match(data):
            return read_json_rows(data, label, self.options.member, self.notes)
        return read_delimited(data, label, self.options, self.notes)

    def _count(self, size: int, label: str) -> None:
        self.unpacked += size
        check_unpacked(self.unpacked, label)

    def _unpack(self, data: bytes, opener: Callable[..., Any], label: str) -> bytes:
        """A stream does not tell its size, so it is measured before it is kept. One call would unpack a bomb."""
        with opener(io.BytesIO(data)) as stream:
            while chunk := stream.read(2**22):
                self._count(len(chunk), label)
            stream.seek(0)
            return stream.read()

    def _archive(self, data: bytes, label: str, depth: int) -> Iterator[Sheet]:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            if any(name.startswith("xl/") for name in names) or "content.xml" in names:
                self._count(sum(member.file_size for member in archive.infolist()), label)
                yield read_workbook(data, label, self.options, self.notes)
                return
            arrays = bool(names) and all(name.endswith(".npy") for name in names)
            chosen = self._members(names, label) if depth == 0 or arrays else data_names(names)
            if arrays and len(chosen) > 1:
                keys = listing((name.removesuffix(".npy") for name in chosen), 10)
                if "data.npy" not in chosen:
                    raise UserError(f"{label} holds the arrays {keys}. Choose one with --member.")
                self.notes.add(f"Of the arrays {keys}, 'data' was read.")
                chosen = ["data.npy"]
            self._count(sum(archive.getinfo(name).file_size for name in chosen), label)
            yield from self._tables_among(archive, chosen, label, depth)

    def _tables_among(
        self, archive: zipfile.ZipFile, names: list[str], label: str, depth: int
    ) -> Iterator[Sheet]:
        """An archive's members, without those that are only remarks."""
        remarks = []
        for name in names:
            try:
                yield from self._sheets(archive.read(name), f"{label}/{name}", depth + 1)
            except NoTable:
                remarks.append(name)
                if len(remarks) == len(names):
                    raise
            except UserError as error:
                if len(names) == 1:
                    raise
                raise UserError(f"{error} Or pick among {listing(names, 10)} with --member.") from None
        if remarks:
            self.notes.add(f"Files with no rows of numbers were set aside: {listing(remarks)}.")

    def _members(self, names: list[str], label: str) -> list[str]:
        files = [name for name in names if not name.endswith("/")]
        wanted = self.options.member
        if wanted is None:
            if chosen := data_names(files) or (files if len(files) == 1 else []):
                return chosen
            raise UserError(f"{label} holds no data file. Name one with --member.")
        exact = [
            name for name in files if wanted in (name, PurePosixPath(name).name, name.removesuffix(".npy"))
        ]
        if chosen := exact[:1] or [name for name in data_names(files) if fnmatch(name, wanted)]:
            return chosen
        raise UserError(f"{label} has no member {wanted!r}. {suggestion(wanted, files)}")

    def _array(self, array: np.ndarray, label: str) -> Sheet:
        if array.dtype.names and array.ndim == 1:
            return frame_sheet(pd.DataFrame(array), label, self.notes)
        if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3 or not array.size:
            raise UserError(
                f"{label} is an array of {array.dtype} with the shape {array.shape}. "
                "Give numbers as (steps), (steps, variables) or (steps, variables, features)."
            )
        if array.ndim == 3 and (self.first_feature or array.shape[2] == 1):
            array = array[:, :, 0]
        names = ["/".join(map(str, index)) or "0" for index in np.ndindex(array.shape[1:])]
        self.notes.add(f"The array's first axis, of {len(array):,} steps, was taken as time.")
        columns = np.ascontiguousarray(array.reshape(len(array), -1).T, float)
        return Sheet.of(label, pa.table(list(columns), names))


def _load_array(stream: IO[bytes], label: str) -> np.ndarray:
    npy = np.lib.format
    try:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise UserError(
                f"{label} holds pickled objects, which are never opened. Save an array of numbers."
            )
        check_shape(math.prod(shape[:1]), math.prod(shape[1:]), label)
        check_unpacked(math.prod(shape) * dtype.itemsize, label)
        stream.seek(0)
        return np.load(stream, allow_pickle=False)
    except UserError:
        raise
    except ValueError as error:
        raise OSError(error) from None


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


def with_partition_keys(sheet: Sheet, folders: list[str]) -> Sheet:
    """The sheet with a column for the key of each folder such as `site=north`, unless it has that column."""
    if not folders:
        return sheet
    import pyarrow.dataset as ds

    names = dict.fromkeys(folder.partition("=")[0] for folder in folders)
    # As text, a key such as `01` keeps its zero.
    partitioning = ds.HivePartitioning(
        pa.schema((name, pa.string()) for name in names if name not in sheet.names)
    )
    keys = ds.get_partition_keys(partitioning.parse("/".join([*folders, ""])))
    cells = sheet.cells
    for name in partitioning.schema.names:
        cells = cells.append_column(name, pa.repeat(pa.scalar(keys.get(name), pa.string()), len(sheet)))
    return replace(sheet.with_cells(cells), key_columns=tuple(partitioning.schema.names))
