"""The judge's verdicts on a delivery: which of them are tonight's news, and which the user has overruled.

The values stay in the table. Each fit and forecast asks the judge for itself, so nothing here has to be remembered
for them, and a source that is mended leaves no trace.
"""

from dataclasses import replace

import numpy as np

from pipeline.data.cleaning import latest_marks
from pipeline.data.judge import Marks, expected_at
from pipeline.data.panel import Panel, Reason
from pipeline.data.timelines import rows_at, variables_of
from pipeline.data.verdicts import LEVEL_ROWS, Runs, patience
from pipeline.errors import listing
from pipeline.validation.delivery.cells import cells_on, set_aside
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import ACCEPT, Accepted, Record
from pipeline.validation.newest_rows import names_of, quoted_names, when

VALUE = "unexpected_value"
LEVEL = "new_level"
_SETTLING_ROWS = 7
_MOST_EXAMPLES = 3


def with_verdicts(now: Panel, since: int, expected: Expected, record: Record) -> Panel:
    """The delivery with a reason on each alarming value, and without newest rows that are unfinished as a whole.

    Rows up to the tick `since` have been told of before.
    """
    now = _with_accepted(now, record.earlier.accepted, record)
    panel = expected.arranged(now)
    if panel is None:
        return now
    marks = latest_marks(panel)
    marks = marks.take(marks.is_alarming)
    news = marks.take(_is_news(panel, marks, since))
    is_level = news.reasons == Reason.NEW_LEVEL
    if record.accepts:
        return _with_accepted(_with_reasons(now, panel, marks), _as_accepted(panel, news), record)

    doubted = news.take(~is_level)
    doubted = doubted.take(~_was_foreseen(panel, doubted, expected))
    targets = np.flatnonzero(panel.is_target)
    for rule, found in ((VALUE, doubted), (LEVEL, news.take(is_level))):
        record.measure(
            rule, panel, targets, np.bincount(found.variables, minlength=len(panel.names))[targets]
        )
    _tell_of_levels(panel, news.take(is_level), record)
    _tell_of_values(panel, doubted, record)
    unfinished = cells_on(now, _unfinished_ticks(panel, doubted)) & expected.is_measured(now)[:, None]
    return set_aside(_with_reasons(now, panel, marks), unfinished)


def _is_news(panel: Panel, marks: Marks, since: int) -> np.ndarray:
    """(R,): the runs that have a new row; and a new level, while models are still finding it."""
    reasons = np.zeros(panel.values.shape, np.uint8)
    reasons[marks.variables, marks.rows] = marks.reasons
    runs = Runs(reasons)
    last_rows = runs.starts + runs.lengths - 1
    is_level = reasons[runs.windows, runs.starts] == Reason.NEW_LEVEL
    # Zeros are more often a stock-out than a level, so they are told of for twice as long.
    is_zero = panel.values[runs.windows, runs.starts] == 0
    settling = max(patience(panel), _SETTLING_ROWS) * np.where(is_zero, 2, 1)
    telling_rows = np.where(is_level, np.minimum(runs.starts + settling - 1, last_rows), last_rows)
    is_news = panel.ticks_at(runs.windows, telling_rows) > since
    return runs.spread(is_news, reasons.shape)[marks.variables, marks.rows]


def _was_foreseen(panel: Panel, marks: Marks, expected: Expected) -> np.ndarray:
    """(R,): whether the issued forecast, with its adjustments, came at least half way to the value."""
    if not len(marks.rows):
        return np.zeros(0, bool)
    values = panel.values[marks.variables, marks.rows]
    issued = expected.issued_for(panel, marks.variables, marks.rows) + panel.offsets[marks.variables]
    is_near = np.abs(values - issued) < np.abs(values - expected_at(panel, marks)) / 2
    return is_near & (marks.reasons != Reason.STALE)


def _unfinished_ticks(panel: Panel, marks: Marks) -> list[int]:
    """The last days or periods in which no value is believed. The forecast starts with them."""
    if panel.clock.is_intraday:
        return []
    marks = marks.having(Reason.UNFINISHED, Reason.SET_ASIDE)
    ticks = []
    for row in range(panel.rows - 1, panel.rows - LEVEL_ROWS, -1):
        variables = marks.variables[marks.rows == row]
        if not len(variables) or len(variables) < np.isfinite(panel.values[panel.is_target, row]).sum():
            break
        ticks += np.unique(panel.ticks_at(variables, np.array(row))).tolist()
    return ticks


