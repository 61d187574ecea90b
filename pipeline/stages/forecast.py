"""forecast: the production models and the validated data -> checked future rows, and the monitoring of earlier ones."""

from contextlib import suppress
from itertools import islice
from typing import Any

import pandas as pd

from pipeline import events
from pipeline.backtest.accuracy import MODEL_FORECAST
from pipeline.config.dataset import Dataset
from pipeline.config.outputs import Output
from pipeline.data.arranging import panel_of
from pipeline.data.events import unmatched_events
from pipeline.data.exclusions import unmatched_exclusions
from pipeline.data.future import ids_with_holes
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import NightcastError, UserError, shortened
from pipeline.files import read_json, replacing, write_json
from pipeline.forecasting.adjustments import Adjustment
from pipeline.forecasting.model import Forecast
from pipeline.io.forecast_files import write_forecast
from pipeline.io.publishing import publish
from pipeline.monitoring import drift, freshness, live_errors
from pipeline.monitoring.issued import issued_forecasts
from pipeline.monitoring.reminders import behind_alerts, lost_member_alerts
from pipeline.monitoring.status import alerts_in
from pipeline.monitoring.track_record import TrackRecord
from pipeline.notices import Notice
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.serving.agreed import store_adjustments
from pipeline.serving.outputs import rows_for
from pipeline.serving.production import issue, production_bundle
from pipeline.stages.reviewing import review, tonights_adjustments
from pipeline.tracking.mirror import mirror_for
from pipeline.validation.forecasts import check_forecast

_MOST_DRIFTS = 20


def run(project: Project, dataset: str) -> None:
    settings = Dataset.model_validate(project.planned_settings(dataset))
    table = Table.load(project.validated(dataset))
    roles = Roles.of(table, settings, f"datasets.{dataset}.", settings.separate)
    panel, policy = panel_of(table, roles, max(settings.horizons)), settings.monitoring
    arrival = freshness.note_arrival(project.registry / dataset, panel)
    drifts = drift.drifts(panel, arrival["added"])
    untold = drift.without_told_drifts(drifts, panel, arrival["added"], policy.max_drift)
    alerts = (
        freshness.arrival_alerts(arrival)
        + drift.drift_alerts(untold, policy.max_drift)
        + drift.silence_alerts(panel, arrival["added"] if arrival["added"] > 0 else None)
    )
    adjustments, unread = tonights_adjustments(project, dataset, settings, table)
    alerts += unread
    issued, faults = _issue_all(project, dataset, settings.horizons, table, adjustments)
    forecasts = {store: forecast.rows for store, forecast in issued.items()}
    notes = list(dict.fromkeys(note for rows in forecasts.values() for note in rows.attrs.pop("notes", ())))
    notes += unmatched_exclusions(panel, roles, settings.exclude) + unmatched_events(
        panel, roles, table.events or []
    )
    statuses = []
    for store, rows in forecasts.items():
        status, found = live_errors.check(store, panel, policy)
        found += _check(project, store, rows, panel)
        found += _on_decision(project, store, arrival["end"], table)
        alerts += [alert for alert in found if alert not in alerts]
        statuses.append(status | {"drift": dict(islice(drifts.items(), _MOST_DRIFTS))})
    report: dict[str, list[Any]] = {
        "horizons": statuses,
        "alerts": [alert.brief() for alert in alerts],
        "notes": notes,
    }
    # The alerts are stored first, so that no kill leaves a published forecast without them.
    write_json(project.monitoring(dataset), report)
    with replacing(project.forecasts(dataset)) as folder:
        for store, rows in forecasts.items():
            write_forecast(rows, folder / project.forecast_file(dataset, store.horizon).name)
        versions = {f"h{store.horizon}": int(rows["version"].iloc[0]) for store, rows in forecasts.items()}
        write_json(folder / "versions.json", versions)
        store_adjustments(folder / project.adjustments(dataset).name, adjustments)
    for note in notes:
        if not any(alert.text.startswith(note) for alert in alerts):  # the summary tells of those
            events.emit("warning", text=shortened(note))

    def outgoing(output: Output) -> list[pd.DataFrame]:
        return [rows_for(output, forecast, dataset) for forecast in issued.values()]

    if issued and (unwritten := publish(project, dataset, outgoing, moved_back=arrival["added"] < 0)):
        alerts += [Notice.alert("output", str(fault)) for fault in unwritten]
        report["alerts"] = [alert.brief() for alert in alerts]
        write_json(project.monitoring(dataset), report)
        faults += unwritten
    accuracy = {
        store.horizon: review(project, TrackRecord(store, panel, roles), one) for store, one in issued.items()
    }
    with mirror_for(project, dataset, "monitor", "monitoring") as mirror:
        for horizon, summary in accuracy.items():
            if summary:
                mirror.accuracy(horizon, summary)
        mirror.monitoring(statuses, report["alerts"])
    if faults:
        # The stage fails, so that the next run tries again even with no new row.
        kind = UserError if all(isinstance(fault, UserError) for fault in faults) else NightcastError
        raise kind(f"{' '.join(map(str, faults))} What could be forecast is in out/forecasts/{dataset}.")


