"""What a release stored opens in every later one. Never regenerate a fixture.

A new format or architecture adds a folder.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from nightcast import load_production
from pipeline.config.params import listed_models, load_params
from pipeline.errors import UserError
from pipeline.forecasting.manifest import read_manifest
from pipeline.models import NETWORKS
from pipeline.monitoring.freshness import last_arrival
from pipeline.monitoring.issued import issued_forecasts
from pipeline.predictors.specs import resolve
from pipeline.registry.store import ModelVersions
from tests.formats.stored import assert_near, hold_smoothers, stored_rows, width_ratios

VERSIONS = sorted(Path(__file__).parent.glob("v[0-9]*"))


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.mark.parametrize("dataset", ["waves", "series"])
def test_the_production_model_forecasts_what_it_issued(stored, dataset, monkeypatch):
    rows = stored_rows(stored, dataset)
    issued = next(issued_forecasts(ModelVersions(stored / "registry", dataset, 4)))
    forecast = load_production(dataset, 4, stored).predict(rows)
    issued = issued.drop(columns="scale", errors="ignore")
    if stored.name == "v2":
        assert_near(issued, forecast)
        hold_smoothers(stored / f"smoothers_{dataset}.parquet", monkeypatch)
        forecast = load_production(dataset, 4, stored).predict(rows)
        pd.testing.assert_frame_equal(forecast, issued, rtol=1e-4)
    else:
        # The first release also scaled its bands by the errors of the latest rows, by up to a factor of two here.
        kept = ["unique_id", "ds", "forecast", "version"]
        pd.testing.assert_frame_equal(forecast[kept], issued[kept], rtol=1e-4)
        ratios = width_ratios(issued, forecast)
        assert ((ratios > 0.45) & (ratios < 1.4)).all()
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
