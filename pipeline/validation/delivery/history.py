"""Each series' history against the last good panel: is it still there, as long, as recent and the same?"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel, Part, Reason
from pipeline.data.timelines import relabelled, values_at, variable_series, variables_of, with_series
from pipeline.errors import count, listing
from pipeline.validation.delivery.cells import source_rows, values_on
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import ACCEPT, Record
from pipeline.validation.newest_rows import end_of, ends_together, last_ticks, past_ticks, quoted_names, when

MOST_LOST = 0.2
"""The share of its values that a series or a table may lose. A rolling window gains as many as it loses."""
MOST_RESTATED = 0.5
"""sum|new - old| / sum|old| over a series' history. Beyond this it has other units, or is another series."""
_NOTICED = 0.05
"""A smaller loss or restatement is routine."""
_MOST_DAMAGED = 1 / 3
"""With more of its series damaged than this share, and more than one, the whole delivery is refused."""
_MOST_SILENT_ROWS = 3
"""A series that had been silent for longer was delisted, and may leave the table."""
_LEAST_VALUES = 3
"""A series with fewer may be a mistyped id, whose mending is no loss."""
_LEAST_HORIZONS = 8
"""A history that was cut gets through by itself only if it still has this many horizons, and two seasons."""
_ROWS_COMPARED = 56
GONE = "gone from the table"
ENDS_EARLIER = "without the newest rows of the last delivery"
SHORTER = "without much of the earlier history"
RESTATED = "restated with very different values"
_REMEDY = f"Mend the source; if these rows are right, use {ACCEPT}."


class Change(NamedTuple):
    """How one series differs from the last good table."""

    gone: bool = False
    lost: float = 0.0
    rows_earlier: int = 0
    restated: float = 0.0

    @property
    def damage(self) -> str | None:
        """As the rest of a sentence about several series."""
        if self.gone:
            return GONE
        if self.rows_earlier:
            return ENDS_EARLIER
        if self.lost > MOST_LOST:
            return SHORTER
        return RESTATED if self.restated > MOST_RESTATED else None


def is_comparable(now: Panel, before: Panel, expected: Expected, record: Record) -> bool:
    """Refuse the delivery if it cannot be compared with the last good one at all."""
    cause = None
    lost_columns = set(before.columns) - set(now.columns)
    if _clock_in_words(now) != _clock_in_words(before):
        cause = f"it has {_clock_in_words(now)}, where it had {_clock_in_words(before)}"
    elif now.clock.is_dated and not now.clock.has_same_step(before.clock):
        cause = f"its frequency is {now.clock.frequency}, where it was {before.clock.frequency}"
    elif absent := [column for column in expected.inputs if column in lost_columns]:
        cause = f"it has no values of the input {listing(map(repr, absent))}"
    record.measure_table("other_layout", cause is not None)
    if cause:
        _refuse(record, "other_layout", cause, before)
    return cause is None


def _clock_in_words(panel: Panel) -> str:
    if not panel.clock.is_dated:
        return "no dates"
    return "times with no zone" if panel.timelines[0].tz is None else "times with a zone"


def _refuse(record: Record, rule: str, cause: str, before: Panel, variables: Iterable[int] = ()) -> None:
    record.notice(rule, "stop", f"Tonight's rows were refused: {cause}. {_REMEDY}", before, variables)


