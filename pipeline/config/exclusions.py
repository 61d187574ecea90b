"""The setting `exclude`, in the plain form that tables and bundles store."""

import re
from collections.abc import Mapping
from datetime import date, datetime
from numbers import Integral
from typing import Any

from pipeline.errors import UserError, suggestion

Exclusion = dict[str, Any]
"""Either `column`, or some of `from`, `to` and `ids`. The ids are a list of names, or lists of values by column."""

_KEYS = ("from", "to", "ids")
_EXAMPLE = "{from: 2024-03-01, to: 2024-03-10, ids: [north]} or {column: out_of_stock}"


def parse_exclusions(given: Any) -> list[Exclusion]:
    """From one entry or a list of them. Raises `ValueError`, as pydantic wants."""
    if given is None:
        return []
    entries = given if isinstance(given, list | tuple) else [given]
    return [_exclusion(entry) for entry in entries]


def exclusion_from_option(text: str) -> Exclusion:
    """From `FROM..TO`, `FROM..TO@ID,ID` or `column:NAME`, as `nightcast add --exclude` takes them."""
    if column := re.fullmatch(r"\{?\s*column\s*[:=]\s*(.+?)\s*\}?", text):
        return {"column": column[1]}
    period, _, ids = text.partition("@")
    first, dots, last = (part.strip() for part in period.partition(".."))
    ends = {"from": first, "to": last if dots else first}
    entry: Exclusion = {
        key: int(end) if re.fullmatch(r"-?\d+", end) else end for key, end in ends.items() if end
    }
    if ids:
        entry["ids"] = [name.strip() for name in ids.split(",")]
    return entry


def parse_since(text: str | None, option: str) -> str | int | None:
    """A date or a step's number, as a command or a request gives it."""
    try:
        return None if text is None else parse_moment(int(text) if text.isdecimal() else text)
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None


def exclusion_columns(exclusions: list[Exclusion]) -> list[str]:
    return [exclusion["column"] for exclusion in exclusions if "column" in exclusion]


def _exclusion(entry: Any) -> Exclusion:
    if not isinstance(entry, Mapping):
        raise ValueError(f"{entry!r} is not a period. Write {_EXAMPLE}.")
    if "column" in entry:
        if len(entry) > 1 or not isinstance(entry["column"], str):
            raise ValueError("`column` takes one column's name, and no other key beside it.")
        return dict(entry)
    for key in entry:
        if key not in _KEYS:
            raise ValueError(f"unknown key {key!r}. {suggestion(str(key), [*_KEYS, 'column'])}")
    period: Exclusion = {
        key: parse_moment(entry[key]) for key in ("from", "to") if entry.get(key) is not None
    }
    if not period:
        raise ValueError(f"a period needs `from`, `to` or both. Write {_EXAMPLE}.")
    if len(period) == 2:
        first, last = period.values()
        if type(first) is not type(last):
            raise ValueError(f"from {first} and to {last} should both be dates, or both step numbers.")
        # A last date with no time stands for its whole day.
        start = first if isinstance(first, int) else first[: len(last)]
        if start > last:
            raise ValueError(f"the period from {first} to {last} ends before it starts.")
    if entry.get("ids") is not None:
        period["ids"] = _ids(entry["ids"])
    return period


def parse_moment(given: Any) -> str | int:
    """A step's number, or ISO 8601. A date with no time stands for its whole day."""
    if isinstance(given, Integral) and not isinstance(given, bool):
        return int(given)
    try:
        text = given.isoformat().removesuffix("T00:00:00") if isinstance(given, date) else str(given).strip()
        return (date if len(text) <= 10 else datetime).fromisoformat(text).isoformat()
    except ValueError:
        raise ValueError(f"{given!r} is not a date such as 2024-03-01, or a step's number.") from None


def _ids(given: Any) -> list[str] | dict[str, list[str]]:
    def texts(values: Any) -> list[str]:
        values = values.tolist() if hasattr(values, "tolist") else values
        return [str(value) for value in (values if isinstance(values, list | tuple) else [values])]

    ids = {str(key): texts(given[key]) for key in given} if isinstance(given, Mapping) else texts(given)
    if not ids:
        raise ValueError("`ids` is empty. Name some series, or leave it out for all of them.")
    return ids
