"""A file's format, known by its first bytes, and the sheets inside it."""

import bz2
import gzip
import io
import lzma
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing, suggestion
from pipeline.io.fetch import data_names
from pipeline.io.reading.finding.decoding import as_utf8
from pipeline.io.reading.finding.delimited import read_delimited
from pipeline.io.reading.finding.frames import frame_sheet
from pipeline.io.reading.finding.json_rows import is_json, read_json_rows
from pipeline.io.reading.finding.parquet import read_parquet
from pipeline.io.reading.finding.sheet_layout import NoTable
from pipeline.io.reading.finding.workbooks import read_workbook
from pipeline.io.reading.sheet import Notes, Sheet
from pipeline.io.size_limits import check_file_size, check_shape, check_unpacked

_MAX_NESTING = 2
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, pa.ArrowException)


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
        if is_json(data):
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
                chosen = [self._main_array(chosen, label)]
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

    def _main_array(self, names: list[str], label: str) -> str:
        keys = [name.removesuffix(".npy") for name in names]
        if "data" not in keys:
            raise UserError(f"{label} holds the arrays {listing(keys, 10)}. Choose one with --member.")
        self.notes.add(f"Of the arrays {listing(keys)}, 'data' was read.")
        return "data.npy"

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
