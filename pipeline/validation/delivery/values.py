"""The new values: whole rows and single values that are far from what was expected are set aside.

They stay aside for as long as the source keeps them, unless later rows go on at their level.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from pipeline.data.panel import Panel
from pipeline.data.timelines import values_at, variables_of
from pipeline.errors import listing
from pipeline.validation.delivery.cells import cells_on, set_aside, source_rows, values_on
from pipeline.validation.delivery.expected import Expected, robust_deviation, usual_value, usual_values
from pipeline.validation.delivery.levels import Levels, window_rows
from pipeline.validation.delivery.memory import ACCEPT, DELIVERIES_TO_CONFIRM, Record, SetAside
from pipeline.validation.newest_rows import end_of, names_of, past_ticks, quoted_names, when

ROW = "unexpected_row"
VALUE = "unexpected_value"
_WEEK = 7 * 86_400 * 10**6
_LEAST_VALUES = 20
_SPANS = 4
"""How far outside its series' range a value may lie, in lengths of that range."""
_SPANS_WITH_CAUSE = 50
_STANDARD_DEVIATIONS = 6
_LATER = "If later rows go on at that level, they get through by themselves."


def without_unexpected_rows(now: Panel, before: Panel, expected: Expected, record: Record) -> Panel:
    """Judge each new row across all series. Only the last rows can be unfinished, so a dip before them stays."""
    remembered = {entry.tick: entry for entry in record.earlier.set_aside if entry.rule == ROW}
    targets = np.flatnonzero(now.is_target)

    def still_stands(entry: SetAside) -> bool:
        cells = values_at(now, targets, np.array([entry.tick]))
        return bool(np.isfinite(cells).any() and np.isclose(np.nansum(cells), entry.value))

    entries = [remembered[tick] for tick in sorted(remembered) if still_stands(remembered[tick])]
    unchanged = {entry.tick for entry in entries}
    levels = Levels(now, before, expected, remembered)
    last_normal = end_of(before)
    ratios = {}
    for row in np.flatnonzero(levels.is_new & np.isfinite(levels.index)).tolist():
        tick = int(levels.ticks[row])
        if tick in unchanged:
            ratios[tick] = levels.ratio(row)
        elif direction := levels.direction(row):
            total = float(np.nansum(values_at(now, targets, np.array([tick]))))
            delivery = remembered[tick].delivery if tick in remembered else end_of(now)
            entries.append(SetAside(ROW, None, tick, total, direction, delivery))
            ratios[tick] = levels.ratio(row)
        else:
            levels.accept(row)
            last_normal = max(last_normal, tick)
    entries = [entry for entry in entries if entry.tick >= last_normal or entry.tick in remembered]
    run = _last_run(entries, past_ticks(now))
    run_ticks = [entry.tick for entry in run]
    share = ratios.get(run[-1].tick, np.nan) if run else np.nan
    size = f"{share:.0%} of" if share < 1 else f"{share:,.1f} times" if share >= 1 else "far from"
    record.measure_table(ROW, len(run))
    if _is_borne_out(run, now):
        text = (
            f"Since {when(now, run[0].tick)} the series have stayed at {size} their usual level, so that is now "
            "taken as their new level. If the source is at fault, mend it and run again."
        )
        record.notice(ROW, "warn", text, now, ticks=run_ticks)
        record.new_level = set(run_ticks)
        entries = [entry for entry in entries if entry not in run]
    elif run:
        rows = "row of" if len(run) == 1 else f"{len(run):,} rows from"
        reason = "as unfinished" if run[-1].direction < 0 else "as too high"
        text = (
            f"The {rows} {when(now, run[0].tick)} {'was' if len(run) == 1 else 'were'} set aside {reason}: the "
            f"series are at {size} their usual level. Mend the source and run again, or use {ACCEPT} if the values "
            f"are right. {_LATER}"
        )
        record.notice(ROW, "mask", text, now, ticks=run_ticks)
    record.memory.set_aside += entries
    cells = cells_on(now, [entry.tick for entry in entries])
    return set_aside(now, cells & expected.is_measured(now)[:, None])


def without_unexpected_values(now: Panel, before: Panel, expected: Expected, record: Record) -> Panel:
    """Judge each new value against its own series."""
    remembered: dict[str | None, dict[int, SetAside]] = defaultdict(dict)
    for entry in record.earlier.set_aside:
        if entry.rule == VALUE:
            remembered[entry.name][entry.tick] = entry
    lag = expected.lag(now)
    window = window_rows(now, lag)
    end = end_of(now)
    targets = np.flatnonzero(now.is_target).tolist()
    counterparts = variables_of(before, now.parts)
    cells = np.zeros(now.values.shape, bool)
    tonight: dict[int, list[SetAside]] = {}
    new_levels = []
    for variable in targets:
        ticks, values = source_rows(now, variable)
        earlier = remembered[now.names[variable]]
        odd = {
            tick: SetAside(VALUE, now.names[variable], tick, value, direction, end)
            for tick, value, direction in _odd_values(
                now, variable, before, counterparts[variable], expected, lag, window, earlier
            )
        }
        for tick, entry in earlier.items():
            if values_on(now, variable, np.array(tick)) == entry.value:  # the source still has it
                odd[tick] = entry
        entries = [odd[tick] for tick in sorted(odd) if tick not in record.new_level]
        if not entries:
            continue
        run = _last_run(entries, ticks[np.isfinite(values)])
        if _is_borne_out(run, now):
            new_levels.append(variable)
            entries = [entry for entry in entries if entry not in run]
        if fresh := [entry for entry in entries if entry.delivery == end or entry in run]:
            tonight[variable] = fresh
        record.memory.set_aside += entries
        cells[variable, now.spans[variable, 0] + ticks.searchsorted([entry.tick for entry in entries])] = True
    record.measure(VALUE, now, targets, [len(tonight.get(variable, ())) for variable in targets])
    if new_levels:
        text = (
            f"The values of {quoted_names(now, new_levels)} have stayed far from the earlier ones, so that is now "
            "taken as a new level. If the source is at fault, mend it and run again."
        )
        record.notice(VALUE, "warn", text, now, new_levels)
    if tonight:
        examples = (
            f"{name!r} {_example(now, variable, tonight[variable][-1], lag)}"
            for variable, name in zip(tonight, names_of(now, tonight), strict=True)
        )
        text = (
            f"Values far from what was expected were set aside: {listing(examples, 3)}. Mend the source and run "
            f"again, or use {ACCEPT} if they are right. {_LATER}"
        )
        odd_ticks = sorted({entry.tick for entries in tonight.values() for entry in entries})
        record.notice(VALUE, "mask", text, now, tonight, odd_ticks)
    return set_aside(now, cells)


