"""The rules under `validation` in params.yaml, each measured as a number per variable.

Great Expectations judges a profile table with a row per variable, which takes a fraction of a second
where expectations on each of 862 columns take many.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.rules import Action, MissingRule, RangeRule, RowsRule, Rules, SpacingRule
from pipeline.data.arranging import changing_often
from pipeline.data.extent import named
from pipeline.data.panel import Panel, Part, Reason
from pipeline.data.patterns import matching
from pipeline.data.timelines import with_series
from pipeline.errors import NightcastError, UserError, listing, suggestion
from pipeline.notices import Notice
from pipeline.validation import suites
from pipeline.validation.newest_rows import all_ticks, labels_of, last_ticks, past_cells
from pipeline.validation.verdict import DELIVERY, Validation, broken_rule

_EXPLAINED = 3


@dataclass(frozen=True)
class Check:
    """One rule, measured."""

    rule: str
    action: Action
    measure: np.ndarray
    """(N,)."""
    explain: Callable[[int], str]
    """What is wrong with this variable."""
    least: float | None = None
    most: float | None = 0
    cells: np.ndarray | bool = True
    """(N, T): what masking hides of a variable that fails."""
    rows: np.ndarray | None = None
    """(N,): where the fault lies."""
    alike: Callable[[int], str | None] = lambda _: None
    """What the variable has in common with others that fail, where their own numbers would add nothing."""


def apply_rules(
    panel: Panel,
    rules: Rules,
    inputs: Sequence[str] = (),
    static: Sequence[str] = (),
    horizon: int = 0,
    flags: Sequence[str] = (),
) -> Validation:
    """Of the `inputs`, those that are not `static` are known, and must reach `horizon` steps past the rest.

    The `flags` among them only mark rows to exclude, and may be blank anywhere.
    """
    columns = _check_columns(panel, rules.columns.names, rules.columns.action)
    if columns.stops:
        return columns
    panel = columns.panel
    checks = _measure(panel, rules, inputs, static, horizon, flags)
    profile = pd.DataFrame({"variable": panel.names, **{check.rule: check.measure for check in checks}})
    results = _judge(
        profile, {check.rule: suites.between(check.rule, check.least, check.most) for check in checks}
    )
    failed = {
        rule: profile["variable"]
        .isin(row["variable"] for row in result["result"]["unexpected_index_list"])
        .to_numpy()
        for rule, result in results.items()
    }
    if rules.missing.action in ("warn", rules.rows.action):  # a new series is named once
        failed["missing"] = failed["missing"] & ~failed["rows"]
    masked = panel
    notices = []
    for check in checks:
        if failed[check.rule].any():
            notices.append(_notice(panel, check, np.flatnonzero(failed[check.rule])))
            if check.action == "mask":
                cells = failed[check.rule][:, None] & check.cells & ~np.isnan(masked.values)
                masked = masked.hide(cells, Reason.BROKE_A_RULE)
            if check.rule == "static" and check.action == "mask":
                notices += _on_recent_moves(panel, check, past_cells(panel, inputs))
    return columns.followed_by(Validation(masked, notices, list(results.values())))


def _judge(profile: pd.DataFrame, expectations: dict[str, Any]) -> dict[str, suites.Result]:
    form = {"result_format": "COMPLETE", "unexpected_index_column_names": ["variable"]}
    results = suites.run_suite(profile, expectations, form)
    for rule, result in results.items():
        if not result["result"]:
            raise NightcastError(f"Great Expectations could not check {rule}: {suites.exception_of(result)}")
    return results


def _notice(panel: Panel, check: Check, failed: np.ndarray) -> Notice:
    groups: dict[str | None, list[int]] = defaultdict(list)
    for variable in failed.tolist():
        groups[check.alike(variable) if len(failed) > 1 else None].append(variable)
    others = groups.pop(None, [])
    faults = [f"{panel.names[variable]!r} {check.explain(variable)}" for variable in others[:_EXPLAINED]]
    if len(others) > _EXPLAINED:
        faults.append(f"{len(others) - _EXPLAINED:,} more series likewise")
    for fault, members in groups.items():
        who = "1 series has" if len(members) == 1 else f"{len(members):,} series have"
        faults.append(f"{who} {fault}: {listing((panel.names[member] for member in members), _EXPLAINED)}")
    if panel.shared_clock and check.rule in ("order", "spacing"):
        faults = [f"the table {check.explain(0)}"]
    ticks = [] if check.rows is None else np.unique(panel.ticks_at(failed, check.rows[failed])).tolist()
    names = [panel.names[variable] for variable in failed]
    return broken_rule(check.rule, check.action, "; ".join(faults), names, labels_of(panel, ticks))


def _check_columns(panel: Panel, expected: list[str] | None, action: Action) -> Validation:
    if not expected:
        return Validation(panel)
    expectation = suites.gx.expectations.ExpectColumnDistinctValuesToEqualSet(
        column="variable", value_set=expected
    )
    result = _judge(pd.DataFrame({"variable": panel.names}), {"columns": expectation})["columns"]
    if result["success"]:
        return Validation(panel, [], [result])
    absent = [name for name in expected if name not in panel.names]
    extra = [name for name in panel.names if name not in expected]
    faults = [
        f"{label}: {listing(names)}" for label, names in (("absent", absent), ("unexpected", extra)) if names
    ]
    if action == "mask":
        blank = pd.Series(np.nan, panel.timelines[0][-1:], panel.values.dtype)
        panel = with_series(panel, {_part_named(panel, name): blank for name in absent}, panel)
        panel = panel.select(pd.Index(panel.names).get_indexer(expected))
    return Validation(panel, [broken_rule("columns", action, "; ".join(faults), absent + extra)], [result])


def _part_named(panel: Panel, name: str) -> Part:
    """The id and the column of a variable that the panel lacks."""
    if panel.ids == [""]:
        return "", name
    if panel.names == panel.ids:
        return name, panel.columns[0]
    series, _, column = name.rpartition("/")
    return series, column


def _measure(
    panel: Panel,
    rules: Rules,
    inputs: Sequence[str],
    static: Sequence[str],
    horizon: int,
    flags: Sequence[str],
) -> list[Check]:
    """Rows over the horizon, which hold only `inputs`, are neither missing values nor a gap."""
    is_input = named(panel, inputs)
    is_static = named(panel, static)
    is_flag = named(panel, flags)
    past = past_cells(panel, inputs)
    observed = np.isfinite(panel.values)
    observed[is_static & observed.any(1)] = True  # one value stands for all of a series' rows
    observed &= past
    counts = observed.sum(1)
    checks = [_order_check(panel)] if panel.clock.is_dated else []
    checks += [
        _spacing_check(panel, observed | ~past, is_input, rules.spacing),
        _missing_check(panel, counts, past.sum(1), is_flag, rules.missing),
        _rows_check(counts, is_static | is_flag, rules.rows),
        _cell_check(panel, "finite", rules.finite.action, np.isinf(panel.values), "that are not finite"),
        *(_range_check(panel, pattern, rule) for pattern, rule in rules.ranges.items()),
    ]
    if static:
        checks.append(_static_check(panel, is_static, rules.static.action))
    is_known = is_input & ~is_static & ~is_flag
    if horizon and is_known.any():
        checks.append(_known_check(panel, is_input, is_known, horizon, rules.known.action))
    return checks


def _label(panel: Panel, variable: int, row: int) -> str:
    return labels_of(panel, [panel.ticks[panel.timeline_of[panel.series[variable]], row]])[0]


def _last_rows(cells: np.ndarray) -> np.ndarray:
    """For each variable, the last row that the mask marks, or -1."""
    return np.where(cells.any(1), cells.shape[1] - 1 - cells[:, ::-1].argmax(1), -1)


def _order_check(panel: Panel) -> Check:
    steps_back = _last_rows(np.pad(panel.ticks[:, 1:] <= panel.ticks[:, :-1], ((0, 0), (0, 1))))
    # The padding before a series' first row repeats a date.
    is_disordered = steps_back[panel.timeline_of[panel.series]] >= panel.spans[:, 0]
    return Check("order", "stop", is_disordered.astype(int), lambda _: "has times that do not increase")


def _spacing_check(panel: Panel, filled: np.ndarray, is_input: np.ndarray, rule: SpacingRule) -> Check:
    if panel.shared_clock:
        # A gap is one of the whole table, but a price that is there on every row must not hide one in the sales.
        filled = filled[~is_input].any(0, keepdims=True)
    rows = np.arange(panel.rows, dtype=np.int32)
    gaps = np.where(filled, rows, -1)
    np.maximum.accumulate(gaps, axis=1, out=gaps)
    np.subtract(rows, gaps, out=gaps)
    longest = np.broadcast_to(gaps.max(1), len(panel.names))
    ends = np.broadcast_to(gaps.argmax(1), len(panel.names))

    def explain(variable: int) -> str:
        end = _label(panel, variable, ends[variable])
        return f"has a gap of {longest[variable]:,} rows up to {end}, above the limit of {rule.max_gap:,}"

    before_last_gap = rows <= _last_rows(gaps > rule.max_gap)[:, None]
    return Check(
        "spacing", rule.action, longest, explain, most=rule.max_gap, cells=before_last_gap, rows=ends
    )


def _missing_check(
    panel: Panel, counts: np.ndarray, lengths: np.ndarray, is_exempt: np.ndarray, rule: MissingRule
) -> Check:
    shares = np.where(is_exempt, 0, 1 - counts / np.maximum(lengths, 1))

    def explain(variable: int) -> str:
        return f"is {shares[variable]:.0%} missing, above the limit of {rule.max_share:.0%}"

    def late_start(variable: int) -> str | None:
        blank_rows = np.isfinite(panel.values[variable, panel.spans[variable, 0] :]).argmax()
        is_whole_since = counts[variable] >= max(1, (1 - rule.max_share) * (lengths[variable] - blank_rows))
        return "a late start" if is_whole_since else None

    return Check("missing", rule.action, shares, explain, most=rule.max_share, alike=late_start)


def _rows_check(counts: np.ndarray, is_exempt: np.ndarray, rule: RowsRule) -> Check:
    return Check(
        "rows",
        rule.action,
        np.where(is_exempt, np.maximum(counts, rule.min), counts),
        lambda variable: f"has {counts[variable]:,} observed values, fewer than {rule.min:,}",
        least=rule.min,
        most=None,
        alike=lambda _: f"fewer than {rule.min:,} observed values",
    )


def _cell_check(panel: Panel, rule: str, action: Action, bad: np.ndarray, fault: str) -> Check:
    counts = bad.sum(1)
    rows = bad.argmax(1)

    def explain(variable: int) -> str:
        label = _label(panel, variable, rows[variable])
        place = label if panel.clock.is_dated else f"row {label}"
        first = f"{panel.values[variable, rows[variable]]:g} at {place}"
        if counts[variable] == 1:
            return f"has a value {fault.replace('are', 'is')} ({first})"
        return f"has {counts[variable]:,} values {fault} (the first is {first})"

    return Check(rule, action, counts, explain, cells=bad, rows=rows)


def _range_check(panel: Panel, pattern: str, rule: RangeRule) -> Check:
    chosen = matching(pattern, panel.names, panel.columns)
    if not chosen.any():
        raise UserError(
            f"validation.ranges: no variable matches {pattern!r}. {suggestion(pattern, panel.names)}"
        )
    bad = panel.outside(chosen, rule.min, rule.max)
    bounds = [
        f"{side} {bound:g}" for side, bound in (("below", rule.min), ("above", rule.max)) if bound is not None
    ]
    return _cell_check(panel, f"ranges.{pattern}", rule.action, bad, " or ".join(bounds))


def _static_check(panel: Panel, is_static: np.ndarray, action: Action) -> Check:
    """The measure is how many of a variable's values differ from its latest."""
    given = np.isfinite(panel.values) & is_static[:, None]
    # A column that is written on one row of each series reads as events, and has "none" on the other rows.
    of_events = named(panel, [column for column, is_events in panel.words.items() if is_events])
    given[of_events] &= panel.values[of_events] != 0
    latest = np.take_along_axis(panel.values, _last_rows(given)[:, None], axis=1)
    outdated = given & (panel.values != latest)
    rows = _last_rows(outdated)
    if changing_often(np.where(given, panel.values, np.nan)[outdated.any(1)]) is not None:
        action = "stop"
    remedy = "a column that changes belongs under `known`" if action == "stop" else "its newest value counts"

    def explain(variable: int) -> str:
        return f"is static, but changes after {_label(panel, variable, rows[variable])}; {remedy}"

    return Check("static", action, outdated.sum(1), explain, cells=outdated, rows=rows)


