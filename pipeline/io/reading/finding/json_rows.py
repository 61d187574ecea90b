"""JSON as a sheet: a record on each line, a list of records, or lists of values under the columns' names.

pandas' and Arrow's readers have to be told which of these it is, and find no table inside an outer object.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.errors import UserError, listing, suggestion
from pipeline.io.reading.sheet import Notes, Sheet, typed_column, unique_names
from pipeline.io.size_limits import check_shape

_REMARK = rb"(?:#|//|```)[^\n]*"
JSON_START = re.compile(rb"(?:\s*+" + _REMARK + rb"\n)*+" + rb'\s*(\{\s*["}]|\[\s*(\{|\[|\]\s*$))')
_DEEPEST = 6
Columns = dict[str, list[Any]]
Record = dict[str, Any]


def read_json_rows(data: bytes, label: str, member: str | None, notes: Notes) -> Sheet:
    """`member` names the table, where an object holds several."""
    data = re.sub(rb"(?m)^" + _REMARK, b"", data)
    lines = None
    labels: tuple[str, ...] = ()
    try:
        rows = _chosen(dict(_tables(json.loads(data), "", 0)), label, member, notes)
        if {(type(row.get("metric")), type(row.get("values"))) for row in rows} == {(dict, list)}:
            labels = tuple(dict.fromkeys(name for series in rows for name in series["metric"]))
            rows = list(_samples(rows, labels, label))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise _invalid(label, error.lineno, error.msg) from None
        records = dict(_lines(data, label))
        rows = list(records.values())
        lines = np.array(list(records))
    except RecursionError:
        raise UserError(f"{label} is JSON that nests too deeply to be a table.") from None
    columns = _from_records(rows, label)
    cells = pa.table(list(map(typed_column, columns.values())), unique_names(list(columns), notes))
    return Sheet.of(
        label, cells, lines, separator=None if lines is None else ",", typed=True, key_columns=labels
    )


def _samples(matrix: list[Record], labels: tuple[str, ...], source: str) -> Iterator[Record]:
    """A row for each sample in Prometheus's answer to a range query. A label that a series lacks is `none`."""
    for series in matrix:
        keys = dict.fromkeys(labels, "none") | series["metric"]
        for sample in series["values"]:
            if not isinstance(sample, list) or len(sample) != 2:
                raise UserError(f"{source} has the sample {str(sample)[:60]}, which is no time and value.")
            yield keys | {"timestamp": sample[0], "value": sample[1]}


def _invalid(label: str, line: int, cause: str) -> UserError:
    return UserError(
        f"{label}, line {line} is not valid JSON ({cause}). Mend it, or export the file again if it was cut off."
    )


def _lines(data: bytes, label: str) -> Iterator[tuple[int, Record]]:
    for number, line in enumerate(data.splitlines(), 1):
        if line := line.strip().removesuffix(b","):
            try:
                record = json.loads(line)
            except (json.JSONDecodeError, RecursionError) as error:
                raise _invalid(label, number, getattr(error, "msg", "too deeply nested")) from None
            if not isinstance(record, dict):
                raise UserError(f'{label}, line {number} is no record such as {{"ds": ..., "y": ...}}.')
            yield number, record


def _tables(content: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each list of rows or set of columns in the content, with the keys that lead to it."""
    if isinstance(content, list) and content and any(_all(content, kind) for kind in (dict, list)):
        yield path, content
    elif isinstance(content, dict) and depth < _DEEPEST:
        lists = {key: cells for key, cells in content.items() if isinstance(cells, list) and cells}
        flat = {key: cells for key, cells in lists.items() if not isinstance(cells[0], dict | list)}
        if "columns" in flat and _all(lists.get("data", [0]), list):  # pandas' `split`
            names = list(map(str, flat["columns"]))
            rows = [dict(zip(names, row, strict=False)) for row in lists["data"]]
            yield path, _indexed(flat.get("index", []), rows)
        elif len(flat) > 1 and len(set(map(len, flat.values()))) == 1:
            yield path, [dict(zip(flat, row, strict=True)) for row in zip(*flat.values(), strict=True)]
        elif rows := _keyed_rows(content):
            yield path, rows
        elif inner := _tables_within(content, path, depth):
            yield from inner
        elif not path and not lists:
            yield path, [content]  # JSON Lines with one line


def _all(items: Any, kind: type) -> bool:
    return all(isinstance(item, kind) for item in items)


def _keyed_rows(content: dict[str, Any]) -> list[Record]:
    """Rows whose times or numbers are keys: above the columns' names, or below them as pandas writes it."""
    if not content or not _all(content.values(), dict):
        return []
    inner = list(dict.fromkeys(key for cells in content.values() for key in cells))
    if inner and all(key[:1].isdecimal() for key in inner) and len(inner) >= len(content):
        return _indexed(inner, [{name: cells.get(key) for name, cells in content.items()} for key in inner])
    return _indexed(list(content), list(content.values())) if all(k[:1].isdecimal() for k in content) else []


def _indexed(index: list[Any], rows: list[Record]) -> list[Record]:
    """The rows led by their index, unless that only numbers them."""
    if len(index) != len(rows) or all(str(key).isdecimal() and len(str(key)) < 8 for key in index):
        return rows
    return [{"": key} | row for key, row in zip(index, rows, strict=True)]


def _chosen(tables: dict[str, Any], label: str, member: str | None, notes: Notes) -> list[Record]:
    if not tables:
        raise UserError(f'{label} is JSON with no rows. Give records such as [{{"ds": ..., "y": ...}}].')
    if member in tables:
        path = member
    elif len(tables) == 1:
        (path,) = tables
    elif member:
        raise UserError(f"{label} has no table {member!r}. {suggestion(member, tables)}")
    else:
        raise UserError(f"{label} holds the tables {listing(tables, 10)}. Choose one with --member.")
    if path:
        notes.add(f"The rows were taken from the key {path!r}.")
    rows = tables[path]
    if isinstance(rows[0], list):
        named = _all(rows[0], str) and not any(cell[:1].isdecimal() for cell in rows[0])
        names = rows.pop(0) if named else []
        names += [f"column_{i + 1}" for i in range(len(names), max(map(len, rows), default=0))]
        rows = [dict(zip(names, row, strict=False)) for row in rows]
    return rows


def _from_records(records: list[Record], label: str, prefix: str = "") -> Columns:
    """A record within a record gives columns such as `main.temp`."""
    keys = dict.fromkeys(key for record in records for key in record)
    check_shape(len(records), len(keys), label)
    columns: Columns = {}
    for key in keys:
        cells = [record.get(key) for record in records]
        if set(map(type, cells)) - {type(None)} == {dict} and prefix.count(".") < _DEEPEST:
            columns |= _from_records([cell or {} for cell in cells], label, f"{prefix}{key}.")
        else:
            columns[prefix + key] = cells
    return columns


def _tables_within(content: Record, path: str, depth: int) -> list[tuple[str, Any]]:
    # pandas' `table` describes its columns under `schema`.
    keys = [key for key in content if key != "schema" or "data" not in content]
    return [
        table for key in keys for table in _tables(content[key], f"{path}.{key}".removeprefix("."), depth + 1)
    ]
