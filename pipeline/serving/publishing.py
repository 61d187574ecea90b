"""Issuing the forecasts of a dataset's production versions, and publishing them with what monitoring finds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from pipeline.config.dataset import Dataset
from pipeline.data.arranging import with_roles
from pipeline.data.future import ids_with_holes, with_future
from pipeline.data.marked_periods import unmatched_periods
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.errors import NightcastError, UserError, shortened
from pipeline.files import fingerprint, read_json, replacing, write_json
from pipeline.forecasting.adjustments import MODEL_FORECAST, Adjustment
from pipeline.forecasting.explanation import affordable, with_events_named
from pipeline.forecasting.forecast import Forecast
from pipeline.io.forecast_files import write_forecast
from pipeline.io.lists import ListSource, read_adjustments
from pipeline.io.reading import read_future, read_source
from pipeline.monitoring import drift, freshness, live_errors
from pipeline.monitoring.issued import issued_forecasts
from pipeline.monitoring.reminders import behind_alerts, lost_member_alerts, settings_alerts
from pipeline.monitoring.track_record import TrackRecord
from pipeline.notices import Notice, distinct, tell
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions, all_versions
from pipeline.serving.outputs import write_outputs
from pipeline.serving.ownership import ForeignOutput
from pipeline.serving.production import (
    issue,
    issue_shadow,
    latest_rows,
    production_bundle,
    store_adjustments,
    stored_adjustments,
)
from pipeline.serving.standing import with_sound_rows
from pipeline.validation.forecast_check import check_forecast

_MOST_DRIFTS = 20
_BASIS_KEYS = ("source", "future", "events", "exclude", "targets", "horizons", "adjustments", "outputs")


@dataclass
class Publication:
    """How a dataset's forecasts went out."""

    alerts: list[Notice] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)
    """All that there is to tell of the forecasts themselves, their alerts included."""
    statuses: list[dict[str, Any]] = field(default_factory=list)
    """For each horizon: the live errors of earlier forecasts, and the drift."""
    accuracy: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By horizon, once some of the real values have come."""
    faults: list[NightcastError] = field(default_factory=list)
    """Of the horizons that could not be forecast, and the outputs that could not be written."""
    retired_horizons: list[int] = field(default_factory=list)
    """Those that have versions, and that the settings no longer list."""
    basis: str | None = None
    """A fingerprint of the settings that say which rows are forecast, and where to."""

    def to_json(self) -> dict[str, Any]:
        return {
            "horizons": self.statuses,
            "alerts": [alert.brief() for alert in distinct(self.alerts)],
            "notes": [note.text for note in self.notes],
            "retired_horizons": self.retired_horizons,
            "basis": self.basis,
        }


def publish(project: Project, dataset: str) -> Publication:
    """Issue each horizon's forecast from the version that is now in production, and write it to every output.

    It goes by the latest run's settings and validated rows, and may be repeated. One horizon's or one output's fault
    stops no other. If no horizon can be forecast, it raises, and the last forecasts stay.
    """
    folder = project.registry / dataset
    folder.mkdir(parents=True, exist_ok=True)
    # A run and a rollback may publish at once. Whichever is last then has read the alias last.
    with FileLock(folder / ".lock"):
        return _publish(project, dataset)


def _publish(project: Project, dataset: str) -> Publication:
    settings = Dataset.model_validate(project.planned_settings(dataset))
    source = latest_rows(project, dataset)
    roles = Roles.of(source, settings, f"datasets.{dataset}.", settings.separate)
    source = _with_plan_of_vanished(project, dataset, settings, source, roles)
    panel = with_roles(source, roles, max(settings.horizons))
    arrival = freshness.note_arrival(project.registry / dataset, panel)
    drifts, alerts = _on_arrival(panel, arrival, settings.monitoring.max_drift)
    adjustments, unread = _current_adjustments(project, dataset, settings, source)
    forecasts, faults = _issue_all(project, dataset, settings.horizons, source, adjustments)

    notes = distinct(notice for forecast in forecasts.values() for notice in forecast.notices)
    publication = Publication(alerts + unread, notes + unmatched_periods(panel, roles), faults=faults)
    publication.basis = _basis(project, dataset)
    registered = [store.horizon for store in all_versions(project.registry, dataset)]
    publication.retired_horizons = [horizon for horizon in registered if horizon not in settings.horizons]
    for store, forecast in forecasts.items():
        status, on_errors = live_errors.check(store, panel, settings.monitoring)
        publication.statuses.append(status | {"drift": drifts})
        publication.alerts += on_errors
        publication.alerts += _on_forecast(project, store, forecast, panel)
        publication.alerts += _on_decision(project, store)
        publication.alerts += settings_alerts(store, forecast, settings)

    forecasts = {store: with_sound_rows(store, forecast, panel) for store, forecast in forecasts.items()}

    # The alerts are stored first, so that no kill leaves a published forecast without them.
    write_json(project.monitoring(dataset), publication.to_json())
    _write_files(project, dataset, forecasts, adjustments)
    for note in publication.notes:
        if note not in publication.alerts:  # the run's summary tells of those
            tell(Notice.warning(shortened(note.text), note.series))
    if forecasts and (
        unwritten := write_outputs(project, dataset, [*forecasts.values()], arrival["added"] < 0)
    ):
        for fault in unwritten:
            if isinstance(fault, ForeignOutput):  # a clone's run is sound, and must not fail
                publication.alerts.append(Notice.alert("foreign", str(fault)))
            else:
                publication.alerts.append(Notice.alert("output", str(fault)))
                publication.faults.append(fault)
        write_json(project.monitoring(dataset), publication.to_json())

    for horizon in settings.horizons:
        store = ModelVersions(project.registry, dataset, horizon)
        with _only_a_warning(f"The staged version's forecast of {store}"):
            issue_shadow(store, source)
    for store, forecast in forecasts.items():
        with _only_a_warning(f"The accuracy of {store}"):
            if summary := TrackRecord(store, panel, roles).summary():
                publication.accuracy[store.horizon] = summary
                write_json(project.accuracy(dataset, store.horizon), summary)
        with _only_a_warning(f"The explanation of {store}"):
            _write_explanation(project, dataset, forecast)
    return publication


def require_no_experiment(project: Project, dataset: str) -> None:
    """For publishing outside a run. An experiment in the workspace leaves its own plan and rows there."""
    try:
        is_experiment = any(outcome["is_experiment"] for outcome in read_json(project.decisions(dataset)))
        published = read_json(project.monitoring(dataset))["basis"]
    except (OSError, NightcastError, KeyError):
        return
    if is_experiment and published not in (None, _basis(project, dataset)):
        raise NightcastError(
            f"The workspace holds an experiment with other data, horizons or outputs for {dataset}. "
            "Restore params.yaml, and use `nightcast run`."
        )


def _basis(project: Project, dataset: str) -> str:
    settings = project.planned_settings(dataset)
    return fingerprint([settings.get(key) for key in _BASIS_KEYS])


def _on_arrival(
    panel: Panel, arrival: dict[str, Any], max_drift: float
) -> tuple[dict[str, Any], list[Notice]]:
    """The largest drifts, and the alerts on the rows that have come."""
    added = arrival["added"]
    drifts = drift.drifts(panel, added)
    alerts = freshness.arrival_alerts(arrival)
    alerts += drift.drift_alerts(drift.without_told_drifts(drifts, panel, added, max_drift), max_drift)
    alerts += drift.silence_alerts(panel, added if added > 0 else None)
    return dict(islice(drifts.items(), _MOST_DRIFTS)), alerts


def _current_adjustments(
    project: Project, dataset: str, settings: Dataset, source: Panel
) -> tuple[list[Adjustment] | None, list[Notice]]:
    """If their list cannot be read, those of the last run stand, with an alert."""
    if settings.adjustments is None:
        return None, []
    try:
        listed = ListSource.of_source(settings.adjustments, project.root, project.cache)
        return read_adjustments(listed, source, settings.all_static), []
    except (NightcastError, OSError) as error:
        earlier = None
        with suppress(NightcastError, OSError, KeyError):
            earlier = stored_adjustments(project, dataset)
        outcome = "those of the last run still apply" if earlier else "none applies"
        return earlier or [], [
            Notice.alert("adjustment", f"The adjustments cannot be read, so {outcome}. {error}")
        ]


def _delivery(project: Project, dataset: str) -> dict[str, Any]:
    """What the check of the latest delivery found."""
    with suppress(OSError, NightcastError, KeyError):
        return read_json(project.validation_result(dataset))["delivery"]
    return {}


def _with_plan_of_vanished(
    project: Project, dataset: str, settings: Dataset, source: Panel, roles: Roles
) -> Panel:
    """A series that tonight's table lacked was not there when the plan was joined to it. Its last good rows are."""
    if not (settings.future and roles.known and _delivery(project, dataset).get("vanished")):
        return source
    read = partial(read_source, settings.future, project.root, project.cache)
    with suppress(OSError, NightcastError):  # it then goes by the plan of its last good night
        plan = read_future(source, roles.known, read, roles.static)
        return replace(with_future(source, plan, roles, blanks_only=True), notices=source.notices)
    return source


