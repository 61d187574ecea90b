"""A project that the third release ran for two nights. On the second, it set one stray value aside."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from nightcast import load_production
from pipeline.data.panel import Reason
from pipeline.migrations.tables import load_panel
from pipeline.monitoring.issued import issued_forecasts
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from tests.formats.stored import HERE, hold_smoothers
from tests.making import run_stages

STORED = HERE / "project_3"


@pytest.fixture
def project(tmp_path):
    return Project(shutil.copytree(STORED, tmp_path / "shop"))


def test_production_forecasts_what_was_published_with_its_adjustments(project, monkeypatch):
    hold_smoothers(STORED / "smoothers.parquet", monkeypatch)
    sales = pd.read_csv(STORED / "sales.csv")
    sales.loc[sales["units"] > 100_000, "units"] = None
    forecast = load_production("shop", project=project.root).predict(sales, pd.read_csv(STORED / "plan.csv"))
    published = pd.read_csv(project.forecast_file("shop", 7))
    assert forecast["unique_id"].tolist() == published["unique_id"].tolist()
    numbers = ["forecast", "model_forecast", "lo_80", "hi_95", "q_0.9", "version"]
    pd.testing.assert_frame_equal(forecast[numbers], published[numbers], rtol=1e-4)
    assert 777 in forecast["forecast"].tolist()


def test_the_issued_forecasts_and_the_tables_open_whole(project):
    newer, older = issued_forecasts(ModelVersions(project.registry, "shop", 7))
    assert (newer["version"].iloc[0], older["version"].iloc[0]) == (2, 1)
    assert {"Order", "Fair"} <= set(newer["agreed_reason"])
    ingested = load_panel(project.ingested("shop"))
    validated = load_panel(project.validated("shop"))
    units = ingested.names.index("2/tea/units")
    assert ingested.values[units, 119] == 305_300
    assert pd.isna(validated.values[units, 119])


def test_the_next_night_goes_on_from_what_was_stored(project):
    store = ModelVersions(project.registry, "shop", 7)
    before = store.read()
    sales = pd.read_csv(STORED / "sales.csv")
    next_day = sales[sales["ds"] == "2024-08-17"].assign(ds="2024-08-24")
    pd.concat([sales, next_day]).to_csv(project.root / "sales.csv", index=False)
    run_stages(project, "shop")

    after = store.read()
    assert after.extends(before)
    assert after.history[-1]["reason"] == "The models are the champion's, and their refit passed the checks."
    validated = load_panel(project.validated("shop"))
    units = validated.names.index("2/tea/units")
    assert np.argwhere(validated.hidden).tolist() == [[units, 119]]
    assert (validated.values[units, 119], validated.hidden[units, 119]) == (305_300, Reason.SET_ASIDE)
    published = pd.read_csv(project.forecast_file("shop", 7))
    usual = sales.query("store == 2 and item == 'tea'")["units"][:-1]
    assert published.query("unique_id == '2/tea'")["forecast"].mean() == pytest.approx(
        usual[-28:].mean(), rel=0.25
    )
    arrival = json.loads((project.registry / "shop/arrival.json").read_text())
    assert (arrival["previous_end"], arrival["added"]) == ("2024-08-23T00:00:00", 1)
    assert len(list(issued_forecasts(store))) == 3
    assert store.rollback("Back.")["version"] == 2
