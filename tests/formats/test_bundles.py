"""A stored bundle opens whole, and forecasts by today's code. Never regenerate a fixture.

`forecast.parquet` is what the bundle forecast under the release that stored it, and `members.parquet` what each of its
learned members forecast alone. The members must give the same numbers. The whole may move a little where today's
cleaning or smoothers differ. `smoothers.parquet` has what those answered then, and with that it may not move at all.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

from nightcast import Forecaster
from pipeline.config.models import MODELS
from pipeline.forecasting import blend
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.manifest import FORMAT, WEIGHTS, read_manifest
from pipeline.migrations.bundles import load_bundle
from pipeline.predictors.statistical.terms import calendar_terms
from tests.formats.stored import HERE, assert_near, hold_smoothers, stored_rows, width_ratios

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


def panel_of(model, history, future, monkeypatch):
    """The rows as a model has read them, before any cleaning."""
    panels = []
    find_marks = Bundle.find_marks

    def keeping_the_panel(bundle, panel, windows):
        panels.append(panel)
        return find_marks(bundle, panel, windows)

    monkeypatch.setattr(Bundle, "find_marks", keeping_the_panel)
    Forecaster.load(model).predict(history, future)
    return panels[0]


def assert_members_forecast(recorded: Path, model: Path, history, future, monkeypatch):
    panel = panel_of(model, history, future, monkeypatch)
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


def hold_what_may_improve(folder, monkeypatch):
    if (folder / "smoothers.parquet").exists():
        hold_smoothers(folder / "smoothers.parquet", monkeypatch)
    if read_manifest(folder / "model")["format"] < 4:
        # Those releases left the rows before a change of the clocks where they were.
        monkeypatch.setattr(blend, "offsets_in_rows", lambda panel: None)


@each(sorted(HERE.glob("bundle_[2-9]/*")))
def test_with_the_smoothers_and_the_clock_held_a_bundle_forecasts_exactly_what_it_did(folder, monkeypatch):
    hold_what_may_improve(folder, monkeypatch)
    stored, forecast = then_and_now(folder)
    if folder.name == "spikes":
        # Since format 3, a spike in the newest row widens the bands.
        assert (width_ratios(stored, forecast) > 0.999).all()
        stored = stored[["unique_id", "ds", "forecast"]]
        forecast = forecast[["unique_id", "ds", "forecast"]]
    pd.testing.assert_frame_equal(forecast, stored, rtol=1e-4, atol=1e-4)


@each([folder for folder in sorted(HERE.glob("bundle_[2-9]/*")) if folder.name != "spikes"])
def test_by_todays_code_a_bundle_forecasts_nearly_what_it_did(folder):
    assert_near(*then_and_now(folder))


def test_a_smoother_finds_the_days_of_the_month_again_that_format_3_listed(monkeypatch):
    """In these rows, the first of a month adds 80% of the base, which is 50 for this series."""
    folder = HERE / "bundle_3/years"
    history, _ = inputs_of(folder)
    is_past = history["ds"] < "2024-02-28"
    panel = panel_of(
        folder / "model", history[is_past], history[~is_past].drop(columns=["tea", "jam"]), monkeypatch
    )
    [ets] = [member for member in load_bundle(folder / "model").members if member.spec.model == "ets"]
    mean = ets.predict(panel, panel.latest(np.array([panel.names.index("b/tea")]))).mean
    actual = history.loc[~is_past & (history["shop"] == "b"), "tea"][:4]
    assert actual.iloc[2] > 90
    np.testing.assert_allclose(mean[0], actual, rtol=0.1)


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


@each(sorted(HERE.glob("bundle_[2-9]/*")))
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


@each(sorted(HERE.glob("bundle_4/*")))
def test_every_array_of_a_member_survives(folder, tmp_path):
    Forecaster.load(folder / "model").save(tmp_path / "again")
    again = load_file(tmp_path / "again" / WEIGHTS)
    for name, array in load_file(folder / "model" / WEIGHTS).items():
        np.testing.assert_array_equal(again[name], array, err_msg=name)


def test_what_a_regression_has_stored_of_its_panel_still_names_its_terms(monkeypatch):
    folder = HERE / "bundle_4/shared"
    stored = read_manifest(folder / "model")["members"][0]["state"]["shared"]
    assert len(stored) == 2
    assert load_bundle(folder / "model").members[0].shared == stored
    panel = panel_of(folder / "model", *inputs_of(folder), monkeypatch)
    assert set(stored) <= {term.name for term in calendar_terms(panel, 0, slice(0, panel.rows), panel.rows)}


@pytest.mark.parametrize(("version", "added_later"), [(3, {"regression"}), (4, set())])
def test_the_bundles_of_a_format_hold_every_model_of_their_release(version, added_later):
    manifests = [read_manifest(folder / "model") for folder in HERE.glob(f"bundle_{version}/*")]
    assert {manifest["format"] for manifest in manifests} == {version}
    stored = {member["spec"]["architecture"] for manifest in manifests for member in manifest["members"]}
    assert stored >= set(MODELS) - added_later
