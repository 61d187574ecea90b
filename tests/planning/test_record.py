"""Thirteen months of issued forecasts, within a bounded disk."""

import json

import numpy as np
import pandas as pd
import pytest

from pipeline.config.params import parse_params
from pipeline.files import write_json
from pipeline.monitoring.track_record import TrackRecord
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.runner.cleanup import expendable
from tests.making import days, task_of

HORIZON, TIMES = 14, days(700)
PARAMS = parse_params({"defaults": {}, "models": {}, "datasets": {}})


def issue(store, start, forecast=None):
    """An empty file will do for retention, which goes by names."""
    file = store.folder / f"issued/{start + pd.Timedelta(days=HORIZON - 1):%Y%m%dT%H%M%S}-v000001.parquet"
    file.touch()
    if forecast:
        bands = {"lo_80": 0.0, "hi_80": 200.0, "lo_95": 0.0, "hi_95": 300.0}
        rows = pd.DataFrame(
            {"unique_id": "y", "ds": pd.date_range(start, periods=HORIZON), "forecast": forecast} | bands
        )
        rows.attrs = {"format": 2}
        rows.to_parquet(file)


def clean(project):
    for file in expendable(project, PARAMS)["issued forecasts"]:
        file.unlink()


@pytest.fixture
def store(tmp_path):
    store = ModelVersions(Project(tmp_path).registry, "shop", HORIZON)
    (store.folder / "issued").mkdir(parents=True)
    write_json(store.folder.parent / "arrival.json", {"format": 1, "step_seconds": 86_400})
    return store


def test_two_years_of_nights_leave_few_files_that_cover_every_day_of_thirteen_months(store, tmp_path):
    for night, start in enumerate(TIMES):
        issue(store, start)
        if night % 9 == 6:  # the last night too
            clean(Project(tmp_path))
    ends = pd.to_datetime([file.name[:8] for file in (store.folder / "issued").iterdir()])
    assert len(ends) <= 60 + 400 // HORIZON + 3
    covered = {day for end in ends for day in pd.date_range(end=end, periods=HORIZON)}
    assert set(TIMES[-400:]) <= covered


def test_every_stretch_of_time_counts_alike_and_cleaning_changes_no_figure(store, tmp_path):
    """The forecasts were 30% too high for 140 days, and 10% too high for the last 70."""
    for night, start in enumerate(TIMES[-210:]):
        issue(store, start, 130.0 if night < 140 else 110.0)
    task = task_of(pd.DataFrame({"y": np.full(700, 100.0)}, TIMES), horizons=[HORIZON])
    before = TrackRecord(store, task.panel, task.card.roles).summary()
    assert before["overall"]["bias"] == pytest.approx((0.3 * 140 + 0.1 * 70) / 210, abs=0.015)
    assert [before["by_date"][i]["wape"] for i in (0, -1)] == pytest.approx([0.3, 0.1])
    clean(Project(tmp_path))
    assert len(list((store.folder / "issued").iterdir())) < 75
    assert TrackRecord(store, task.panel, task.card.roles).summary() == json.loads(json.dumps(before))
