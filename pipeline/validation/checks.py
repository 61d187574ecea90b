"""Each validation rule as a number per variable, its allowed range, and the cells that masking blanks.

Great Expectations then judges a profile table with a row per variable, which takes a fraction of a second
where expectations on each of 862 columns take many.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.config.rules import Action, RangeRule, Rules
from pipeline.data.extent import named, past_rows
from pipeline.data.ranges import bounded, outside
from pipeline.data.table import Table


@dataclass(frozen=True)
class Check:
    """One rule, measured."""

    rule: str
    action: Action
    measure: np.ndarray
    """One number per variable."""
    explain: Callable[[int], str]
    """What is wrong with the variable at this position."""
    cells: Callable[[np.ndarray], np.ndarray]
    """From which variables failed to the cells that masking blanks."""
    least: float | None = None
    most: float | None = None
    alike: Callable[[int], str | None] = lambda _: None
    """What the variable has in common with others that fail, where their own numbers would add nothing."""


def measure(
    table: Table, rules: Rules, inputs: Sequence[str] = (), static: Sequence[str] = ()
) -> list[Check]:
    """Rows over the horizon, which hold only `inputs`, are neither missing values nor a gap."""
    past = past_rows(table, inputs)
    finite = np.isfinite(table.values)
    is_static = named(table, static)
    if static:  # one value stands for all of a series' rows
        finite |= table.expand(is_static & (table.count(finite) > 0))
    finite &= past[:, None]
    observed = table.count(finite)
    length = np.broadcast_to(np.add.reduceat(past, table.bounds[:-1], dtype=int), observed.shape)
    share = 1 - observed / np.maximum(length, 1)
    # A price that is there on every row must not hide a gap in the sales.
    measured = finite[:, ~named(table, inputs)] if inputs and table.kind == "aligned" else finite

    def late(position: int) -> str | None:
        since_first = length[position] - np.isfinite(table.series(position)).argmax()
        whole = observed[position] >= max(1, (1 - rules.missing.max_share) * since_first)
        return "a late start" if whole else None

    return [
        *_time_checks(table, measured.any(1) | ~past, rules),
        Check(
            "missing",
            rules.missing.action,
            share,
            lambda i: f"is {share[i]:.0%} missing, above the limit of {rules.missing.max_share:.0%}",
            table.expand,
            most=rules.missing.max_share,
            alike=late,
        ),
        Check(
            "rows",
            rules.rows.action,
            np.where(is_static, np.maximum(observed, rules.rows.min), observed),
            lambda i: f"has {observed[i]:,} observed values, fewer than {rules.rows.min:,}",
            table.expand,
            least=rules.rows.min,
            alike=lambda _: f"fewer than {rules.rows.min:,} observed values",
        ),
        _cell_check(table, "finite", rules.finite.action, np.isinf(table.values), "that are not finite"),
        *(_range_check(table, pattern, rule) for pattern, rule in rules.ranges.items()),
    ]


def _cell_check(table: Table, rule: str, action: Action, bad: np.ndarray, fault: str) -> Check:
    count = table.count(bad)

    def explain(position: int) -> str:
        rows, column = table.rows_of(position), position if table.kind == "aligned" else 0
        row = rows.start + int(bad[rows, column].argmax())
        place = f"{'row ' * (table.times is None)}{table.label(row)}"
        amount = "a value" if count[position] == 1 else f"{count[position]:,} values"
        first = "" if count[position] == 1 else "the first is "
        wrong = fault.replace("are", "is") if count[position] == 1 else fault
        return f"has {amount} {wrong} ({first}{table.values[row, column]:g} at {place})"

    return Check(rule, action, count, explain, lambda _: bad, most=0)


def _range_check(table: Table, pattern: str, rule: RangeRule) -> Check:
    of_column = [i for i, name in enumerate(table.names) if pattern in table.parts.get(name, ())[1:]]
    chosen = of_column if of_column and pattern not in table.names else bounded(pattern, table.names)
    bad = outside(table, {table.names[position]: [rule.min, rule.max] for position in chosen})
    bounds = [
        f"{side} {bound:g}" for side, bound in (("below", rule.min), ("above", rule.max)) if bound is not None
    ]
    return _cell_check(table, f"ranges.{pattern}", rule.action, bad, " or ".join(bounds))


def _time_checks(table: Table, filled: np.ndarray, rules: Rules) -> Iterator[Check]:
    rows, starts = np.arange(len(table.values)), table.bounds[:-1]

    def by_name(by_row: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.maximum.reduceat(by_row, starts), len(table.names))

    if table.times is not None:
        backwards = np.r_[False, np.diff(table.times.asi8) <= 0]
        backwards[starts] = False
        disorder = by_name(backwards.astype(int))
        yield Check(
            "order", "stop", disorder, lambda _: "has times that do not increase", table.expand, most=0
        )

    latest = np.where(filled, rows, -1)
    latest[starts] = np.maximum(latest[starts], starts - 1)
    gap = rows - np.maximum.accumulate(latest)
    longest = by_name(gap)
    last_long = np.maximum.reduceat(np.where(gap > rules.spacing.max_gap, rows, -1), starts)

    def explain(position: int) -> str:
        stretch = table.rows_of(position)
        end = table.label(stretch.start + int(gap[stretch].argmax()))
        return f"has a gap of {longest[position]:,} rows up to {end}, above the limit of {rules.spacing.max_gap:,}"

    yield Check(
        "spacing",
        rules.spacing.action,
        longest,
        explain,
        lambda _: (rows <= np.repeat(last_long, np.diff(table.bounds)))[:, None],
        most=rules.spacing.max_gap,
    )
