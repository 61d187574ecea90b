"""Rows of values that belong to a series and a time, and how several rows of one time or period become one."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pipeline.clock.opening import DAY
from pipeline.config.source import ReadOptions
from pipeline.errors import UserError
from pipeline.io.reading.rhythm import FEW_VALUES, Rhythm, spans_of
from pipeline.io.reading.sheet import Notes, Sheet

_MOST_CORRECTED = 0.6
"""Files that differ at more of their times than this are separate series."""
_LEAST_READINGS = 12
_LEAST_PERIODS = 5


@dataclass(frozen=True)
class Records:
    """`values` is (rows, columns). `ticks` are microseconds since 1970, or step numbers if undated."""

    sheet: Sheet
    rows: np.ndarray
    series: np.ndarray
    ticks: np.ndarray
    values: np.ndarray
    inputs: dict[int, str] = field(default_factory=dict)
    """The columns that are inputs, with how their rows combine: `mean` for numbers, `last` for categories,
    and `max` for events."""
    amounts: tuple[int, ...] = ()
    """The columns that are no inputs and may be amounts, since their names are not those of levels."""

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, position: int | np.integer) -> str:
        return self.sheet.place(int(self.rows[position]))

    def take(self, picks: np.ndarray) -> "Records":
        return replace(
            self,
            rows=self.rows[picks],
            series=self.series[picks],
            ticks=self.ticks[picks],
            values=self.values[picks],
        )

    def in_order(self) -> "Records":
        """Sorted by series and time. Rows that tie keep the order of the file."""
        moves = np.diff(self.series)
        if ((moves > 0) | ((moves == 0) & (np.diff(self.ticks) >= 0))).all():
            return self
        return self.take(np.lexsort((self.ticks, self.series)))

    def firsts(self) -> np.ndarray:
        """In sorted records, marks each row whose series or time differs from the row before."""
        return np.r_[True, (np.diff(self.series) != 0) | (np.diff(self.ticks) != 0)]

    def gaps(self) -> np.ndarray:
        """In sorted records, the time from each row to the next, and 0 from one series to the next."""
        return np.where(np.diff(self.series) == 0, np.diff(self.ticks), 0)

    def bounds(self) -> np.ndarray:
        """In sorted records, the row at which each series starts, and the end."""
        return np.r_[0, np.flatnonzero(np.diff(self.series)) + 1, len(self)]

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' first and last tick. The first is the greater for a series with no rows."""
        return spans_of(self.series, self.ticks)

    def steps_spanned(self) -> int:
        """The steps from each series' first row to its last, added up."""
        starts, ends = self.spans()
        return int((ends - starts + 1)[starts <= ends].sum())

    def measures(self) -> list[int]:
        """The columns that are no inputs."""
        return [column for column in range(self.values.shape[1]) if column not in self.inputs]

    def measured(self) -> np.ndarray:
        """Marks the rows that have a value beside their inputs."""
        return ~np.isnan(self.values)[:, self.measures()].all(axis=1)

    def combined(self, how: str) -> "Records":
        """Sorted records with one row for each series and time. Missing values take no part.

        Rows that are counted hold ones, so a count is their sum.
        """
        firsts = self.firsts()
        if firsts.all():
            return self
        groups = pd.DataFrame(self.values, copy=False).groupby(np.cumsum(firsts), sort=False)
        values = (groups.sum(min_count=1) if how in ("sum", "count") else groups.agg(how)).to_numpy(copy=True)
        if how not in ("first", "last"):
            for column, rule in self.inputs.items():
                values[:, column] = groups[column].agg(rule)
        return replace(self.take(firsts), values=values)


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
    return len(np.unique(records.values[:2000, :4])) > FEW_VALUES


def are_overlaps(records: Records) -> bool:
    """Whether times repeat only from one delivery to another, and mostly with the same values."""
    firsts = records.firsts()
    if firsts.all() or _within_delivery(records).any():
        return False
    return 2 * _differing(records).sum() <= (firsts[:-1] & ~firsts[1:]).sum()


def _differing(records: Records, firsts: np.ndarray | None = None) -> np.ndarray:
    """For each run of rows that starts at one of the `firsts`, by default a series and time: whether they differ."""
    starts = np.flatnonzero(records.firsts() if firsts is None else firsts)
    highest = np.fmax.reduceat(records.values, starts)
    lowest = np.fmin.reduceat(records.values, starts)
    return np.count_nonzero(highest > lowest, axis=1) > 0


def _within_delivery(records: Records) -> np.ndarray:
    """Marks the rows that repeat a time of their own file. The parts of a partition were written as one."""
    names = [re.sub(r"(=[^/]*)/[^/=]*$|\bpart[-.]\d[^/]*$", r"\1", file) for file in records.sheet.files]
    deliveries = np.unique(names, return_inverse=True)[1][records.sheet.parts[records.rows]]
    return ~records.firsts() & np.r_[False, np.diff(deliveries) == 0]


def without_repeats(records: Records, options: ReadOptions, notes: Notes, is_log: bool = False) -> Records:
    """Copies count once, and a later file corrects an earlier one. Any other clash of times needs the user's rule.

    If the rows look like a log, equal ones may be separate sales, and so they need it too.
    """
    firsts = records.firsts()
    if firsts.all():
        return records
    repeats = int((~firsts).sum())
    differs = _differing(records)
    if not (differs.any() or is_log or options.repeated == "sum"):
        notes.add(f"{repeats:,} row(s) repeat a time with no conflict of values, and were merged.")
        return records.combined("last")
    first = np.flatnonzero(firsts)[differs.argmax()] if differs.any() else (~firsts).argmax() - 1
    finding = (
        f"{repeats:,} row(s) repeat a time, such as {records.place(first)} and {records.place(first + 1)}"
    )
    clash = is_log or _differing(records, ~_within_delivery(records)).any()
    too_many = differs.sum() > max(_MOST_CORRECTED * len(differs), 1)
    if options.repeated == "stop" or (options.repeated is None and (clash or too_many)):
        column = "--id if a column names series" if clash else "--id file if each file is a series"
        raise UserError(
            f"{finding}. Give --repeated last if they are corrections or copies (or first, mean or sum), {column}, "
            f"--timezone if the hour repeats as clocks go back, or --time if the time spans more columns. "
            f"{summing_advice(records)}."
        )
    how = options.repeated or "last"
    notes.add(f"{finding}. The {how} of the values was kept; --repeated chooses another rule.")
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
        records.values[np.ix_(thin, records.measures())] = np.nan
        notes.add(
            f"{len(thin):,} period(s) have far fewer rows than most, first the one from {records.place(thin[0])}, "
            "so their sums are missing. If no row means zero, --absent zero gives them."
        )
    return records.take(~partial) if dropped else records


def combined_events(records: Records, elapsed: np.ndarray, how: str, notes: Notes) -> Records:
    """Every event of a finished period counts. `elapsed` is each one's time within its period."""
    periods = records.ticks - records.ticks.min()
    if how in ("sum", "count") and periods.max() < 10 * len(periods) and records.measured().all():
        latest = np.full(periods.max() + 1, np.iinfo("int64").min)
        np.maximum.at(latest, periods, elapsed)
        sizes = np.bincount(periods)
        others = latest[:-1][sizes[:-1] > 0]
        ends_early = len(others) >= _LEAST_PERIODS and latest[-1] < 0.9 * others.min()
        if ends_early and sizes[-1] < 0.9 * np.median(sizes):
            notes.add(
                "The last period's rows end earlier than any other's, so it was left out as unfinished."
            )
            records = records.take(periods < periods.max())
    return records.combined(how)
