"""A step model reads its features by name."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.migrations.bundles import upgraded
from pipeline.migrations.step_features import name_features
from pipeline.predictors.steps import features
from tests.formats.stored import HERE, hold_smoothers


@pytest.mark.parametrize(("frequency", "rows"), [("h", 500), ("D", 40), ("W", 130), ("MS", 70), ("YS", 60)])
def test_every_feature_that_an_old_model_reads_is_still_made(frequency, rows, tmp_path):
    """On the clocks that the stored bundles leave out."""
    random = np.random.default_rng(0)
    times = pd.date_range("1990-01-01", periods=rows, freq=frequency)
    shops = [pd.DataFrame({"ds": times, "unique_id": shop}) for shop in "abcd"]
    frame = pd.concat(shops).assign(y=random.normal(9, 1, 4 * rows), price=random.normal(size=4 * rows))
    Forecaster(2, "lightgbm", known="price", rows=200, rounds=2).fit(frame).save(tmp_path / "model")
    today = upgraded(tmp_path / "model")[0]["members"][0]["state"]["layout"]
    old = today | {"version": 2}
    name_features(old)
    for kind in ("numbers", "categories"):
        assert [name for name in today[kind] if name in old[kind]] == old[kind]


def test_a_feature_that_is_added_later_leaves_a_stored_model_as_it_is(monkeypatch):
    levels = features._levels

    def with_one_more(frame):
        frame.add("novel", value=frame.level)
        frame.add_category("novel", frame.variables, 9)
        levels(frame)

    monkeypatch.setattr(features, "_levels", with_one_more)
    folder = HERE / "bundle_3/years"
    hold_smoothers(folder / "smoothers.parquet", monkeypatch)
    history, future, stored = (
        pd.read_parquet(folder / f"{name}.parquet") for name in ("history", "future", "forecast")
    )
    pd.testing.assert_frame_equal(
        Forecaster.load(folder / "model").predict(history, future), stored, rtol=1e-4
    )
