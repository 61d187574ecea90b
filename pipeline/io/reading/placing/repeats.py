"""The rule for rows that share a series and a time."""

import numpy as np

from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.rhythm import Rhythm

_TOLERATED_CONFLICTS = 0.05
_TOLERATED_REVISIONS = 0.6
_FEW_VALUES = 10


def summing_advice(records: Records) -> str:
    """How to add the rows up: by day, unless their dates keep a longer step."""
    times = np.unique(records.ticks)
    longer = len(times) > 2 and np.diff(times).min() > 6 * DAY
    if longer and Rhythm.of(np.zeros_like(times), times).steady:
        return "To add up the rows of each date, give --resample sum (or count)"
    return "To add up the rows of each day, give --frequency D --resample sum (or count)"


def are_copies(records: Records) -> bool:
    """Whether the rows that repeat a time repeat its values too, among values too varied to do so by chance."""
    if records.firsts().all() or _differing(records).any():
        return False
    return len(np.unique(records.values[:2000, :4])) > _FEW_VALUES


def are_overlaps(records: Records) -> bool:
    """Whether times repeat only from one file to another, and mostly with the same values."""
    firsts = records.firsts()
    if firsts.all() or not _across_files(records):
        return False
    return 2 * _differing(records).sum() <= (firsts[:-1] & ~firsts[1:]).sum()


def _differing(records: Records) -> np.ndarray:
    """For each series and time, whether its rows differ in value."""
    starts = np.flatnonzero(records.firsts())
    highest, lowest = (extreme.reduceat(records.values, starts) for extreme in (np.fmax, np.fmin))
    return np.count_nonzero(highest > lowest, axis=1) > 0


def _across_files(records: Records) -> bool:
    return bool(np.diff(records.sheet.parts[records.rows])[~records.firsts()[1:]].all())


def without_repeats(records: Records, options: ReadOptions, notes: list[str]) -> Records:
    """Copies count once. Where the values differ the later row wins, unless that happens often."""
    firsts = records.firsts()
    if firsts.all():
        return records
    repeats, starts, differs = int((~firsts).sum()), np.flatnonzero(firsts), _differing(records)
    if not differs.any() and options.repeated != "sum":
        notes.append(f"{repeats:,} row(s) repeat a time with no conflict of values, and were merged.")
        return records.combined("last")
    first = starts[differs.argmax()] if differs.any() else (~firsts).argmax() - 1
    pair = f"{records.place(first)} and {records.place(first + 1)}"
    if options.repeated == "stop":
        raise UserError(f"{pair} share a time and differ in value. Mend them, or choose another --repeated.")
    across_files = _across_files(records)
    tolerated = _TOLERATED_REVISIONS if across_files else _TOLERATED_CONFLICTS
    if options.repeated is None and differs.sum() > max(tolerated * len(starts), 1):
        column = "--id file if each file is a series" if across_files else "--id if a column names series"
        raise UserError(
            f"{differs.sum():,} of {len(starts):,} times have several rows that differ in value, such as "
            f"{pair}. Give {column}, --time if the time spans more columns, "
            f"or --repeated last, first, mean or sum. {summing_advice(records)}."
        )
    how = options.repeated or "last"
    notes.append(
        f"{repeats:,} row(s) repeat a time, such as {pair}. The {how} of the values was kept; "
        "--repeated chooses another rule."
    )
    return records.combined(how)
