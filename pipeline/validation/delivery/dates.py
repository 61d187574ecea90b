"""The dates of the newest rows: one that lies far ahead, and one that most series have not delivered yet."""

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel
from pipeline.data.timelines import values_at
from pipeline.errors import count
from pipeline.validation.delivery.cells import cells_on, set_aside
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import ACCEPT, Record, Stray
from pipeline.validation.newest_rows import count_reporting, end_of, last_ticks, quoted_names, when

AHEAD = "date_ahead"
INCOMPLETE = "incomplete_row"
_LEAST_GAP = 3
"""Empty rows before a last row that all series share, for its date to be doubted. Fewer are a long weekend."""
_RECENT_ROWS = 400


def without_stray_dates(now: Panel, last_good_end: int | None, expected: Expected, record: Record) -> Panel:
    """Set aside the last rows that follow a gap, if few series have them or the gap is longer than any before.

    Left in, such a row would move the start of every series' forecast.
    """
    reporting = count_reporting(now)
    ticks = _stray_ticks(reporting, last_good_end) if now.clock.is_dated or now.numbered else []
    strays = np.unique(ticks + _earlier_strays(now, reporting, record)).astype("int64")
    targets = np.flatnonzero(now.is_target)
    values = values_at(now, targets, strays) if len(strays) else np.zeros((len(targets), 0))
    has_stray = np.isfinite(values).sum(1) > 0
    record.measure(AHEAD, now, targets, has_stray)
    if not has_stray.any():
        return now

    # The inputs on a stray row go too, unless the plan reaches that far.
    observed = np.isfinite(now.values)
    is_lone = observed & ~np.roll(observed, 1, axis=1)
    kept = set_aside(now, cells_on(now, strays) & (expected.is_measured(now)[:, None] | is_lone))
    end = end_of(kept)
    for target, stray in np.argwhere(np.isfinite(values)):
        entry = Stray(now.names[targets[target]], int(strays[stray]), float(values[target, stray]))
        record.memory.strays.append(entry)
    text = (
        f"A row of {quoted_names(now, targets[has_stray])} is dated {when(now, strays[-1])}, while the other rows end "
        f"on {when(now, end)}. It was set aside. Correct its date in the source; if it is right, use {ACCEPT}."
    )
    record.notice(AHEAD, "mask", text, now, targets[has_stray], strays)
    return kept


def _earlier_strays(now: Panel, reporting: pd.Series, record: Record) -> list[int]:
    """The gap closes as the real rows come in, so a row stays aside until one comes after it."""
    entries = record.earlier.strays
    variables = pd.Index(now.names).get_indexer([entry.name for entry in entries])
    ends = last_ticks(now)
    ticks = []
    for entry, variable in zip(entries, variables, strict=True):
        if variable < 0 or ends[variable] != entry.tick:
            continue
        is_unchanged = now.values[variable, now.last[variable]] == entry.value
        # If more series have a value there than had then, the date has come.
        has_come = reporting.get(entry.tick, 0) > sum(other.tick == entry.tick for other in entries)
        if is_unchanged and not has_come:
            ticks.append(entry.tick)
    return ticks


def _stray_ticks(reporting: pd.Series, last_good_end: int | None) -> list[int]:
    counts = reporting.to_numpy()
    filled = np.flatnonzero(counts)
    gaps = np.diff(filled) - 1
    strays: list[int] = []
    # From the newest gap backwards, since two rows may be misdated differently.
    for before_gap in np.flatnonzero(gaps)[::-1]:
        tail = filled[before_gap + 1 :]
        if len(tail) > before_gap or (
            last_good_end is not None and reporting.index[tail[0]] <= last_good_end
        ):
            break
        usual = counts[filled[: before_gap + 1][-_LEAST_GAP:]].max()
        has_few_series = counts[tail].max() <= usual / 2
        longest_before = gaps[:before_gap][-_RECENT_ROWS:].max(initial=0)
        is_far = gaps[before_gap] >= _LEAST_GAP and gaps[before_gap] > longest_before
        if last_good_end is None:
            # With no earlier panel, series that simply cover other periods must not look like strays.
            is_stray = has_few_series and is_far and len(tail) <= len(strays) + 1
        else:
            is_stray = has_few_series or (is_far and len(tail) == 1)
        if not is_stray:
            break
        strays = reporting.index[tail].tolist()
    return strays


def without_incomplete_rows(now: Panel, before: Panel, expected: Expected, record: Record) -> Panel:
    """Set aside the last rows while half or more of the series that usually report have not."""
    reporting = count_reporting(now)
    counts = reporting.to_numpy()
    lag = now.clock.steps_per_week or (now.clock.season if now.clock.is_daily else 1)
    first_new = int(reporting.index.searchsorted(end_of(before), "right"))
    last_good_count = count_reporting(before).iloc[-1]
    usual_by_tick: dict[int, int] = {}
    for row in reversed(range(first_new, len(counts))):
        same_phase = counts[row % lag : first_new : lag][-4:]
        usual = min([last_good_count, *same_phase[same_phase > 0]])
        if counts[row] and (counts[row] > usual / 2 or usual - counts[row] < 2):
            break
        usual_by_tick[reporting.index[row]] = usual
    ticks = sorted(usual_by_tick)
    targets = np.flatnonzero(now.is_target)
    is_late = (last_ticks(now)[targets] < end_of(now)) & bool(ticks)
    record.measure(INCOMPLETE, now, targets, is_late)
    if not ticks:
        return now

    fault = (
        f"Only {counts[-1]:,} of the usual {count(usual_by_tick[ticks[-1]], 'series')} "
        f"{'has' if counts[-1] == 1 else 'have'} a value on {when(now, ticks[-1])}"
    )
    if record.is_confirmed(INCOMPLETE):
        text = (
            f"{fault}. Three deliveries in a row have ended like this, so the rows are now used as they are."
        )
        record.notice(INCOMPLETE, "warn", text, now, targets[is_late], ticks)
        return now
    text = (
        f"{fault}, so the rows from {when(now, ticks[0])} on were set aside as unfinished. Run again when the "
        f"source is complete; if it is complete already, use {ACCEPT}."
    )
    record.notice(INCOMPLETE, "mask", text, now, targets[is_late], ticks)
    return set_aside(now, cells_on(now, ticks) & expected.is_measured(now)[:, None])
