"""The new values: whole rows and single values that are far from what was expected are set aside.

They stay aside for as long as the source keeps them, unless later rows go on at their level.
"""

from dataclasses import replace

import numpy as np

from pipeline.errors import listing
from pipeline.validation.delivery.editing import without
from pipeline.validation.delivery.expected import Expected, robust_deviation, usual_value, usual_values
from pipeline.validation.delivery.levels import Levels, window_rows
from pipeline.validation.delivery.record import ACCEPT, DELIVERIES_TO_CONFIRM, Record, SetAside
from pipeline.validation.delivery.series import SeriesView

ROW, VALUE = "unexpected_row", "unexpected_value"
_WEEK = 7 * 86_400 * 10**6
_LEAST_VALUES = 20
_SPANS, _SPANS_WITH_CAUSE = 4, 50
"""How far outside its series' range a value may lie, in lengths of that range."""
_STANDARD_DEVIATIONS = 6
_LATER = "If later rows go on at that level, they get through by themselves."


def without_unexpected_rows(
    now: SeriesView, before: SeriesView, expected: Expected, record: Record
) -> SeriesView:
    """Judge each new row across all series. Only the last rows can be unfinished, so a dip before them stays."""
    remembered = {entry.tick: entry for entry in record.earlier.set_aside if entry.rule == ROW}
    keys, entries = [now.keys[position] for position in now.targets], []
    ticks = np.array(sorted(remembered), "int64")
    for tick, cells in zip(ticks.tolist(), now.matrix(keys if len(ticks) else [], ticks).T, strict=True):
        if np.isfinite(cells).any() and np.isclose(np.nansum(cells), remembered[tick].value):
            entries.append(remembered[tick])
    levels, unchanged = Levels(now, before, expected, remembered), {entry.tick for entry in entries}
    last_normal, ratios = before.end, {}
    for row in np.flatnonzero(levels.is_new & np.isfinite(levels.index)).tolist():
        tick = int(levels.ticks[row])
        if tick in unchanged:
            ratios[tick] = levels.ratio(row)
        elif direction := levels.direction(row):
            total = float(np.nansum(now.matrix(keys, np.array([tick]))))
            delivery = remembered[tick].delivery if tick in remembered else now.end
            entries.append(SetAside(ROW, None, tick, total, direction, delivery))
            ratios[tick] = levels.ratio(row)
        else:
            levels.accept(row)
            last_normal = max(last_normal, tick)
    entries = [one for one in entries if one.tick >= last_normal or one.tick in remembered]
    run = _last_run(entries, now.clock[: now.newest + 1])
    share = ratios.get(run[-1].tick, np.nan) if run else np.nan
    size = f"{share:.0%} of" if share < 1 else f"{share:,.1f} times" if share >= 1 else "far from"
    record.measure(ROW, ["the table"], [len(run)], most=0)
    if _is_borne_out(run, now):
        text = (
            f"Since {now.when(run[0].tick)} the series have stayed at {size} their usual level, so that is now "
            "taken as their new level. If the source is at fault, mend it and run again."
        )
        record.find(ROW, "warn", [], text)
        record.new_level = {entry.tick for entry in run}
        entries = [entry for entry in entries if entry not in run]
    elif run:
        rows = "row of" if len(run) == 1 else f"{len(run):,} rows from"
        reason = "as unfinished" if run[-1].direction < 0 else "as too high"
        record.find(
            ROW,
            "mask",
            [],
            f"The {rows} {now.when(run[0].tick)} {'was' if len(run) == 1 else 'were'} set aside {reason}: the "
            f"series are at {size} their usual level. Mend the source and run again, or use {ACCEPT} if the values "
            f"are right. {_LATER}",
        )
    record.memory.set_aside += entries
    return without(now, now.cells_at(now.measured, [entry.tick for entry in entries]))


def without_unexpected_values(
    now: SeriesView, before: SeriesView, expected: Expected, record: Record
) -> SeriesView:
    """Judge each new value against its own series."""
    remembered: dict[str | None, dict[int, SetAside]] = {}
    for entry in record.earlier.set_aside:
        if entry.rule == VALUE:
            remembered.setdefault(entry.name, {})[entry.tick] = entry
    lag, cells = expected.lag(now), np.zeros(now.table.values.shape, bool)
    window = window_rows(now, lag)
    tonight: dict[int, list[SetAside]] = {}
    new_levels = []
    for position in now.targets.tolist():
        name, (ticks, values) = now.table.names[position], now.own(position)
        entries = _odd_values(now, before, position, expected, lag, window, remembered.get(name, {}))
        entries = [entry for entry in entries if entry.tick not in record.new_level]
        if not entries:
            continue
        run = _last_run(entries, ticks[np.isfinite(values)])
        if _is_borne_out(run, now):
            new_levels.append(position)
            entries = [entry for entry in entries if entry not in run]
        if fresh := [entry for entry in entries if entry.delivery == now.end or entry in run]:
            tonight[position] = fresh
        record.memory.set_aside += entries
        marks = replace(now.table, values=cells).series(position)
        marks[ticks.searchsorted([entry.tick for entry in entries])] = True
    names = [now.table.names[position] for position in now.targets]
    record.measure(VALUE, names, [len(tonight.get(position, ())) for position in now.targets], most=0)
    if new_levels:
        text = (
            f"The values of {now.labels(new_levels)} have stayed far from the earlier ones, so that is now taken "
            "as a new level. If the source is at fault, mend it and run again."
        )
        record.find(VALUE, "warn", [now.table.names[position] for position in new_levels], text)
    if tonight:
        examples = (_example(now, position, entries[-1], lag) for position, entries in tonight.items())
        text = (
            f"Values far from what was expected were set aside: {listing(examples, 3)}. Mend the source and run "
            f"again, or use {ACCEPT} if they are right. {_LATER}"
        )
        record.find(VALUE, "mask", [now.table.names[position] for position in tonight], text)
    return without(now, cells)


