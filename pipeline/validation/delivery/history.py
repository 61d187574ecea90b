"""Each series' history against the last good table: is it still there, as long, as recent and the same?"""

from typing import NamedTuple

import numpy as np

from pipeline.clock.steps import same_frequency
from pipeline.errors import count, listing
from pipeline.validation.delivery.editing import restored
from pipeline.validation.delivery.record import ACCEPT, Record
from pipeline.validation.delivery.series import SeriesView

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
            return "gone from the table"
        if self.rows_earlier:
            return "without the newest rows of the last delivery"
        if self.lost > MOST_LOST:
            return "without much of the earlier history"
        return "restated with very different values" if self.restated > MOST_RESTATED else None


def mismatch(now: SeriesView, before: SeriesView) -> str | None:
    """Why the two tables cannot be compared at all, if so."""
    clocks = [_clock_in_words(view) for view in (now, before)]
    if clocks[0] != clocks[1]:
        return f"it has {clocks[0]}, where it had {clocks[1]}"
    if not same_frequency(now.table.frequency, before.table.frequency):
        return f"its frequency is {now.table.frequency}, where it was {before.table.frequency}"
    columns, earlier_columns = ({column for _, column in view.keys} for view in (now, before))
    if absent := [column for column in now.inputs if column in earlier_columns - columns]:
        return f"it has no values of the input {listing(map(repr, absent))}"
    return None


def _clock_in_words(view: SeriesView) -> str:
    if view.table.times is None:
        return "no dates"
    return "times with no zone" if view.table.times.tz is None else "times with a zone"


def refuse(record: Record, rule: str, names: list[str], cause: str) -> None:
    record.find(rule, "stop", names, f"Tonight's rows were refused: {cause}. {_REMEDY}")


def with_whole_history(
    now: SeriesView, before: SeriesView, least_rows: int, may_vanish: bool, record: Record
) -> SeriesView:
    """Refuse the delivery, or give it with each damaged series taken from the last good table.

    A shorter history gets through by itself only if it has `least_rows`. With `may_vanish`, a series that is gone
    is left to the user's own rule for columns.
    """
    changes = {position: _change(now, before, position) for position in _living(before)}
    if may_vanish:
        changes = {position: change for position, change in changes.items() if not change.gone}
    names = [before.table.names[position] for position in changes]
    for field, most in (("gone", 0), ("lost", MOST_LOST), ("rows_earlier", 0), ("restated", MOST_RESTATED)):
        record.measure(field, names, [getattr(change, field) for change in changes.values()], most)
    if _is_cut_short(now, before, list(changes), least_rows, record):
        return now
    damaged = {position: change for position, change in changes.items() if change.damage}
    confirmed = {
        position: change
        for position, change in damaged.items()
        if record.is_confirmed(f"history of {before.table.names[position]}")
    }
    doubted = {position: change for position, change in damaged.items() if position not in confirmed}
    doubted_names = [before.table.names[position] for position in doubted]
    if doubted and len(doubted) > min(max(1, _MOST_DAMAGED * len(changes)), len(changes) - 1):
        refuse(record, "history", doubted_names, _in_words(before, doubted, len(changes)))
        return now
    _tell_of_changes(before, confirmed, changes, record)
    if not doubted:
        return now
    record.find(
        "history",
        "mask",
        doubted_names,
        f"{_in_words(before, doubted, len(changes))}. The last good rows stand in for "
        f"{'it' if len(doubted) == 1 else 'them'}. {_REMEDY}",
    )
    trusted = {before.keys[i]: change.restated <= MOST_RESTATED for i, change in doubted.items()}
    return restored(now, before, trusted)


def _living(before: SeriesView) -> list[int]:
    ends = before.ends[before.measured]
    earliest = before.newest - _MOST_SILENT_ROWS if before.ends_together else 0
    sizes = before.table.count(np.isfinite(before.table.values))[before.measured]
    return before.measured[(ends >= max(earliest, 0)) & (sizes >= _LEAST_VALUES)].tolist()


def _change(now: SeriesView, before: SeriesView, position: int) -> Change:
    tonight = now.position.get(before.keys[position])
    if tonight is None or now.ends[tonight] < 0:
        return Change(gone=True)
    ticks, old = before.own(position)
    observed = np.isfinite(old)
    # Rows from before the table's first have left a rolling window. `_is_cut_short` judges how many may.
    in_window = observed & (ticks >= now.clock[0])
    ticks, old, new = ticks[in_window], old[in_window], now.at(tonight, ticks[in_window])
    both = np.isfinite(new)
    net_loss = 1 - np.isfinite(now.table.series(tonight)).sum() / observed.sum()
    lost = max(min(1 - both.mean(), net_loss), 0) if len(old) else 0
    size = np.abs(old[both]).sum()
    # With neither dates nor step numbers, a rolling window cannot be told from other values.
    has_clock = now.table.times is not None or now.table.steps is not None
    restated = np.abs(new[both] - old[both]).sum() / size if size and has_clock else 0
    return Change(False, float(lost), int((ticks > now.clock[now.ends[tonight]]).sum()), float(restated))


def _is_cut_short(
    now: SeriesView, before: SeriesView, living: list[int], least_rows: int, record: Record
) -> bool:
    """Judge the table's first and last date, which all series share."""
    keys = [before.keys[position] for position in living if before.keys[position] in now.position]
    values, values_before = (
        sum(int(np.isfinite(view.table.series(view.position[key])).sum()) for key in keys)
        for view in (now, before)
    )
    ends_earlier = now.end < before.end and before.ends_together
    starts_later = now.clock[0] > before.clock[0] and values < (1 - MOST_LOST) * values_before
    record.measure("cut_short", ["the table"], [ends_earlier or starts_later], most=0)
    if not (ends_earlier or starts_later):
        return False
    found = f"it runs from {_span(now)}, where it ran from {_span(before)}"
    if not ends_earlier and record.is_confirmed("shorter history") and now.newest >= least_rows:
        text = f"The table has been shorter for three deliveries, and is now used as it is: {found}."
        record.find("cut_short", "warn", [], text)
        return False
    refuse(record, "cut_short", [], f"the table seems to be cut short, since {found}")
    return True


def _span(view: SeriesView) -> str:
    return f"{view.when(view.clock[0])} to {view.when(view.end)} ({count(view.newest + 1, 'steps')})"


def _in_words(before: SeriesView, changes: dict[int, Change], total: int) -> str:
    by_damage: dict[str | None, list[int]] = {}
    for position, change in changes.items():
        by_damage.setdefault(change.damage, []).append(position)
    return "; ".join(
        f"{len(positions):,} of {count(total, 'series')} {'is' if len(positions) == 1 else 'are'} {damage} "
        f"({before.labels(positions)})"
        for damage, positions in by_damage.items()
    )


def _tell_of_changes(
    before: SeriesView, confirmed: dict[int, Change], changes: dict[int, Change], record: Record
) -> None:
    if confirmed:
        record.find(
            "confirmed",
            "warn",
            [before.table.names[position] for position in confirmed],
            f"{_in_words(before, confirmed, len(changes))}. Three deliveries in a row have shown this, so it is "
            "now taken as real.",
        )
    sizes = {i: max(change.restated, change.lost) for i, change in changes.items() if not change.damage}
    if revised := [position for position, size in sizes.items() if size > _NOTICED]:
        record.find(
            "restated",
            "warn",
            [before.table.names[position] for position in revised],
            f"Up to {max(sizes.values()):.0%} of the history of {before.labels(revised)} was changed or removed "
            "in the source. The new history is used. If that was not meant, restore the source and run again.",
        )
