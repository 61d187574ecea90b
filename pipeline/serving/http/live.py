"""The production models in memory, which follow the registry and outlast a damaged one."""

import logging
import threading
import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.errors import NightcastError, UserError, listing, printable
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.forecast import Forecast
from pipeline.migrations.bundles import load_bundle
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Notice, distinct
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, Index, ModelVersions, all_versions, is_retired
from pipeline.serving.http.messages import Answer, NotServed
from pipeline.serving.production import latest_rows, stored_adjustments
from pipeline.serving.standing import with_sound_rows

RETRY_SECONDS = 5.0
COMPUTING = threading.Lock()
"""Held to load a model or to forecast with one that requests share. A model need not be safe for threads."""
log = logging.getLogger("nightcast")


@dataclass(frozen=True)
class State:
    """Replaced whole and never changed, so that a request sees one version from start to end."""

    production: int | None = None
    version: int | None = None
    identity: str | None = None
    bundle: Bundle | None = None
    answer: Answer | None = None
    """The forecast from the dataset's own rows."""
    fault: str | None = None
    forecast: Forecast | None = None
    """What `answer` was made of."""
    absent_members: tuple[Notice, ...] = ()
    """This machine may lack pretrained weights that the nightly run had."""


class LiveModel:
    """One dataset at one horizon."""

    def __init__(self, project: Project, store: ModelVersions) -> None:
        self.project = project
        self.store = store
        self.state = State()
        self.alerts: list[Notice] = []
        """What went wrong in the dataset's latest run, as of the last `look_at_run`."""
        self._seen: object = None
        self._retry_at = 0.0
        self._what_if_bundles: tuple[Bundle, Bundle] | None = None
        self._lock = threading.Lock()
        self._other: tuple[object, State] = None, State()
        """The last version outside production that was asked for, with the stamps of its files."""

    def current(self) -> State:
        """Requests wait while a new version loads, so none that follows a promotion gets the old one."""
        with self._lock:
            dataset = self.store.dataset
            files = [
                self.store.folder / "index.json",
                self.project.validated(dataset),
                self.project.adjustments(dataset),
            ]
            seen = [stamp(file) for file in files]
            if seen != self._seen or (self.state.fault and time.monotonic() >= self._retry_at):
                with COMPUTING:
                    before = self.state
                    self.state = self._refreshed()
                self.look_at_run()
                self._seen = seen
                self._retry_at = time.monotonic() + RETRY_SECONDS
                if self.state.fault and self.state.fault != before.fault:
                    log.warning("%s: %s", self.store, printable(self.state.fault))
                if self.state.version != before.version:
                    log.info("%s: serving version %s", self.store, self.state.version)
            return self.state

    def at_version(self, wanted: str | None) -> State:
        """The state of the version with this number or alias; by default production's."""
        current = self.current()
        if wanted is None:
            return current
        index = self.store.read()
        try:
            version = self.store.number_of(index, wanted)
            if version == current.version:
                return current
            seen = [self.store.whole(index, version)["id"], self._seen]
        except UserError as error:
            raise NotServed(str(error)) from None
        except NightcastError as error:
            return State(fault=explained(error, self.project))
        with COMPUTING:
            if self._other[0] != seen:
                self._other = seen, self._loaded(index, version)
            return self._other[1]

    def copy_for_what_ifs(self, bundle: Bundle) -> Bundle:
        """What-ifs take turns with one another. On a copy of the model, they hold up no reading."""
        if self._what_if_bundles is None or self._what_if_bundles[0] is not bundle:
            with COMPUTING:
                self._what_if_bundles = bundle, deepcopy(bundle)
        return self._what_if_bundles[1]

    def look_at_run(self) -> list[dict[str, str]]:
        """A model that answers well from last week's rows is not healthy."""
        alerts = distinct([*RunRecord(self.project, self.store.dataset).alerts(), *self.state.absent_members])
        self.alerts = [replace(alert, text=_relative(alert.text, self.project)) for alert in alerts]
        return [alert.brief() for alert in self.alerts]

    def _refreshed(self) -> State:
        index = Index()
        production = self.state.production
        try:
            index = self.store.read()
            if (production := index.aliases.get(PRODUCTION)) is None:
                raise UserError(f"{self.store} has no model in production.")
            fresh = self._loaded(index, production)
            if fresh.answer or not self.state.answer:
                return replace(fresh, production=production)
            fault = fresh.fault  # a model that cannot forecast displaces none that could
        except Exception as error:  # however its files are damaged, the last good model goes on
            fault = explained(error, self.project)
        kept = self._forecasting(self.state) if self.state.bundle else self._earlier(index)
        last = kept if kept.answer else self.state
        return replace(kept, answer=last.answer, forecast=last.forecast, production=production, fault=fault)

    def _earlier(self, index: Index) -> State:
        """With no model in memory, the last good one is the latest that was in production and is whole."""
        for version in reversed(index.earlier_production):
            with suppress(Exception):
                return self._loaded(index, version)
        return State()

    def _loaded(self, index: Index, version: int) -> State:
        entry = index.find(version=version)
        if entry and (version, entry["id"]) == (self.state.version, self.state.identity):
            return self._forecasting(self.state)
        identity = self.store.whole(index, version)["id"]
        return self._forecasting(State(None, version, identity, load_bundle(self.store.path(version))))

    def _forecasting(self, state: State) -> State:
        assert state.bundle and state.version
        try:
            forecast = state.bundle.forecast(latest_rows(self.project, self.store.dataset))
            forecast = forecast.adjusted(stored_adjustments(self.project, self.store.dataset))
            forecast = with_sound_rows(self.store, replace(forecast, version=state.version), forecast.panel)
            absent = tuple(notice for notice in forecast.notices if notice.kind == "member")
            return replace(
                state, answer=Answer.of(forecast), fault=None, forecast=forecast, absent_members=absent
            )
        except Exception as error:
            cause = explained(error, self.project)
            fault = f"version {state.version} cannot forecast the dataset's rows: {cause}"
            return replace(state, answer=None, fault=fault, forecast=None)


