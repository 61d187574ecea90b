"""The networks equal their plain formulations, which the speed benchmark times them against."""

import pytest
import torch

from benchmarks.plain import PLAIN
from pipeline.models import NETWORKS, Shape
from tests.models.variants import VARIANTS, assert_same_values_and_gradients, build, shaken, windows

LEARNED = {key: case for key, case in VARIANTS.items() if case[0] in PLAIN}


@pytest.mark.parametrize(("name", "settings"), LEARNED.values(), ids=LEARNED)
def test_values_and_gradients_equal_the_plain_formulation(name, settings):
    shape = Shape(lookback=45, horizon=13, variables=7, calendar=2)
    no_noise = {key: 0 for key in NETWORKS[name].Config.model_fields if key.endswith(("dropout", "noise"))}
    network = shaken(build(name, shape, **settings | no_noise)).double()
    inputs = windows(shape, dtype=torch.float64)
    fast, slow = network.forward_with_loss(*inputs), PLAIN[name](network, *inputs)

    weights = list(network.parameters())
    # The fixed matrices were rounded to float32 when they were made.
    assert_same_values_and_gradients(fast[0], slow[0], weights, tolerance=1e-4)
    assert (fast[1] is None) == (slow[1] is None)
    if slow[1] is not None:
        assert_same_values_and_gradients(fast[1], slow[1], weights)
