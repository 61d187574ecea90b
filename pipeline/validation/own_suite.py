"""A user's own Great Expectations suite, run on the rows."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.rules import Action
from pipeline.data.extent import past_rows
from pipeline.data.ranges import blanked
from pipeline.errors import listing
from pipeline.validation.findings import Finding, Validation
from pipeline.validation.rows import Rows, rows_of
from pipeline.validation.suites import Result, exception_of, read_suite, run_suite

RULE = "suite"
# They grow with the data. The first 20 of each stay, under `partial_...`.
FULL_LISTS = ("unexpected_list", "unexpected_index_list", "unexpected_index_query", "unexpected_rows")


def apply_suite(before: Validation, file: Path, action: Action, inputs: Sequence[str] = ()) -> Validation:
    """Go on from the built-in rules, with the values that they masked missing."""
    table, findings, results = before.table, list(before.findings), list(before.results)
    rows = rows_of(table, past_rows(table, inputs))
    expectations = {f"{RULE}.{i}": one for i, one in enumerate(read_suite(file), 1)}
    form = {"result_format": "COMPLETE" if action == "mask" else "SUMMARY"}
    for result in run_suite(rows.frame, expectations, form).values():
        if not result["success"]:
            config, offenders = result["expectation_config"], result["result"].get("unexpected_index_list")
            columns, taken = _columns(config["kwargs"]), action
            # An expectation of a whole column, such as one of its mean, names no cells to blank.
            if config.get("severity", "critical") != "critical" or (action == "mask" and not offenders):
                taken = "warn"
            if taken == "mask":
                table = blanked(table, rows.mask(columns, offenders))
            findings.append(Finding(RULE, taken, columns, _explain(result, columns, rows)))
        results.append(_to_store(result))
    return Validation(table, findings, results)


def _columns(settings: dict[str, Any]) -> list[str]:
    single = [settings[key] for key in ("column", "column_A", "column_B") if key in settings]
    return single + list(settings.get("column_list") or [])


def _explain(result: Result, columns: list[str], rows: Rows) -> str:
    found = result["result"]
    what = result["expectation_config"]["type"] + (f" on {listing(map(repr, columns))}" if columns else "")
    if fault := exception_of(result):
        absent = set(columns) - set(rows.frame)
        hint = f"; the rows have the columns {listing(rows.frame, 8)}" if absent else ""
        return f"{what} could not be checked ({fault[:200].rstrip('.')}){hint}"
    if indices := found.get("partial_unexpected_index_list"):
        first = rows.frame.iloc[indices[0]]
        place = ", ".join(str(first[column]) for column in rows.frame if column not in rows.cells)
        values = ", ".join(_shown(first[column]) for column in columns)
        count = f"{found['unexpected_count']:,} of {found['element_count']:,} rows"
        return f"{what} fails in {count} (first at {place}: {values})"
    observed = found.get("observed_value")
    return f"{what} fails" + ("" if observed is None else f", and found {_shown(observed)}")


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)[:100]


def _to_store(result: Result) -> Result:
    """Small, with no path of this machine, and with infinities as text, since JSON has none."""
    fault = exception_of(result)
    kept = result | {
        "result": {key: value for key, value in result["result"].items() if key not in FULL_LISTS},
        "exception_info": {
            "raised_exception": bool(fault),
            "exception_message": fault,
            "exception_traceback": "",
        },
    }
    return json.loads(json.dumps(kept), parse_constant=str)
