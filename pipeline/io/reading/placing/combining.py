"""Several rows as one: those that share a series and a time, and those of a period that is resampled."""

import numpy as np

from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.placing.records import Records
from pipeline.io.reading.rhythm import Rhythm
from pipeline.io.reading.sheet import Notes

_TOLERATED_CONFLICTS = 0.05
_TOLERATED_REVISIONS = 0.6
_FEW_VALUES = 10
_LEAST_READINGS = 12
_LEAST_PERIODS = 5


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
    highest = np.fmax.reduceat(records.values, starts)
    lowest = np.fmin.reduceat(records.values, starts)
    return np.count_nonzero(highest > lowest, axis=1) > 0


def _across_files(records: Records) -> bool:
    return bool(np.diff(records.sheet.parts[records.rows])[~records.firsts()[1:]].all())


def without_repeats(records: Records, options: ReadOptions, notes: Notes) -> Records:
    """Copies count once. Where the values differ the later row wins, unless that happens often."""
    firsts = records.firsts()
    if firsts.all():
        return records
    repeats = int((~firsts).sum())
    starts = np.flatnonzero(firsts)
    differs = _differing(records)
    if not differs.any() and options.repeated != "sum":
        notes.add(f"{repeats:,} row(s) repeat a time with no conflict of values, and were merged.")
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
    notes.add(
        f"{repeats:,} row(s) repeat a time, such as {pair}. The {how} of the values was kept; "
        "--repeated chooses another rule."
    )
    return records.combined(how)


def combined_readings(records: Records, how: str, uneven: bool, notes: Notes) -> Records:
    """A first or last period that the data covers in part would make a sum too small, so it is left out.

    With `uneven`, the data's own step changes, so a period is compared only with the one beside it.
    """
    sizes = np.diff(np.r_[np.flatnonzero(records.firsts()), len(records)])
    readings = len(records)
    records = records.combined(how)
    bounds = records.bounds()
    edges = np.r_[bounds[:-1], bounds[1:] - 1]
    inner = np.delete(np.arange(len(records)), edges)
    inner = inner[records.measured()[inner]]
    if not len(inner):
        return records
    if uneven:
        full = 0.85 * sizes[np.r_[bounds[:-1] + 1, bounds[1:] - 2].clip(0, len(records) - 1)]
    else:
        full = np.quantile(sizes[inner], 0.05, method="lower")
    partial = np.zeros(len(records), bool)
    partial[edges] = sizes[edges] < full
    partial &= records.measured()  # rows that hold only inputs are not summed
    dropped = how == "sum" and readings > _LEAST_READINGS
    if partial.any():
        fate = "left out" if dropped else "kept"
        notes.add(f"{partial.sum():,} first or last period(s) are covered only in part, and were {fate}.")
    thin = inner[sizes[inner] < 0.75 * np.median(sizes[inner])]
    if how == "sum" and not uneven and 0 < len(thin) < len(inner) / 10:
        notes.warn(
            f"{len(thin):,} period(s) have far fewer rows than most, first the one from {records.place(thin[0])}, "
            "so their sums may be too small. If no row means zero, give --absent zero."
        )
    return records.take(~partial) if dropped else records


def combined_events(records: Records, elapsed: np.ndarray, how: str, notes: Notes) -> Records:
    """Every event counts. `elapsed` is each one's time within its period."""
    periods = records.ticks - records.ticks.min()
    if how in ("sum", "count") and periods.max() < 10 * len(periods) and records.measured().all():
        latest = np.full(periods.max() + 1, np.iinfo("int64").min)
        np.maximum.at(latest, periods, elapsed)
        others = latest[:-1][np.bincount(periods)[:-1] > 0]
        if len(others) >= _LEAST_PERIODS and latest[-1] < 0.9 * others.min():
            notes.warn(
                "The last period's rows end earlier than any other's. If it is not over yet, leave its rows "
                "out, or forecasts will be too low."
            )
    return records.combined(how)