def _issue_all(
    project: Project, dataset: str, horizons: list[int], source: Panel, adjustments: list[Adjustment] | None
) -> tuple[dict[ModelVersions, Forecast], list[NightcastError]]:
    forecasts = {}
    faults = []
    for horizon in horizons:
        store = ModelVersions(project.registry, dataset, horizon)
        try:
            if PRODUCTION not in store.read().aliases:
                tell(Notice.warning(f"{store} has no model in production, so there is no forecast."))
                continue
            bundle, version = production_bundle(store)
            try:
                forecasts[store] = issue(store, bundle, version, source, adjustments)
            except UserError as error:
                raise NightcastError(f"version {version} of {store} cannot forecast: {error}") from None
        except NightcastError as fault:
            faults.append(fault)
    if faults and not forecasts:
        raise faults[0]
    return forecasts, faults


def _on_forecast(project: Project, store: ModelVersions, forecast: Forecast, panel: Panel) -> list[Notice]:
    """The forecast's own alerts, and those of checking the model's numbers against the rows and the last forecast."""
    delivery = _delivery(project, store.dataset)
    alerts = [notice for notice in forecast.notices if notice.is_alert]
    previous = _issued_before(store, forecast)
    # A series that is gone from the source has had its alert. That it has no plan or no forecast is no second fault.
    vanished = delivery.get("vanished", [])
    if previous is not None:
        previous = previous[~previous["unique_id"].astype(str).isin(vanished)]
    if vanished and ids_with_holes(panel.shortened(store.horizon)) <= set(vanished):
        alerts = [alert for alert in alerts if alert.kind != "plan"]
    modelled = forecast.rows.assign(forecast=forecast.rows.get(MODEL_FORECAST, forecast.rows["forecast"]))
    return alerts + check_forecast(modelled, store.horizon, panel, previous, delivery.get("replanned", []))