def _issue_all(
    project: Project, dataset: str, horizons: list[int], table: Table, adjustments: list[Adjustment] | None
) -> tuple[dict[ModelVersions, Forecast], list[NightcastError]]:
    """One horizon's fault stops no other. If all fail, the stage does, and the last forecasts stay."""
    forecasts, faults = {}, []
    for horizon in horizons:
        store = ModelVersions(project.registry, dataset, horizon)
        try:
            if PRODUCTION in store.read().aliases:
                forecasts[store] = _issue(store, table, adjustments)
            else:
                events.emit("warning", text=f"{store} has no model in production, so there is no forecast.")
        except NightcastError as fault:
            faults.append(fault)
    if faults and not forecasts:
        raise faults[0]
    return forecasts, faults


def _issue(store: ModelVersions, table: Table, adjustments: list[Adjustment] | None) -> Forecast:
    bundle, version = production_bundle(store)
    try:
        return issue(store, bundle, version, table, adjustments)
    except UserError as error:
        raise NightcastError(f"version {version} of {store} cannot forecast: {error}") from None


def _check(project: Project, store: ModelVersions, rows: pd.DataFrame, panel: Panel) -> list[Notice]:
    """Tonight's forecast is among the issued ones by now, so a rerun compares it with the same earlier one."""

    def rank(forecast: pd.DataFrame) -> tuple[Any, bool]:
        return forecast["ds"].max(), forecast["version"].iloc[0] == rows["version"].iloc[0]

    alike = (one for one in issued_forecasts(store, quietly=True) if _has_same_clock(one, rows))
    previous, delivery = next((one for one in alike if rank(one) < rank(rows)), None), {}
    with suppress(OSError, NightcastError, KeyError):
        delivery = read_json(project.validation_result(store.dataset))["delivery"]
    # A series that is gone from the source has had its alert. That it has no plan or no forecast is no second fault.
    vanished, alerts = delivery.get("vanished", []), alerts_in(rows.attrs)
    if previous is not None:
        previous = previous[~previous["unique_id"].astype(str).isin(vanished)]
    if vanished and ids_with_holes(panel.shortened(store.horizon)) <= {*vanished}:
        alerts = [alert for alert in alerts if alert.kind != "plan"]
    modelled = rows.assign(forecast=rows.get(MODEL_FORECAST, rows["forecast"]))
    checked = check_forecast(modelled, store.horizon, panel, previous, delivery.get("replanned", []))
    return alerts + [Notice.from_json(one) if isinstance(one, dict) else one for one in checked]  # BRIDGE


def _has_same_clock(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    kinds = {(rows["ds"].dtype.kind, getattr(rows["ds"].dtype, "tz", None) is None) for rows in (one, other)}
    return len(kinds) == 1


def _on_decision(project: Project, store: ModelVersions, end: str | int, table: Table) -> list[Notice]:
    outcomes = (
        read_json(project.decisions(store.dataset)) if project.decisions(store.dataset).exists() else []
    )
    decision = next((one["decision"] for one in outcomes if one["horizon"] == store.horizon), None)
    if decision is None:
        return []
    if decision["action"] != "promote":
        return behind_alerts(store, decision, end, table.fingerprint())
    leaderboard = []
    with suppress(OSError, NightcastError):  # a forecast needs no evaluation
        leaderboard = read_json(project.evaluation(store.dataset) / "leaderboard.json")
    return lost_member_alerts(store, decision, leaderboard)
