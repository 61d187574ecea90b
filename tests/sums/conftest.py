import warnings

import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning
from tests.sums.stores import LEVELS, sales


@pytest.fixture(autouse=True)
def _notes_are_read_from_attrs():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NightcastWarning)
        yield


@pytest.fixture(scope="session")
def flat():
    return Forecaster(14, "ets", static="region", quantiles=[0.95]).fit(sales())


@pytest.fixture(scope="session")
def crossed():
    return Forecaster(14, ["ets", "seasonal_naive", "ensemble"], hierarchy=LEVELS).fit(sales())
