"""What a network is given when it forecasts."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline.data.panel import WindowSet
from pipeline.predictors.base import Job
from pipeline.predictors.network import NetworkPredictor
from tests.making import separate, spec_of, task_of, waves


@pytest.mark.parametrize("together", [True, False])
def test_a_gap_that_reaches_into_the_window_holds_the_last_value_before_it(together):
    frame = waves()
    panel = task_of(frame if together else separate(*frame.to_numpy().T)).panel
    panel = replace(panel, shared_clock=together)
    network = NetworkPredictor.fit(panel, spec_of("ridge"), Job())
    assert network.together == together
    gappy, filled = panel.values.copy(), panel.values.copy()
    gappy[1, 560:590] = np.nan
    filled[1, 560:590] = filled[1, 559]
    windows = panel.latest(np.arange(3))
    np.testing.assert_allclose(
        network.predict(replace(panel, values=gappy), windows).mean,
        network.predict(replace(panel, values=filled), windows).mean,
        rtol=1e-6,
    )


def test_a_windows_forecast_does_not_depend_on_which_others_are_asked_for():
    panel = task_of(waves()).panel
    network = NetworkPredictor.fit(panel, spec_of("ridge"), Job())
    windows = WindowSet(np.array([2, 0, 1, 0]), np.array([600, 10, 333, 600]))
    alone = [network.predict(panel, window).mean[0] for window in windows.parts(1)]
    np.testing.assert_allclose(network.predict(panel, windows).mean, alone, rtol=1e-5)
