"""A project that the fourth release ran for three nights, with the outputs that it published beside it.

`seasonal_naive` is in production, and `regression` has waited for approval since the second night, on which the user
accepted a very large value. The third delivery has a row with a stray date, and lacks one series.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import asdict

import pandas as pd
import pytest

from nightcast import load_production
from pipeline.config.params import load_params
from pipeline.data.panel import Reason
from pipeline.files import read_json
from pipeline.io.output_marks import Owner, read_mark
from pipeline.migrations.tables import load_panel
from pipeline.monitoring.by_version import shadow_record
from pipeline.monitoring.issued import issued_forecasts
from pipeline.monitoring.track_record import TrackRecord
from pipeline.project import Project
from pipeline.registry.identity import identity_of
from pipeline.registry.store import ModelVersions
from pipeline.serving.ownership import ForeignOutput, require_ownership
from pipeline.serving.production import latest_panel, shadow_forecast
from pipeline.stages import plan
from tests.formats.stored import HERE
from tests.making import run_stages

STORED = HERE / "project_4/shop"
REGISTRY_ID = json.loads((STORED / "registry/identity.json").read_text())["id"]


@pytest.fixture
def project(tmp_path):
    return Project(shutil.copytree(STORED.parent, tmp_path / "copy") / "shop")


@pytest.fixture
def store(project):
    return ModelVersions(project.registry, "shop", 7)


def outputs_of(project):
    return load_params(project.params).datasets["shop"].outputs


def test_the_index_keeps_every_version_verdict_and_event(store):
    stored = read_json(store.folder / "index.json")
    index = store.read()
    assert index.aliases == {"production": 5, "staging": 4}
    assert index.history == stored["history"]
    for entry, stored_entry in zip(index.versions, stored["versions"], strict=True):
        assert stored_entry.items() <= entry.items()
    staged = index.aliased("staging")
    assert (staged["first_staged"], staged["gate"]["verdict"], staged["gate"]["against"]) == (2, "better", 3)
    assert store.rollback("Back.")["version"] == 3


def test_production_forecasts_what_it_issued(project, store):
    issued = next(issued_forecasts(store))
    sales = pd.read_csv(STORED / "sales.csv").query("ds <= '2024-08-23'")
    forecast = load_production("shop", project=project.root).predict(sales, pd.read_csv(STORED / "plan.csv"))
    issued = issued[issued["unique_id"].isin(forecast["unique_id"])].reset_index(drop=True)
    assert len(forecast) == 21
    pd.testing.assert_frame_equal(forecast, issued.drop(columns="scale"), rtol=1e-4)


def test_the_shadows_open_and_are_scored(project, store):
    latest = pd.read_parquet(store.shadows / "20240830T000000-v000004.parquet")
    pd.testing.assert_frame_equal(shadow_forecast(store), latest)

    first = pd.read_parquet(store.shadows / "20240827T000000-v000002.parquet")
    sales = pd.read_csv(STORED / "sales.csv", parse_dates=["ds"])
    scored = first.merge(sales.assign(unique_id=sales["store"].astype(str) + "/" + sales["item"]))
    wape = (scored["forecast"] - scored["units"]).abs().sum() / scored["units"].sum()
    plan.run(project)
    record = shadow_record(TrackRecord(store, *latest_panel(project, "shop", 7)))
    assert (record["versions"], record["n"]) == ([2], 9)
    assert record["wape"] == pytest.approx(wape)


def test_the_registry_keeps_its_identity_and_its_outputs_in_a_new_place(project):
    stored = read_json(project.registry / "identity.json")
    identity = asdict(identity_of(project))
    for key in ("id", "role", "predates_marks", "outputs"):
        assert identity[key] == stored[key]
    in_a_file, in_a_table = outputs_of(project)
    owner = Owner(REGISTRY_ID, "nightly:/srv/shop/registry")
    assert read_mark(in_a_file, "shop", project.root) == (owner, True)
    assert read_mark(in_a_table, "shop", project.root) == (owner, True)


def test_the_marks_keep_another_registry_out(project):
    (project.registry / "identity.json").unlink()
    for output in outputs_of(project):
        with pytest.raises(ForeignOutput, match="belongs to the registry at nightly:/srv/shop/registry"):
            require_ownership(project, "shop", output)


def accepted_values(project):
    validated = load_panel(project.validated("shop"))
    return validated.values[validated.hidden == Reason.ACCEPTED].tolist()


def test_the_next_night_goes_on_from_what_was_stored(project, store):
    index = store.read()
    memory = read_json(project.validation_result("shop"))["delivery"]["memory"]
    assert accepted_values(project) == [5814]
    sales = pd.read_csv(STORED / "sales.csv")
    next_day = sales[sales["ds"] == "2024-08-17"].assign(ds="2024-08-24")
    pd.concat([sales, next_day]).to_csv(project.root / "sales.csv", index=False)
    run_stages(project, "shop")

    assert accepted_values(project) == [5814]
    remembered = read_json(project.validation_result("shop"))["delivery"]["memory"]
    assert [stray["value"] for stray in remembered["strays"]] == [417.2]
    assert memory["doubts"] == {"history of 2/jam/units": 1}
    assert remembered["doubts"] == {"2/jam/units is gone from the table": 2}
    assert store.read().extends(index)
    assert store.read().aliased("staging")["first_staged"] == 2
    published = project.root.parent / "published"
    assert set(pd.read_csv(published / "forecast.csv")["version"]) == {7}
    with closing(sqlite3.connect(published / "shop.db")) as connection:
        assert set(pd.read_sql("select version from forecasts", connection)["version"]) == {1, 3, 5, 7}
