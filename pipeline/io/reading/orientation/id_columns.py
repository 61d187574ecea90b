"""Which series each row belongs to in long form, and which columns of digits are codes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.errors import UserError, listing
from pipeline.io.fetch import natural_order
from pipeline.io.reading import hints
from pipeline.io.reading.cells.numbers import any_numbers, holds_words, plain_numbers
from pipeline.io.reading.cells.units import holds_quantities
from pipeline.io.reading.orientation.time_columns import holds_times
from pipeline.io.reading.rhythm import FEW_VALUES, Rhythm, spans_of
from pipeline.io.reading.sheet import Notes, Sheet, distinct, flags, is_text

_NEARLY_ALL = 0.9
_UNIQUE = 0.999
_FEW_SERIES = 20
_LEAST_ROWS = 5
_SAMPLE_ROWS = 5000
_DIGITS_BEYOND_FLOATS = 16
_BARCODE_DIGITS = 12
_SERIAL_DIGITS = 6
_PARTY_DIGITS = 4


@dataclass(frozen=True)
class Ids:
    """The columns that name the series, the names, and each row's index into them. Wide data has none."""

    columns: list[str]
    labels: list[str]
    codes: np.ndarray
    values: dict[str, list[str]] = field(default_factory=dict)
    integer: bool = False

    def sorted(self) -> "Ids":
        """In the order of the names, so that the order of the rows does not decide that of the variables."""
        order = sorted(range(len(self.labels)), key=lambda i: natural_order(self.labels[i]))
        return replace(self, labels=[self.labels[i] for i in order], codes=np.argsort(order)[self.codes])


def read_ids(
    sheet: Sheet,
    names: list[str],
    ticks: np.ndarray | None,
    options: ReadOptions,
    notes: Notes,
    inputs: Sequence[str] = (),
) -> Ids:
    """The series of each row, by `--id` or by a column among `names` that sets rows of one time apart.

    One of the `inputs`, such as the store of a hierarchy, is an id only if the rows cannot be told apart without it.
    """
    no_ids = Ids([], [""], np.zeros(len(sheet), "int64"))
    if options.id in (["none"], ["None"]) and "none" not in map(str.lower, sheet.names):
        return no_ids
    if options.id == ["file"] and "file" not in map(str.lower, sheet.names):
        labels = [PurePosixPath(file).name.split(".")[0] for file in sheet.files]
        codes, unique = pd.factorize(np.array(labels, object)[sheet.parts])
        return Ids(["file"], list(unique), codes)
    free = [name for name in names if name not in (options.columns or [])]
    if options.id:
        columns = sheet.resolve(options.id, "--id")
    elif columns := _detected_with_inputs(sheet, free, inputs, ticks, options):
        notes.add(f"The data is in long form, with its series named by {listing(map(repr, columns))}.")
    else:
        if ticks is None and not options.columns:
            _refuse_stacked(sheet, names)
        named = [name for name in names if hints.names_id(name) and not hints.names_event(name)]
        if options.adds_rows and named:
            notes.add(f"The rows were added up as one series; --id {named[0]} gives one for each {named[0]}.")
        return no_ids
    for name in columns:
        if sheet[name].null_count:
            place = sheet.first_place(flags(pc.is_null(sheet[name])))
            raise UserError(f"{place} has no {name!r}, so its series is unknown. Fill it in.")
    ids = _labelled(sheet, columns)
    _check_spelling(sheet, ids, options, notes)
    return ids


