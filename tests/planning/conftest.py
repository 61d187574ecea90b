import pytest

from nightcast import Forecaster
from tests.planning.projects import three_nights
from tests.planning.sales import HORIZON, plan_of, simulated, split


@pytest.fixture(scope="session")
def sales():
    """The history, the truth over the horizon, and the list of events."""
    rows, events = simulated()
    return *split(rows), events


@pytest.fixture(scope="session")
def fitted(sales):
    history, ahead, events = sales
    roles = {"targets": "units", "known": ["promo", "price"], "static": "region", "events": events}
    forecaster = Forecaster(HORIZON, preset="fast", future=plan_of(ahead), id_columns=True, **roles)
    return forecaster.fit(history, id=["store", "item"])


@pytest.fixture(scope="session")
def nights(tmp_path_factory):
    """Tests leave it unchanged."""
    (root := tmp_path_factory.mktemp("nights") / "project").mkdir()
    return three_nights(root)
