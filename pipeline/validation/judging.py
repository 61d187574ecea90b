"""The whole validation of a delivery: the nightly check, the rules, and the user's own suite, in their order.

`spec` is the dataset's rules.json, as the plan stage writes it.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.dataset import Problem
from pipeline.config.exclusions import exclusion_columns
from pipeline.config.rules import Rules
from pipeline.data.panel import Panel
from pipeline.data.panel_files import rows_fingerprint
from pipeline.notices import Notice, distinct
from pipeline.validation import suites
from pipeline.validation.builtin_rules import apply_rules
from pipeline.validation.delivery.check import DeliveryCheck
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import Memory, Record
from pipeline.validation.own_suite import apply_suite
from pipeline.validation.verdict import Validation


@dataclass(frozen=True)
class LastNight:
    """What a delivery is compared with."""

    stored: dict[str, Any] = field(default_factory=dict)
    """What `judge` gave to store."""
    panel: Panel | None = None
    """The last good one."""
    issued: pd.DataFrame | None = None
    """See `Expected.issued`."""


def judge(
    panel: Panel, spec: dict[str, Any], folder: Path, last_night: LastNight, accepts: bool = False
) -> tuple[Validation, dict[str, Any]]:
    """The outcome, and what to store for the next night.

    If the user `accepts` it, the nightly check objects to nothing.
    The path of the user's suite starts at `folder`.
    """
    delivery: dict[str, Any] = {
        "fingerprint": rows_fingerprint(panel),
        "reading": spec.get("reading"),
    }
    stored = last_night.stored
    earlier = stored.get("delivery", {})
    memory = Memory.from_json(earlier["memory"]) if "memory" in earlier else Memory()
    check = DeliveryCheck(last_night.panel, _expected(spec, last_night.issued), memory, accepts)
    outcome = _with_nightly_check(panel, spec, folder, check)
    if check.refuses:
        earlier = earlier | {"memory": check.memory_after_refusal().to_json()}
        return outcome, Validation(panel).to_json() | stored | {"delivery": earlier}
    if outcome.stops:
        return outcome, stored

    alerts = outcome.alerts
    delivery["replanned"] = check.replanned(outcome.panel)
    delivery["vanished"] = check.vanished(panel)
    delivery["memory"] = check.record.memory.to_json()
    if earlier.get("fingerprint") == delivery["fingerprint"] and not accepts:
        # A rerun compares the rows with themselves, and must not unsay what the first run found.
        alerts += [
            Notice.from_json(alert) for alert in stored.get("alerts", []) if alert["kind"] == "changed"
        ]
        delivery |= {key: earlier[key] for key in ("replanned", "vanished") if key in earlier}
    stored_alerts = [alert.to_json() for alert in distinct(alerts)]
    return outcome, outcome.to_json() | {"alerts": stored_alerts, "delivery": delivery}


def _expected(spec: dict[str, Any], issued: pd.DataFrame | None) -> Expected:
    problem = Problem.model_validate({key: spec[key] for key in spec if key in Problem.model_fields})
    return Expected(problem, spec.get("separate", False), issued, bool(problem.validation.columns.names))


def _by_the_rules(panel: Panel, spec: dict[str, Any], folder: Path) -> Validation:
    rules = Rules.model_validate(spec["validation"])
    inputs = spec["inputs"]
    known = spec.get("known", inputs)
    flags = [name for name in exclusion_columns(spec.get("exclude", [])) if name not in known]
    static = [name for name in inputs if name not in (*known, *flags)]
    outcome = apply_rules(panel, rules, inputs, static, max(spec["horizons"]), flags)
    if rules.suite is None or outcome.stops:
        return outcome
    return outcome.followed_by(
        apply_suite(outcome.panel, folder / rules.suite.path, rules.suite.action, inputs)
    )


def _with_nightly_check(panel: Panel, spec: dict[str, Any], folder: Path, check: DeliveryCheck) -> Validation:
    """The user's rules see the values as they were delivered, so that one which is to stop the run still does."""
    delivered = check.check_dates(panel)
    outcome = _by_the_rules(delivered, spec, folder)
    whole = check.check_history(delivered)
    if whole is not delivered and not outcome.stops:
        outcome = _by_the_rules(whole, spec, folder)
    if not (outcome.stops or check.refuses):
        outcome = replace(outcome, panel=check.check_values(outcome.panel))
    return outcome.followed_by(Validation(outcome.panel, check.record.notices, _as_results(check.record)))


def _as_results(record: Record) -> list[suites.Result]:
    """The check's measures, judged by Great Expectations for the Data Docs, on a profile with a row for each series."""
    if not record.measures:
        return []
    columns = {rule: pd.Series(numbers, dtype=float) for rule, (numbers, _) in record.measures.items()}
    profile = pd.DataFrame(columns).rename_axis("series").reset_index()
    expectations = {rule: suites.between(rule, None, most) for rule, (_, most) in record.measures.items()}
    form = {"result_format": "SUMMARY", "unexpected_index_column_names": ["series"]}
    return list(suites.run_suite(profile, expectations, form).values())
