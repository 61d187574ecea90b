"""A stored bundle opens whole, and forecasts by today's code. Never regenerate a fixture.

`forecast.parquet` is what the bundle forecast under the release that stored it, and `members.parquet` what each of its
learned members forecast alone. The members must give the same numbers. The whole may move where today's cleaning,
limits or statistical models differ, and the tests of each format say by how much.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

from nightcast import Forecaster
from pipeline.config.models import MODELS
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.manifest import FORMAT, WEIGHTS, read_manifest
from pipeline.migrations.bundles import load_bundle
from tests.formats.stored import HERE, stored_rows, width_ratios

BUNDLES = sorted(HERE.glob("bundle_[0-9]*/*"))
FIRST_REGISTRIES = sorted(HERE.glob("v1*/registry/*/h4/v*"))


def each(folders):
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: str(folder.relative_to(HERE)))


@pytest.fixture(autouse=True)
def _tiny_chronos(monkeypatch):
    monkeypatch.setenv("NIGHTCAST_CHRONOS", str(HERE / "tiny_chronos"))


def inputs_of(folder):
    future = folder / "future.parquet"
    return pd.read_parquet(folder / "history.parquet"), pd.read_parquet(future) if future.exists() else None


def then_and_now(folder):
    stored = pd.read_parquet(folder / "forecast.parquet")
    forecast = Forecaster.load(folder / "model").predict(*inputs_of(folder))
    return stored, forecast


def assert_members_forecast(recorded: Path, model: Path, history, future, monkeypatch):
    """Each member forecasts the rows as they were read, before any cleaning."""
    panels = []
    find_marks = Bundle.find_marks

    def keeping_the_panel(bundle, panel, windows):
        panels.append(panel)
        return find_marks(bundle, panel, windows)

    monkeypatch.setattr(Bundle, "find_marks", keeping_the_panel)
    Forecaster.load(model).predict(history, future)
    panel = panels[0]
    members = load_bundle(model).members
    for position, rows in pd.read_parquet(recorded).groupby("member"):
        variables = np.array([panel.names.index(name) for name in rows["variable"].unique()])
        mean = members[position].predict(panel, panel.latest(variables)).mean
        np.testing.assert_allclose(mean.ravel(), rows["mean"], 1e-4, 1e-4, err_msg=rows["model"].iloc[0])


@each([folder for folder in BUNDLES if (folder / "members.parquet").exists()])
def test_each_network_and_tree_gives_the_numbers_that_it_gave(folder, monkeypatch):
    assert_members_forecast(folder / "members.parquet", folder / "model", *inputs_of(folder), monkeypatch)


@each(FIRST_REGISTRIES)
def test_each_network_in_a_first_registry_gives_the_numbers_that_it_gave(folder, monkeypatch):
    project = folder.parents[3]
    dataset = folder.parents[1].name
    recorded = project / f"members_{dataset}_{folder.name}.parquet"
    assert_members_forecast(recorded, folder, stored_rows(project, dataset), None, monkeypatch)


def assert_as_stored(folder, stored, forecast):
    """Exactly; or with a smoother, whose regression stores next to nothing, within a tenth of the 80% band."""
    members = read_manifest(folder / "model")["members"]
    if not any(member["spec"]["architecture"] in ("ets", "theta") for member in members):
        pd.testing.assert_frame_equal(forecast, stored, rtol=1e-4, atol=1e-4)
        return
    pd.testing.assert_frame_equal(forecast[["unique_id", "ds"]], stored[["unique_id", "ds"]])
    moves = (forecast["forecast"] - stored["forecast"]).abs()
    assert (moves <= 0.1 * (stored["hi_80"] - stored["lo_80"])).all()
    assert np.nanmedian(width_ratios(stored, forecast)) == pytest.approx(1, abs=0.1)


@each(sorted(HERE.glob("bundle_3/*")))
def test_format_3_forecasts_what_it_did(folder):
    stored, forecast = then_and_now(folder)
    assert_as_stored(folder, stored, forecast)


@each(sorted(HERE.glob("bundle_2/*")))
def test_format_2_keeps_its_means_and_only_a_spike_in_the_newest_row_widens_its_bands(folder):
    stored, forecast = then_and_now(folder)
    if folder.name == "spikes":
        assert (width_ratios(stored, forecast) > 0.999).all()
        stored = stored[["unique_id", "ds", "forecast"]]
        forecast = forecast[["unique_id", "ds", "forecast"]]
    assert_as_stored(folder, stored, forecast)


@each(sorted(HERE.glob("bundle_1/*")))
def test_format_1_keeps_its_means_and_the_size_of_its_bands(folder):
    """The bands are those of its validation, and no longer follow the latest rows. The series are sorted now."""
    stored, forecast = then_and_now(folder)
    stored = stored.sort_values(["unique_id", "ds"], ignore_index=True)
    means = ["unique_id", "ds", "forecast"]
    pd.testing.assert_frame_equal(forecast[means], stored[means], rtol=1e-4)
    ratios = width_ratios(stored, forecast)
    assert ((ratios > 0.6) & (ratios < 1.4)).all()


@each(BUNDLES)
def test_a_migrated_bundle_is_saved_in_todays_format_and_forecasts_the_same(folder, tmp_path):
    forecaster = Forecaster.load(folder / "model")
    forecaster.save(tmp_path / "again")
    assert read_manifest(tmp_path / "again")["format"] == FORMAT
    again = Forecaster.load(tmp_path / "again").predict(*inputs_of(folder))
    pd.testing.assert_frame_equal(again, forecaster.predict(*inputs_of(folder)), check_exact=True)


@each(sorted(HERE.glob("bundle_[23]/*")))
def test_the_weights_and_the_calibration_survive(folder):
    manifest = read_manifest(folder / "model")
    arrays = load_file(folder / "model" / WEIGHTS)
    bundle = load_bundle(folder / "model")
    assert bundle.weights.common.tolist() == [member["weight"] for member in manifest["members"]]
    assert bundle.weights.names == manifest["weighted"]
    np.testing.assert_array_equal(bundle.weights.own, arrays["weights"])
    np.testing.assert_array_equal(bundle.calibration.by_level, arrays["by_level"])
    np.testing.assert_array_equal(bundle.calibration.by_step, arrays["by_step"])
    np.testing.assert_array_equal(bundle.calibration.by_variable.own, arrays["by_variable"])


def test_the_bundles_of_format_3_hold_every_model_of_their_release():
    members = [
        member for folder in HERE.glob("bundle_3/*") for member in read_manifest(folder / "model")["members"]
    ]
    assert {member["spec"]["architecture"] for member in members} >= set(MODELS) - {"regression"}