def with_whole_history(now: Panel, before: Panel, expected: Expected, record: Record) -> Panel:
    """Refuse the delivery, or give it with each damaged series taken from the last good panel."""
    changes = _changes(now, before, expected)
    if renamed := _renamed(now, before, [variable for variable, change in changes.items() if change.gone]):
        changes = {variable: change for variable, change in changes.items() if variable not in renamed}
        text = (
            f"The history of {quoted_names(before, renamed)} is now that of {quoted_names(now, renamed.values())}, "
            "which is taken as a new name. Change it in `exclude`, the events and the adjustments too."
        )
        record.notice("renamed", "warn", text, now, renamed.values())
    for field, most in (("gone", 0), ("lost", MOST_LOST), ("rows_earlier", 0), ("restated", MOST_RESTATED)):
        record.measure(field, before, changes, [getattr(change, field) for change in changes.values()], most)
    if _is_cut_short(now, before, list(changes), expected, record):
        return now
    confirmed: dict[int, Change] = {}
    doubted: dict[int, Change] = {}
    for variable, change in changes.items():
        if change.damage:
            # Different faults on three nights confirm nothing.
            is_confirmed = record.is_confirmed(f"{before.names[variable]} is {change.damage}")
            group = confirmed if is_confirmed else doubted
            group[variable] = change
    damage = _in_words(before, doubted, len(changes))
    if doubted and len(doubted) > min(max(1, _MOST_DAMAGED * len(changes)), len(changes) - 1):
        _refuse(record, "history", damage, before, doubted)
        return now
    _tell_of_changes(before, confirmed, changes, record)
    if not doubted:
        return now
    text = f"{damage}. The last good rows stand in for {'it' if len(doubted) == 1 else 'them'}. {_REMEDY}"
    record.notice("history", "mask", text, before, doubted)
    return _restored(now, before, doubted, expected)


def _count_values(panel: Panel) -> np.ndarray:
    return np.isfinite(panel.values).sum(1)


def _changes(now: Panel, before: Panel, expected: Expected) -> dict[int, Change]:
    """By each variable of the last good panel that was alive then."""
    if before.hidden is not None:  # to mend a value that the judge objected to is no restatement
        before = before.hide(before.hidden > 0, Reason.SET_ASIDE)
    is_alive = expected.is_measured(before) & (_count_values(before) >= _LEAST_VALUES)
    if ends_together(before):
        is_alive &= last_ticks(before) >= past_ticks(before)[-1 - _MOST_SILENT_ROWS :][0]
    counterparts = variables_of(now, before.parts)
    start = now.ticks[:, 0].min()
    changes = {}
    for variable in np.flatnonzero(is_alive).tolist():
        tonight = counterparts[variable]
        if tonight >= 0 and now.last[tonight] >= 0:
            changes[variable] = _change(now, tonight, *source_rows(before, variable), start)
        elif not expected.columns_are_ruled:
            changes[variable] = Change(gone=True)
    return changes


def _renamed(now: Panel, before: Panel, gone: list[int]) -> dict[int, int]:
    """For each variable that is gone, the new one that has its values, to within a routine restatement."""
    newcomers = np.flatnonzero(variables_of(before, now.parts) < 0)
    if not gone or not len(newcomers):
        return {}
    ticks = past_ticks(before)[-_ROWS_COMPARED:]
    new = values_at(now, newcomers, ticks)
    renamed = {}
    for variable, old in zip(gone, values_at(before, np.array(gone), ticks), strict=True):
        differences = np.nansum(np.abs(np.nan_to_num(new) - old), 1)
        nearest = differences.argmin()
        if differences[nearest] < _NOTICED * np.nansum(np.abs(old)):
            renamed[variable] = int(newcomers[nearest])
    return renamed


def _change(now: Panel, variable: int, ticks: np.ndarray, old: np.ndarray, start: int) -> Change:
    observed = np.isfinite(old)
    # Rows from before the panel's start have left a rolling window. `_is_cut_short` judges how many may.
    in_window = observed & (ticks >= start)
    ticks = ticks[in_window]
    old = old[in_window]
    new = values_on(now, variable, ticks)
    in_both = np.isfinite(new)
    net_loss = 1 - np.isfinite(now.values[variable]).sum() / observed.sum()
    lost = max(min(1 - in_both.mean(), net_loss), 0) if len(old) else 0
    rows_earlier = (ticks > now.ticks_at(np.array(variable), now.last[variable])).sum()
    size = np.abs(old[in_both]).sum()
    # With neither dates nor step numbers, a rolling window cannot be told from other values.
    has_clock = now.clock.is_dated or now.numbered
    restated = np.abs(new[in_both] - old[in_both]).sum() / size if size and has_clock else 0
    return Change(False, float(lost), int(rows_earlier), float(restated))


