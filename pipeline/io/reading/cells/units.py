"""Cells with a unit after the number, as dashboards export them: `799 MiB`, `1.27 GiB`, `191 ms`."""

import re

import numpy as np
import pyarrow as pa

from pipeline.config.source import ReadOptions
from pipeline.io.reading.sheet import Notes, Sheet, distinct, is_text
from pipeline.io.reading.spellings import kind_of

_PREFIXES = {"": 1, "n": 1e-9, "\u00b5": 1e-6, "\u03bc": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_SECONDS = {"min": 60, "mins": 60, "h": 3600, "hour": 3600, "hours": 3600, "day": 86400, "days": 86400}
_SIZES = {
    prefix + base: (base, size)
    for base in "s B B/s b b/s bps W Wh VA V A Hz J Pa g m l L".split()  # noqa: SIM905
    for prefix, size in _PREFIXES.items()
} | {unit: ("s", size) for unit, size in _SECONDS.items()}
"""Each unit that can be converted: its base unit, and how many of those it is."""
_QUANTITY = re.compile(r"([-+]?[\d.,]*\d)(\s?)((?:°|[^\W\d_])[^\s.,-]{0,7})")


def _size_of(unit: str) -> tuple[str, float]:
    return _SIZES.get(unit, (unit, 1))


def _quantity(cell: str) -> re.Match[str] | None:
    """With no space, the unit must be one that is known, since `12A` and `3rd` are labels."""
    match = _QUANTITY.fullmatch(cell)
    if match and (match[2] or match[3][0] == "°" or (len(match[3]) > 1 and match[3] in _SIZES)):
        return match
    return None


def holds_quantities(column: pa.ChunkedArray) -> bool:
    """Whether most of the first cells have a unit. A flag, as in `310 e`, is none, nor is the `AM` of an hour."""
    cells = column[:200].drop_null()[:20].to_pylist() if is_text(column) else []
    return 2 * sum(bool(_quantity(cell.strip())) and kind_of(cell) == "text" for cell in cells) > len(cells)


def without_units(
    sheet: Sheet, names: list[str], options: ReadOptions, notes: Notes
) -> tuple[Sheet, dict[str, np.ndarray]]:
    """The sheet with bare numbers in its columns of quantities, and for each row what converts them to one unit.

    That is the unit in the options, or else the first. It is stored, so that later rows get the same.
    """
    scales = {}
    for name in names:
        if not holds_quantities(sheet[name]):
            continue
        cells, codes = distinct(sheet[name])
        quantities = list(map(_quantity, cells))
        unit = options.units.get(name) or next(filter(None, quantities))[3]
        base, size = _size_of(unit)
        # A cell in a unit that does not convert stays as it is, and is then refused as no number.
        fitting = [match if match and _size_of(match[3])[0] == base else None for match in quantities]
        numbers = [match[1] if match else cell or None for cell, match in zip(cells, fitting, strict=True)]
        sheet = sheet.with_column(name, pa.array(numbers, pa.string()).take(codes))
        scales[name] = np.array([_size_of(match[3])[1] / size if match else 1 for match in fitting])[codes]
        sheet.detected.setdefault("units", dict(options.units))[name] = unit
        notes.add(f"Column {name!r} was read in {unit}.")
    return sheet, scales