def _odd_values(
    now: SeriesView,
    before: SeriesView,
    position: int,
    expected: Expected,
    lag: int,
    window: int,
    remembered: dict[int, SetAside],
) -> list[SetAside]:
    """Those of one series, in order: the remembered ones that have not changed, and tonight's."""
    entries = [one for one in remembered.values() if now.at(position, np.array([one.tick]))[0] == one.value]
    earlier = before.position.get(now.keys[position])
    if earlier is None or before.ends[earlier] < 0:
        return entries
    ticks, values = now.own(position)
    first_new = int(ticks.searchsorted(before.clock[before.ends[earlier]], "right"))
    start = max(first_new - window, 0)
    ticks, values = ticks[start:], values[start:]
    accepted = before.at(earlier, ticks)
    history = accepted[np.isfinite(accepted)]
    if np.count_nonzero(history) < _LEAST_VALUES:
        return entries
    low, high = history.min(), history.max()
    span = max(high - low, np.abs(history).mean() / 2)
    distances = np.maximum(values - high, low - values) / span
    is_suspect = np.isfinite(values) & ((distances > _SPANS) | ((low > 0) & (values < low / 2)))
    # An older value that the last good table lacks was masked by a rule, or is a backfill.
    is_suspect[: first_new - start] &= np.isfinite(accepted[: first_new - start]) | np.isin(
        ticks[: first_new - start], list(remembered)
    )
    unchanged = {entry.tick for entry in entries}
    for row in np.flatnonzero(is_suspect).tolist():
        tick, value = int(ticks[row]), float(values[row])
        if tick in unchanged or (distances[row] <= _SPANS and not _has_collapsed(accepted, value, row, lag)):
            continue
        if distances[row] > _SPANS_WITH_CAUSE or not _has_cause(
            now, position, ticks[: row + 1], value, expected
        ):
            name = now.table.names[position]
            entries.append(SetAside(VALUE, name, tick, value, 1 if value > high else -1, now.end))
    return sorted(entries, key=lambda entry: entry.tick)


def _has_collapsed(accepted: np.ndarray, value: float, row: int, lag: int) -> bool:
    """Whether a steady series has fallen to a small part of its usual value."""
    usual, errors = usual_value(accepted, row, lag), accepted / usual_values(accepted, lag) - 1
    errors = errors[np.isfinite(errors)]
    is_steady = (
        len(errors) >= _LEAST_VALUES and _STANDARD_DEVIATIONS * robust_deviation(errors) < 1 - value / usual
    )
    return bool(value < usual / 4 and is_steady)


def _has_cause(now: SeriesView, position: int, ticks: np.ndarray, value: float, expected: Expected) -> bool:
    """Whether the value at the last of the ticks was foreseen, is on a holiday, or has an input never seen before."""
    positions = np.array([position])
    _, low, high = expected.forecast_for(now, positions, ticks[-1]).iloc[0]
    if low <= value <= high + (high - low) or expected.is_holiday(now, ticks[-1]):
        return True
    for (cells,) in expected.known_inputs(now, positions, ticks):
        earlier = cells[:-1][np.isfinite(cells[:-1])]
        if len(earlier) and (cells[-1] < earlier.min() or cells[-1] > earlier.max()):
            return True
    return False


def _last_run(entries: list[SetAside], observed: np.ndarray) -> list[SetAside]:
    """The entries that reach the last observed tick with no normal row between, all too high or all too low."""
    by_tick, run = {entry.tick: entry for entry in entries}, list[SetAside]()
    for tick in observed[::-1]:
        if tick not in by_tick or (run and by_tick[tick].direction != run[0].direction):
            break
        run.insert(0, by_tick[tick])
    return run


def _is_borne_out(run: list[SetAside], now: SeriesView) -> bool:
    """By three deliveries; or, where one delivery brings many rows, by three rows and more than a week."""
    if len(run) < DELIVERIES_TO_CONFIRM:
        return False
    lasts_a_week = run[-1].tick - run[0].tick >= (7 if now.table.times is None else _WEEK)
    return lasts_a_week or len({entry.delivery for entry in run}) >= DELIVERIES_TO_CONFIRM


def _example(now: SeriesView, position: int, entry: SetAside, lag: int) -> str:
    ticks, values = now.own(position)
    usual = usual_value(values, int(ticks.searchsorted(entry.tick)), lag)
    return f"{now.label(position)!r} has {entry.value:,.6g} on {now.when(entry.tick)} (usually {usual:,.6g})"
