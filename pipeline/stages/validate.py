"""validate: the ingested table -> the table that may be used, its alerts, and the Great Expectations result."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NoReturn

import pandas as pd

from pipeline import events
from pipeline.clock.steps import season_of
from pipeline.config.dataset import SPLIT_LOOKBACK, Problem, Split
from pipeline.config.exclusions import exclusion_columns
from pipeline.config.rules import Rules
from pipeline.data.arranging import panel_of
from pipeline.data.extent import named, require_values
from pipeline.data.roles import Roles
from pipeline.data.splits import require_windows, split_edges
from pipeline.data.table import Table
from pipeline.errors import NightcastError, UserError
from pipeline.files import copy_file, read_json, remove, replacing, write_json
from pipeline.monitoring.issued import issued_forecasts
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.stages.entry import ACCEPT_DATA
from pipeline.validation.data_docs import write_data_docs
from pipeline.validation.delivery.check import DeliveryCheck
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.record import Memory
from pipeline.validation.delivery.results import as_results
from pipeline.validation.expectations import validate
from pipeline.validation.findings import DELIVERY, Validation
from pipeline.validation.own_suite import apply_suite

_NO_RESULT: dict[str, Any] = {"success": True, "findings": [], "results": []}


def run(project: Project, dataset: str) -> None:
    spec, table = read_json(project.spec(dataset, "rules")), Table.load(project.ingested(dataset))
    # Checked here too, so that a file that was cut short never replaces the rows that forecasts start from.
    _require_enough(dataset, table, spec)
    earlier = _last_result(project, dataset)
    check = None if ACCEPT_DATA in os.environ else _delivery_check(project, dataset, table, spec, earlier)
    with replacing(project.validated(dataset)) as draft, ThreadPoolExecutor(1) as pool:
        # Most tables pass unchanged, so the file is copied while it is being judged.
        copied = pool.submit(copy_file, project.ingested(dataset), draft)
        outcome = _judge(project, table, spec, check)
        _document(project, dataset, outcome)
        if outcome.stops:
            if check and check.refuses:
                delivery = earlier.get("delivery", {}) | {"memory": check.memory_after_refusal().to_json()}
                write_json(project.validation_result(dataset), _NO_RESULT | earlier | {"delivery": delivery})
            _refuse(project, dataset, outcome)
        copied.result()
        if outcome.table is not table:
            outcome.table.save(draft)
        # Before the table takes its place: after a kill, a rerun must still know what was set aside from it.
        write_json(project.validation_result(dataset), _result(outcome, table, spec, check, earlier))
    remove(project.refusal(dataset))
    if check is None:
        events.emit("note", text="The rows were accepted as they are, without the nightly check.")
    for finding in outcome.findings:
        if not finding.alert:  # the summary tells of the others
            masked = finding.action == "mask"
            events.emit("note" if masked else "warning", text=f"{finding.message}{'; masked' * masked}.")


def _last_result(project: Project, dataset: str) -> dict[str, Any]:
    with suppress(OSError, NightcastError):
        return read_json(project.validation_result(dataset))
    return {}


def _delivery_check(
    project: Project, dataset: str, table: Table, spec: dict[str, Any], earlier: dict[str, Any]
) -> DeliveryCheck:
    """A user who has changed how the source is read expects other rows, so those are compared with nothing."""
    stored, last_good = earlier.get("delivery", {}), None
    if project.validated(dataset).exists() and stored.get("reading") in (None, spec.get("reading")):
        try:
            last_good = Table.load(project.validated(dataset))
        except UserError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            events.emit(
                "warning", text="The last good table is damaged, so tonight's was not compared with it."
            )
    holidays = spec.get("holidays") or ""
    regions = [holidays] if isinstance(holidays, str) else table.categories.get(holidays["column"], [])
    expected = Expected(
        inputs=spec["inputs"],
        known=spec.get("known", spec["inputs"]),
        targets=spec["targets"] or (),
        season=spec.get("season") or season_of(table.frequency),
        horizon=max(spec["horizons"]),
        regions=list(filter(None, regions)),
        issued=last_good and _last_issued(project, dataset, spec["horizons"]),
        columns_are_ruled=bool(Rules.model_validate(spec["validation"]).columns.names),
    )
    memory = Memory.from_json(stored["memory"]) if last_good and "memory" in stored else Memory()
    return DeliveryCheck(last_good, expected, memory)


def _last_issued(project: Project, dataset: str, horizons: list[int]) -> pd.DataFrame | None:
    """For each series and step, the latest forecast at the shortest horizon that has one."""
    stores = (ModelVersions(project.registry, dataset, horizon) for horizon in horizons)
    latest = [rows for store in stores for rows in islice(issued_forecasts(store, quietly=True), 1)]
    alike = [rows for rows in latest if rows["ds"].dtype == latest[0]["ds"].dtype]
    return pd.concat(alike).drop_duplicates(["unique_id", "ds"]) if alike else None


def _apply_rules(project: Project, table: Table, spec: dict[str, Any]) -> Validation:
    rules, inputs = Rules.model_validate(spec["validation"]), spec["inputs"]
    known = spec.get("known", inputs)
    flags = [name for name in exclusion_columns(spec.get("exclude", [])) if name not in known]
    static = [name for name in inputs if name not in (*known, *flags)]
    outcome = validate(table, rules, inputs, static, max(spec["horizons"]), flags)
    if rules.suite is None or outcome.stops:
        return outcome
    return apply_suite(outcome, project.root / rules.suite.path, rules.suite.action, inputs)


def _judge(project: Project, table: Table, spec: dict[str, Any], check: DeliveryCheck | None) -> Validation:
    """The user's rules see the values as they were delivered, so that one which is to stop the run still does."""
    if check is None:
        return _apply_rules(project, table, spec)
    delivered = check.check_dates(table)
    outcome, whole = _apply_rules(project, delivered, spec), check.check_history(delivered)
    if whole is not delivered and not outcome.stops:
        outcome = _apply_rules(project, whole, spec)
    if not (outcome.stops or check.refuses or _ends_in_closure(outcome.table, spec)):
        outcome = replace(outcome, table=check.check_values(outcome.table))
    record = check.record
    return Validation(outcome.table, outcome.findings + record.findings, outcome.results + as_results(record))


