"""Which series each row belongs to, in long form and in files with a series on each row."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config.source import ReadOptions
from pipeline.data.logs import Rhythm
from pipeline.errors import UserError, listing
from pipeline.io.fetch import natural_order
from pipeline.io.reading import roles
from pipeline.io.reading.cells.numbers import any_numbers
from pipeline.io.reading.orientation.codes import holds_codes
from pipeline.io.reading.sheet import Sheet, distinct, flags, is_text
from pipeline.io.reading.spellings import TIME_SHAPED, kind_of

_NEARLY_ALL = 0.9
_FEW_SERIES = 20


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
    notes: list[str],
    warnings: list[str],
) -> Ids:
    """The series of each row, by `--id` or by a column among `names` that sets rows of one time apart."""
    if options.id in (["none"], ["None"]) and "none" not in map(str.lower, sheet.names):
        return _no_ids(sheet)
    if options.id == ["file"] and "file" not in map(str.lower, sheet.names):
        labels = [PurePosixPath(file).name.split(".")[0] for file in sheet.files]
        codes, unique = pd.factorize(np.array(labels, object)[sheet.parts])
        return Ids(["file"], list(unique), codes)
    if options.id:
        columns = sheet.resolve(options.id, "--id")
    elif columns := _detected(
        sheet, [name for name in names if name not in (options.columns or [])], ticks, options
    ):
        notes.append(f"The data is in long form, with its series named by {listing(map(repr, columns))}.")
    else:
        if ticks is None and not options.columns:
            _refuse_stacked(sheet, names)
        if options.adds_rows and (named := [name for name in names if _names_series(sheet, name)]):
            notes.append(
                f"The rows were added up as one series; --id {named[0]} gives one for each {named[0]}."
            )
        return _no_ids(sheet)
    for name in columns:
        if sheet[name].null_count:
            row = int(flags(pc.is_null(sheet[name])).argmax())
            raise UserError(f"{sheet.place(row)} has no {name!r}, so its series is unknown. Fill it in.")
    ids = _labelled(sheet, columns)
    _check_spelling(sheet, ids, options, notes, warnings)
    return ids


def _no_ids(sheet: Sheet) -> Ids:
    return Ids([], [""], np.zeros(len(sheet), "int64"))


def _names_series(sheet: Sheet, name: str) -> bool:
    return roles.names_id(name) and not roles.names_event(name) and pc.count_distinct(sheet[name]).as_py() > 1


def _labelled(sheet: Sheet, columns: list[str]) -> Ids:
    """Each combination of the columns' cells is a series, named by those cells with `/` between."""
    cells: list[list[str]] = [[]]
    codes = np.zeros(0, "int64")
    for name in columns:
        written, column = distinct(sheet[name])
        merged, labels = pd.factorize(
            np.array([unicodedata.normalize("NFC", cell) for cell in written], object)
        )
        column = column if len(labels) == len(written) else merged[column]
        if len(codes):
            codes, pairs = pd.factorize(codes * len(labels) + column, size_hint=1024)
        else:
            codes, pairs = column, np.arange(len(labels))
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
    typed = pa.types.is_integer(sheet[columns[0]].type)
    return Ids(
        columns, names, codes, integer=typed or (whole and not (sheet.typed and is_text(sheet[columns[0]])))
    )


def _check_spelling(
    sheet: Sheet, ids: Ids, options: ReadOptions, notes: list[str], warnings: list[str]
) -> None:
    """A mistyped id would take its rows out of their series and make a new one.

    The ids of a typed source were not typed in by hand, so there it is only a warning.
    """
    counts = np.bincount(ids.codes)
    rare = counts <= min(np.median(counts), counts.max() / 2) / 20
    usual = {_skeleton(ids.labels[i]): ids.labels[i] for i in np.flatnonzero(~rare)} if rare.any() else {}
    for i in np.flatnonzero(rare):
        if twin := usual.get(_skeleton(ids.labels[i])):
            message = (
                f"{sheet.place(int((ids.codes == i).argmax()))}: the series {ids.labels[i]!r} has "
                f"{counts[i]} row(s), and looks like a misspelling of {twin!r}. Mend it or rename it."
            )
            if not sheet.typed:
                raise UserError(message)
            warnings.append(message)
            break
    if rare.any() and not (options.adds_rows or options.absent):
        names = listing(repr(ids.labels[i]) for i in np.flatnonzero(rare))
        notes.append(f"These series have very few rows, and may be mistyped names: {names}.")


def _skeleton(label: str) -> str:
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", label).casefold())


