"""What is drawn before a series' forecast: its history, and past forecasts one after another."""

import numpy as np
import pandas as pd

from pipeline.data.labels import places_of
from pipeline.data.panel import Panel

_LEAST_ROWS, _MOST_ROWS = 60, 1500


def first_row_shown(panel: Panel, variable: int | None = None) -> int:
    """Six horizons or two seasons before the end, and for a variable not before its first value."""
    length = int(np.clip(max(6 * panel.horizon, 2 * panel.season), _LEAST_ROWS, _MOST_ROWS))
    start = max(panel.rows - length, 0)
    if variable is None:
        return start
    return max(start, int(np.r_[np.isfinite(panel.values[variable]), True].argmax()))


def one_after_another(rows: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Of a backtest's rows, the fewest forecasts that leave no gap, with each row's `variable` and `row`."""
    variables, places = places_of(panel, rows)
    rows = rows.assign(variable=variables, row=places, origin=places - rows["step"] + 1)
    rows = rows[places >= first_row_shown(panel)]
    origins, chosen = np.unique(rows["origin"]), [0]
    while chosen[-1] < len(origins) - 1 and origins[chosen[-1]] + panel.horizon < panel.rows:
        furthest = origins.searchsorted(origins[chosen[-1]] + panel.horizon, "right") - 1
        chosen.append(max(int(furthest), chosen[-1] + 1))
    rows = rows[rows["origin"].isin(origins[chosen[: len(origins)]])]
    return rows.sort_values(["variable", "row", "origin"]).drop_duplicates(["variable", "row"], keep="last")
