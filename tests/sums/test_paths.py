"""Joint sample paths, and the bands that come from them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.sums.bands import ERRORS, SUMS, width_ratios
from nightcast import Forecaster
from pipeline.data import folds
from pipeline.errors import UserError
from tests.sums.stores import sales


def long(values):
    days = pd.date_range("2023-01-02", periods=values.shape[1])
    ids = np.arange(len(values))
    return pd.DataFrame(
        {"unique_id": ids.repeat(len(days)), "ds": np.tile(days, len(ids)), "y": values.ravel()}
    )


def correlations(forecaster):
    """Between the series, at the first step."""
    paths = forecaster.sample(1500)
    return (
        paths[paths["ds"] == paths["ds"].min()]
        .pivot(index="sample", columns="unique_id", values="value")
        .corr()
    )


def test_each_series_and_step_keeps_its_calibrated_distribution(flat):
    paths = flat.sample(4000)
    assert list(paths) == ["unique_id", "ds", "sample", "value"] and len(paths) == 6 * 14 * 4000
    both = paths.merge(flat.predict())
    for column, level in {"lo_95": 0.025, "lo_80": 0.1, "hi_80": 0.9, "q_0.95": 0.95}.items():
        below = (both["value"] < both[column]).groupby(both["unique_id"]).mean()
        assert below.to_numpy() == pytest.approx(level, abs=0.01)


def test_the_same_seed_gives_the_same_paths_also_after_loading(flat, tmp_path):
    flat.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").sample(5, sales()), flat.sample(5))
    assert not np.allclose(flat.sample(5, seed=1)["value"], flat.sample(5)["value"])


def test_the_paths_add_up_to_the_bands_of_a_sum(flat):
    totals, row = (
        flat.sample(4000, seed=3).groupby("sample")["value"].sum(),
        flat.predict(by=[], every=14).iloc[0],
    )
    ends = row[["lo_80", "hi_80"]].to_numpy(float)
    assert totals.quantile([0.1, 0.9]).to_numpy() == pytest.approx(ends, abs=0.05 * np.ptp(ends))


def test_rare_demand_has_no_negative_path_or_band():
    forecaster = Forecaster(7, "croston").fit(long(np.random.default_rng(0).poisson(0.15, (5, 200))))
    assert forecaster.sample(500)["value"].min() == 0
    assert forecaster.predict(by=[], every=7)["lo_95"].min() >= 0


@pytest.mark.parametrize("rows", [4, 9, 30])
def test_with_few_origins_a_total_is_between_independent_and_moving_as_one(rows):
    forecaster = Forecaster(6, "ets").fit(long(np.random.default_rng(0).normal(100, 5, (8, rows))))
    series, total = forecaster.predict(), forecaster.predict(by=[], every=6)
    widths, width = series["hi_80"] - series["lo_80"], (total["hi_80"] - total["lo_80"]).item()
    assert 0.9 * np.linalg.norm(widths) < width < widths.sum()


def test_series_that_the_backtest_did_not_sample_share_what_their_group_does(monkeypatch):
    monkeypatch.setattr(folds, "_MOST_SERIES", 14)
    random = np.random.default_rng(0)
    rows = long(100 + random.normal(size=(40, 300)) + np.tile(random.normal(size=(2, 300)), (20, 1)))
    forecaster = Forecaster(7, "ets", static="group").fit(rows.assign(group=rows["unique_id"] % 2))
    others = np.setdiff1d(np.arange(40), forecaster.backtest()["unique_id"])
    found, same = correlations(forecaster).loc[others, others].to_numpy(), others % 2 == others[:, None] % 2
    assert found[same & ~np.eye(len(others), dtype=bool)].mean() == pytest.approx(0.5, abs=0.15)
    assert abs(found[~same].mean()) < 0.15


def test_series_that_take_sales_from_each_other_have_a_steadier_total():
    random = np.random.default_rng(0)
    swing = 10 * random.normal(size=300)
    forecaster = Forecaster(7, "ets").fit(
        long(100 + np.stack([swing, -swing]) + 3 * random.normal(size=(2, 300)))
    )
    assert correlations(forecaster).iloc[0, 1] == pytest.approx(-100 / 109, abs=0.12)


def test_a_wandering_series_and_a_steady_one_each_get_their_own_persistence():
    shocks = np.random.default_rng(0).normal(size=(16, 400))
    forecaster = Forecaster(14, "ets").fit(long(500 + np.r_[shocks[:8], lfilter([1], [1, -1], shocks[8:])]))
    days, sums = (
        (rows["hi_80"] - rows["lo_80"]).groupby(rows["unique_id"] >= 8).sum()
        for rows in (forecaster.predict(), forecaster.predict(every=14))
    )
    # The truth is 14^-0.5 = 0.27 for white noise, and 0.87 for a random walk.
    assert (sums / days).to_numpy() == pytest.approx([0.27, 0.87], abs=0.15)


TOO_WIDE = {
    ("shared", "a series' lead time"),
    ("persistent", "the total of a step"),
    *((errors, "the total's lead time") for errors in ERRORS),
}


@cache
def mean_width_ratios(errors):
    return dict(zip(SUMS, np.mean([width_ratios(errors, seed, "fast") for seed in range(3)], 0), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("summed", SUMS)
@pytest.mark.parametrize("errors", ERRORS)
def test_bands_of_totals_and_lead_times_are_within_a_quarter_of_their_true_width(errors, summed, request):
    if (errors, summed) in TOO_WIDE:
        reason = "a sum repeats the fitted level's error, and allows for shifts that these panels never have"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert mean_width_ratios(errors)[summed] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n": 0}, "n: 0 should"),
        ({"n": 2.5}, "n: 2.5"),
        ({"n": 2, "seed": -1}, "seed"),
        ({"n": 10**8}, "limit"),
    ],
)
def test_a_wrong_number_of_paths_or_seed_is_refused(flat, arguments, cause):
    with pytest.raises(UserError, match=cause):
        flat.sample(**arguments)
