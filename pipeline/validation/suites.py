"""Great Expectations itself: reading a suite's file, and running a suite on a DataFrame."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.errors import UserError, suggestion
from pipeline.privacy import turn_off_usage_reports

turn_off_usage_reports()

import great_expectations as gx  # noqa: E402
from great_expectations.core.suite_parameters import parse_suite_parameter  # noqa: E402
from great_expectations.data_context.types.base import ProgressBarsConfig  # noqa: E402
from great_expectations.exceptions import SuiteParameterError  # noqa: E402

Result = dict[str, Any]
"""Great Expectations' result for one expectation, as JSON."""


def between(column: str, least: float | None, most: float | None) -> Any:
    return gx.expectations.ExpectColumnValuesToBeBetween(column=column, min_value=least, max_value=most)


def read_suite(file: Path) -> list[Any]:
    """The expectations in a suite's JSON file, as `suite.to_json_dict()` or a file context writes it."""
    where = f"validation.suite: {file.name}"
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise UserError(f"validation.suite: cannot read {file}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{where} is not valid JSON: {error}.") from None
    entries = content.get("expectations") if isinstance(content, dict) else None
    if not isinstance(entries, list) or not entries:
        raise UserError(f"{where} has no list `expectations`. Save a suite with `suite.to_json_dict()`.")
    # Releases before 1.0 wrote `evaluation_parameters`.
    parameters = content.get("suite_parameters") or content.get("evaluation_parameters") or {}
    if not isinstance(parameters, dict):
        raise UserError(f"{where}: `suite_parameters` must give a value for each name.")
    return [
        _expectation(entry, parameters, f"{where}, expectation {i}") for i, entry in enumerate(entries, 1)
    ]


def _expectation(entry: Any, parameters: dict[str, Any], where: str) -> Any:
    classes = {
        name: member
        for member in vars(gx.expectations).values()
        if isinstance(name := getattr(member, "expectation_type", None), str) and name
    }
    # Releases before 1.0 wrote `expectation_type`.
    kind = entry.get("type", entry.get("expectation_type")) if isinstance(entry, dict) else None
    if not isinstance(kind, str):
        raise UserError(f"{where} has no `type`.")
    if kind not in classes:
        raise UserError(f"{where}: Great Expectations has no {kind!r}. {suggestion(kind, classes)}")
    more = {key: entry[key] for key in ("meta", "notes", "description", "severity") if entry.get(key)}
    try:
        settings = {key: _filled(value, parameters) for key, value in entry.get("kwargs", {}).items()}
        return classes[kind](**settings | more)
    except Exception as error:  # its validators raise errors of many kinds
        raise UserError(f"{where} ({kind}) is refused: {' '.join(str(error).split())}") from None


def _filled(value: Any, parameters: dict[str, Any]) -> Any:
    """The value of `{"$PARAMETER": "name"}`, which may be an expression such as `most * 2`. Others stay."""
    if not isinstance(value, dict) or "$PARAMETER" not in value:
        return value
    expression = value["$PARAMETER"]
    if expression in parameters:
        return parameters[expression]
    try:
        return parse_suite_parameter(expression, parameters)
    except SuiteParameterError:
        raise ValueError(
            f"the suite's `suite_parameters` give no value for {expression!r}. {suggestion(expression, parameters)}"
        ) from None


def run_suite(frame: pd.DataFrame, expectations: dict[str, Any], form: dict[str, Any]) -> dict[str, Result]:
    """Each rule's result, without the ids and clock times that would make equal runs differ."""
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("nightcast").add_dataframe_asset("profile")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    for rule, expectation in expectations.items():
        expectation.meta = (expectation.meta or {}) | {"rule": rule}
    suite = gx.ExpectationSuite(name="nightcast", expectations=list(expectations.values()))
    outcomes = {}
    for result in batch.validate(suite, result_format=form).to_json_dict()["results"]:
        config = result["expectation_config"]
        config.pop("id", None)
        outcomes[config["meta"]["rule"]] = result
    return {rule: outcomes[rule] for rule in expectations}


def exception_of(result: Result) -> str | None:
    """Why an expectation could not be checked. Great Expectations files that by metric, or by itself."""
    info = result.get("exception_info") or {}
    reports = [
        report
        for report in (info, *info.values())
        if isinstance(report, dict) and report.get("raised_exception")
    ]
    return " ".join(str(reports[0]["exception_message"]).split()).removeprefix("Error: ") if reports else None