def _issued_before(store: ModelVersions, forecast: Forecast) -> pd.DataFrame | None:
    """This forecast is among the issued ones by now, so a rerun compares it with the same earlier one."""

    def kind_of_time(times: pd.Series | pd.Index) -> tuple[str, bool]:
        return times.dtype.kind, isinstance(times.dtype, pd.DatetimeTZDtype)

    end = forecast.times.max()
    for rows in issued_forecasts(store, quietly=True):
        if kind_of_time(rows["ds"]) != kind_of_time(forecast.times):
            continue
        is_other_version = rows["version"].iloc[0] != forecast.version
        if rows["ds"].max() < end or (rows["ds"].max() == end and is_other_version):
            return rows
    return None


def _on_decision(project: Project, store: ModelVersions) -> list[Notice]:
    file = project.decisions(store.dataset)
    outcomes = read_json(file) if file.exists() else []
    decision = next(
        (outcome["decision"] for outcome in outcomes if outcome["horizon"] == store.horizon), None
    )
    if decision is None:
        return []
    promotion = decision if decision["action"] == "promote" else decision.get("refit")
    if promotion is None:
        # Rows that have come since the last training, as between hourly forecasts, leave no version behind.
        with suppress(OSError, NightcastError):
            prepared = read_json(project.prepared(store.dataset) / "prepared.json")
            return behind_alerts(store, decision, prepared["card"]["seen_until"][0], prepared["fingerprint"])
        return []
    leaderboard = []
    with suppress(OSError, NightcastError):  # a forecast needs no evaluation
        leaderboard = read_json(project.evaluation(store.dataset) / "leaderboard.json")
    return lost_member_alerts(store, promotion, leaderboard)


def _write_files(
    project: Project,
    dataset: str,
    forecasts: dict[ModelVersions, Forecast],
    adjustments: list[Adjustment] | None,
) -> None:
    with replacing(project.forecasts(dataset)) as folder:
        for store, forecast in forecasts.items():
            write_forecast(forecast.rows, folder / project.forecast_file(dataset, store.horizon).name)
        versions = {f"h{store.horizon}": forecast.version for store, forecast in forecasts.items()}
        write_json(folder / "versions.json", versions)
        if adjustments is not None:
            store_adjustments(folder / project.adjustments(dataset).name, adjustments)


def _write_explanation(project: Project, dataset: str, forecast: Forecast) -> None:
    """For the report, of as many of the largest series as is affordable."""
    panel = forecast.panel
    if not (panel.known or panel.holidays):
        return
    by_size = np.argsort(-np.abs(forecast.prediction.mean).sum(1), kind="stable")
    largest = np.sort(by_size[: affordable(forecast.bundle, panel)])
    named = with_events_named(forecast.parts(largest), panel, forecast.variables[largest])
    parts = {name: part.ravel() for name, part in named.items()}
    rows = pd.DataFrame({"unique_id": forecast.ids[largest].astype(str).repeat(panel.horizon), **parts})
    with replacing(project.explanation(dataset, panel.horizon)) as draft:
        rows.to_parquet(draft, index=False, compression="zstd")


@contextmanager
def _only_a_warning(what: str) -> Iterator[None]:
    """What is only for the report cannot stop a forecast."""
    try:
        yield
    except Exception as error:
        tell(Notice.warning(f"{what} is missing from the report: {type(error).__name__}: {error}"))
