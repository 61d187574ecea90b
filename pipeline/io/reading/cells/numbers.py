"""Value columns as floats: decimal marks, thousands marks, and the words and codes for missing."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.data.panel import NO_EVENT
from pipeline.errors import UserError, listing
from pipeline.io.reading.hints import is_unnamed
from pipeline.io.reading.rhythm import FEW_VALUES
from pipeline.io.reading.sheet import Notes, Sheet, distinct, flags, is_numeric, is_text, matches
from pipeline.io.reading.spellings import (
    BLANKS,
    MARKED,
    NUMBER,
    ORNAMENTS,
    SHEET_ERRORS,
    SUPERSCRIPTS,
    kind_of,
)
from pipeline.io.reading.wanted import Wanted

_OTHER_MARK = {".": ",", ",": "."}
_MOST_CODES = 12
NO_CODES = "none"
"""Among the `missing_value`s, it says that no other number is a code."""
_POSITIVE_CODES = {99.9, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535}
_CODES = _POSITIVE_CODES | {-code for code in (*_POSITIVE_CODES, 99, 99.99, 200, 32768)}


def plain_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """The column as floats, if it is numeric or its text needs no interpretation."""
    if column.type == pa.float64():
        return column.to_numpy()
    castable = (pa.types.is_null, pa.types.is_decimal, pa.types.is_boolean)
    if not (is_text(column) or is_numeric(column) or any(test(column.type) for test in castable)):
        return None
    try:
        column[:8].cast(pa.float64(), safe=False)  # a cast that fails is slow, so try a little first
        return column.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        return None


@dataclass(frozen=True)
class Spelled:
    """A column of tidied text, and the cells that are numbers under each decimal mark."""

    text: pa.ChunkedArray
    fits: dict[str, np.ndarray]
    errors: int
    marked: int

    @classmethod
    def of(cls, column: pa.ChunkedArray, missing: list[str]) -> "Spelled":
        text = column.cast(pa.string())
        if not flags(pc.string_is_ascii(text.drop_null())).all():
            text = pc.replace_substring_regex(text, SUPERSCRIPTS, "*")  # or a footnote would become a digit
            text = pc.utf8_normalize(text, "NFKC")
            text = pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), "\u2019", "'")
        text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
        errors = int(flags(pc.is_in(text, pa.array(SHEET_ERRORS))).sum())
        unknown = [*BLANKS, *SHEET_ERRORS, *(word.lower() for word in _words(missing))]
        text, marked = _unmarked(_without(text, unknown))
        text = _without(text, unknown) if marked else text
        if matches(text, rf"{ORNAMENTS}|\(").any():
            text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, ORNAMENTS, ""))
            text = pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1")
        fits = {mark: matches(text, NUMBER[mark]) for mark in NUMBER}
        return cls(text, fits, errors, marked)

    def number_count(self) -> int:
        return int((self.fits["."] | self.fits[","]).sum())

    def is_numeric(self) -> bool:
        return 2 * self.number_count() >= pc.count(self.text).as_py()

    def proven_mark(self) -> str | None:
        """The mark that the column's own cells demand, as `1,5` does and `1,500` does not."""
        only_point = (self.fits["."] & ~self.fits[","]).sum()
        only_comma = (self.fits[","] & ~self.fits["."]).sum()
        if only_comma > only_point:
            return ","
        return "." if only_point else None

    def values(self, mark: str) -> np.ndarray:
        """The numbers under this decimal mark, with NaN for every other cell."""
        text = pc.if_else(self.fits[mark], self.text, None)
        respellings = {_OTHER_MARK[mark]: "", " ": "", "'": "", mark: ".", "true": "1", "false": "0"}
        for old, new in respellings.items():
            text = pc.replace_substring(text, old, new)
        return text.cast(pa.float64()).to_numpy()


