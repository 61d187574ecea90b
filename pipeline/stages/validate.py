"""validate: the ingested table -> the table that may be used, and the Great Expectations result."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

from pipeline import events
from pipeline.config.dataset import SPLIT_LOOKBACK, Split
from pipeline.config.rules import Rules
from pipeline.data.extent import named, require_values, shortfall
from pipeline.data.splits import require_windows, split_edges
from pipeline.data.table import Table
from pipeline.errors import NightcastError
from pipeline.files import copy_file, read_json, remove, replacing, write_json
from pipeline.project import Project
from pipeline.validation.data_docs import write_data_docs
from pipeline.validation.expectations import validate
from pipeline.validation.findings import Validation
from pipeline.validation.own_suite import apply_suite


def run(project: Project, dataset: str) -> None:
    spec, table = read_json(project.spec(dataset, "rules")), Table.load(project.ingested(dataset))
    # Checked here too, so that a file that was cut short never replaces the rows that forecasts start from.
    _require_enough(project, dataset, table, spec)
    with replacing(project.validated(dataset)) as draft, ThreadPoolExecutor(1) as pool:
        # Most tables pass unchanged, so the file is copied while it is being judged.
        copied = pool.submit(copy_file, project.ingested(dataset), draft)
        outcome = _judge(project, table, spec)
        _document(project, dataset, outcome)
        if outcome.stops:
            _refuse(project, dataset, outcome)
        copied.result()
        if outcome.table is not table:
            outcome.table.save(draft)
    write_json(project.validation_result(dataset), outcome.to_json())
    remove(project.refusal(dataset))
    for finding in outcome.findings:
        masked = finding.action == "mask"
        events.emit("note" if masked else "warning", text=f"{finding.message}{'; masked' * masked}.")


def _judge(project: Project, table: Table, spec: dict[str, Any]) -> Validation:
    rules, inputs = Rules.model_validate(spec["validation"]), spec["inputs"]
    static = [name for name in inputs if name not in spec.get("known", inputs)]
    outcome = validate(table, rules, inputs, static, max(spec["horizons"]))
    if rules.suite is None or outcome.stops:
        return outcome
    return apply_suite(outcome, project.root / rules.suite.path, rules.suite.action, inputs)


def _document(project: Project, dataset: str, outcome: Validation) -> None:
    try:
        write_data_docs(project.data_docs(dataset), dataset, outcome.results)
    except Exception as error:  # a page that cannot be drawn must not cost the night
        remove(project.data_docs(dataset))
        events.emit("warning", text=f"The Data Docs were not written: {error!r}")


def _require_enough(project: Project, dataset: str, table: Table, spec: dict[str, Any]) -> None:
    if spec["split"] is not None:
        lookback = SPLIT_LOOKBACK if spec["lookback"] == "auto" else spec["lookback"]
        edges = split_edges(table, Split.model_validate(spec["split"]))
        require_windows(table, edges, lookback, max(spec["horizons"]), dataset)
        return
    targets, last = named(table, spec["targets"] or []), project.validated(dataset)
    # A target that names nothing is for `prepare` to explain.
    require_values(table, targets if targets.any() else ~named(table, spec["inputs"]), dataset)
    if last.exists() and (fault := shortfall(table, Table.load(last), spec["inputs"])):
        raise NightcastError(
            f"{dataset} seems to be cut short: {fault}. Mend the source; or, if these rows are right, "
            f"delete {last.relative_to(project.root).as_posix()} and run again."
        )


def _refuse(project: Project, dataset: str, outcome: Validation) -> NoReturn:
    refused = project.refusal(dataset)
    write_json(refused, outcome.to_json())
    faults = " ".join(f"{stop.message} (rule validation.{stop.rule})." for stop in outcome.stops)
    raise NightcastError(
        f"{dataset} failed validation: {faults} Mend the data, or change the rule's action. "
        f"The full result is in {refused.relative_to(project.root)}."
    )