def _on_recent_moves(panel: Panel, check: Check, past: np.ndarray) -> list[Notice]:
    """A new static value moves its series to other sums. That is an alert for a season, and then only a note."""
    assert check.rows is not None
    rows_since = _last_rows(past) - check.rows
    moved = np.flatnonzero((check.measure > 0) & (rows_since <= panel.clock.season))
    if not len(moved):
        return []
    names = [panel.names[variable] for variable in moved]
    text = (
        f"The static value of {listing(map(repr, names))} has changed. The newest one counts, also in sums."
    )
    return [broken_rule(f"{DELIVERY}static", "warn", text, names)]


def _known_check(
    panel: Panel, is_input: np.ndarray, is_known: np.ndarray, horizon: int, action: Action
) -> Check:
    """The measure is how many of the horizon's steps have no value. A series that has stopped needs none."""
    last = pd.DataFrame(
        {"row": panel.last, "step": all_ticks(panel).searchsorted(last_ticks(panel), "right")}
    )
    last[is_input] = -1
    ends = last.groupby(panel.series).transform("max")
    silence = (ends["step"].max() - ends["step"]).to_numpy()
    # Series on one clock share a present. The others each go on from their own last value.
    origins = ends["row"].to_numpy() + 1 + (silence if panel.shared_clock else 0)
    lacking = np.zeros(len(panel.names), int)
    for variable in np.flatnonzero(is_known & (silence < horizon)):
        plan = panel.values[variable, origins[variable] :][:horizon]
        lacking[variable] = horizon - np.isfinite(plan).sum()
    if panel.shared_clock:
        # One that has neither a value in the newest row nor any plan has been delisted.
        lacking[(lacking == horizon) & (silence > 0)] = 0
    fault = f"values over the horizon of {horizon:,}"
    return Check(
        "known",
        action,
        lacking,
        lambda variable: f"lacks {lacking[variable]:,} of its {fault}",
        alike=lambda variable: f"no {fault}" if lacking[variable] == horizon else None,
    )
