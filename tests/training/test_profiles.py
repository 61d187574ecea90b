from dataclasses import replace

import numpy as np
import pytest
import torch

from pipeline.training.seasonality import mean_profiles, profile_drift
from tests.making import waves, windows_of


def standardised_training_rows(frame, windows):
    train = frame[: windows.stretches.edges[0, 1]]
    return (train - train.mean()) / train.std(ddof=0)


def recent_means(rows, half_life, phase):
    weights = rows.notna().mul(2 ** (np.arange(len(rows)) / half_life), axis=0)
    return ((rows * weights).groupby(phase).sum() / weights.groupby(phase).sum()).to_numpy()


def test_the_profile_is_the_training_mean_by_hour_of_the_day():
    frame = waves()[5:]
    windows = windows_of(frame)
    train = standardised_training_rows(frame, windows)
    np.testing.assert_allclose(
        mean_profiles(windows)["season"], train.groupby(train.index.hour).mean(), atol=1e-5
    )


@pytest.mark.parametrize("missing", [0, 0.2])
def test_recent_profiles_halve_a_rows_weight_with_its_age(missing):
    frame = waves(1200)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < missing)
    windows = windows_of(frame)
    train = standardised_training_rows(frame, windows)
    daily, weekly = (
        recent_means(train, 0.15 * len(train), phase)
        for phase in (train.index.hour, 24 * train.index.day_of_week + train.index.hour)
    )
    tiled = np.tile(daily, (7, 1))
    weekly = np.where(np.isnan(weekly), tiled, weekly)
    np.testing.assert_allclose(mean_profiles(windows)["recent_season"], daily, atol=1e-5)
    np.testing.assert_allclose(mean_profiles(windows)["recent_week"], (weekly + tiled) / 2, atol=1e-5)


@pytest.mark.parametrize(("horizon", "days_before"), [(6, 1), (24, 1), (60, 3)])
def test_the_drift_is_the_shape_known_a_horizon_earlier_less_the_last_one(horizon, days_before):
    frame = waves(1200)[5:]
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    windows = windows_of(frame, horizon=horizon)
    train = standardised_training_rows(frame, windows)
    drift = profile_drift(windows)
    day = slice(24 * 20 - 5, 24 * 21 - 5)
    known = train[: day.stop - 24 * days_before]
    change = (
        recent_means(known, 0.15 * len(train), known.index.hour) - mean_profiles(windows)["recent_season"]
    )
    np.testing.assert_allclose(drift[day], change - change.mean(0), atol=1e-5)
    assert not drift[len(train) :].any()


def test_a_variable_has_no_drift_before_it_starts():
    frame = waves(1200)
    frame.iloc[:480, 0] = np.nan
    windows = windows_of(frame)
    drift = profile_drift(windows)
    assert not drift[:480, 0].any() and drift[520:800, 0].all()


def test_an_adaptive_profile_shrinks_with_a_cycle_that_has_faded_since_the_training_rows():
    frame = waves(1200, noise=0)
    frame[1000:] = frame.mean() + (frame[1000:] - frame.mean()) / 10
    windows = windows_of(frame, lookback=48, horizon=24)
    origins = torch.tensor([1100, 1157])
    cycle = np.ptp(windows.series[-24:], axis=0)
    fixed = replace(windows.window, profile=mean_profiles(windows)["season"], season=24)
    assert (np.ptp(windows.seen_as(fixed).truth(origins).numpy(), axis=1) > 8 * cycle).all()

    adaptive = windows.seen_as(replace(fixed, adaptivity=np.ones(3, np.float32)))
    past, _ = adaptive.inputs(origins)
    assert np.ptp(past.numpy(), axis=1).max() < 1e-4
    assert np.ptp(adaptive.truth(origins).numpy(), axis=1).max() < 1e-4
    np.testing.assert_allclose(
        np.ptp(adaptive.profile_ahead(origins).numpy(), axis=1), [cycle] * 2, rtol=1e-3
    )
