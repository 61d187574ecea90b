"""forecast: the production models and the validated data -> dated future rows, and the monitoring of earlier ones."""

from itertools import islice
from typing import Any

from pipeline import events
from pipeline.config.dataset import Dataset
from pipeline.data.arranging import panel_of
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.errors import NightcastError, UserError, shortened
from pipeline.files import replacing, write_json
from pipeline.io.delivery import labelled
from pipeline.io.forecast_files import write_forecast
from pipeline.io.publishing import publish
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.serving import drift, monitoring
from pipeline.serving.production import issue, production_bundle
from pipeline.tracking.mirror import mirror_for

_MOST_DRIFTS = 20


def run(project: Project, dataset: str) -> None:
    settings, table = (
        Dataset.model_validate(project.planned_settings(dataset)),
        Table.load(project.validated(dataset)),
    )
    roles = Roles.of(table, settings, f"datasets.{dataset}.", settings.source.kind == "independent")
    panel, policy = panel_of(table, roles, max(settings.horizons)), settings.monitoring
    arrival = monitoring.note_arrival(project.registry / dataset, panel)
    drifts = drift.drifts(panel, arrival["added"])
    alerts = (
        monitoring.arrival_alerts(arrival)
        + drift.drift_alerts(drifts, policy.max_drift)
        + drift.silence_alerts(panel)
    )
    report: dict[str, list[Any]] = {"horizons": [], "alerts": alerts, "notes": []}
    issued, forecasts = {}, []
    with replacing(project.forecasts(dataset)) as folder:
        for horizon in settings.horizons:
            store = ModelVersions(project.registry, dataset, horizon)
            if PRODUCTION not in store.read().aliases:
                events.emit("warning", text=f"{store} has no model in production, so there is no forecast.")
                continue
            bundle, version = production_bundle(store)
            try:
                forecast = issue(store, bundle, version, table)
            except UserError as error:
                raise NightcastError(f"version {version} of {store} cannot forecast: {error}") from None
            report["notes"] += [
                note for note in forecast.attrs.pop("notes", ()) if note not in report["notes"]
            ]
            write_forecast(forecast, folder / project.forecast_file(dataset, horizon).name)
            issued[f"h{horizon}"] = version
            forecasts.append(labelled(forecast, dataset, horizon))
            status, found = monitoring.check(store, panel, policy)
            report["alerts"] += found
            report["horizons"].append(status | {"drift": dict(islice(drifts.items(), _MOST_DRIFTS))})
        write_json(folder / "versions.json", issued)
    for note in report["notes"]:
        events.emit("warning", text=shortened(note))
    for alert in report["alerts"]:
        events.emit("note", text=f"alert: {alert['text']}")
    faults = publish(project, dataset, forecasts)
    report["alerts"] += [{"kind": "output", "text": str(fault)} for fault in faults]
    write_json(project.monitoring(dataset), report)
    with mirror_for(project, dataset, "monitor", "monitoring") as mirror:
        mirror.monitoring(report["horizons"], report["alerts"])
    if faults:
        # The stage fails, so that the next run tries the outputs again even with no new row.
        kind = UserError if all(isinstance(fault, UserError) for fault in faults) else NightcastError
        raise kind(f"{' '.join(map(str, faults))} The forecast itself is in out/forecasts/{dataset}.")
