"""Numbers such as -9999 that stand for a missing value."""

from contextlib import suppress

import numpy as np

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.rhythm import FEW_VALUES
from pipeline.io.reading.sheet import Notes, Sheet

NO_CODES = "none"
"""Among the `missing_value`s, it says that no other number is a code."""
_POSITIVE_CODES = {99.9, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535}
_CODES = _POSITIVE_CODES | {-code for code in (*_POSITIVE_CODES, 99, 99.99, 200, 32768)}


def declared_codes(missing: list[str]) -> dict[str, float]:
    """Those of the user's spellings of a missing value that are numbers."""
    codes = {}
    for written in missing:
        with suppress(ValueError):
            codes[written] = float(written.replace(",", "."))
    return codes


def blank_codes(
    sheet: Sheet, names: list[str], values: np.ndarray, options: ReadOptions, notes: Notes
) -> None:
    """Write NaN into (rows, names) for the codes that the user declared, and for the common ones that stand out."""
    for written, code in declared_codes(options.missing_value).items():
        count = 0
        for column in values.T:
            is_code = (column == code) | (column == float(np.float32(code)))
            column[is_code] = np.nan
            count += int(is_code.sum())
        notes.add(f"{count:,} cell(s) of {written} were read as missing.")
    if NO_CODES in options.missing_value:
        return
    for name, column in zip(names, values.T, strict=True):
        for extreme in (np.fmin, np.fmax):
            while round(code := float(extreme.reduce(column, initial=0)), 2) in _CODES:
                is_code = column == code
                if not _is_code(sheet, name, column, code, options.adds_rows):
                    break
                column[is_code] = np.nan
                notes.add(
                    f"{is_code.sum():,} cell(s) of {code:g} in {name!r} were read as missing; "
                    f"--missing-value {NO_CODES} keeps them."
                )


def _is_code(sheet: Sheet, name: str, column: np.ndarray, code: float, in_log: bool) -> bool:
    """Whether a column's least or greatest value is a code. Where it may as well be a price or a refund, ask."""
    others = column[np.isfinite(column) & (column != code)]
    others = others[~np.isin(others.round(2), [other for other in _CODES if abs(other) >= 999])]
    if (others / code).max(initial=0) >= 0.5:
        return False
    is_far = 0 < 10 * np.abs(others).max(initial=0) <= abs(code)
    recurs = (column == code).sum() >= 3 and len(np.unique(others)) > FEW_VALUES
    if in_log and abs(code) < 9999:
        return False
    if code <= -999 or (is_far and not 0 < code < 9999) or (recurs and code < min(10 * others.min(), 0)):
        return True
    if is_far or recurs:
        raise UserError(
            f"{sheet.first_place(column == code)}: {code:g} lies far from the other values of {name!r}. If it means "
            f"missing, give --missing-value {code:g}; if it is a true value, give --missing-value {NO_CODES}."
        )
    return False
