import numpy as np
import pytest

from pipeline.training.fitting import fit_network
from pipeline.training.observer import Observer
from pipeline.training.seasonality import mean_profiles
from tests.making import spec_of, waves, windows_of


def chosen(frame):
    """Each variable's swing in the chosen profile, as a share of its swing in the plain daily one."""
    windows = windows_of(frame, lookback=8)
    profile = fit_network(windows, spec_of("ridge", lookback=8), Observer())[0].window.profile
    return None if profile is None else profile.std(0) / mean_profiles(windows)["season"].std(0)


def test_a_steady_cycle_is_taken_out():
    assert chosen(waves()) == pytest.approx(np.ones(3), abs=0.1)


def test_a_cycle_that_has_faded_is_not_taken_out():
    frame = waves(noise=0.05)
    frame.iloc[400:] = frame.mean().to_numpy()
    assert chosen(frame) is None


def test_a_cycle_that_grew_during_training_is_taken_at_its_recent_size():
    frame = waves(2400)
    cycle = waves(2400, noise=0) - waves(2400, noise=0).mean()
    frame.iloc[:840] -= cycle.iloc[:840]
    assert (chosen(frame) > 1.6).all()


def test_each_variable_gets_the_profile_that_suits_it():
    frame = waves(2400, 8)
    cycle = waves(2400, 8, noise=0) - waves(2400, 8, noise=0).mean()
    frame.iloc[1680:, 0] -= cycle.iloc[1680:, 0]
    faded, *steady = chosen(frame)
    assert faded < 0.1 and min(steady) > 0.9
