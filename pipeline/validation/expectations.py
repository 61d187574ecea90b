"""Judging a table by the built-in rules, as a Great Expectations suite, and acting on what fails."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.rules import Action, Rules
from pipeline.data.extent import named
from pipeline.data.ranges import blanked
from pipeline.data.table import Table
from pipeline.errors import NightcastError, listing
from pipeline.validation import suites
from pipeline.validation.checks import Check, measure
from pipeline.validation.findings import Finding, Validation
from pipeline.validation.input_checks import known_check, static_check

_EXPLAINED = 3


def validate(
    table: Table,
    rules: Rules,
    inputs: Sequence[str] = (),
    static: Sequence[str] = (),
    horizon: int = 0,
    flags: Sequence[str] = (),
) -> Validation:
    """Of the `inputs`, those that are not `static` are known, and must reach `horizon` steps past the rest.

    The `flags` among them only mark rows to exclude, and may be blank anywhere.
    """
    findings: list[Finding] = []
    results: list[dict[str, Any]] = []
    if rules.columns.names:
        table, findings, results = _check_columns(table, rules.columns.names, rules.columns.action)
    if any(finding.action == "stop" for finding in findings):
        return Validation(table, findings, results)
    checks = measure(table, rules, inputs, static)
    for check in checks if flags else ():
        if check.rule in ("missing", "rows"):
            check.measure[named(table, flags)] = check.least or 0
    if static:
        checks.append(static_check(table, static, rules.static.action))
    if horizon and (known := [name for name in inputs if name not in (*static, *flags)]):
        checks.append(known_check(table, inputs, known, horizon, rules.known.action))
    profile = pd.DataFrame({"variable": table.names, **{check.rule: check.measure for check in checks}})
    expectations = {check.rule: suites.between(check.rule, check.least, check.most) for check in checks}
    outcomes = _judge(profile, expectations)
    masked = table
    offenders = {
        rule: {row["variable"] for row in outcome["result"]["unexpected_index_list"]}
        for rule, outcome in outcomes.items()
    }
    if rules.missing.action in ("warn", rules.rows.action):  # a new series is named once
        offenders["missing"] -= offenders["rows"]
    for check in checks:
        if offenders[check.rule]:
            failed = np.array([name in offenders[check.rule] for name in table.names])
            findings.append(_finding(table, check, np.flatnonzero(failed).tolist()))
            if check.action == "mask":
                masked = blanked(masked, check.cells(failed))
    return Validation(masked, findings, results + list(outcomes.values()))


def _finding(table: Table, check: Check, failed: list[int]) -> Finding:
    groups: dict[str | None, list[int]] = {}
    for position in failed:
        groups.setdefault(check.alike(position) if len(failed) > 1 else None, []).append(position)
    others = groups.pop(None, [])
    faults = [f"{table.names[i]!r} {check.explain(i)}" for i in others[:_EXPLAINED]]
    if len(others) > _EXPLAINED:
        faults.append(f"{len(others) - _EXPLAINED:,} more series likewise")
    for fault, members in groups.items():
        who = "1 series has" if len(members) == 1 else f"{len(members):,} series have"
        faults.append(f"{who} {fault}: {listing((table.names[i] for i in members), _EXPLAINED)}")
    if table.kind == "aligned" and check.rule in ("order", "spacing"):
        faults = [f"the table {check.explain(0)}"]
    return Finding(check.rule, check.action, [table.names[i] for i in failed], "; ".join(faults))


def _check_columns(
    table: Table, expected: list[str], action: Action
) -> tuple[Table, list[Finding], list[dict[str, Any]]]:
    expectation = suites.distinct_values_equal("variable", expected)
    outcome = _judge(pd.DataFrame({"variable": table.names}), {"columns": expectation})["columns"]
    if outcome["success"]:
        return table, [], [outcome]
    absent = [name for name in expected if name not in table.names]
    extra = [name for name in table.names if name not in expected]
    faults = [
        f"{label}: {listing(names)}" for label, names in (("absent", absent), ("unexpected", extra)) if names
    ]
    if action == "mask" and table.kind == "aligned":
        values = pd.DataFrame(table.values, columns=table.names).reindex(columns=expected).to_numpy()
        table = replace(table, names=expected, values=values)
    elif action == "mask":
        table = blanked(table, table.expand(np.isin(table.names, extra)))
    return table, [Finding("columns", action, absent + extra, "; ".join(faults))], [outcome]


def _judge(profile: pd.DataFrame, expectations: dict[str, Any]) -> dict[str, suites.Result]:
    form = {"result_format": "COMPLETE", "unexpected_index_column_names": ["variable"]}
    outcomes = suites.run_suite(profile, expectations, form)
    for rule, result in outcomes.items():
        if not result["result"]:
            raise NightcastError(f"Great Expectations could not check {rule}: {suites.exception_of(result)}")
    return outcomes
