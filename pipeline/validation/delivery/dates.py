"""The dates of the newest rows: one that lies far ahead, and one that most series have not delivered yet."""

import numpy as np

from pipeline.errors import count
from pipeline.validation.delivery.editing import without
from pipeline.validation.delivery.record import ACCEPT, Record, SetAside
from pipeline.validation.delivery.series import SeriesView

RULE = "date_ahead"
_LEAST_GAP = 3
"""Empty rows before a last row that all series share, for its date to be doubted. Fewer are a long weekend."""
_RECENT_ROWS = 400


def without_stray_dates(now: SeriesView, last_good_end: int | None, record: Record) -> SeriesView:
    """Set aside the last rows that follow a gap, if few series have them or the gap is longer than any before.

    Left in, such a row would move the start of every series' forecast.
    """
    ticks = [] if now.table.times is None and now.table.steps is None else _stray_ticks(now, last_good_end)
    position_of = {name: position for position, name in enumerate(now.table.names)}
    for entry in record.earlier.set_aside:
        # The gap closes as the real rows come in, so a row stays aside until one comes after it.
        position = position_of.get(entry.name or "")
        if entry.rule == RULE and position is not None and now.clock[now.ends[position]] == entry.tick:
            is_unchanged = now.at(position, np.array([entry.tick]))[0] == entry.value
            ticks += [entry.tick] * bool(
                is_unchanged and now.reporting()[now.ends[position]] <= _most(record, entry)
            )
    strays = np.unique(ticks).astype("int64")
    values = now.matrix([now.keys[i] for i in now.targets] if len(strays) else [], strays)
    owners = now.targets[np.isfinite(values).any(1)] if len(strays) else now.targets[:0]
    names = [now.table.names[i] for i in now.targets]
    record.measure(RULE, names, np.isin(now.targets, owners), most=0)
    if not len(owners):
        return now
    kept = without(now, now.cells_at(now.measured, strays) | _lone_inputs(now, strays))
    for series, place in zip(*np.nonzero(np.isfinite(values)), strict=True):
        entry = SetAside(RULE, names[series], int(strays[place]), float(values[series, place]), 0, kept.end)
        record.memory.set_aside.append(entry)
    record.find(
        RULE,
        "mask",
        [now.table.names[i] for i in owners],
        f"A row of {now.labels(owners)} is dated {now.when(strays[-1])}, while the other rows end on "
        f"{kept.when(kept.end)}. It was set aside. Correct its date in the source; if it is right, use {ACCEPT}.",
    )
    return kept


def _most(record: Record, entry: SetAside) -> int:
    """How many series had a value on the entry's date when it was set aside. More mean that the date has come."""
    return sum(one.rule == RULE and one.tick == entry.tick for one in record.earlier.set_aside)


def _stray_ticks(now: SeriesView, last_good_end: int | None) -> list[int]:
    reporting = now.reporting()
    filled = np.flatnonzero(reporting)
    gaps = np.diff(filled) - 1
    strays: list[int] = []
    # From the newest gap backwards, since two rows may be misdated differently.
    for before_gap in np.flatnonzero(gaps)[::-1]:
        tail, usual = filled[before_gap + 1 :], reporting[filled[: before_gap + 1][-_LEAST_GAP:]].max()
        if len(tail) > before_gap or (last_good_end is not None and now.clock[tail[0]] <= last_good_end):
            break
        has_few_series = reporting[tail].max() <= usual / 2
        longest_before = gaps[:before_gap][-_RECENT_ROWS:].max(initial=0)
        is_far = gaps[before_gap] >= _LEAST_GAP and gaps[before_gap] > longest_before
        if last_good_end is None:
            # With no earlier table, series that simply cover other periods must not look like strays.
            is_stray = has_few_series and is_far and len(tail) <= len(strays) + 1
        else:
            is_stray = has_few_series or (is_far and len(tail) == 1)
        if not is_stray:
            break
        strays = now.clock[tail].tolist()
    return strays


def _lone_inputs(now: SeriesView, strays: np.ndarray) -> np.ndarray:
    """The inputs on the stray rows, unless the plan reaches that far."""
    observed = np.isfinite(now.table.values)
    return np.isin(now.ticks, strays)[:, None] & observed & ~np.roll(observed, 1, axis=0)


def without_incomplete_rows(now: SeriesView, before: SeriesView, lag: int, record: Record) -> SeriesView:
    """Set aside the last rows while half or more of the series that usually report have not."""
    reporting, accepted = now.reporting(), int(now.clock.searchsorted(before.end, "right"))
    last_good = int(before.reporting()[before.newest])
    incomplete, expected = [], 0
    for place in range(now.newest, accepted - 1, -1):
        same_phase = reporting[place % lag : accepted : lag][-4:]
        usual = min([last_good, *same_phase[same_phase > 0]])
        if reporting[place] and (reporting[place] > usual / 2 or usual - reporting[place] < 2):
            break
        incomplete.append(place)
        expected = expected or usual
    ticks, names = now.clock[incomplete], [now.table.names[i] for i in now.targets]
    is_late = (now.ends[now.targets] < now.newest) & bool(incomplete)
    record.measure("incomplete_row", names, is_late, most=0)
    if not incomplete:
        return now
    found = (
        f"Only {reporting[now.newest]:,} of the usual {count(expected, 'series')} "
        f"{'has' if reporting[now.newest] == 1 else 'have'} a value on {now.when(now.end)}"
    )
    late = [name for name, chosen in zip(names, is_late, strict=True) if chosen]
    if record.is_confirmed("incomplete_row"):
        text = (
            f"{found}. Three deliveries in a row have ended like this, so the rows are now used as they are."
        )
        record.find("incomplete_row", "warn", late, text)
        return now
    record.find(
        "incomplete_row",
        "mask",
        late,
        f"{found}, so the rows from {now.when(ticks.min())} on were set aside as unfinished. Run again when the "
        f"source is complete; if it is complete already, use {ACCEPT}.",
    )
    return without(now, now.cells_at(now.measured, ticks))
