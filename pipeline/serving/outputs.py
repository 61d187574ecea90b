"""What an entry of `outputs` gets of a forecast."""

import pandas as pd

from pipeline.config.outputs import Output
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.sums import summed
from pipeline.io.delivery import labelled, origin_of


def rows_for(output: Output, forecast: Forecast, dataset: str) -> pd.DataFrame:
    """The rows or the sums that it asks for, labelled with the forecast that they come from."""
    return labelled(summed(forecast, output), dataset, forecast.joint.panel.horizon, origin_of(forecast.rows))