def _ends_in_closure(table: Table, spec: dict[str, Any]) -> bool:
    """Whether the newest row is excluded for most series. The user knows of it, and nothing will learn from it."""
    if not spec.get("exclude"):
        return False
    with suppress(UserError):  # for `prepare` to explain
        problem = Problem.model_validate({key: spec[key] for key in spec if key in Problem.model_fields})
        panel = panel_of(table, Roles.of(table, problem), 1)
        return panel.excluded is not None and bool(panel.excluded[panel.is_target, -1].mean() > 0.5)
    return False


def _result(
    outcome: Validation,
    table: Table,
    spec: dict[str, Any],
    check: DeliveryCheck | None,
    earlier: dict[str, Any],
) -> dict[str, Any]:
    alerts = [finding.alert for finding in outcome.findings if finding.alert]
    stored = earlier.get("delivery", {})
    delivery = {
        "fingerprint": table.fingerprint(),
        "reading": spec.get("reading"),
        "replanned": check.replanned(outcome.table) if check else [],
        "vanished": check.vanished(table) if check else [],
        "memory": (check.record.memory if check else Memory()).to_json(),
    }
    if check and stored.get("fingerprint") == delivery["fingerprint"]:
        # A rerun compares the rows with themselves, and must not unsay what the first run found.
        alerts += [one for one in earlier.get("alerts", []) if one["kind"] == "changed" and one not in alerts]
        delivery |= {key: stored[key] for key in ("replanned", "vanished") if key in stored}
    return outcome.to_json() | {"alerts": alerts, "delivery": delivery}


def _document(project: Project, dataset: str, outcome: Validation) -> None:
    try:
        write_data_docs(project.data_docs(dataset), dataset, outcome.results)
    except Exception as error:  # a page that cannot be drawn must not cost the night
        remove(project.data_docs(dataset))
        events.emit("warning", text=f"The Data Docs were not written: {error!r}")


def _require_enough(dataset: str, table: Table, spec: dict[str, Any]) -> None:
    if spec["split"] is not None:
        lookback = SPLIT_LOOKBACK if spec["lookback"] == "auto" else spec["lookback"]
        edges = split_edges(table, Split.model_validate(spec["split"]))
        require_windows(table, edges, lookback, max(spec["horizons"]), dataset)
        return
    targets = named(table, spec["targets"] or [])
    # A target that names nothing is for `prepare` to explain.
    require_values(table, targets if targets.any() else ~named(table, spec["inputs"]), dataset)


def _refuse(project: Project, dataset: str, outcome: Validation) -> NoReturn:
    refused = project.refusal(dataset)
    write_json(refused, outcome.to_json())
    broken_rules = [stop for stop in outcome.stops if not stop.rule.startswith(DELIVERY)]
    if not broken_rules:
        raise NightcastError(f"{dataset}: {outcome.stops[0].message}")
    faults = " ".join(f"{stop.message} (rule validation.{stop.rule})." for stop in broken_rules)
    raise NightcastError(
        f"{dataset} failed validation: {faults} Mend the data, or change the rule's action. "
        f"The full result is in {refused.relative_to(project.root)}."
    )