def _odd_values(
    now: Panel,
    variable: int,
    before: Panel,
    counterpart: int,
    expected: Expected,
    lag: int,
    window: int,
    remembered: Collection[int],
) -> Iterator[tuple[int, float, int]]:
    """The tick, the value and the direction of each. `counterpart` is the same variable in the last good panel."""
    if counterpart < 0 or before.last[counterpart] < 0:
        return
    ticks, values = source_rows(now, variable)
    last_good_tick = before.ticks_at(np.array(counterpart), before.last[counterpart])
    first_new = int(ticks.searchsorted(last_good_tick, "right"))
    start = max(first_new - window, 0)
    ticks = ticks[start:]
    values = values[start:]
    accepted = values_on(before, counterpart, ticks)
    history = accepted[np.isfinite(accepted)]
    if np.count_nonzero(history) < _LEAST_VALUES:
        return
    low = history.min()
    high = history.max()
    span = max(high - low, np.abs(history).mean() / 2)
    distances = np.maximum(values - high, low - values) / span
    is_suspect = np.isfinite(values) & ((distances > _SPANS) | ((low > 0) & (values < low / 2)))
    for row in np.flatnonzero(is_suspect).tolist():
        tick = int(ticks[row])
        value = float(values[row])
        # An older value that the last good panel lacks was masked by a rule, or is a backfill.
        if tick <= last_good_tick and np.isnan(accepted[row]) and tick not in remembered:
            continue
        if distances[row] <= _SPANS and not _has_collapsed(accepted, value, row, lag):
            continue
        if distances[row] > _SPANS_WITH_CAUSE or not _has_cause(
            now, variable, ticks[: row + 1], value, expected
        ):
            yield tick, value, 1 if value > high else -1


def _has_collapsed(accepted: np.ndarray, value: float, row: int, lag: int) -> bool:
    """Whether a steady series has fallen to a small part of its usual value."""
    usual = usual_value(accepted, row, lag)
    errors = accepted / usual_values(accepted, lag) - 1
    errors = errors[np.isfinite(errors)]
    is_steady = (
        len(errors) >= _LEAST_VALUES and _STANDARD_DEVIATIONS * robust_deviation(errors) < 1 - value / usual
    )
    return bool(value < usual / 4 and is_steady)


def _has_cause(now: Panel, variable: int, ticks: np.ndarray, value: float, expected: Expected) -> bool:
    """Whether the value at the last of the ticks was foreseen, is on a holiday, or has an input never seen before."""
    variables = np.array([variable])
    _, low, high = expected.forecast_for(now, variables, ticks[-1]).iloc[0]
    if low <= value <= high + (high - low) or expected.is_holiday(now, ticks[-1]):
        return True
    for (cells,) in expected.known_inputs(now, variables, ticks):
        earlier = cells[:-1][np.isfinite(cells[:-1])]
        if len(earlier) and (cells[-1] < earlier.min() or cells[-1] > earlier.max()):
            return True
    return False


def _last_run(entries: list[SetAside], observed: np.ndarray) -> list[SetAside]:
    """The entries that reach the last observed tick with no normal row between, all too high or all too low."""
    by_tick = {entry.tick: entry for entry in entries}
    run: list[SetAside] = []
    for tick in observed[::-1]:
        if tick not in by_tick or (run and by_tick[tick].direction != run[0].direction):
            break
        run.insert(0, by_tick[tick])
    return run


def _is_borne_out(run: list[SetAside], now: Panel) -> bool:
    """By three deliveries; or, where one delivery brings many rows, by three rows and more than a week."""
    if len(run) < DELIVERIES_TO_CONFIRM:
        return False
    lasts_a_week = run[-1].tick - run[0].tick >= (_WEEK if now.clock.is_dated else 7)
    return lasts_a_week or len({entry.delivery for entry in run}) >= DELIVERIES_TO_CONFIRM


def _example(now: Panel, variable: int, entry: SetAside, lag: int) -> str:
    ticks, values = source_rows(now, variable)
    usual = usual_value(values, int(ticks.searchsorted(entry.tick)), lag)
    return f"has {entry.value:,.6g} on {when(now, entry.tick)} (usually {usual:,.6g})"
