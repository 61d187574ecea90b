"""A what-if must bear on the forecast, or its unchanged answer would pass for "it makes no difference"."""

import numpy as np
import pandas as pd

from pipeline.data.table import Table
from pipeline.errors import UserError


def within_horizon(future: Table | None, forecast: pd.DataFrame) -> pd.DataFrame:
    """The forecast, if `future` has a value for one of its steps. One with no dates starts at the first."""
    if future is None or (future.times is None and future.steps is None) or forecast.empty:
        return forecast
    given = future.index()[np.isfinite(future.values).any(1)]
    first, last = forecast["ds"].min(), forecast["ds"].max()
    if len(given) and not ((given >= first) & (given <= last)).any():
        dates = [str(one).removesuffix(" 00:00:00") for one in (given.min(), given.max(), first, last)]
        raise UserError(
            "`future` has values from {} to {}, and the forecast runs from {} to {}, so they would change "
            "nothing. Give values for steps of the forecast.".format(*dates)
        )
    return forecast