def _labelled(sheet: Sheet, columns: list[str]) -> Ids:
    """Each combination of the columns' cells is a series, named by those cells with `/` between."""
    cells: list[list[str]] = [[]]
    codes = np.zeros(0, "int64")
    for name in columns:
        written, column = distinct(sheet[name])
        normal = [unicodedata.normalize("NFC", cell) for cell in written]
        merged, labels = pd.factorize(np.array(normal, object))
        column = column if len(labels) == len(written) else merged[column]
        if len(codes):
            codes, pairs = pd.factorize(codes * len(labels) + column, size_hint=1024)
        else:
            codes = column
            pairs = np.arange(len(labels))
        cells = [[*cells[pair // len(labels)], labels[pair % len(labels)]] for pair in pairs]
    names = ["/".join(parts) for parts in cells]
    if len(set(names)) < len(names):
        twice = next(name for name, count in Counter(names).items() if count > 1)
        raise UserError(
            f"{sheet.label}: two series would both be named {twice!r}, since a cell of {listing(columns)} "
            "holds a slash. Rename one."
        )
    if len(columns) > 1:
        return Ids(columns, names, codes, dict(zip(names, cells, strict=True)))
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names)
    source = sheet[columns[0]]
    meant_as_text = sheet.typed and is_text(source) and columns[0] not in sheet.key_columns
    integer = pa.types.is_integer(source.type) or (whole and not meant_as_text)
    return Ids(columns, names, codes, integer=integer)


def _check_spelling(sheet: Sheet, ids: Ids, options: ReadOptions, notes: Notes) -> None:
    """A mistyped id would take its rows out of their series and make a new one.

    The ids of a typed source were not typed in by hand, so there it is only a warning. So it is for an id with
    more than a twentieth of the usual rows.
    """
    counts = np.bincount(ids.codes)
    rare = counts <= min(np.median(counts), counts.max() / 2) / 20
    few = rare | ((counts <= 2) & (counts <= counts.max() / 4))
    usual = {_skeleton(ids.labels[i]): ids.labels[i] for i in np.flatnonzero(~few)} if few.any() else {}
    for i in np.flatnonzero(few):
        if twin := usual.get(_skeleton(ids.labels[i])):
            message = (
                f"{sheet.first_place(ids.codes == i)}: the series {ids.labels[i]!r} has "
                f"{counts[i]} row(s), and looks like a misspelling of {twin!r}. Mend it or rename it."
            )
            if rare[i] and not sheet.typed:
                raise UserError(message)
            notes.warn(message)
            break
    if rare.any() and not (options.adds_rows or options.absent):
        names = listing(repr(ids.labels[i]) for i in np.flatnonzero(rare))
        notes.add(f"These series have very few rows, and may be mistyped names: {names}.")


def _skeleton(label: str) -> str:
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", label).casefold())


def _detected_with_inputs(
    sheet: Sheet, names: list[str], inputs: Sequence[str], ticks: np.ndarray | None, options: ReadOptions
) -> list[str]:
    without_inputs = _detected(sheet, names, ticks, options)
    if not inputs or ticks is None or "unique_id" in names or options.resample or options.repeated:
        return without_inputs

    def share(columns: list[str]) -> float:
        codes = (distinct(sheet[name])[1] for name in columns)
        return _distinct_share([pd.factorize(ticks, size_hint=1024)[0], *codes])

    if share(without_inputs) >= _NEARLY_ALL:
        return without_inputs
    with_inputs = _detected(
        sheet, [name for name in sheet.names if name in (*names, *inputs)], ticks, options
    )
    return with_inputs if share(with_inputs) >= _UNIQUE else without_inputs


def small_groups(names: list[str], most: int) -> list[list[str]]:
    """Every choice of up to `most` of the columns, the smallest first."""
    return [list(group) for size in range(1, most + 1) for group in combinations(names, size)]


def _detected(sheet: Sheet, names: list[str], ticks: np.ndarray | None, options: ReadOptions) -> list[str]:
    """The fewest columns that set apart the rows of one time."""
    if "unique_id" in names:
        return ["unique_id"]
    moments = None if ticks is None else pd.factorize(ticks, size_hint=1024)[0]
    share = 1 if moments is None else (moments.max() + 1) / len(moments)
    across_files = moments is not None and len(sheet.files) > 1
    keys = _naming_keys(sheet, names, ticks)
    others = [name for name in names if name not in sheet.key_columns]
    codes = _candidates(sheet, others, share < _NEARLY_ALL or across_files, options.adds_rows)
    if moments is None or (share >= _NEARLY_ALL and not keys):
        # Series that never overlap repeat no time, and show only as long runs under an id's name.
        for name, column in codes.items():
            named = hints.names_id(name) and not hints.names_event(name)
            labelled = named and (name.lower().endswith("id") or holds_words(sheet[name]))
            if labelled and (_apart(column, ticks) or _mingled(column, ticks, options)):
                return [*keys, name]
        return list(keys)
    best: dict[str, np.ndarray] = {}
    share = _distinct_share([moments, *keys.values()])
    for group in small_groups(list(codes)[:8], 3):
        wanted_share = 1.1 * share  # more columns have to set clearly more rows apart
        if wanted_share >= 1:
            break
        group_share = _distinct_share([moments, *keys.values(), *(codes[name] for name in group)])
        if group_share > wanted_share:
            best = {name: codes[name] for name in group}
            share = group_share
    if (
        best
        and not any(map(hints.names_id, best))
        and _repeats_are_copies(sheet, others, [moments, *keys.values()])
    ):
        return list(keys)
    best |= keys
    numbered = share < _UNIQUE and not (options.adds_rows or options.repeated)
    return sorted((numbered and _with_numbered_ids(sheet, others, moments, best)) or best, key=names.index)


def _naming_keys(sheet: Sheet, names: list[str], ticks: np.ndarray | None) -> dict[str, np.ndarray]:
    """The codes of the key columns that name series. Batches that follow one another in time do not."""
    keys = {}
    for name in names:
        if name not in sheet.key_columns or hints.names_part_of_time(name) or holds_times(sheet, name):
            continue
        _, codes = distinct(sheet[name])
        starts, ends = np.sort(spans_of(codes, np.zeros_like(codes) if ticks is None else ticks))
        if hints.names_id(name) or (starts[1:] <= ends[:-1]).any():
            keys[name] = codes
    return keys


def _repeats_are_copies(sheet: Sheet, names: list[str], keys: list[np.ndarray]) -> bool:
    """Whether most times have one row, and a second row has the same numbers, as with a second word for the weather."""
    if _distinct_share(keys) <= 0.5:
        return False
    numbers = [column for name in names[:12] if (column := any_numbers(sheet[name])) is not None]
    rows = pd.DataFrame(dict(enumerate([*keys, *numbers])))
    repeats = rows.iloc[:, : len(keys)].duplicated().sum()
    is_varied = any(len(pd.unique(column)) > FEW_VALUES for column in numbers)
    return is_varied and rows.duplicated().sum() >= _NEARLY_ALL * repeats


def _with_numbered_ids(
    sheet: Sheet, names: list[str], moments: np.ndarray, ids: dict[str, np.ndarray]
) -> list[str]:
    """The `ids` and the fewest columns of whole numbers, such as `Dept`, that make the times unique.

    Amounts may do so too, but the series that they would name have a row at few of the times.
    """
    others = [name for name in names if name not in ids]
    codes = {}
    for name in others[:12]:
        sample = plain_numbers(sheet[name][:2000])
        if sample is None or (sample % 1).any() or sheet[name].null_count or hints.names_part_of_time(name):
            continue
        labels, column = distinct(sheet[name])
        if 1 < len(labels) <= len(sheet) / _LEAST_ROWS:
            codes[name] = column
    for group in small_groups(list(codes)[:6], 3):
        keys = [*ids.values(), *(codes[name] for name in group)]
        if len(group) == len(others) or _distinct_share([moments, *keys]) < _UNIQUE:
            continue
        rows_each = 1 / _distinct_share(keys)
        if rows_each >= max(_LEAST_ROWS, (moments.max() + 1) / 3):
            return [*ids, *group]
    return []


def _candidates(sheet: Sheet, names: list[str], repeats: bool, adding: bool) -> dict[str, np.ndarray]:
    """The codes of the columns that may name series, those with the name of an id first."""
    codes = {}
    for name in sorted(names, key=lambda name: not hints.names_id(name)):
        if adding and hints.names_event(name):
            continue
        if hints.names_id(name) or (repeats and (holds_words(sheet[name]) or holds_codes(sheet, name))):
            labels, column = distinct(sheet[name])
            fractional = any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in labels[:20])
            # In a log, a column with a few rows for each label names customers or the like.
            most = len(sheet) / (10 if adding and len(labels) > _FEW_SERIES else 2)
            measured = len(labels) > _FEW_SERIES and holds_quantities(sheet[name])
            if 1 < len(labels) <= most and not (fractional or measured):
                codes[name] = column
    return codes


def _mingled(codes: np.ndarray, ticks: np.ndarray | None, options: ReadOptions) -> bool:
    """Whether a few sensors each report at times of their own. Their mean would mean nothing."""
    if ticks is None or options.adds_rows or not options.frequency or len(codes) < 20 * (codes.max() + 1):
        return False
    order = np.argsort(ticks, kind="stable")
    return (np.diff(codes[order]) != 0).mean() > 0.2 and not Rhythm.of(0 * codes, ticks[order]).steady


def _refuse_stacked(sheet: Sheet, names: list[str]) -> None:
    """With no time to repeat, a label over long runs of rows may name series or only phases of one."""
    for name in names:
        if not holds_words(sheet[name]):
            continue
        labels, codes = distinct(sheet[name])
        if len(labels) > 1 and _apart(codes, None) and np.bincount(codes).min() >= 20:
            raise UserError(
                f"{sheet.label} has no time column, and column {name!r} may name series ({listing(labels)}). "
                f"If it does, give --id {name}; if not, name the value columns with --columns."
            )


def _distinct_share(keys: list[np.ndarray]) -> float:
    """The share of the rows that differ from all earlier ones in these codes."""
    joined, *others = keys
    for key in others:
        joined = joined * (key.max() + 1)
        joined += key
        if joined.max() > 16 * len(joined):
            joined = pd.factorize(joined)[0]
    taken = np.zeros(joined.max() + 1, bool)
    taken[joined] = True
    return np.count_nonzero(taken) / len(joined)


def _apart(codes: np.ndarray, ticks: np.ndarray | None) -> bool:
    """Whether each id is one run of rows, with time breaking between. It runs on if a sensor is replaced."""
    changes = np.diff(codes) != 0
    if ticks is None or changes.sum() > codes.max():
        return bool(changes.sum() == codes.max())
    gaps = np.abs(np.diff(ticks))
    return bool((gaps[changes] > 3 * np.median(gaps)).mean() > 0.5)


def holds_codes(sheet: Sheet, name: str, in_log: bool = False) -> bool:
    """Whether a column of digits names something, such as a meter or an order, and measures nothing.

    That shows by its name (`order_id`), or by digits of one length that are too many to count or keep coming back.
    A log's codes seldom come back, and its amounts seldom have many digits of one length.
    """
    column = sheet[name]
    if not _may_hold_codes(column, name):
        return False
    sample = column[:_SAMPLE_ROWS].drop_null().to_pylist()
    cells = [
        f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else str(cell).strip() for cell in sample
    ]
    if not cells or not all(cell.isascii() and cell.isdecimal() for cell in cells):
        return False
    if hints.names_code(name):
        return True
    shortest = min(map(len, cells))
    longest = max(map(len, cells))
    if shortest == longest:
        enough = _DIGITS_BEYOND_FLOATS
        if in_log:
            enough = _PARTY_DIGITS if hints.names_party(name) else _BARCODE_DIGITS
        if shortest >= enough:
            return True
    elif shortest < _BARCODE_DIGITS or longest > shortest + 2:
        return False
    padded = any(cell[0] == "0" for cell in cells)
    least = _SERIAL_DIGITS if padded or hints.names_id(name) else _BARCODE_DIGITS
    kinds = len(set(cells))
    is_counter = sample == sorted(sample) and kinds > len(cells) / 20  # it often stands still, and only rises
    most_kinds = 3 if is_counter else max(len(cells) // 5, 1)
    return shortest >= least and kinds <= most_kinds


def _may_hold_codes(column: pa.ChunkedArray, name: str) -> bool:
    """A quick look at the column's type and its first cells."""
    if is_text(column):
        return pc.all(pc.utf8_is_decimal(pc.utf8_trim_whitespace(column[:8])), min_count=0).as_py()
    if pa.types.is_floating(column.type):
        return hints.names_code(name) or abs(column[0].as_py() or 0) >= 10 ** (_BARCODE_DIGITS - 1)
    return pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
