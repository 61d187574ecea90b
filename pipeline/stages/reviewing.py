"""The parts of the forecast stage that are for a planner: adjustments before it publishes, and after that the accuracy
of earlier forecasts and the explanation of tonight's. None of them can stop a forecast."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from pipeline import events
from pipeline.config.dataset import Dataset
from pipeline.data.table import Table
from pipeline.errors import NightcastError
from pipeline.files import replacing, write_json
from pipeline.forecasting.adjustments import ALERT, Adjustment
from pipeline.forecasting.explained import series_parts
from pipeline.forecasting.explanation import affordable
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.rows import BundleModel
from pipeline.io.lists import ListSource, read_adjustments
from pipeline.monitoring.track_record import TrackRecord
from pipeline.notices import Notice
from pipeline.project import Project
from pipeline.serving.agreed import stored_adjustments
from pipeline.serving.production import production_bundle


def tonights_adjustments(
    project: Project, dataset: str, settings: Dataset, table: Table
) -> tuple[list[Adjustment] | None, list[Notice]]:
    """If their source cannot be read, those of the last run stand, with an alert."""
    if settings.adjustments is None:
        return None, []
    try:
        source = ListSource.of_source(settings.adjustments, project.root, project.cache)
        return read_adjustments(source, table, settings.all_static), []
    except (NightcastError, OSError) as error:
        earlier = None
        with suppress(NightcastError, OSError, KeyError):
            earlier = stored_adjustments(project, dataset)
        outcome = "those of the last run still apply" if earlier else "none applies"
        return earlier or [], [Notice.alert(ALERT, f"The adjustments cannot be read, so {outcome}. {error}")]


def review(project: Project, record: TrackRecord, forecast: Forecast) -> dict[str, Any] | None:
    """Store both for the report, and give the accuracy."""
    store, summary = record.store, None
    with _only_a_warning(f"The accuracy of {store}"):
        summary = record.summary()
        if summary:
            write_json(project.accuracy(store.dataset, store.horizon), summary)
    with _only_a_warning(f"The explanation of {store}"):
        model, joint = production_bundle(store)[0], forecast.joint
        if isinstance(model, BundleModel) and (joint.panel.known or joint.panel.holidays):
            sizes = np.abs(joint.prediction.mean).sum(1)
            largest = np.sort(np.argsort(-sizes, kind="stable")[: affordable(model.bundle, joint.panel)])
            parts = {name: part.ravel() for name, part in series_parts(model, forecast, largest).items()}
            rows = pd.DataFrame({"unique_id": joint.ids[largest].astype(str).repeat(store.horizon), **parts})
            with replacing(project.explanation(store.dataset, store.horizon)) as draft:
                rows.to_parquet(draft, index=False, compression="zstd")
    return summary


@contextmanager
def _only_a_warning(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        events.emit("warning", text=f"{what} is missing from the report: {type(error).__name__}: {error}")