def _is_cut_short(now: Panel, before: Panel, living: list[int], expected: Expected, record: Record) -> bool:
    """Judge the panel's first and last date, which all series share."""
    counterparts = variables_of(now, before.parts)[living]
    is_kept = counterparts >= 0
    values_now = _count_values(now)[counterparts[is_kept]].sum()
    values_before = _count_values(before)[living][is_kept].sum()
    ends_earlier = end_of(now) < end_of(before) and ends_together(before)
    starts_later = (
        now.ticks[:, 0].min() > before.ticks[:, 0].min() and values_now < (1 - MOST_LOST) * values_before
    )
    record.measure_table("cut_short", ends_earlier or starts_later)
    if not (ends_earlier or starts_later):
        return False
    spans = f"it runs from {_span(now)}, where it ran from {_span(before)}"
    is_enough = len(past_ticks(now)) > max(
        _LEAST_HORIZONS * expected.horizon, 2 * (expected.problem.season or now.clock.season)
    )
    if not ends_earlier and record.is_confirmed("shorter history") and is_enough:
        text = f"The table has been shorter for three deliveries, and is now used as it is: {spans}."
        record.notice("cut_short", "warn", text, now)
        return False
    _refuse(record, "cut_short", f"the table seems to be cut short, since {spans}", before)
    return True


def _span(panel: Panel) -> str:
    ticks = past_ticks(panel)
    return f"{when(panel, ticks[0])} to {when(panel, ticks[-1])} ({count(len(ticks), 'steps')})"


def _in_words(before: Panel, changes: dict[int, Change], total: int) -> str:
    by_damage = defaultdict(list)
    for variable, change in changes.items():
        by_damage[change.damage].append(variable)
    return "; ".join(
        f"{len(variables):,} of {count(total, 'series')} {'is' if len(variables) == 1 else 'are'} {damage} "
        f"({quoted_names(before, variables)})"
        for damage, variables in by_damage.items()
    )


def _tell_of_changes(
    before: Panel, confirmed: dict[int, Change], changes: dict[int, Change], record: Record
) -> None:
    if confirmed:
        damage = _in_words(before, confirmed, len(changes))
        text = f"{damage}. Three deliveries in a row have shown this, so it is now taken as real."
        record.notice("confirmed", "warn", text, before, confirmed)
    sizes = {
        variable: max(change.restated, change.lost)
        for variable, change in changes.items()
        if not change.damage
    }
    if revised := [variable for variable, size in sizes.items() if size > _NOTICED]:
        text = (
            f"Up to {max(sizes.values()):.0%} of the history of {quoted_names(before, revised)} was changed or removed "
            "in the source. The new history is used. If that was not meant, restore the source and run again."
        )
        record.notice("restated", "warn", text, before, revised)


def _restored(now: Panel, before: Panel, damaged: dict[int, Change], expected: Expected) -> Panel:
    """The delivery with the last good rows of the damaged variables, and the inputs that it lacks for them."""
    now = relabelled(now, before.labels)
    before = relabelled(before, now.labels)
    ids = {before.parts[variable][0] for variable in damaged} - {""}
    inputs = np.flatnonzero(~expected.is_measured(before) & pd.Index(before.ids).isin(ids)[before.series])
    counterparts = variables_of(now, before.parts)
    zone = getattr(now.timelines[0], "tz", None)
    replacements: dict[Part, pd.Series] = {}
    for variable in [*damaged, *inputs.tolist()]:
        rows = variable_series(before, variable)
        if zone:
            rows = rows.tz_convert(zone)
        if counterparts[variable] >= 0:
            new = variable_series(now, counterparts[variable])
            if variable not in damaged:
                rows = new.combine_first(rows)
            elif damaged[variable].restated <= MOST_RESTATED:  # its newer rows can be trusted
                rows = rows.combine_first(new[new.index > rows.last_valid_index()])
        replacements[before.parts[variable]] = rows
    return with_series(now, replacements, before)
