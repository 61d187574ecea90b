import numpy as np
import pytest

from pipeline.data.profiles import profile_drift
from tests.making import prepared_from, waves


def standardised_training_rows(frame, prepared):
    train = frame[: prepared.edges[0, 1]]
    return (train - train.mean()) / train.std(ddof=0)


def recent_means(rows, half_life, phase):
    weights = rows.notna().mul(2 ** (np.arange(len(rows)) / half_life), axis=0)
    return ((rows * weights).groupby(phase).sum() / weights.groupby(phase).sum()).to_numpy()


def test_the_profile_is_the_training_mean_by_hour_of_the_day():
    frame = waves()[5:]
    prepared = prepared_from(frame)
    train = standardised_training_rows(frame, prepared)
    np.testing.assert_allclose(prepared.profiles["season"], train.groupby(train.index.hour).mean(), atol=1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_recent_profiles_halve_a_rows_weight_with_its_age(missing):
    frame = waves(1200)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < missing)
    prepared = prepared_from(frame)
    train = standardised_training_rows(frame, prepared)
    daily, weekly = (
        recent_means(train, 0.15 * len(train), phase)
        for phase in (train.index.hour, 24 * train.index.day_of_week + train.index.hour)
    )
    tiled = np.tile(daily, (7, 1))
    weekly = np.where(np.isnan(weekly), tiled, weekly)
    np.testing.assert_allclose(prepared.profiles["recent_season"], daily, atol=1e-5)
    np.testing.assert_allclose(prepared.profiles["recent_week"], (weekly + tiled) / 2, atol=1e-5)


@pytest.mark.parametrize(("horizon", "days_before"), [(6, 1), (24, 1), (60, 3)])
def test_the_drift_is_the_shape_known_a_horizon_earlier_less_the_last_one(horizon, days_before):
    frame = waves(1200)[5:]
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    prepared = prepared_from(frame)
    train = standardised_training_rows(frame, prepared)
    drift = profile_drift(prepared.table, prepared.observed, len(train), 24, horizon)
    day = slice(24 * 20 - 5, 24 * 21 - 5)
    known = train[: day.stop - 24 * days_before]
    change = recent_means(known, 0.15 * len(train), known.index.hour) - prepared.profiles["recent_season"]
    np.testing.assert_allclose(drift[day], change - change.mean(0), atol=1e-5)
    assert not drift[len(train) :].any()


def test_a_variable_has_no_drift_before_it_starts():
    frame = waves(1200)
    frame.iloc[:480, 0] = np.nan
    prepared = prepared_from(frame)
    drift = profile_drift(prepared.table, prepared.observed, 840, 24, 6)
    assert not drift[:480, 0].any() and drift[520:800, 0].all()
