"""The stored tables of data/ingested and data/validated, in any format, as panels.

Every format has the same columns of values and times, so only the metadata needs converting.
"""

from pathlib import Path

from pipeline.data.panel import Panel, as_text
from pipeline.data.panel_files import Header, read_panel
from pipeline.notices import Notice


def load_panel(path: Path) -> Panel:
    return read_panel(path, _upgraded)


def _upgraded(header: Header) -> Header:
    if header["format"] < 2:
        header = _from_first(header)
    if header["format"] < 3:
        header = _from_second(header)
    return header


def _from_first(header: Header) -> Header:
    """The first format kept neither ids nor words, nor the read options."""
    added = {"warnings": [], "parts": {}, "id_columns": [], "id_values": {}, "id_type": "text"}
    return header | added | {"categories": {}, "detected": {}, "format": 2}


def _from_second(header: Header) -> Header:
    """It held no static column as text. Giving the panel roles writes those from their numbers."""
    is_aligned = header["kind"] == "aligned"
    parts = [header["parts"].get(name, ("", name) if is_aligned else (name, "y")) for name in header["names"]]
    ids = dict.fromkeys(series_id for series_id, _ in parts)
    id_values = [header["id_values"].get(series_id, [series_id]) for series_id in ids]
    keys = {
        column: [values[position] for values in id_values]
        for position, column in enumerate(header["id_columns"])
    }
    notices = [*map(Notice.note, header["notes"]), *map(Notice.warning, header["warnings"])]
    newcomers = [_with_keys(newcomer, header["id_columns"]) for newcomer in header.get("newcomers", ())]
    return {
        "format": 3,
        "names": header["names"],
        "parts": parts,
        "keys": keys,
        "bounds": None if is_aligned else header["bounds"],
        "frequency": header["frequency"],
        "stride": header["stride"],
        "notices": [notice.to_json() for notice in notices],
        "id_columns": header["id_columns"],
        "integer_ids": header["id_type"] == "integer",
        "labels": header["categories"],
        "read_options": header["detected"],
        "exclude": header.get("exclude"),
        "events": header.get("events"),
        "newcomers": newcomers or None,
    }


def _with_keys(newcomer: Header, id_columns: list[str]) -> Header:
    keys = {id_columns[0]: newcomer["id"]} if len(id_columns) == 1 else {}
    for column, value in newcomer["static"].items():
        keys[column] = as_text(value)
    return newcomer | {"keys": keys}