def _tell_of_values(panel: Panel, marks: Marks, record: Record) -> None:
    if not len(marks.rows):
        return
    variables = np.unique(marks.variables)
    shown = variables[:_MOST_EXAMPLES]
    examples = [
        f"{name!r} {_example(panel, marks.take(marks.variables == variable))}"
        for variable, name in zip(shown, names_of(panel, shown), strict=True)
    ]
    listed = listing([*examples, *variables[len(shown) :]], len(shown))
    text = (
        f"Values far from what was expected were set aside: {listed}. "
        f"Mend the source and run again, or use {ACCEPT} if they are right. If later rows go on at that level, "
        "they get through by themselves."
    )
    record.notice(VALUE, "mask", text, panel, variables, _ticks(panel, marks))


def _example(panel: Panel, marks: Marks) -> str:
    """Of one variable's marks."""
    variable = marks.variables[0]
    first, last = (when(panel, tick) for tick in panel.ticks_at(variable, marks.rows[[0, -1]]))
    values = panel.values[variable, marks.rows] - panel.offsets[variable]
    usual = f"(expected {expected_at(panel, marks)[-1] - panel.offsets[variable]:,.4g})"
    if len(values) == 1:
        return f"has {values[0]:,.6g} on {first} {usual}"
    span = f"{values.min():,.6g}" if np.ptp(values) == 0 else f"{values.min():,.6g} to {values.max():,.6g}"
    return f"has {span} in {len(values):,} rows from {first} to {last} {usual}"


def _tell_of_levels(panel: Panel, marks: Marks, record: Record) -> None:
    if not len(marks.rows):
        return
    variables = np.unique(marks.variables)
    start = when(panel, panel.ticks_at(marks.variables, marks.rows).min())
    text = (
        f"Since {start} the values of {quoted_names(panel, variables)} have stayed far from the earlier ones, so "
        "that is now taken as a new level. If the source is at fault, mend it and run again."
    )
    record.notice(LEVEL, "warn", text, panel, variables, _ticks(panel, marks))


def _ticks(panel: Panel, marks: Marks) -> np.ndarray:
    return np.unique(panel.ticks_at(marks.variables, marks.rows))


def _as_accepted(panel: Panel, marks: Marks) -> list[Accepted]:
    ticks = panel.ticks_at(marks.variables, marks.rows)
    values = panel.values[marks.variables, marks.rows] - panel.offsets[marks.variables]
    return [
        Accepted(panel.ids[panel.series[variable]], panel.columns[variable], int(tick), float(value))
        for variable, tick, value in zip(marks.variables, ticks, values, strict=True)
    ]


def _with_accepted(now: Panel, entries: list[Accepted], record: Record) -> Panel:
    """A decision holds, and is remembered, for as long as the source keeps that very value."""
    variables = variables_of(now, [(entry.series, entry.column) for entry in entries])
    rows = _rows_of(now, variables, np.array([entry.tick for entry in entries], "int64"))
    holds = (rows >= 0) & np.isclose(now.values[variables, rows], [entry.value for entry in entries])
    record.memory.accepted += [entry for entry, is_held in zip(entries, holds, strict=True) if is_held]
    return _labelled(now, variables[holds], rows[holds], Reason.ACCEPTED)


def _with_reasons(now: Panel, panel: Panel, marks: Marks) -> Panel:
    marks = marks.take(marks.reasons != Reason.NEW_LEVEL)
    variables = variables_of(now, panel.parts)[marks.variables]
    rows = _rows_of(now, variables, panel.ticks_at(marks.variables, marks.rows))
    return _labelled(now, variables[rows >= 0], rows[rows >= 0], marks.reasons[rows >= 0])


def _rows_of(now: Panel, variables: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Of each variable's tick, or -1."""
    rows = np.full(len(variables), -1)
    timelines = np.where(variables >= 0, now.timeline_of[now.series[variables]], -1)
    for timeline in np.unique(timelines[timelines >= 0]):
        rows[timelines == timeline] = rows_at(now.ticks[timeline, : now.rows], ticks[timelines == timeline])
    return rows


def _labelled(now: Panel, variables: np.ndarray, rows: np.ndarray, reasons: Reason | np.ndarray) -> Panel:
    """With a reason on these cells, which keep their values."""
    return replace(now.hide((variables, rows), reasons), values=now.values) if len(rows) else now