def _unmarked(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """The cells without their marks, and how many had one. A letter after nearly every number is a unit or a code."""
    marked = matches(text, MARKED)
    if not marked.any() or matches(text, "[a-z]").sum() > 0.9 * pc.count(text).as_py():
        return text, 0
    return pc.replace_substring_regex(text, MARKED, r"\1"), int(marked.sum())


def _words(missing: list[str]) -> list[str]:
    return [written for written in missing if written not in declared_codes(missing)]


def _without(text: pa.ChunkedArray, words: list[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(text, pa.array(words, text.type)), None, text)


def any_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """The numbers of a column that is mostly numbers, with NaN for its other cells."""
    values = plain_numbers(column)
    if values is not None or not is_text(column):
        return values
    spelled = Spelled.of(column, [])
    return spelled.values(spelled.proven_mark() or ".") if spelled.is_numeric() else None


def _quick_numbers(column: pa.ChunkedArray, options: ReadOptions) -> np.ndarray | None:
    """The numbers of a column that holds nothing else, but for the plainest words for a missing value."""
    if not is_text(column):
        return plain_numbers(column)
    if options.decimal == ",":
        return None
    if (numbers := plain_numbers(column)) is not None:
        return numbers
    unknown = ["", "NA", *_words(options.missing_value)]
    return plain_numbers(_without(pc.ascii_trim_whitespace(column), unknown))


def lenient_numbers(column: pa.ChunkedArray, options: ReadOptions, separator: str | None) -> np.ndarray:
    """The numbers as `read_values` would read them, but with NaN for a cell that it would refuse."""
    values = _quick_numbers(column, options)
    if values is None:
        spelled = Spelled.of(column, options.missing_value)
        usual_mark = "," if separator == ";" else "."
        values = spelled.values(options.decimal or spelled.proven_mark() or usual_mark)
    codes = list(declared_codes(options.missing_value).values())
    return np.where(np.isin(values, codes), np.nan, values)


def holds_words(column: pa.ChunkedArray) -> bool:
    cells = column[:200].drop_null()[:20].to_pylist() if is_text(column) else []
    return any(kind_of(cell) == "text" for cell in cells) and any_numbers(column[:2000]) is None


def read_values(
    sheet: Sheet, names: list[str], options: ReadOptions, notes: Notes
) -> tuple[list[str], np.ndarray]:
    """The numeric columns among those named, and their values as (rows, columns)."""
    values = sheet.room_for(names)
    plain = {}
    spelled = {}
    aside = []
    for position, name in enumerate(names):
        column = sheet[name]
        if (numbers := _quick_numbers(column, options)) is not None:
            values[:, position] = numbers
            plain[name] = position
        elif is_text(column) and (text := Spelled.of(column, options.missing_value)).is_numeric():
            spelled[name] = text
        else:
            aside.append(name)
    marks = _marks(sheet, list(plain), spelled, options, notes)
    for position, name in enumerate(names):
        if name in spelled:
            values[:, position] = _checked(sheet, name, spelled[name], marks[name])
    if sheet.separator and not spelled and (np.modf(values[:200, list(plain.values())])[0] > 0).any():
        sheet.detected.setdefault("decimal", options.decimal or ".")
    if errors := sum(text.errors for text in spelled.values()):
        notes.add(f"{errors:,} spreadsheet error(s), such as #DIV/0!, were read as missing.")
    if marked := sum(text.marked for text in spelled.values()):
        notes.add(f"{marked:,} number(s) have a mark after them, such as * or (e), and were read without it.")
    if aside and options.columns:
        raise UserError(f"{sheet.label}: --columns names {listing(aside)}, which holds text and not numbers.")
    if aside:
        notes.add(f"Columns that are not numbers were set aside: {listing(aside, 10)}.")
    unused = {*aside, *(name for name in names if is_unnamed(name) and sheet[name].null_count == len(sheet))}
    if unused:
        values = values[:, [name not in unused for name in names]]
        names = [name for name in names if name not in unused]
    blank_codes(sheet, names, values, options, notes)
    return names, values


def read_categories(
    sheet: Sheet, wanted: Wanted, options: ReadOptions
) -> dict[str, tuple[list[str], np.ndarray]]:
    """For each input that holds words: its sorted labels, and each row's position among them or NaN.

    In a column of events, which is blank on most rows, a blank says that there is none and is a label too.
    """
    categories = {}
    for name in wanted.inputs:
        if name not in wanted.words and plain_numbers(sheet[name]) is not None:
            continue
        cells, codes = distinct(sheet[name])
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
        if name not in wanted.words and _are_numbers(cells, options.missing_value):
            continue
        blank = np.array([cell == "" for cell in cells])[codes]
        labels = set(cells) - {NO_EVENT, *options.missing_value}
        if wanted.words.get(name, 0.5 < blank.mean() < 1):
            labels.add(NO_EVENT)
        positions = {label: position for position, label in enumerate(sorted(labels))}
        categories[name] = (
            list(positions),
            np.array([positions.get(cell, np.nan) for cell in cells], float)[codes],
        )
    return categories


def _are_numbers(cells: list[str], missing: list[str]) -> bool:
    """Whether distinct cells are numbers. A few codes such as 0, a and b are not; prices with a typo are."""
    text = Spelled.of(pa.chunked_array([cells], pa.string()), missing)
    if text.number_count() == pc.count(text.text).as_py():
        return True
    fractions = (text.values(text.proven_mark() or ".") % 1 > 0).any()
    return text.is_numeric() and bool(fractions or text.number_count() > _MOST_CODES)


def _marks(
    sheet: Sheet, plain: list[str], spelled: dict[str, Spelled], options: ReadOptions, notes: Notes
) -> dict[str, str]:
    """Each spelled column's decimal mark. Plain columns that may hold thousands points join `spelled`."""
    if options.decimal:
        return dict.fromkeys(spelled, options.decimal)
    if not spelled and sheet.separator in (",", None):
        return {}
    proven = {text.proven_mark() for text in spelled.values()}
    for name in plain:
        if not is_text(sheet[name]):
            continue
        if any(re.search(r"\.(\d\d?|\d{4,})$|^-?0\.", cell or "") for cell in sheet[name][:30].to_pylist()):
            proven.add(".")
        elif flags(pc.match_substring(sheet[name], ".")).any():
            spelled[name] = Spelled.of(sheet[name], options.missing_value)
            proven.add(spelled[name].proven_mark())
    shown = sorted(filter(None, proven))
    common = shown[0] if len(shown) == 1 else None
    marks = {
        name: text.proven_mark() or common or _unproven(sheet, name, text, shown, notes)
        for name, text in spelled.items()
    }
    if common:
        sheet.detected["decimal"] = common
    if "," in marks.values():
        notes.add("Numbers were read with a decimal comma.")
    return marks


def _unproven(sheet: Sheet, name: str, text: Spelled, shown: list[str], notes: Notes) -> str:
    """The mark of a column such as `1.234`, `5.678`, when the other columns do not settle it."""
    marked = matches(text.text, r"\d[.,]\d")
    if not marked.any():
        return "."
    row = int(marked.argmax())
    cell = text.text[row].as_py()
    fixed_decimals = "," not in cell and marked.sum() == text.fits["."].sum()
    if not shown and (sheet.separator == "," or (fixed_decimals and sheet.separator != ";")):
        if "," in cell:
            notes.add("Commas within numbers were read as thousands marks; --decimal , says otherwise.")
        return "."
    raise UserError(
        f"{sheet.place(row)}: {cell!r} in column {name!r} may have a decimal mark or a thousands mark, and "
        "nothing in the file tells which. Give --decimal . or --decimal ,"
    )


def _checked(sheet: Sheet, name: str, text: Spelled, mark: str) -> np.ndarray:
    wrong = flags(pc.is_valid(text.text)) & ~text.fits[mark]
    if wrong.any():
        row = int(wrong.argmax())
        cell = sheet[name][row].as_py().strip()[:60]
        more = f", nor are {wrong.sum() - 1:,} more of its cells" if wrong.sum() > 1 else ""
        if text.fits[_OTHER_MARK[mark]][row]:
            advice = f"The decimal mark was taken to be {mark!r}: mend the cell or give --decimal."
        else:
            advice = f"Mend it, or give --missing-value {cell!r}."
            advice += "" if sheet.turned else " Or leave the column out with --columns."
        where = "among the periods" if sheet.turned else f"in column {name!r}"
        raise UserError(f"{sheet.place(row)}: {cell!r} {where} is not a number{more}. {advice}")
    return text.values(mark)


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
        is_code = (values == code) | (values == float(np.float32(code)))
        values[is_code] = np.nan
        notes.add(f"{is_code.sum():,} cell(s) of {written} were read as missing.")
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
