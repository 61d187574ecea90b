"""Where each table lies in a file or sheet that has several, one below another."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pipeline.io.reading import roles
from pipeline.io.reading.finding.period_header import find_period_header
from pipeline.io.reading.spellings import CellKind, Row, kind_of, probed

_MOST_BREAKS = 300
_LONGEST_TITLE = 12
_LONGEST_PREAMBLE = 60


class _Top(NamedTuple):
    """A table's header, its first row of data, and that row's number."""

    header: Row
    first: Row
    start: int


def table_ranges(row: Callable[[int], Row], count: int, breaks: Sequence[int]) -> list[range]:
    """The rows of each table, with its titles. A table starts after one of the `breaks`: blank rows or comments."""
    runs = [number for i, number in enumerate(breaks) if not i or breaks[i - 1] != number - 1]
    if len(runs) > _MOST_BREAKS:
        return [range(count)]

    def top_from(first: int, most: int, earlier: _Top | None) -> _Top | None:
        top = _top([row(number) for number in range(first, min(first + most + 3, count))], earlier)
        return top and top._replace(start=first + top.start)

    starts, current = [0], top_from(0, _LONGEST_PREAMBLE, None) if runs else None
    for number in runs:
        if current is None or number <= current.start:
            continue
        top = top_from(number, _LONGEST_TITLE, current)
        if top and _is_another(top, current):
            starts.append(number)
            current = top
    return [range(start, end) for start, end in zip(starts, [*starts[1:], count], strict=True)]


def _look(row: Row) -> list[CellKind]:
    kinds = list(map(kind_of, probed(row)))
    while kinds[-1:] == ["empty"]:
        kinds.pop()
    return kinds


def _top(rows: list[Row], earlier: _Top | None) -> _Top | None:
    """The first header with rows of values below it, unless the `earlier` table's rows go on before it."""
    looks = list(map(_look, rows))
    valued = [bool({"number", "time"} & set(look)) for look in looks]
    periods = find_period_header(rows, None, None, [])
    for i, look in enumerate(looks[:-1]):
        if periods and valued[i] and i >= periods[1] - 2:
            start = next((n for n in range(periods[1], len(rows)) if valued[n]), None)
            return None if start is None else _Top(periods[0], rows[start], start)
        if earlier and valued[i] and (look[0] == "time" or look == _look(earlier.first)):
            return None
        named = look.count("text")
        if not valued[i] and valued[i + 1] and named >= max(2, len(looks[i + 1]) / 2):
            return _Top(rows[i], rows[i + 1], i + 1)
    return None


def _is_another(top: _Top, earlier: _Top) -> bool:
    """Exports that were pasted together repeat their header, and a remark among dated rows is no header at all."""
    if top.header == earlier.header:
        return (
            top.first[0] == earlier.first[0]
            and top.first != earlier.first
            and "time" not in _look(top.first)[1:]
        )
    goes_on = _look(top.first) == _look(earlier.first) and kind_of(top.first[0]) == "time"
    return not goes_on or top.header[0] == earlier.header[0] or roles.mentions_time(top.header[0])
