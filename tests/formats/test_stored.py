"""What a release stored opens in every later one. Never regenerate a fixture.

A new format or architecture adds a folder.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from pipeline import Forecaster, load_production
from pipeline.config.params import listed_models, load_params
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.forecasting.manifest import read_manifest
from pipeline.io.reading import to_frame
from pipeline.models import NETWORKS
from pipeline.monitoring.freshness import last_arrival
from pipeline.predictors.specs import resolve
from pipeline.predictors.table import PREDICTORS
from pipeline.registry.store import ModelVersions
from pipeline.serving.production import issued_forecasts

VERSIONS = sorted(Path(__file__).parent.glob("v[0-9]*"))
BUNDLES = sorted(Path(__file__).parent.glob("bundle_[0-9]*/*"))


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.mark.parametrize("dataset", ["waves", "series"])
def test_the_production_model_forecasts_what_it_issued(stored, dataset):
    rows = to_frame(Table.load(stored / f"{dataset}.parquet"))
    issued = next(issued_forecasts(ModelVersions(stored / "registry", dataset, 4)))
    issued = issued.drop(columns="scale", errors="ignore")
    pd.testing.assert_frame_equal(load_production(dataset, 4, stored).predict(rows), issued, rtol=1e-4)
    added = 10 if (stored / "registry" / dataset / "h4/v3").exists() else 0  # that project had a second night
    assert last_arrival(stored / "registry" / dataset)["added"] == added


def test_the_fixtures_hold_every_architecture():
    manifests = [read_manifest(folder / "registry/waves/h4/v2") for folder in VERSIONS]
    assert {member["spec"]["architecture"] for one in manifests for member in one["members"]} >= set(NETWORKS)


def test_the_registry_can_still_roll_back(stored):
    assert ModelVersions(stored / "registry", "waves", 4).rollback("test")["version"] == 1


def test_the_projects_settings_still_resolve(stored):
    params = load_params(stored / "params.yaml")
    for name, dataset in params.datasets.items():
        for model in set(listed_models(params, name)) - {"ensemble"}:
            assert resolve(params, name, dataset, model)[0].horizon == 4


@pytest.mark.parametrize("file", ["h4/index.json", "h4/v{}/bundle.json", "arrival.json"])
def test_a_file_from_a_newer_release_is_refused_by_name(stored, file):
    path = stored / "registry/waves" / file.format(load_production("waves", 4, stored).version)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(UserError, match=f"{path.name} has format version 99"):
        load_production("waves", 4, stored)
        last_arrival(stored / "registry/waves")


@pytest.mark.parametrize("folder", BUNDLES, ids=lambda folder: folder.name)
def test_a_bundle_with_inputs_forecasts_what_it_did(folder, monkeypatch):
    """This fixes the step models' features too: a stored model must get the numbers that it learned from."""
    monkeypatch.setenv("NIGHTCAST_CHRONOS", str(Path(__file__).parent / "tiny_chronos"))
    history = pd.read_parquet(folder / "history.parquet")
    future = pd.read_parquet(folder / "future.parquet") if (folder / "future.parquet").exists() else None
    expected = pd.read_parquet(folder / "forecast.parquet")
    forecast = Forecaster.load(folder / "model").predict(history, future)
    pd.testing.assert_frame_equal(forecast, expected, rtol=1e-4, atol=1e-4)


def test_the_bundles_hold_every_model_that_is_no_network():
    members = [member for folder in BUNDLES for member in read_manifest(folder / "model")["members"]]
    assert {member["spec"]["architecture"] for member in members} >= set(PREDICTORS)