class LiveModels:
    """Every dataset and horizon of the registry, those that appear while the service runs included."""

    def __init__(self, project: Project) -> None:
        self.project = project
        self.known: dict[tuple[str, int], LiveModel] = {}
        self.fault: str | None = None
        """Why the last `refresh` failed, or a dataset whose run failed before it had any model."""

    def refresh(self) -> None:
        """Load ahead of the requests, and let /health know of a fault that no request has met. It never raises."""
        try:
            models = self.all()
            for model in models:
                model.current()
                model.look_at_run()
            unserved = set(self.project.planned_datasets()) - {model.store.dataset for model in models}
            failed = [name for name in sorted(unserved) if RunRecord(self.project, name).failures()]
            fault = f"The latest run of {listing(failed)} failed, and left no model." if failed else None
        except Exception as error:  # the watcher must outlive whatever it finds
            fault = explained(error, self.project)
        if fault and fault != self.fault:
            log.warning("%s", printable(fault))
        self.fault = fault

    def is_healthy(self) -> bool:
        """From memory alone, so that it answers at once."""
        models = self.known.copy().values()
        has_alert = any(alert.is_fault for model in models for alert in model.alerts)
        return not (self.fault or has_alert or any(model.state.fault for model in models))

    def all(self) -> list[LiveModel]:
        for store in all_versions(self.project.registry):
            self.known.setdefault((store.dataset, store.horizon), LiveModel(self.project, store))
        for key, model in self.known.copy().items():
            if is_retired(model.store):
                self.known.pop(key, None)
        return [model for _, model in sorted(self.known.copy().items())]

    def find(self, dataset: str, horizon: int | None) -> LiveModel:
        """With no horizon given, the shortest."""
        models = self.all()
        named = [model for model in models if model.store.dataset == dataset]
        if not named:
            names = listing(dict.fromkeys(model.store.dataset for model in models), 20) or "none yet"
            raise NotServed(f"There is no model for {dataset[:100]!r}. Datasets: {names}.")
        for model in named:
            if horizon in (None, model.store.horizon):
                return model
        horizons = listing(model.store.horizon for model in named)
        raise NotServed(f"{dataset} has no model at horizon {horizon}, only at {horizons}.")


def explained(error: Exception, project: Project) -> str:
    """For a client, who has no use for the project's place on this machine."""
    text = str(error) if isinstance(error, NightcastError | OSError) else f"{type(error).__name__}: {error}"
    return _relative(text, project)


def _relative(text: str, project: Project) -> str:
    return text.replace(f"{project.root}/", "")


def stamp(file: Path) -> tuple[int, ...] | None:
    """What changes when a file is written or replaced."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