def _detected(sheet: Sheet, names: list[str], ticks: np.ndarray | None, options: ReadOptions) -> list[str]:
    if "unique_id" in names:
        return ["unique_id"]
    moments = None if ticks is None else pd.factorize(ticks, size_hint=1024)[0]
    share = 1 if moments is None else (moments.max() + 1) / len(moments)
    across_files = moments is not None and len(sheet.files) > 1
    codes = _candidates(sheet, names, share < _NEARLY_ALL or across_files, options.adds_rows)
    if moments is None or share >= _NEARLY_ALL:
        # Series that never overlap repeat no time, and show only as long runs under an id's name.
        named = (name for name in codes if roles.names_id(name) and not roles.names_event(name))
        labelled = (name for name in named if name.lower().endswith("id") or _holds_words(sheet[name]))
        found = (
            name for name in labelled if _apart(codes[name], ticks) or _mingled(codes[name], ticks, options)
        )
        return list(found)[:1]
    best: list[str] = []
    for size in (1, 2, 3):
        for group in combinations(list(codes)[:8], size):
            if (
                share * 1.1 < 1
                and (parted := _distinct_share([moments, *map(codes.__getitem__, group)])) > share * 1.1
            ):
                best, share = list(group), parted
    return sorted(best, key=names.index)


def _candidates(sheet: Sheet, names: list[str], repeats: bool, adding: bool) -> dict[str, np.ndarray]:
    """The codes of the columns that may name series, those with the name of an id first."""
    codes = {}
    for name in sorted(names, key=lambda name: not roles.names_id(name)):
        if adding and roles.names_event(name):
            continue
        if roles.names_id(name) or (repeats and (_holds_words(sheet[name]) or holds_codes(sheet, name))):
            labels, column = distinct(sheet[name])
            fractional = any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in labels[:20])
            # In a log, a column with a few rows for each label names customers or the like.
            most = len(sheet) / (10 if adding and len(labels) > _FEW_SERIES else 2)
            if 1 < len(labels) <= most and not fractional:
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
    for name in (name for name in names if _holds_words(sheet[name])):
        labels, codes = distinct(sheet[name])
        if len(labels) > 1 and _apart(codes, None) and np.bincount(codes).min() >= 20:
            raise UserError(
                f"{sheet.label} has no time column, and column {name!r} may name series ({listing(labels)}). "
                f"If it does, give --id {name}; if not, name the value columns with --columns."
            )


def _holds_words(column: pa.ChunkedArray) -> bool:
    cells = column[:200].drop_null()[:20].to_pylist() if is_text(column) else []
    return any(kind_of(cell) == "text" for cell in cells) and any_numbers(column[:2000]) is None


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


def has_series_rows(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether the column names are times or count steps, beside a column that names each row."""
    steps = _step_columns(sheet)
    if options.time or len(steps) < 4 or len(steps) == len(sheet.names) or not len(sheet):
        return False
    labels = distinct(sheet[sheet.names[0]])[0]
    if (len(labels) < len(sheet) and not _dated(steps)) or all(
        kind_of(label) == "time" or TIME_SHAPED.search(label) for label in labels[:5]
    ):
        return False
    worded = _holds_words(sheet[sheet.names[0]]) or roles.names_id(sheet.names[0])
    others = (name for name in sheet.names[: -len(steps)] if name not in steps)
    ragged = sheet[steps[-1]].null_count > sheet[steps[0]].null_count
    wanted = _dated(steps) or ragged or len(steps) > len(sheet) or options.kind == "independent"
    return worded and wanted and not any(map(roles.mentions_time, others))


def _step_columns(sheet: Sheet) -> list[str]:
    names = [name for name in sheet.names[1:] if not roles.is_unnamed(name)]
    if not names or not re.search(r"\d", names[-1]):
        return []
    if kind_of(names[-1]) == "time":
        return [name for name in names if kind_of(name) == "time"]
    stem = re.escape(names[-1].rstrip("0123456789"))
    return [name for name in names if re.fullmatch(rf"{stem}\d+", name)]


def _dated(steps: list[str]) -> bool:
    return kind_of(steps[0]) == "time" or all(re.fullmatch(r"(19|20)\d\d", name) for name in steps)


def rows_to_long(sheet: Sheet, notes: list[str]) -> Sheet:
    """A series on each row, up to its last value, as `unique_id`, `y` and, if there are dates, `date`."""
    steps = _step_columns(sheet)
    lengths = np.zeros(len(sheet), int)
    for count, name in enumerate(steps, 1):
        lengths[flags(pc.is_valid(sheet[name]))] = count
    picks = [np.flatnonzero(lengths > position) for position in range(len(steps))]
    rows = np.concatenate(picks)
    values = [sheet[name].take(pick).cast(pa.string()) for name, pick in zip(steps, picks, strict=True)]
    columns = {
        "unique_id": sheet[sheet.names[0]].take(rows),
        "y": pa.chunked_array(
            [chunk for part in values for chunk in part.chunks], pa.string()
        ).combine_chunks(),
    }
    if _dated(steps):
        columns["date"] = pa.array(steps).take(
            np.repeat(np.arange(len(steps)), [len(pick) for pick in picks])
        )
    notes.append(
        f"Each row was read as one series, named by {sheet.names[0]!r}, with time along the columns."
    )
    return replace(
        sheet, cells=pa.table(columns), lines=sheet.lines[rows], parts=sheet.parts[rows], store=None
    )
