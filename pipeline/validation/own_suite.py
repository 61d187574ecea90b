"""A user's own Great Expectations suite, run on the rows."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.rules import Action
from pipeline.data.panel import Panel, Reason
from pipeline.errors import listing
from pipeline.validation.newest_rows import labels_of, past_cells
from pipeline.validation.suites import Result, exception_of, read_suite, run_suite
from pipeline.validation.verdict import Validation, broken_rule

RULE = "suite"
# They grow with the data. The first 20 of each stay, under `partial_...`.
FULL_LISTS = ("unexpected_list", "unexpected_index_list", "unexpected_index_query", "unexpected_rows")


def apply_suite(panel: Panel, file: Path, action: Action, inputs: Sequence[str] = ()) -> Validation:
    has_row = rows_to_judge(panel, inputs)
    frame = source_frame(panel, has_row)
    series, rows = np.nonzero(has_row)
    expectations = {f"{RULE}.{i}": expectation for i, expectation in enumerate(read_suite(file), 1)}
    form = {"result_format": "COMPLETE" if action == "mask" else "SUMMARY"}
    results = run_suite(frame, expectations, form).values()
    notices = []
    for result in results:
        if result["success"]:
            continue
        config = result["expectation_config"]
        columns = _columns(config["kwargs"])
        offenders = result["result"].get("unexpected_index_list")
        # An expectation of a whole column, such as one of its mean, names no cells to blank.
        only_warns = config.get("severity", "critical") != "critical" or (action == "mask" and not offenders)
        if action == "mask" and not only_warns:
            panel = _masked(panel, columns, series[offenders], rows[offenders])
        firsts = result["result"].get("partial_unexpected_index_list") or []
        times = labels_of(panel, np.unique(panel.ticks[panel.timeline_of[series[firsts]], rows[firsts]]))
        text = _explain(result, columns, frame, panel)
        notices.append(broken_rule(RULE, "warn" if only_warns else action, text, columns, times))
    return Validation(panel, notices, list(map(_to_store, results)))


def rows_to_judge(panel: Panel, inputs: Sequence[str]) -> np.ndarray:
    """(S, T). Wide data has a row for each past time. Long data has one from each id's first value to its last."""
    cells = past_cells(panel, inputs)
    if panel.ids == [""]:
        return cells[:1]
    given = ~np.isnan(panel.values)
    has_begun = np.logical_or.accumulate(given, axis=1)
    goes_on = np.logical_or.accumulate(given[:, ::-1], axis=1)[:, ::-1]
    variables, rows = np.nonzero(cells & has_begun & goes_on)
    has_row = np.zeros((len(panel.ids), panel.rows), bool)
    has_row[panel.series[variables], rows] = True
    return has_row


def source_frame(panel: Panel, has_row: np.ndarray) -> pd.DataFrame:
    """These (S, T) rows with the columns of the source, by id and then by time."""
    series, rows = np.nonzero(has_row)
    columns: dict[str, Any] = {}
    if len(panel.id_columns) > 1:
        columns = {name: panel.keys[name].to_numpy()[series] for name in panel.id_columns}
    elif panel.ids != [""]:
        ids = pd.Index(panel.ids).astype("int64") if panel.integer_ids else pd.Index(panel.ids)
        columns[panel.id_columns[0] if panel.id_columns else "unique_id"] = ids[series]
    time_columns = panel.read_options.get("time") or []
    times = panel.joined_timelines()[panel.timeline_of[series] * panel.rows + rows]
    columns[time_columns[0] if len(time_columns) == 1 else "time"] = times
    for name in dict.fromkeys(panel.columns):
        variables = panel.column(name)[series]
        values = np.where(variables >= 0, panel.values[variables, rows], np.nan)
        if name in panel.labels:
            labels = np.array([*(label or None for label in panel.labels[name]), None], object)
            values = labels[np.where(np.isfinite(values), values, -1).astype(int)]
        columns[name] = values
    return pd.DataFrame(columns)


def _masked(panel: Panel, columns: list[str], series: np.ndarray, rows: np.ndarray) -> Panel:
    """Hide these rows of these series: in these columns, or if none of them holds values, in all."""
    is_offending = np.zeros((len(panel.ids), panel.rows), bool)
    is_offending[series, rows] = True
    cells = is_offending[panel.series] & ~np.isnan(panel.values)
    is_named = np.isin(panel.columns, columns)
    return panel.hide(cells & is_named[:, None] if is_named.any() else cells, Reason.BROKE_A_RULE)


def _columns(settings: dict[str, Any]) -> list[str]:
    single = [settings[key] for key in ("column", "column_A", "column_B") if key in settings]
    return single + list(settings.get("column_list") or [])


def _explain(result: Result, columns: list[str], frame: pd.DataFrame, panel: Panel) -> str:
    details = result["result"]
    what = result["expectation_config"]["type"] + (f" on {listing(map(repr, columns))}" if columns else "")
    if fault := exception_of(result):
        absent = set(columns) - set(frame)
        hint = f"; the rows have the columns {listing(frame, 8)}" if absent else ""
        return f"{what} could not be checked ({fault[:200].rstrip('.')}){hint}"
    if indices := details.get("partial_unexpected_index_list"):
        first = frame.iloc[indices[0]]
        place = ", ".join(str(first[column]) for column in frame if column not in panel.columns)
        values = ", ".join(_shown(first[column]) for column in columns)
        count = f"{details['unexpected_count']:,} of {details['element_count']:,} rows"
        return f"{what} fails in {count} (first at {place}: {values})"
    observed = details.get("observed_value")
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
