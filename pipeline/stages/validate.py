"""validate: the ingested panel -> the panel that may be used, its alerts, and the Great Expectations result."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any, NoReturn

import pandas as pd

from pipeline.config.dataset import SPLIT_LOOKBACK, Split
from pipeline.data.extent import named, require_values
from pipeline.data.panel import Panel
from pipeline.data.panel_files import save_panel
from pipeline.data.splits import require_windows, split_edges
from pipeline.errors import NightcastError, UserError
from pipeline.files import copy_file, read_json, remove, replacing, write_json
from pipeline.migrations.deliveries import upgraded_memory
from pipeline.migrations.tables import load_panel
from pipeline.monitoring.issued import AGREED, issued_forecasts
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.stages.entry import ACCEPT_DATA
from pipeline.validation.data_docs import write_data_docs
from pipeline.validation.judging import LastNight, judge
from pipeline.validation.verdict import DELIVERY, Validation


def run(project: Project, dataset: str) -> None:
    spec = read_json(project.spec(dataset, "rules"))
    panel = load_panel(project.ingested(dataset))
    # Checked here too, so that a file that was cut short never replaces the rows that forecasts start from.
    _require_enough(dataset, panel, spec)
    accepts = ACCEPT_DATA in os.environ
    last_night = _last_night(project, dataset, spec, accepts)
    with replacing(project.validated(dataset)) as draft, ThreadPoolExecutor(1) as pool:
        # Most panels pass unchanged, so the file is copied while it is being judged.
        copied = pool.submit(copy_file, project.ingested(dataset), draft)
        outcome, to_store = judge(panel, spec, project.root, last_night, accepts)
        _document(project, dataset, outcome)
        if not outcome.stops:
            copied.result()
            if outcome.panel.values is not panel.values or outcome.panel.hidden is not panel.hidden:
                save_panel(outcome.panel, draft)
        # Before the panel takes its place: after a kill, a rerun must still know what was set aside from it.
        if to_store:
            write_json(project.validation_result(dataset), to_store)
        if outcome.stops:
            _refuse(project, dataset, outcome)
    remove(project.refusal(dataset))
    if accepts:
        tell(Notice.note("Tonight's rows were accepted as they are. What was set aside earlier stays aside."))
    tell(*outcome.remarks)  # the summary tells of the alerts


def _require_enough(dataset: str, panel: Panel, spec: dict[str, Any]) -> None:
    if spec["split"] is not None:
        lookback = SPLIT_LOOKBACK if spec["lookback"] == "auto" else spec["lookback"]
        edges = split_edges(panel, Split.model_validate(spec["split"]))
        require_windows(panel, edges, lookback, max(spec["horizons"]), dataset)
        return
    targets = named(panel, spec["targets"] or [])
    # A target that names nothing is for `prepare` to explain.
    require_values(panel, targets if targets.any() else ~named(panel, spec["inputs"]), dataset)


def _last_night(project: Project, dataset: str, spec: dict[str, Any], accepts: bool) -> LastNight:
    stored = {}
    with suppress(OSError, NightcastError):
        stored = read_json(project.validation_result(dataset))
    if memory := stored.get("delivery", {}).get("memory"):
        stored["delivery"]["memory"] = upgraded_memory(memory, str(project.validation_result(dataset)))
    # A user who has changed how the source is read expects other rows, so those are compared with nothing.
    is_read_alike = stored.get("delivery", {}).get("reading") in (None, spec.get("reading"))
    if accepts or not (is_read_alike and project.validated(dataset).exists()):
        return LastNight(stored)
    try:
        last_good = load_panel(project.validated(dataset))
    except UserError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        tell(Notice.warning("The last good table is damaged, so tonight's was not compared with it."))
        return LastNight(stored)
    return LastNight(stored, last_good, _last_issued(project, dataset, spec["horizons"]))


def _last_issued(project: Project, dataset: str, horizons: list[int]) -> pd.DataFrame | None:
    """For each series and step, the latest forecast at the shortest horizon that has one."""
    stores = (ModelVersions(project.registry, dataset, horizon) for horizon in horizons)
    latest = [rows for store in stores for rows in islice(issued_forecasts(store, quietly=True), 1)]
    alike = [rows for rows in latest if rows["ds"].dtype == latest[0]["ds"].dtype]
    alike = [rows.assign(forecast=rows.get(AGREED + "forecast", rows["forecast"])) for rows in alike]
    return pd.concat(alike).drop_duplicates(["unique_id", "ds"]) if alike else None


def _document(project: Project, dataset: str, outcome: Validation) -> None:
    try:
        write_data_docs(project.data_docs(dataset), dataset, outcome.results)
    except Exception as error:  # a page that cannot be drawn must not cost the night
        remove(project.data_docs(dataset))
        tell(Notice.warning(f"The Data Docs were not written: {error!r}"))


def _refuse(project: Project, dataset: str, outcome: Validation) -> NoReturn:
    refusal = project.refusal(dataset)
    write_json(refusal, outcome.to_json())
    broken_rules = [stop for stop in outcome.stops if not stop.kind.startswith(DELIVERY)]
    if not broken_rules:
        raise NightcastError(f"{dataset}: {outcome.stops[0].text}")
    faults = " ".join(f"{stop.text} (rule validation.{stop.kind})." for stop in broken_rules)
    raise NightcastError(
        f"{dataset} failed validation: {faults} Mend the data, or change the rule's action. "
        f"The full result is in {refusal.relative_to(project.root)}."
    )
