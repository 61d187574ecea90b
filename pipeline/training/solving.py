"""Fitting a network that has a closed form."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from pipeline.data.splits import thinned
from pipeline.models import ClosedForm
from pipeline.training.objective import Objective


def solve(
    network: ClosedForm, objective: Objective, origins: tuple[np.ndarray, np.ndarray], series: int
) -> None:
    """Fit on an even sample of `series` series of the first origins. The second choose among solutions."""
    windows = objective.windows

    def examples(chosen: np.ndarray) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for batch in windows.batches(thinned(chosen, series // network.shape.variables)):
            yield windows.inputs(batch)[0], windows.ahead(windows.values, batch), objective.mask(batch)

    network.solve(partial(examples, origins[0]), partial(examples, origins[1]))
